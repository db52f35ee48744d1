"""Many parameter values in one solve."""

import pytest
from writing import close, unwarned

import ddsl_xp as dx
from ddsl_xp.analysis.doctor import small
from ddsl_xp.backends import to_host


@pytest.mark.parametrize("name", ["housing_renting", "portfolio", "durables", "labour_supply", "life_cycle"])
def test_each_member_of_a_batch_equals_its_own_solve(solve, name):
    model, betas = small(name).with_settings(n=25, tol=1e-9), [0.85, 0.9]
    model = model.with_settings(working_years=3, retired_years=2) if name == "life_cycle" else model
    key = model.stages[0]
    state = {n: 1.0 if v.grid else 0 for n, v in model.structure.stages[key].prestates.items()}

    def results(solution):
        control = "consumption" if "consumption" in model.stages else None
        return to_host(
            [solution.value(key, "arrival")(**state), dx.push_forward(solution, state, periods=3)[2].mean(control, "c")]
        )

    with unwarned():
        together = results(solve(model, batch={"beta": betas}, verify=False))
        close(together.T, [results(solve(model.with_parameters(beta=beta), verify=False)) for beta in betas], 1e-6)


def test_a_batch_may_move_the_limit_and_the_chain(solve):
    model, batch = (
        dx.load("incomplete_markets").with_settings(n=50, n_e=3, beta=0.9),
        {"limit": [0.0, 0.3], "persistence": [0.9, 0.7]},
    )
    each = [model.with_parameters(limit=b, persistence=p) for b, p in zip(*batch.values(), strict=True)]
    close(
        dx.stationary(solve(model, batch=batch)).mean("household", "a"),
        [dx.stationary(solve(x)).mean("household", "a") for x in each],
        1e-5,
    )

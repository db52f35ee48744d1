"""The derivative of the backward step, against differences."""

import numpy as np
import pytest
from writing import INCOME, close, stage, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host
from ddsl_xp.evaluation.scope import scope_for
from ddsl_xp.induction.derivative import StepDerivative
from ddsl_xp.induction.iteration import same_nodes, step_back
from ddsl_xp.induction.unknowns import Unknowns, joined, pieces

GRIDS = {"a": {"min": 0, "max": 20, "n": 80, "power": 2}}
WORK = dict(
    bellman="max_{c, d}(log(c) - 0.8*d + beta*V[>])",
    arrive="m = R*k + z",
    move="a = m + y*d - c",
    expect="E_z(V)",
    controls={"c": "R+", "d": "{0, 1}"},
    shocks=INCOME,
)
WRITTEN = {
    "hard choice": (stage(**WORK), {}),
    "taste shocks": (stage(**WORK), {"taste_shocks": {"home": 0.3}}),
    "capped consumption": (stage(arrive="m = R*k + z", expect="E_z(V)", controls={"c": "[0, 1.6]"}, shocks=INCOME), {}),
    "certainty equivalent": (stage(arrive="m = R*k + z", expect="-log(E_z(exp(-V/5)))*5", shocks=INCOME), {}),
}
BUNDLED = {
    "incomplete_markets": dict(n=60, n_e=3),
    "buffer_stock": dict(n=60),
    "labour_supply": dict(n=60),
    "epstein_zin": dict(n=60),
    "firm_investment": dict(n=100),
    "job_search": {},
    "two_assets": dict(n=20),
}


def assert_derivative_is_the_slope_of_the_step(solve, model):
    period = solve(model, verify=False).periods.last
    backend, steps = period.scope.backend, same_nodes(period)
    with backend.quiet():
        before, after = Unknowns(period), Unknowns(step_back(period, steps))
        every = tuple(range(len(before.blocks)))
        operator = StepDerivative(before, after).between(every, every)
        unit, weight = (joined(backend, [getattr(x, name) for x in before.blocks]) for name in ("unit", "weight"))
        # The direction is that in which more patience moves the unknowns.
        patient = scope_for(model.with_parameters(beta=model.parameters["beta"] * (1 + 1e-6)), backend, {})
        direction = (Unknowns(step_back(period.afresh(patient), steps)).vector - after.vector) * weight * 1e6
        moved = Unknowns(step_back(before.with_vector(before.vector + 1e-6 * direction * unit), steps))
        difference = (moved.vector - after.vector) * weight * 1e6
        for got, want in zip(
            pieces(operator(direction), before.blocks), pieces(difference, before.blocks), strict=True
        ):
            assert np.abs(to_host(got - want)).mean() <= 5e-3 * np.abs(to_host(want)).mean() + 1e-7
        assert np.abs(to_host(difference)).mean() > 0.01
        other = backend.asarray(np.random.default_rng(0).normal(size=unit.shape[0]))
        close(other @ operator(direction), operator.transposed(other) @ direction, 1e-9)


@pytest.mark.parametrize("name", BUNDLED)
def test_bundled_models(solve, name):
    assert_derivative_is_the_slope_of_the_step(solve, dx.load(name).with_parameters(**BUNDLED[name]))


@pytest.mark.parametrize("name", WRITTEN)
def test_choices_limits_and_aggregators(tmp_path, solve, name):
    home, keys = WRITTEN[name]
    model = write(tmp_path, home, {"beta": 0.9}, horizon="infinite", grids=GRIDS, **keys)
    assert_derivative_is_the_slope_of_the_step(solve, model)

"""Natural borrowing limits in an infinite horizon."""

import numpy as np
import pytest
from writing import CRRA, close, stage, write

import ddsl_xp as dx

CASH = np.array([-5.0, 0.0, 10.0])
PERSISTENT = [[0.8, 0.2], [0.1, 0.9]]


def borrower(folder, space="R", pay=(0.5, 1.2), Pi=PERSISTENT, low=-40, split=False, **numbers):
    skills = f"{{0, ..., {len(pay) - 1}}}"
    before, cash = {"k": "R", "e_pre": skills}, {"m": "R", "e": skills}
    income = {
        "arrive": "m = R*k + pay[e]",
        "expect": "E_{e|e_pre}(V)",
        "prestate": before,
        "shocks": {"e": [f"@in {skills}", "@dist DiscreteMarkov(Pi)"]},
    }
    saving = {"states": cash, "poststates": {"a": space, "e": skills}}
    stages = {"home": stage(f"max_{{c}}({CRRA} + beta*V[>])", **income, **saving)}
    if split:
        paid = stage("V[>]", move="", states=cash, controls={}, poststates=cash, **income)
        stages = {"paid": paid, "home": stage(arrive="", prestate=cash, **saving)}
    return write(
        folder,
        calibration={"pay": list(pay), "Pi": Pi, **numbers},
        stages=stages,
        horizon="infinite",
        inter_connectors={"a": "k", "e": "e_pre"},
        grids={"a": {"min": low, "max": 40, "n": 100, "power": 2}},
    )


@pytest.mark.parametrize("changes", [{}, {"split": True}, {"R": 1.001, "low": -1000}, {"rho": 0.5}])
def test_a_natural_limit_gives_the_answer_of_a_stated_one_in_as_few_steps(tmp_path, solve, changes):
    stated, found = (solve(borrower(tmp_path, space, **changes)) for space in ("[-0.5/(R - 1), inf)", "R"))
    assert found.convergence.iterations <= stated.convergence.iterations + 2
    close(found.policy("home", "c")(m=CASH, e=1), stated.policy("home", "c")(m=CASH, e=1), 1e-7)
    # The limit is found to twelve digits, and a square root of the consumption there keeps half of them.
    close(found.value("home")(m=CASH, e=1), stated.value("home")(m=CASH, e=1), 1e-6)


@pytest.mark.parametrize(
    ("pay", "Pi"),
    [
        ((0.5, 1.2), [[0, 1], [0.1, 0.9]]),
        ((0.3, 0.6, 1.0), [[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0.2, 0.8]]),
        ((0.3, 1.0), [[1, 0], [0, 1]]),
    ],
)
def test_each_state_has_the_limit_of_its_worst_run_of_shocks(tmp_path, solve, pay, Pi):
    limit = np.full(len(pay), -40.0)
    for _ in range(2000):
        limit = np.where(np.array(Pi) > 0, (limit - pay) / 1.03, -np.inf).max(axis=1)
    solution, e = solve(borrower(tmp_path, pay=pay, Pi=Pi)), np.arange(len(pay))
    assert solution.convergence.iterations < 15
    close(solution.value("home")(m=limit - 1e-6, e=e), np.full(len(pay), -np.inf))
    assert all(solution.value("home")(m=limit[i] + 1e-6, e=i) > -np.inf for i in e)


def test_each_member_of_a_batch_has_its_own_limit(tmp_path, solve):
    rates = np.array([1.01, 1.02, 1.03])
    solution = solve(borrower(tmp_path, pay=(0.5, 0.5), low=-60), batch={"R": rates})
    assert solution.convergence.iterations < 15
    want = (1 - (0.96 / rates) ** 0.5) * (1 + 0.5 / (rates - 1))
    close(solution.policy("home", "c")(m=1.0, e=0), want, 1e-7)


def test_macroeconometricmodels_231_a_natural_limit_above_the_grid_is_told(tmp_path, solve):
    with pytest.raises(dx.ModelError, match=r"natural limit of `a` is 50, above its grid.*negative, as a log can be"):
        solve(borrower(tmp_path, "R+", pay=(-1.5, 1.5), low=0))


def test_a_deficit_that_no_wealth_covers_is_told(tmp_path, solve):
    with pytest.raises(dx.ModelError, match="no level of `a` is enough for ever"):
        solve(borrower(tmp_path, "R+", pay=(-0.01, 1.0), low=0, R=1.0))

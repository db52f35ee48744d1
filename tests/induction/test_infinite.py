"""Infinite horizons, and their convergence."""

import pytest
from writing import CASH, close, write

import ddsl_xp as dx


def test_hark_1837_the_tolerance_bounds_the_distance(solve):
    model = dx.load("buffer_stock").with_parameters(beta=0.998, R=1.01, G=1.0025, live=0.995).with_settings(n=60)
    rough, fine = (solve(model.with_settings(tol=tol)) for tol in (1e-4, 1e-10))
    assert rough.convergence.converged and rough.convergence.iterations < fine.convergence.iterations
    close(rough.policy("household", "c")(m=[1, 10, 50]), fine.policy("household", "c")(m=[1, 10, 50]), 1e-4)
    close(rough.value("household")(m=[1, 10, 50]), fine.value("household")(m=[1, 10, 50]), 2e-4)


def test_the_infinite_cake(tmp_path, solve):
    solution = solve(write(tmp_path, calibration={"y": 0}, horizon="infinite"))
    rate = 1 - (0.96 / 1.03) ** 0.5
    close(solution.policy("home", "c", t=99)(m=CASH), rate * CASH, 1e-7)
    close(solution.value("home")(m=CASH), -1 / (rate**2 * CASH), 1e-5)
    assert solution.euler_errors()["home"].max < 1e-7


@pytest.mark.parametrize("changes", [{"beta": 1.02, "max_iter": 400}, {"max_iter": 5}])
def test_no_convergence_is_an_error(tmp_path, solve, changes):
    with pytest.raises(dx.ConvergenceError, match="infinite horizon"):
        solve(write(tmp_path, horizon="infinite").with_parameters(**changes))

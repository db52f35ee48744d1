"""Infinite horizons, and their convergence."""

import numpy as np
import pytest
from writing import CASH, INCOME, close, stage, write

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


@pytest.mark.parametrize("changes", [{"beta": 1.02, "max_iter": 400}, {"max_iter": 2}])
def test_no_convergence_is_an_error(tmp_path, solve, changes):
    with pytest.raises(dx.ConvergenceError, match="infinite horizon"):
        solve(write(tmp_path, horizon="infinite").with_parameters(**changes))


@pytest.mark.parametrize("numbers", [{"beta": 0.99, "R": 1.08, "rho": 0.5}, {"R": 0.9, "y": 0}])
def test_hark_359_a_model_with_no_solution_is_refused(tmp_path, solve, numbers):
    model = write(tmp_path, calibration=numbers, horizon="infinite", grids={"a": {"min": 0, "max": 40, "n": 100}})
    with pytest.raises(dx.ConvergenceError, match="no finite value"):
        solve(model)


def test_a_cycle_between_near_ties_is_mended(tmp_path, solve):
    home = stage(
        "max_{c, d}(-1/c - 0.5*d + beta*V[>])",
        "m = 1.04*k + pay[e]",
        "a = m - c + 0.5*d",
        "E_{e|e_pre}(V)",
        prestate={"k": "R+", "e_pre": "{0, 1}"},
        states={"m": "R+", "e": "{0, 1}"},
        controls={"c": "R+", "d": "{0, 1}"},
        poststates={"a": "R+", "e": "{0, 1}"},
        shocks={"e": ["@in {0, 1}", "@dist DiscreteMarkov(Pi)"]},
    )
    numbers = {"beta": 0.95, "pay": [0.5, 1.2], "Pi": [[0.8, 0.2], [0.1, 0.9]]}
    keys = {"inter_connectors": {"a": "k", "e": "e_pre"}, "grids": {"a": {"min": 0, "max": 40, "n": 100, "power": 2}}}
    endless, long = (solve(write(tmp_path, home, numbers, horizon=x, **keys)) for x in ("infinite", 250))
    assert endless.convergence.iterations < 1000
    close(endless.value("home")(m=CASH, e=1), long.value("home")(m=CASH, e=1), 2e-4)


def test_epstein_zin_needs_no_starting_value(tmp_path, solve):
    home = stage("max_c{1/((1 - beta)/c + beta/V[>])}", controls={"c": "[0, m]"})
    recursive, additive = (solve(write(tmp_path, x, {"beta": 0.9}, horizon="infinite")) for x in (home, stage()))
    close(recursive.value("home")(m=CASH), -1 / (0.1 * additive.value("home")(m=CASH)), 1e-4)


@pytest.mark.parametrize("name", ["incomplete_markets", "buffer_stock", "labour_supply"])
def test_newtons_method_takes_few_steps(solve, name):
    assert solve(dx.load(name).with_settings(n=100)).convergence.iterations <= 12


def test_the_fixed_point_is_the_limit_of_finite_horizons(tmp_path, solve):
    bellman = "max_c{((1 - beta)/c + beta*E_z(V[>]^(-4))^(1/4))^(-1)}"
    home = stage(bellman, "m = k", "a = R*(m - c) + z", controls={"c": "[0, m]"}, shocks=INCOME)
    keys = {"terminal": "k", "grids": {"m": {"min": 0.05, "max": 30, "n": 100, "power": 2}}}
    endless, long = (solve(write(tmp_path, home, {"beta": 0.9}, horizon=x, **keys)) for x in ("infinite", 150))
    cash = [1.0, 8.0, 20.0, 24.0, 27.0]
    close(endless.policy("home", "c")(m=cash), long.policy("home", "c")(m=cash), 1e-5)


def test_a_warm_start_may_come_from_other_grids(solve):
    model = dx.load("incomplete_markets").with_settings(n=300, n_e=3)
    cold, warm = solve(model), solve(model, start=solve(model.with_settings(n=200)))
    assert warm.convergence.iterations <= cold.convergence.iterations
    close(warm.value("household")(m=CASH, e=1), cold.value("household")(m=CASH, e=1), 2e-8)


def test_two_assets_converge_in_float32():
    model, states = dx.load("two_assets").with_settings(n=12), {"a": [0.1, 0.5], "b": 0.2, "e": 1}
    exact, rough = (dx.solve(model, dtype=x, verify=False) for x in ("float64", "float32"))
    close(rough.policy("household", "a_next")(**states), exact.policy("household", "a_next")(**states), 1e-2)


@pytest.mark.parametrize(("length", "success"), [(5, 1.0), (150, 1.0), (5, 0.1)])
def test_a_goal_that_ends_all_costs_needs_no_discounting(tmp_path, solve, length, success):
    places = {"h": f"{{0, ..., {length}}}"}
    home = stage(
        "max_{d}(-(h > 0) + E_s(V[>]))",
        "",
        "h = max(h - d*s, 0)",
        prestate=places,
        states=places,
        controls={"d": "{0, 1}"},
        poststates=places,
        shocks={"s": f"@dist Bernoulli({success})"},
    )
    solution = solve(write(tmp_path, home, inter_connectors={}, grids={}, horizon="infinite"))
    close(solution.value("home")(h=np.arange(length + 1)), -np.arange(length + 1) / success, 1e-7)

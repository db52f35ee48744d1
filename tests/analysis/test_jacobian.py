"""Jacobians against the slopes of transitions."""

import numpy as np
import pytest
from writing import ASSETS, INCOME, close, stage, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host


def assert_jacobian_is_the_slope_of_transitions(solution, name, output, share=1e-3):
    found, level = to_host(dx.jacobian(solution, [name], [output], 12)[output][name]), solution.model.parameters[name]
    steady = dx.stationary(solution)
    for s in (0, 1, 7):
        paths = [
            dx.transition(solution, {name: level + h * (np.arange(12) == s)}, initial=steady) for h in (1e-5, -1e-5)
        ]
        up, down = (to_host([each.total(*output) for each in path]) for path in paths)
        close(found[:, s], (up - down) / 2e-5, atol=share * np.abs(found).max())


@pytest.mark.parametrize("name", ["r", "beta", "persistence", "limit"])
def test_jacobians_agree_with_transitions(solve, markets, name):
    # A transition moves the population's grid with the limit, and a Jacobian does not; a fine grid closes that gap.
    model = markets.with_settings(n=4000) if name == "limit" else markets
    assert_jacobian_is_the_slope_of_transitions(solve(model), name, ASSETS)


def test_jacobians_with_a_taste_shock_choice_and_death(tmp_path, solve):
    home = stage(
        "max_{c, d}(log(c) - 0.8*d + beta*V[>])",
        "m = R*k + z",
        "a = m + y*d - c",
        "E_z(V)",
        controls={"c": "R+", "d": "{0, 1}"},
        shocks={"z": "@dist Discrete([0.2, 0.8], [0.5, 0.5])"},
    )
    keys = {
        "taste_shocks": {"home": 0.4},
        "population": {"survival": 0.95, "newborns": {"k": 0}},
        "horizon": "infinite",
    }
    model = write(tmp_path, home, {"beta": 0.9}, grids={"a": {"min": 0, "max": 20, "n": 60, "power": 2}}, **keys)
    assert_jacobian_is_the_slope_of_transitions(solve(model), "y", ("home", "d"))


def test_jacobians_do_not_depend_on_units(tmp_path, solve):
    def jacobians(units):
        home = stage(
            "max_{c, d}(-c^(-2)/2 - cost*d + beta*V[>])",
            "m = R*k + S*z",
            "a = m - c + S*d/2",
            "E_z(V)",
            prestate={"k": "R"},
            states={"m": "R"},
            controls={"c": "R+", "d": "{0, 1}"},
            poststates={"a": "[-limit, inf)"},
            shocks=INCOME,
        )
        numbers = {"beta": 0.9, "S": units, "limit": 0.3 * units, "cost": 0.4 / units**2}
        grids = {"a": {"min": "-limit", "max": 20 * units, "n": 100, "power": 2}}
        model = write(tmp_path, home, numbers, horizon="infinite", grids=grids, taste_shocks={"home": 0.2 / units**2})
        found = dx.jacobian(solve(model), ["limit", "cost"], [("home", "c")], 4)["home", "c"]
        return to_host([found["limit"], found["cost"] / units**3])

    usual = jacobians(1)
    assert np.abs(usual).max(axis=(1, 2)).min() > 0.01
    for units in (0.001, 50_000):
        close(jacobians(units), usual, 1e-3, 1e-5)


def test_an_input_that_is_small_and_moves_only_the_reward(tmp_path, solve):
    parts = dict(move="a = m - c + 2e4*d", expect="E_z(V)", controls={"c": "R+", "d": "{0, 1}"}, shocks=INCOME)
    home = stage("max_{c, d}(-c^(-2)/2 - cost*d + beta*V[>])", "m = R*k + 5e4*z", **parts)
    keys = dict(
        horizon="infinite", grids={"a": {"min": 0, "max": 1e6, "n": 100, "power": 2}}, taste_shocks={"home": 8e-11}
    )
    solution = solve(write(tmp_path, home, {"beta": 0.9, "cost": 1.6e-10}, **keys))
    found = dx.jacobian(solution, ["cost"], [("home", "d")], 2)["home", "d"]["cost"][0, 0]
    up, down = (dx.transition(solution, {"cost": [1.6e-10 + step]})[0].total("home", "d") for step in (1e-14, -1e-14))
    close(found, (up - down) / 2e-14, 1e-3)


def test_a_jacobian_warns_where_a_floor_makes_saving_jump(tmp_path, solve):
    home = stage(arrive="m = max(R*k + z, 0.9)", expect="E_z(V)", shocks=INCOME)
    solution = solve(write(tmp_path, home, {"beta": 0.9}, horizon="infinite"))
    with pytest.warns(dx.ModelWarning, match="jumps or bunches"):
        dx.jacobian(solution, ["R"], [("home", "a")], 3)


def test_jacobians_of_a_searched_policy(tmp_path, solve):
    home = stage(arrive="m = R*k + z", expect="E_z(V)", shocks=INCOME)
    solution = solve(write(tmp_path, home, {"beta": 0.9}, horizon="infinite", methods={"home": "vfi"}))
    assert "search" in solution.methods["home"]
    assert_jacobian_is_the_slope_of_transitions(solution, "R", ("home", "a"))


def test_jacobians_of_two_controls(solve):
    solution = solve(dx.load("labour_supply").with_settings(n=100, n_e=3))
    assert_jacobian_is_the_slope_of_transitions(solution, "wage", ("household", "hours"))


def test_jacobians_of_two_assets(solve):
    solution = solve(dx.load("two_assets").with_settings(n=12), verify=False)
    assert_jacobian_is_the_slope_of_transitions(solution, "r_a", ("household", "a_next"), 5e-3)

"""Jacobians against the slopes of transitions."""

import numpy as np
import pytest
from writing import ASSETS, close, stage, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host


def assert_jacobian_is_the_slope_of_transitions(solution, name, output):
    found, level = to_host(dx.jacobian(solution, [name], [output], 12)[output][name]), solution.model.parameters[name]
    steady = dx.stationary(solution)
    for s in (0, 1, 7):
        paths = [
            dx.transition(solution, {name: level + h * (np.arange(12) == s)}, initial=steady) for h in (1e-5, -1e-5)
        ]
        up, down = (to_host([each.total(*output) for each in path]) for path in paths)
        close(found[:, s], (up - down) / 2e-5, atol=1e-3 * np.abs(found).max())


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

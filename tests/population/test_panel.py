"""Simulated panels against the push-forward, and across backends."""

import numpy as np
import pytest
from writing import RENTER, close, stage, unwarned, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host


@pytest.mark.parametrize(
    ("name", "start", "columns"),
    [
        ("housing_renting", RENTER, [(None, "c"), ("tenure_choice", "d"), ("tenure_choice", "a")]),
        ("retirement_logit", {"a": 30.0}, [(None, "c")]),
        ("durables", {"a": 1.0, "h": 1.0}, [(None, "c"), ("tenure", "h")]),
        ("portfolio", {"k": 30.0}, [("invest", "share"), ("consumption", "a")]),
        ("perpetual_youth", {"k": 5.0, "e_pre": 3}, [("household", "a")]),
        ("labour_supply", {"k": 1.0, "e_pre": 2}, [("household", "hours")]),
        ("job_search", {"searching": 1}, [("employment", "job")]),
    ],
)
def test_panel_means_agree_with_the_push_forward(solve, name, start, columns):
    model = dx.load(name).with_settings(tol=1e-4)
    solution = solve(model.with_settings(**{k: x for k, x in {"n": 120, "T": 4}.items() if k in model.settings}))
    with unwarned():
        path = dx.push_forward(solution, start, periods=4)
    panel = dx.simulate(solution, start, 4000, seed=1, periods=4)
    for column in columns:
        drawn = to_host(panel[column])
        error = np.nanstd(drawn, axis=1) / np.sqrt(np.isfinite(drawn).sum(axis=1))
        means = to_host([each.mean(*column) for each in path])
        assert (np.abs(to_host(panel.mean(*column)) - means) <= 4 * error + 4e-3 * np.abs(means)).all(), column


def test_a_seed_gives_the_same_draws_on_every_backend(housing):
    reference = dx.simulate(dx.solve(housing.model), RENTER, 200, seed=3)["tenure_choice", "y"]
    close(dx.simulate(housing, RENTER, 200, seed=3)["tenure_choice", "y"], reference, 0)
    assert (to_host(dx.simulate(housing, RENTER, 200, seed=4)["tenure_choice", "y"]) != reference).any()


def test_a_panel_of_finite_states_follows_the_policy(tmp_path, solve):
    shelf = {"prestate": {"k": "{0, ..., 6}"}, "states": {"m": "{0, ..., 6}"}, "poststates": {"a": "{0, ..., 6}"}}
    demand = {"z": "@dist Discrete([0, 1, 3], [0.3, 0.4, 0.3])"}
    bellman = "max_{c}(E_z(min(m, z) - 0.2*c - (c > 0) + beta*V[>]))"
    home = stage(bellman, "m = k", "a = max(m - z, 0) + c", controls={"c": "{0, ..., 6}"}, shocks=demand, **shelf)
    solution = solve(write(tmp_path, home, horizon="infinite", grids={}))
    panel = dx.simulate(solution, {"k": 0}, 500, periods=6)
    assert len(set(to_host(panel["home", "c"]).ravel())) > 1
    close(panel["home", "c"], solution.policy("home", "c")(m=panel["home", "m"]))

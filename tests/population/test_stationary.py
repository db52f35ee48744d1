"""Stationary populations, and models that have none or many."""

import numpy as np
import pytest
from writing import CRRA, close, stage, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host


def chain_model(folder, matrix, after=False, **keys):
    """Two income states, drawn before the decision or after it."""
    finite, shocks = "{0, 1}", {"z": ["@in {0, 1}", "@dist DiscreteMarkov(Pi)"]}
    groups = {
        "prestate": {"k": "R+", "e": finite},
        "states": {"m": "R+", "e": finite},
        "poststates": {"a": "R+", "e": finite},
    }
    if after:
        home = stage(
            f"max_c{{{CRRA} + beta*E_{{z|e}}(V[>])}}",
            "m = R*k + 0.5 + e",
            "a = m - c\ne[>] = z",
            shocks=shocks,
            **groups,
        )
    else:
        home = stage(arrive="m = R*k + 0.5 + z\ne = z", expect="E_{z|e}(V)", shocks=shocks, **groups)
    grids = {"a": {"min": 0, "max": 30, "n": 80, "power": 2}}
    return write(folder, home, {"Pi": matrix, "beta": 0.9}, **{"horizon": "infinite", "grids": grids, **keys})


def test_the_stationary_population_stays(markets):
    steady = dx.stationary(markets)
    assert steady.residual < 1e-9
    close(steady.mean("household", "c"), 1 + 0.0025 * steady.mean("household", "a"), 1e-7)
    close(dx.push_forward(markets, steady, periods=5)[4].mean("household", "a"), steady.mean("household", "a"), 1e-7)


def test_a_chain_may_be_drawn_before_or_after_the_decision(tmp_path, solve):
    before, after = (dx.stationary(solve(chain_model(tmp_path, [[0.8, 0.2], [0.3, 0.7]], x))) for x in (False, True))
    close(after.mean("home", "a"), before.mean("home", "a"), 1e-6)
    close(after.mean("home", "e"), 0.4, 1e-6)


def test_quantecon_18_tiny_probabilities_give_no_negative_mass(tmp_path, solve):
    steady = dx.stationary(solve(chain_model(tmp_path, [[1 - 1e-14, 1e-14], [0.5, 0.5]])))
    assert to_host(steady.marginal("home", "k")[1]).min() >= 0
    close(steady.mean("home", "e"), 0, atol=1e-8)


def test_a_stationary_population_that_is_not_unique_or_does_not_exist(tmp_path, solve, housing):
    with pytest.warns(dx.ModelWarning, match="not unique"):
        dx.stationary(solve(chain_model(tmp_path, [[1, 0], [0, 1]])))
    with pytest.raises(dx.ConvergenceError, match="grows without bound"):
        dx.stationary(solve(chain_model(tmp_path, [[0.5, 0.5], [0.5, 0.5]]).with_parameters(R=1.2)))
    with pytest.raises(dx.ModelError, match="none are born"):
        dx.stationary(solve(chain_model(tmp_path, [[0.5, 0.5], [0.5, 0.5]], population={"survival": 0.9})))
    with pytest.raises(dx.ModelError, match="finite horizon"):
        dx.stationary(housing)


def test_sequence_jacobian_1_saving_above_the_grid(solve, markets):
    with pytest.warns(dx.ModelWarning, match=r"% of the population is held at the top .* `a_max`"):
        steady = dx.stationary(solve(markets.model.with_settings(a_max=1)))
    assert to_host(steady.marginal("household", "k")[1]).min() >= 0


def test_sequence_jacobian_22_death_and_newborns(solve):
    steady = dx.stationary(solve(dx.load("perpetual_youth").with_settings(n=80, n_e=3)))
    close(steady.mass(), 1, 1e-12)
    close(steady.mean("household", "k"), 0.98 * steady.mean("household", "a"), 1e-7)


def test_nobody_starts_in_a_trap_that_none_would_enter(tmp_path, solve):
    home = stage("max_c{log(c) + beta*V[>]}", "m = k^0.3")
    model = write(tmp_path, home, horizon="infinite", grids={"a": {"min": 0, "max": 1, "n": 200}})
    close(dx.stationary(solve(model)).mean("home", "a"), (0.3 * 0.96) ** (1 / 0.7), 1e-4)


def test_capital_below_its_grid_does_not_collapse(tmp_path, solve):
    """Brock and Mirman's model, in which the log of capital has the mean log(alpha*beta)/(1 - alpha)."""
    home = stage("max_{c}(log(c) + beta*V[>])", "m = z*k^0.3", expect="E_z(V)", shocks={"z": "@dist LogNormal(0, 0.1)"})
    solution = solve(write(tmp_path, home, horizon="infinite", grids={"a": {"min": 0.16, "max": 0.5, "n": 100}}))
    close(dx.stationary(solution).mean("home", "log(a)"), np.log(0.3 * 0.96) / 0.7, 1e-3)

"""Populations and panels: conservation, closed forms, and agreement with each other."""

import numpy as np
import pytest
from writing import CRRA, close, stage, unwarned, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host

RENTER = {"a": 0.5, "H": 0.0, "y_pre": 1}


@pytest.fixture(scope="module")
def housing(solve):
    return solve(dx.load("housing_renting").with_settings(n=150, T=6))


@pytest.fixture(scope="module")
def markets(solve):
    return solve(dx.load("incomplete_markets").with_parameters(n=80, n_e=3, beta=0.95, persistence=0.9))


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


def test_mass_splits_at_branches_and_is_conserved(housing):
    for population in dx.push_forward(housing, RENTER):
        shares = population.choice_shares("tenure_choice", "d")
        close(population.mass("owner_cons"), shares["own"], atol=1e-12)
        close(population.mass(["owner_cons", "renter_cons"]), 1, 1e-12)
        assert to_host(population.marginal("tenure_choice", "a")[1]).min() >= 0
    close(population.mean(None, "c"), population.total("owner_cons", "c") + population.total("renter_cons", "c"))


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


def test_statistics_of_a_sample(tmp_path, solve):
    sample, weights = np.array([0.0, 1.0, 2.0, 7.0]), [1, 1, 1, 1]
    first = dx.push_forward(solve(write(tmp_path)), {"k": sample}, weights=weights)[0]
    close(first.mean("home", "k"), 2.5)
    close(first.variance("home", "k"), sample.var())
    close(first.quantile("home", "k", [0, 0.25, 0.26, 1]), [0, 0, 1, 7])
    close(first.gini("home", "k"), np.abs(sample[:, None] - sample).mean() / 5)
    close(first.top_share("home", "k", 0.375), 0.8)
    close(first.share_constrained(), 0.25)
    close(first.marginal("home", "k", [0, 4, 8])[1], [0.5625, 0.25, 0.1875])


def test_nobody_lands_between_the_sides_of_a_jump(solve):
    solution = solve(dx.load("retirement").with_settings(T=3, n=200))
    assets = np.linspace(20, 60, 4001)
    saved = to_host(solution.policy("work_cons", "b")(w=1.02 * assets + 20))
    jump = np.diff(saved).argmax()
    assert np.diff(saved)[jump] > 3
    nodes, shares = map(
        to_host, dx.push_forward(solution, {"a": assets[jump : jump + 2]})[1].marginal("labour_mkt_decision", "a")
    )
    assert not shares[(nodes > saved[jump] + 1.5) & (nodes < saved[jump + 1] - 1.5)].any()


def test_the_law_of_motion_its_transpose_and_its_matrix(housing, markets):
    for law in (dx.law_of_motion(housing, 1), dx.law_of_motion(housing, 1, "tenure_choice"), dx.law_of_motion(markets)):
        rng = np.random.default_rng(0)
        mass, outcome = rng.random(law.shape[1]), rng.random(law.shape[0])
        moved = to_host(law @ mass)
        close(moved.sum(), mass.sum(), 1e-12)
        close(outcome @ moved, to_host(law.T @ outcome) @ mass, 1e-12)
        matrix = law.matrix()
        dense = to_host(matrix.to_dense() if hasattr(matrix, "to_dense") else matrix.toarray())
        close(dense @ mass, moved, atol=1e-12)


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


def test_the_dead_leave_a_cohort(solve):
    model = dx.load("life_cycle").with_settings(working_years=3, retired_years=2, n=50)
    solution, lives = solve(model), model.parameters["survival"]
    path = dx.push_forward(solution, {"k": 0.0})
    close([each.mass("consumption") for each in path], np.cumprod([1, *lives[:-1]]), 1e-12)
    close(sum(each.mass("bequest") for each in path), 1, 1e-12)
    assert dx.simulate(solution, {"k": 0.0}, 50).to_pandas()["bequest.estate"].count() == 50


def test_hark_1022_risk_at_one_age(tmp_path, solve):
    home = stage(arrive="m = z", expect="E_z(V)", shocks={"z": "@dist LogNormal(0, risk[t])"})
    solution = solve(write(tmp_path, home, {"risk": [0, 0, 0.3, 0]}, horizon=4))
    risky = [False, False, True, False]
    assert [to_host(x.variance("home", "m")) > 1e-9 for x in dx.push_forward(solution, {"k": 0})] == risky
    assert (to_host(dx.simulate(solution, {"k": 0}, 50)["home", "m"]).std(axis=1) > 1e-9).tolist() == risky
    assert [
        abs(to_host(solution.value("home", "arrival", t)(k=0) - solution.value("home", t=t)(m=1))) > 1e-9
        for t in range(4)
    ] == risky


@pytest.mark.parametrize("move", [dx.simulate, dx.push_forward])
def test_pylcm_64_an_infeasible_start_is_named(tmp_path, solve, move):
    with pytest.raises(dx.ModelError, match="k = -7 is infeasible"):
        move(solve(write(tmp_path)), {"k": -7.0})


def test_nobody_starts_in_a_trap_that_none_would_enter(tmp_path, solve):
    home = stage("max_c{log(c) + beta*V[>]}", "m = k^0.3")
    model = write(tmp_path, home, horizon="infinite", grids={"a": {"min": 0, "max": 1, "n": 200}})
    close(dx.stationary(solve(model)).mean("home", "a"), (0.3 * 0.96) ** (1 / 0.7), 1e-4)

"""Weights by permanent income, against a panel that keeps each household's level of it."""

import numpy as np
import pytest
from scipy.stats import norm
from writing import close, stage, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host

DEATHS = {"survival": "live", "newborns": {"k": 0}}


def normalised(folder, growth="G*psi", horizon="infinite", **keys):
    shocks = {"psi": "@dist LogNormal(-sigma^2/2, sigma, n=5)", "z": "@dist Discrete([0.6, 1.4], [0.5, 0.5])"}
    home = stage(arrive=f"m = R*k/({growth}) + y*z", expect=f"E_{{psi, z}}(({growth})^(1 - rho)*V)", shocks=shocks)
    calibration = {"beta": 0.9, "G": 1.02, "sigma": 0.15, "live": 0.9, **keys.pop("calibration", {})}
    grids = {"a": {"min": 0, "max": 12, "n": 80, "power": 2}}
    return write(folder, home, calibration, horizon=horizon, grids=grids, **keys)


def gini(x):
    x = np.sort(x)
    return (2 * np.arange(x.size) + 1 - x.size) @ x / (x.size * x.sum())


def test_ages_are_pooled_by_the_income_to_which_they_have_grown(tmp_path, solve):
    """A saver who smooths a known income. Wealth is measured after each age's growth, and `k` before it."""
    shocks = {"psi": "@dist LogNormal(0, 1e-4)"}
    home = stage(arrive="m = k/(G[t]*psi) + 1", expect="E_psi((G[t]*psi)^(1 - rho)*V)", shocks=shocks)
    solution = solve(write(tmp_path, home, {"beta": 1, "G": [1, 1, 0.2, 1]}, horizon=4))
    income = np.cumprod([1, 1, 0.2, 1])
    wealth, path = np.cumsum(income - income.mean()), dx.push_forward(solution, {"k": 0.0}, permanent="G[t]*psi")
    close([each.permanent_income() for each in path], income, 1e-6)
    close([each.total("home", "a") for each in path], wealth / income, 2e-3, 1e-6)
    close([each.mass("home") for each in path], 1.0)
    close(path.pooled().mean("home", "a"), wealth.sum() / income.sum(), 1e-3)
    close(path.pooled().total("home", "a"), wealth.sum() / income.sum(), 1e-3)
    close(path.pooled().mean("home", "k"), wealth[:-1].sum() / (1 + income[:-1].sum()), 1e-3)
    close(path.pooled().mass(), 1.0)


def test_hark_1828_a_transition_keeps_the_weights(tmp_path, solve):
    solution = solve(normalised(tmp_path))
    steady = dx.stationary(solution, permanent="G*psi")
    for path in (dx.transition(solution, {"R": [1.03]}, initial=steady, periods=8), dx.push_forward(solution, steady)):
        close([each.total("home", "a") for each in path[:8]], steady.mean("home", "a"), 1e-6)
    with pytest.warns(dx.ModelWarning, match="was not weighted by permanent income"):
        dx.push_forward(solution, dx.stationary(solution), periods=2, permanent="psi")


def test_newborns_start_with_an_income_of_one(tmp_path, solve):
    """The stationary population is then all the ages of one cohort."""
    solution = solve(normalised(tmp_path, population=DEATHS))
    steady = dx.stationary(solution, permanent="G*psi")
    cohort = dx.push_forward(solve(normalised(tmp_path)), {"k": 0.0}, periods=160, permanent="G*psi")
    close(steady.mean("home", "a"), cohort.pooled(0.9 ** np.arange(160)).mean("home", "a"), 1e-5)
    close(steady.permanent_income(), 1.02 * 0.1 / (1 - 0.9 * 1.02), 1e-6)
    close([steady.mass(), steady.total("home", "z")], 1.0, 1e-6)
    close(dx.push_forward(solution, steady, periods=4)[3].permanent_income(), steady.permanent_income(), 1e-6)
    close(dx.simulate(solution, steady, 40_000, periods=12).mean("home", "a")[-1], steady.mean("home", "a"), 0.015)
    with pytest.warns(dx.ModelWarning, match="grows faster than households die"):
        dx.stationary(solve(solution.model.with_parameters(live=0.99)), permanent="G*psi")


def test_those_who_pass_the_growth_by_keep_their_income(tmp_path, solve):
    """Half of the households have their income doubled, and nobody has a choice."""
    amount = {"prestate": {"k": "R+"}, "states": {"k": "R+"}, "controls": {}, "arrive": ""}
    ways = {"up": {"x": "R+"}, "flat": {"a": "R+"}}
    lot = stage("0.5*V[>][up] + 0.5*V[>][flat]", move={"up": "x = k", "flat": "a = k"}, poststates=ways, **amount)
    doubling = {"prestate": {"x": "R+"}, "shocks": {"psi": "@dist Discrete([2], [1])"}, "controls": {}}
    rise = stage("V[>]", "m = x/psi", "a = m", "E_psi(V)", **doubling)
    grids = {"a": {"min": 0, "max": 4, "n": 33}}
    solution = solve(
        write(tmp_path, stages={"lot": {**lot, "branch_control": "nature"}, "rise": rise}, horizon=3, grids=grids)
    )
    path = dx.push_forward(solution, {"k": 4.0}, permanent="psi")
    close([each.permanent_income() for each in path], 1.5 ** np.arange(1, 4))
    close([each.mean("lot", "k") for each in path], 4 / 1.5 ** np.arange(3))
    close(path[2].gini("lot", "k", levels=True), 0.0, atol=0.01)
    close(dx.simulate(solution, {"k": 4.0}, 20_000, permanent="psi").mean("lot", "k"), 4 / 1.5 ** np.arange(3), 0.02)


@pytest.mark.parametrize("name", ["R", "G"])
@pytest.mark.parametrize("keys", [{}, {"population": DEATHS}, {"horizon": 4}], ids=["trend", "deaths", "cohorts"])
def test_weighted_jacobians_are_the_slopes_of_weighted_transitions(tmp_path, solve, name, keys):
    solution, outputs = solve(normalised(tmp_path, **keys)), ["total(home, a)", "mean(home, c/m)", "total(home, k)"]
    if "horizon" in keys:
        steady = dx.push_forward(solution, {"k": 0.5}, permanent="G*psi").pooled()
    else:
        steady = dx.stationary(solution, permanent="G*psi")
    found = dx.jacobian(solution, [name], outputs, 7, steady=steady)
    paths = (solution.model.parameters[name] + step * (np.arange(7) == 3) for step in (1e-5, -1e-5))
    up, down = (dx.transition(solution, {name: path}, initial=steady).to_pandas(outputs) for path in paths)
    for output in outputs:
        close(found[output][name][:, 3], (up - down)[output].to_numpy() / 2e-5, 3e-3, 1e-4, output)


def test_inequality_in_levels_of_a_cohort(tmp_path, solve):
    solution = solve(normalised(tmp_path, horizon=12))
    path, panel = dx.push_forward(solution, {"k": 0.5}, permanent="G*psi"), dx.simulate(solution, {"k": 0.5}, 100_000)
    wealth = to_host(panel["home", "a"]) * np.cumprod(to_host(panel["home", "G*psi"]), axis=0)
    close(path[7].gini("home", "a", levels=True), gini(wealth[7]), 0.01)
    close(path.pooled().gini("home", "a", levels=True), gini(wealth.ravel()), 0.01)
    close(path[7].top_share("home", "a", 0.1, levels=True), np.sort(wealth[7])[-10_000:].sum() / wealth[7].sum(), 0.01)
    close(path[7].median("home", "a", levels=True), np.median(wealth[7]), 0.02)
    close(path[11].gini("home", "1", levels=True), 2 * norm.cdf(0.15 * (12 / 2) ** 0.5) - 1, 3e-3)
    assert float(path[7].gini("home", "a")) < gini(wealth[7]) - 0.02
    with pytest.raises(ValueError, match="made with `permanent"):
        dx.push_forward(solution, {"k": 0.5})[1].gini("home", "a", levels=True)


def test_inequality_in_levels_of_a_stationary_population(tmp_path, solve):
    lives = solve(normalised(tmp_path))
    ages = dx.push_forward(lives, {"k": 0.0}, periods=30, permanent="G*psi").pooled(0.7 ** np.arange(30))
    steady = dx.stationary(solve(normalised(tmp_path, population=DEATHS).with_parameters(live=0.7)), permanent="G*psi")
    for text in ("a", "c"):
        close(steady.gini("home", text, levels=True), ages.gini("home", text, levels=True), 3e-3)
    with pytest.raises(ValueError, match="spreads out for ever"):
        dx.stationary(lives, permanent="psi").gini("home", "a", levels=True)

"""Cohorts pushed forward: conservation and closed forms."""

import numpy as np
import pytest
import torch
from writing import RENTER, close, stage, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host


def test_a_hard_choice_warns_that_its_threshold_is_missing():
    model = dx.load("retirement").with_parameters(T=3, n=50, beta=torch.tensor(0.96, requires_grad=True))
    with pytest.warns(dx.ModelWarning, match="taste_shocks"):
        dx.push_forward(dx.solve(model, "torch"), {"a": 10.0})


def test_mass_splits_at_branches_and_is_conserved(housing):
    for population in dx.push_forward(housing, RENTER):
        shares = population.choice_shares("tenure_choice", "d")
        close(population.mass("owner_cons"), shares["own"], atol=1e-12)
        close(population.mass(["owner_cons", "renter_cons"]), 1, 1e-12)
        assert to_host(population.marginal("tenure_choice", "a")[1]).min() >= 0
    close(population.mean(None, "c"), population.total("owner_cons", "c") + population.total("renter_cons", "c"))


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

"""Each statistic and each forward call, against the same question asked another way."""

import pickle
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from writing import close, stage

import ddsl_xp as dx
from ddsl_xp.backends import to_host
from ddsl_xp.results.statistic import read_statistic

HORIZON, AGENTS = 5, 20_000
STATISTICS = [
    "mass(home{})",
    "total(home, {x}{})",
    "mean(home, {x}{})",
    "variance(home, {x}{})",
    "std(home, {x}{})",
    "covariance(home, {x}, m{})",
    "quantile(home, {x}, 0.3{})",
    "median(home, {x}{})",
    "gini(home, {x}{})",
    "top_share(home, {x}, 0.2{})",
    "share_constrained(home{})",
]


@cache
def life(mortal):
    """Income has a permanent part that grows with age, a persistent part and a passing one."""
    shocks = {
        "psi": "@dist LogNormal(-0.005, 0.1, n=3)",
        "z": "@dist LogNormal(0, 0.3, n=15)",
        "e": ["@in {0, 1}", "@dist DiscreteMarkov([[0.8, 0.2], [0.3, 0.7]])"],
    }
    roles = {"prestate": {"k": "R+", "e_pre": "{0, 1}"}, "states": {"m": "R+", "e": "{0, 1}"}}
    home = stage(
        arrive="m = R*k/(G[t]*psi) + z*(1 + e)",
        expect="E_{psi, z, e|e_pre}((G[t]*psi)^(1 - rho)*V)",
        poststates={"a": "R+", "e": "{0, 1}"},
        shocks=shocks,
        **roles,
    )
    return dx.load(
        {
            "stages": {"home": home},
            "inter_connectors": {"a": "k", "e": "e_pre"},
            "horizon": HORIZON,
            "calibration": {"beta": 0.9, "rho": 2.0, "R": 1.03, "G": [1.0, 1.2, 1.1, 0.7, 0.9]},
            "grids": {"a": {"min": 0, "max": 25, "n": 120, "power": 2}},
            **({"population": {"survival": "0.8 + 0.15*e_pre"}} if mortal else {}),
        }
    )


questions = st.fixed_dictionaries(
    {
        "betas": st.lists(st.floats(0.8, 1.0), min_size=2, max_size=2),
        "mortal": st.booleans(),
        "permanent": st.sampled_from([None, "G[t]*psi"]),
        "first": st.floats(0.0, 3.0),
        "t": st.integers(1, HORIZON - 2),
        "x": st.sampled_from(["c", "a + c/4", "m*(1 + e)"]),
        "more": st.sampled_from(["", ", where=e == 1", ", weight=z", ", where=m > 1.5, weight=1 + e"]),
    }
)


def every(population, question):
    texts = (text.format(question["more"], x=question["x"]) for text in STATISTICS)
    return np.array([to_host(read_statistic(text).of(population)) for text in texts])


def states(question):
    return {"k": question["first"] + np.linspace(0, 2, 9), "e_pre": 0}


@settings(max_examples=8)
@given(questions)
def test_a_cohort_that_is_restarted_or_pickled_or_meets_no_shock(solve, question):
    solution, t = solve(life(question["mortal"]).with_parameters(beta=question["betas"][0])), question["t"]
    path = dx.push_forward(solution, states(question), permanent=question["permanent"])
    wanted = every(path[t + 1], question)
    unchanged = {"R": [1.03, 1.03]}
    others = [
        dx.push_forward(solution, path[t])[1],
        dx.push_forward(solution, pickle.loads(pickle.dumps(path[t])))[1],
        dx.transition(solution, unchanged, initial=path[t])[1],
        dx.transition(solution, unchanged, initial=states(question), permanent=question["permanent"])[t + 1],
    ]
    for other in others:
        close(every(other, question), wanted, 1e-9, 1e-12)
    cohorts = dx.transition(solution, unchanged, initial=path, periods=3)[2]
    close(every(cohorts, question), every(path.pooled(), question), 1e-8, 1e-12)


@settings(max_examples=8)
@given(questions)
def test_a_batch_and_a_loop(solve, question):
    model, t, keys = life(question["mortal"]), question["t"], {"permanent": question["permanent"]}
    batch, reform = (solve(x, batch={"beta": question["betas"]}) for x in (model, model.with_parameters(R=1.05)))
    loop = [solve(model.with_parameters(beta=beta)) for beta in question["betas"]]
    calls = [
        lambda solution: dx.push_forward(solution, states(question), **keys)[t],
        lambda solution: dx.push_forward(solution, states(question), **keys).pooled(),
        lambda solution: dx.transition(solution, {"R": [1.1, 1.0]}, initial=states(question), **keys)[t],
    ]
    for call in calls:
        close(every(call(batch), question).T, [every(call(each), question) for each in loop], 1e-8, 1e-12)
    merged = dx.push_forward(batch, states(question), shares=[1, 0], **keys)
    close(every(merged[t], question), every(calls[0](loop[0]), question), 1e-8, 1e-12)
    panels = [dx.simulate(each, states(question), 50, **keys)["home", "c"] for each in (batch, loop[1])]
    np.testing.assert_allclose(to_host(panels[0])[1], to_host(panels[1]), rtol=1e-9)
    old = [dx.push_forward(each, states(question))[t] for each in (batch, loop[1])]
    single = dx.consumption_equivalent(loop[1], solve(loop[1].model.with_parameters(R=1.05)), old[1])
    close(dx.consumption_equivalent(batch, reform, old[0])[1], single, 1e-5, 1e-8)


@settings(max_examples=8)
@given(questions)
def test_a_population_and_a_panel(solve, question):
    """The panel is not weighted. Each household's permanent income is followed, and weights it afterwards."""
    solution, t = solve(life(question["mortal"]).with_parameters(beta=question["betas"][0])), question["t"]
    panel = dx.simulate(solution, states(question), AGENTS, periods=t + 1)
    statistic = read_statistic(f"mass(home{question['more']})")
    x, m, a, where, weight = (
        to_host(panel["home", text])[t]
        for text in (question["x"], "m", "a", statistic.where or "1", statistic.weight or "1")
    )
    income = np.prod(to_host(panel["home", question["permanent"] or "1"]), axis=0)
    alive = ~np.isnan(x)
    x, m, a, w = (each[alive] for each in (x, m, a, where * weight * income / np.nanmean(income) / AGENTS))
    order, mean = np.argsort(x), np.average(x, weights=w)
    below, held = (np.cumsum(each[order]) / each.sum() for each in (w, w * x))
    variance = np.average((x - mean) ** 2, weights=w)
    wanted = [
        w.sum(),
        w @ x,
        mean,
        variance,
        variance**0.5,
        np.average((x - mean) * m, weights=w),
        *x[order][np.searchsorted(below, [0.3, 0.5])],
        1 - 2 * np.trapezoid(held, below),
        1 - np.interp(0.8, below, held),
        np.average(a < 1e-12, weights=w),
    ]
    found = every(dx.push_forward(solution, states(question), permanent=question["permanent"])[t], question)
    # Second moments have the largest sampling errors, of about 2% here.
    assert found == pytest.approx(wanted, rel=0.07, abs=0.01)
    assert found[2] == pytest.approx(mean, rel=0.015)

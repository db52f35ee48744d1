"""Discrete choices against brute force and value function iteration."""

import numpy as np
import pytest
from writing import CASH, best_of, close, stage, write

import ddsl_xp as dx
from ddsl_xp.backends import get_backend, to_host


def test_hark_1273_negative_consumption_is_infeasible(tmp_path, solve):
    home = stage("max_{d}((m - d)^(1 - rho)/(1 - rho) + 0.1*d + beta*V[>])", move="a = 0", controls={"d": "{0, 2}"})
    solution = solve(write(tmp_path, home, horizon=1))
    assert to_host(solution.policy("home", "d")(m=[1.9, 10.0])).tolist() == [0, 2]


@pytest.mark.parametrize("scale", [0, 0.2])
def test_a_discrete_and_a_continuous_control_together(tmp_path, solve, scale):
    home = stage("max_{c, d}(-1/c - 0.3*d + beta*V[>])", move="a = m + d - c", controls={"c": "R+", "d": "{0, 1}"})
    solution = solve(write(tmp_path, home, horizon=1, terminal="-1/(k + 1)", taste_shocks={"home": scale}))
    each = np.array(
        [[best_of(lambda c, x=m + d: -1 / c - 0.96 / (x - c + 1), 0, m + d)[0] - 0.3 * d for d in (0, 1)] for m in CASH]
    )
    value = scale * np.log(np.exp(each / scale).sum(axis=1)) if scale else each.max(axis=1)
    close(solution.value("home")(m=CASH), value, 1e-5)
    close(solution.policy("home", "d")(m=CASH), each.argmax(axis=1))
    probabilities = np.exp((each - value[:, None]) / scale) if scale else each == value[:, None]
    close(solution.probabilities("home", "d")(m=CASH), probabilities * 1.0, atol=1e-5)


def test_retirement_against_every_plan(solve):
    from benchmarks.reference import retirement_value

    assets = np.linspace(1, 300, 200)
    solution = solve(dx.load("retirement").with_settings(T=8, n=800))
    close(solution.value("labour_mkt_decision", "arrival")(a=assets), retirement_value(assets, 8), 1e-6)


def test_job_search_against_value_iteration(solve):
    wages, working, searching = np.linspace(10, 60, 51), np.zeros(51), 0.0
    for _ in range(800):
        working = wages + 0.95 * (0.95 * working + 0.05 * searching)
        searching = np.maximum(working, 25 + 0.95 * searching).mean()
    close(solve(dx.load("job_search")).value("employment")(job=np.arange(51)), working, 1e-7)


def test_engine_replacement_against_value_iteration(tmp_path, solve):
    miles, ages = {"z": "@dist Discrete([0, 1], [0.4, 0.6])"}, "{0, ..., 19}"
    groups = {"prestate": {"k": ages}, "states": {"k": ages}, "controls": {"new": "{0, 1}"}, "poststates": {"a": ages}}
    home = stage(
        "max_new{-3*new - 0.1*k*(1 - new) + beta*E_z(V[>])}", "", "a = min((1 - new)*k + z, 19)", shocks=miles, **groups
    )
    solution = solve(write(tmp_path, home, horizon="infinite", grids={}, taste_shocks={"home": 1}))
    k, value = np.arange(20), np.zeros(20)
    for _ in range(800):
        onward = 0.96 * (0.4 * value + 0.6 * value[np.minimum(k + 1, 19)])
        value = np.logaddexp(onward - 0.1 * k, onward[0] - 3)
    close(solution.value("home")(k=k), value, 1e-7)


def test_an_option_is_shut_by_minus_infinity(tmp_path, solve):
    groups = {"prestate": {"k": "{0, 1}"}, "states": {"k": "{0, 1}"}, "poststates": {"a": "{0, 1}"}}
    home = stage("max_d(where(d > k, -inf, 1 + d) + 0.9*V[>])", "", "a = k", controls={"d": "{0, 1}"}, **groups)
    close(solve(write(tmp_path, home, grids={})).value("home")(k=[0, 1]), [1.9, 3.8], 1e-12)


@pytest.mark.parametrize(
    "changes", [{}, {"phi": 0.0, "gamma": 4.0}, {"phi": 0.2, "n_H": 11}, {"gamma": 0.5, "rho": 2.0}]
)
def test_ranking_in_one_pass_finds_what_valuing_every_option_does(monkeypatch, changes):
    model = dx.load("housing_renting").with_parameters(n=500, T=6, **changes)
    states = {"a": np.linspace(0.01, 30, 500)[:, None], "H": 0.0, "y_pre": [0, 1, 2]}

    def values():
        return dx.solve(model, compiled=True, verify=False).value("tenure_choice", "arrival")(**states)

    quick = values()
    monkeypatch.setattr(get_backend(compiled=True), "sparing", False)
    close(quick, values(), 1e-12)


def test_ranking_in_one_pass_works_in_float32():
    model, states = dx.load("housing_owner").with_settings(T=2, n=60), {"b": [1.0, 6.0], "H": 0.0, "y_pre": 1}
    single, double = (dx.solve(model, compiled=True, dtype=x, verify=False) for x in ("float32", "float64"))
    close(*(x.value("housing_choice", "arrival")(**states) for x in (single, double)), 1e-3)


@pytest.mark.parametrize("compiled", [True, False])
def test_an_option_that_wins_only_in_a_narrow_band_is_found(tmp_path, compiled):
    groups = {"prestate": {"k": "R+"}, "states": {"k": "R+"}, "controls": {"d": "{0, 1, 2, 3, 4}"}}
    home = stage("max_d(sqrt(k) - 0.1*d + prize[d]*exp(-((k - 12.3)/0.04)^2) + V[>])", "", "a = k", **groups)
    model, k = write(tmp_path, home, {"prize": [0, 0, 0, 0, 1]}, horizon=1), np.linspace(0, 20, 1001)
    best = np.sqrt(k) + np.maximum(np.exp(-(((k - 12.3) / 0.04) ** 2)) - 0.4, 0)
    close(dx.solve(model, compiled=compiled).value("home")(k=k), best, 1e-12)


def test_an_option_is_shut_in_the_second_arm_of_where(tmp_path, solve):
    parts = dict(move="a = m - c + d", controls={"c": "R+", "d": "{0, 1}"})
    forms = ("where(d == 0, 0, -inf)", "where(d == 1, -inf, 0)", "where(d < 1, 0, log(d - 1))")
    for form in forms:
        solution = solve(write(tmp_path, stage(f"max_{{c, d}}(log(c) + {form} + beta*V[>])", **parts), horizon=1))
        close(solution.value("home")(m=CASH), np.log(CASH))


def test_an_american_put_passes_verification_where_it_is_worthless(solve):
    model = dx.loads("""
        stages:
          holder:
            symbols:
              prestate: {S: "@in R+"}
              exogenous: {up: "@dist Bernoulli(0.5)"}
              controls: {d: "@in {hold, exercise}"}
              poststates: {hold: {S: "@in R+"}, exercise: {}}
            equations:
              dcsn_to_cntn_transition: {hold: S = S*(0.97 + 0.062*up)}
              cntn_to_dcsn_mover: V = max_{d}(E_up(V[>][hold])/1.001, 100 - S)
        horizon: 21
        grids: {S: {min: 20, max: 300, n: 1000}}
    """)
    solution, tree = solve(model), np.zeros(22)
    for t in reversed(range(21)):
        prices = 100 * 1.032 ** np.arange(t + 1) * 0.97 ** np.arange(t, -1, -1)
        tree = np.maximum((tree[1:] + tree[:-1]) / 2.002, 100 - prices)
    close(solution.value("holder")(S=100.0), tree[0], 1e-3)
    assert solution.verify().ok

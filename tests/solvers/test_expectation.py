"""Expectations over shocks."""

import numpy as np
import pytest
import torch
from writing import CASH, close, stage, two_periods, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host


def test_hark_12_an_impossible_state_has_no_effect(tmp_path, solve):
    home = stage(
        arrive="m = R*k + pay[e]",
        expect="E_{e|e_pre}(V)",
        prestate={"k": "R+", "e_pre": "{0, 1}"},
        states={"m": "R", "e": "{0, 1}"},
        poststates={"a": "R+", "e": "{0, 1}"},
        shocks={"e": ["@in {0, 1}", "@dist DiscreteMarkov(Pi)"]},
    )
    numbers = {"pay": [1, -1000], "Pi": [[1, 0], [0.5, 0.5]]}
    solution = solve(write(tmp_path, home, numbers, inter_connectors={"a": "k", "e": "e_pre"}, horizon=4))
    close(solution.value("home")(m=CASH, e=0), solve(write(tmp_path, horizon=4)).value("home")(m=CASH), 1e-12)
    assert (to_host(solution.value("home")(m=CASH, e=1)) == -np.inf).all()


def test_a_probability_that_depends_on_a_continuous_choice(tmp_path, solve):
    shocks = {"lucky": "@dist Bernoulli((m - c)/(1 + m - c))"}
    home = stage(
        "max_{c}(log(c) + beta*E_lucky(V[>]))", move="a = m - c + 2*lucky", controls={"c": "[0, m]"}, shocks=shocks
    )

    def objective(m, c):
        lucky = (m - c) / (1 + m - c)
        return np.log(c) + 0.96 * (lucky * np.log(1.03 * (m - c + 2) + 1) + (1 - lucky) * np.log(1.03 * (m - c) + 1))

    two_periods(solve(write(tmp_path, home)), objective)


def risk_by_job():
    return stage(
        arrive="m = R*k + z",
        expect="E_{e, z}(V)",
        prestate={"k": "R+", "e_pre": "{0, 1}"},
        states={"m": "R+", "e": "{0, 1}"},
        poststates={"a": "R+", "e": "{0, 1}"},
        shocks={"e": ["@in {0, 1}", "@dist Categorical(P[e_pre])"], "z": "@dist LogNormal(0, sd[e])"},
    )


JOBS = {"P": [[0.7, 0.3], [0.1, 0.9]], "sd": [0.5, 0.1]}


def test_risk_that_depends_on_the_job(tmp_path, solve):
    model = write(tmp_path, risk_by_job(), JOBS, inter_connectors={"a": "k", "e": "e_pre"})
    solution, (nodes, weights) = solve(model), np.polynomial.hermite_e.hermegauss(7)
    incomes, odds = np.exp(np.outer([0.5, 0.1], nodes)).ravel(), np.outer([0.7, 0.3], weights / weights.sum()).ravel()
    two_periods(solution, lambda m, c: -1 / c - 0.96 * (1 / (1.03 * (m - c)[:, None] + incomes)) @ odds, e=0)
    start = {"k": 0.0, "e_pre": 0}
    close(dx.push_forward(solution, start)[0].mean("home", "m"), incomes @ odds)
    close(dx.simulate(solution, start, 40_000).mean("home", "m")[0], incomes @ odds, 1e-2)


def test_health_that_depends_on_care_has_batches_and_gradients(solve):
    model, start = dx.load("health").with_settings(T=3, n=60), {"k": 2.0, "h_pre": "sick"}
    batch = solve(model, batch={"effect": [0.099999, 0.100001]})
    first = dx.push_forward(batch, start)[0]
    close(first.mean("patient", "h"), 0.25 + np.array([0.099999, 0.100001]) * to_host(first.mean("care", "visit")))
    effect = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    dx.solve(model.with_parameters(effect=effect), "torch").value("care")(**start).backward()
    close(effect.grad, np.diff(to_host(batch.value("care")(**start)))[0] / 2e-6, 1e-4)


def test_probabilities_outside_their_range_are_refused(solve):
    with pytest.raises(dx.ModelError, match="the probabilities of `h` are negative or do not sum to 1"):
        solve(dx.load("health").with_parameters(T=2, effect=0.5))


def test_firms_that_leave_are_replaced_by_entrants(solve):
    model = dx.load("entry_exit").with_settings(n_z=15)
    P, productivity = model.parameters["Pi"], model.parameters["productivity"]
    profit, value = (2 / 3 * productivity) ** 3 / 2 - 20, np.zeros(15)
    for _ in range(200):
        value = profit + 0.8 * np.maximum(P @ value, 0)
    entrants = np.linalg.matrix_power(P, 2000)[0]
    mass = np.linalg.solve(np.eye(15) - P.T * (P @ value > 0), entrants @ P)
    solution = solve(model)
    close(solution.value("firm")(z=np.arange(15)), value, 1e-7)
    steady = dx.stationary(solution)
    close(steady.choice_shares("firm", "d")["exit"], mass @ (P @ value <= 0) / mass.sum(), 1e-6)
    close(dx.simulate(solution, steady, 20_000, periods=3).mean("firm", "d")[2], steady.mean("firm", "d"), 0.06)

"""Quantiles, and the derivatives of statistics that count households on one side of a threshold."""

import numpy as np
import pytest
import torch
from scipy.stats import norm
from writing import close, stage, write

import ddsl_xp as dx

SPREAD = {"k": np.linspace(1, 5, 4001)}


def saver(folder, horizon=3, arrive="m = R*k"):
    return write(folder, stage("max_{c}(log(c) + beta*V[>])", arrive), {"beta": 0.9, "R": 1.0}, horizon=horizon)


def left_after(beta, periods, horizon):
    """The share of its first wealth that a log saver with no income then has."""
    return sum(beta**t for t in range(periods, horizon)) / sum(beta**t for t in range(horizon))


def gradient(model, statistic, name="beta"):
    leaf = torch.tensor(model.parameters[name], dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(statistic(dx.solve(model.with_parameters(**{name: leaf}), "torch")), leaf)[0]


def test_a_quantile_follows_the_parameters_smoothly(tmp_path, solve):
    betas, q = np.linspace(0.89, 0.91, 11), np.array([0.25, 0.5, 0.75])
    path = dx.push_forward(solve(saver(tmp_path, 10), batch={"beta": betas}), SPREAD)
    found, wanted = path[5].quantile("home", "a", q), np.outer(left_after(betas, 6, 10), 1 + 4 * q)
    close(found, wanted, 5e-3)
    close(found[1:, :] - found[:-1, :], np.diff(wanted, axis=0), 0.2)
    close(path[5].median("home", "a"), wanted[:, 1], 5e-3)
    close(path[5].std("home", "a"), left_after(betas, 6, 10) * 4 / 12**0.5, 5e-3)


def test_mass_points_and_discrete_values_are_not_spread(markets):
    steady = dx.stationary(markets)
    constrained = float(steady.share_constrained())
    close(steady.quantile("household", "a", [0, constrained / 2, constrained * 0.999]), 0.0)
    close(steady.quantile("household", "k", constrained * 0.999), 0.0)
    close(steady.quantile("household", "e", [0.2, 0.5, 0.8, 1]), [0, 1, 2, 2])
    close(steady.quantile("household", "a > 0", [constrained * 0.999, constrained * 1.001]), [0, 1])


def test_a_median_as_a_moment_has_the_smooth_models_standard_error(tmp_path):
    moments = {"median(home, a, t=5)": 3 * left_after(0.92, 6, 10)}
    fit = dx.estimate(saver(tmp_path, 10), {"beta": (0.85, 0.95)}, moments, covariance=[0.05**2], initial=SPREAD)
    slope = 3 * (left_after(0.9201, 6, 10) - left_after(0.9199, 6, 10)) / 2e-4
    close(fit.parameters["beta"], 0.92, 1e-3)
    close(fit.standard_errors["beta"], 0.05 / slope, 0.06)


@pytest.mark.parametrize("t", [0, 1])
def test_gradients_count_those_who_cross(tmp_path, t):
    """Savings are uniform from `share` to 5 times that."""
    share, slope = left_after(0.9, t + 1, 3), (left_after(0.9001, t + 1, 3) - left_after(0.8999, t + 1, 3)) / 2e-4
    wanted = {
        "mean(home, a, where=a > 1)": 2.5 * slope,
        "mass(home, where=a <= 1)": -slope / 4 / share**2,
        "mean(home, 1 < a and a < 1.3)": -0.3 * slope / 4 / share**2,
        "std(home, a, where=a > 1)": 5 * slope / 12**0.5,
        "median(home, a)": 3 * slope,
    }
    for text, x in wanted.items():
        statistic = dx.results.statistic.read_statistic(text)
        found = gradient(saver(tmp_path), lambda s, of=statistic.of: of(dx.push_forward(s, SPREAD)[t]))
        close(found, x, 0.03, label=text)


def test_gradients_count_those_who_reach_the_borrowing_limit(tmp_path):
    """With cash from 0.5 to 4.5 and a next income of 1, those below `1/beta` consume all, and the others a share."""
    model, states = saver(tmp_path, 2, "m = k + t"), {"k": np.linspace(0.5, 4.5, 4001)}
    bound, moving = (1 / 0.9 - 0.5) / 4, -1 / 0.81 / 4
    wanted = {
        "share_constrained(home)": moving,
        "mean(home, a == 0)": moving,
        "mean(home, d_{m}c)": moving * (1 - 1 / 1.9) - (1 - bound) / 1.9**2,
    }
    for text, x in wanted.items():
        statistic = dx.results.statistic.read_statistic(text)
        close(gradient(model, lambda s, of=statistic.of: of(dx.push_forward(s, states)[0])), x, 0.03, label=text)
    with pytest.warns(dx.ModelWarning, match="only a total or a mean"):
        gradient(model, lambda s: dx.push_forward(s, states)[0].variance("home", "d_{m}c"))


def test_jacobians_count_those_who_cross(tmp_path, solve):
    """Against large shocks on a fine grid, where income takes 400 values in place of 15 nodes."""

    def saving(income, n):
        home = stage(arrive="m = R*k + z", expect="E_z(V)", shocks={"z": f"@dist {income}"})
        numbers = {"beta": 0.9, "levels": np.exp(0.4 * norm.ppf(np.arange(0.5, 400) / 400)).tolist()}
        return write(
            tmp_path, home, numbers, horizon="infinite", grids={"a": {"min": 0, "max": 12, "n": n, "power": 2}}
        )

    model, fine = saving("LogNormal(0, 0.4, n=15)", 300), saving("Discrete(levels, ones(400)/400)", 600)
    outputs = ["mass(home, where=a > 1)", "mean(home, c, where=a > 0.5)", "mean(home, d_{m}c)", "mean(home, a == 0)"]
    found, solution = dx.jacobian(solve(model), ["beta"], outputs, 5), solve(fine)
    steady = dx.stationary(solution)
    up, down = (
        dx.transition(solution, {"beta": 0.9 + step * (np.arange(5) == 2)}, initial=steady).to_pandas(outputs)
        for step in (0.02, -0.02)
    )
    for output in outputs:
        wanted = (up - down)[output].to_numpy() / 0.04
        close(found[output]["beta"][:, 2], wanted, 0, 0.08 * np.abs(wanted).max(), output)


def test_policyengine_1742_shares_of_a_total_that_is_not_positive(markets, solve):
    steady = dx.stationary(solve(markets.model, batch={"limit": [0.0, 3.0]}))
    for call in (lambda: steady.gini("household", "a"), lambda: steady.top_share("household", "a", 0.1)):
        with pytest.warns(dx.ModelWarning, match="needs a positive total"):
            found = dx.backends.to_host(call())
        assert 0 < found[0] < 1 and np.isnan(found[1])

"""Random investment problems, of firms and in human capital."""

import numpy as np

from random_models.documents import period, shuffled
from random_models.problem import Problem

KINDS = ["convex", "fixed_cost", "irreversible", "resale", "fixed_and_resale", "human_capital"]


def firm(random, horizon, beta, Pi):
    kind, points = str(random.choice(KINDS)), int(random.integers(80, 200))
    delta, theta, gamma = (round(random.uniform(*ends), 3) for ends in ((0.05, 0.12), (0.45, 0.6), (0.2, 2)))
    fixed = round(random.uniform(0.01, 0.05), 3) * ("fixed" in kind)
    resale = round(random.uniform(0.5, 0.95), 2) if "resale" in kind else 1.0
    A = np.array([0.6, 0.9])
    learning, as_level = kind == "human_capital", random.random() < 0.4

    def reward(k, e, a, _):
        i = a - (1 - delta) * k
        i = np.where(np.abs(i) < 1e-12, 0.0, i)
        if learning:
            time = (i / 0.4) ** (1 / 0.7) / k
            return np.where(time <= 1 + 1e-9, A[e] * k * (1 - time), -np.inf)
        profit = A[e] * k**theta - np.where(i > 0, i, resale * i) - gamma / 2 * i**2 / k - fixed * k * (i != 0)
        return np.where((i < 0) & (kind == "irreversible"), -np.inf, profit)

    def document(S, count, order):
        i = "(x - (1 - delta)*m)" if as_level else "x"
        controls, move = {"x": "R+" if as_level else "R"}, "a = x" if as_level else "a = (1 - delta)*m + x"
        if kind == "irreversible":
            controls = {"x": "[(1 - delta)*m, inf)" if as_level else "R+"}
        payoff = f"A[e]*m^theta - where({i} > 0, {i}, resale*{i}) - gamma/2*{i}^2/m - fixed*m*({i} != 0)"
        productivity = A * S ** (1 - theta)
        if learning:
            controls, move, productivity = {"x": "[0, 1]"}, "a = (1 - delta)*m + 0.4*S^0.3*(x*m)^0.7", A
            payoff = "A[e]*m*(1 - x)"
        numbers = {"beta": beta, "delta": delta, "theta": theta, "gamma": gamma, "fixed": fixed, "resale": resale}
        stages = period(count, {"m": "R++"}, "m = k", "E_{e|e_pre}(V)", controls, "R++", move, f"{payoff} + beta*V[>]")
        model = {
            "stages": stages,
            "inter_connectors": {"a": "k", "e": "e_pre"},
            "horizon": horizon or "infinite",
            "terminal": "0.8*k",
            "calibration": {**numbers, "S": S, "A": productivity.tolist(), "Pi": Pi.tolist()},
            "grids": {"a": {"min": 0.2 * S, "max": 40 * S, "n": points, "power": 2}},
        }
        return shuffled(model, order)

    return Problem(
        [kind, *["level as control"] * (as_level and not learning)],
        document,
        np.geomspace(0.01, 60, 900),
        reward,
        beta,
        Pi,
        horizon,
        lambda k: 0.8 * k,
        compared=np.array([1.0, 1.7, 2.5, 4.0, 6.0, 9.0, 13.0]),
        states=lambda k, e, S: {"m": S * k},
        value_unit=lambda S: S,
        corners=lambda k: [(1 - delta) * k, (1 - delta) * k + 0.4 * k**0.7],
    )

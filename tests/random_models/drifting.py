"""Firms whose log productivity `z` drifts, toward an end of its grid or out of it. Each has a closed form."""

import numpy as np

from random_models.case import Case, between, greatest_error, one_of, policy, value
from random_models.documents import cut, shuffled

FOR_EVER = 600
"""Discounted profits fall by at least 5% a period, so those after this many periods are below rounding."""
MOST_RESEARCH = 0.05


def drifting(random):
    kind = one_of(random, "random walk", "random walk", "reverting", "in levels", "research")
    horizon = one_of(random, None, *random.integers(4, 26, 4).tolist())
    drift, sd = one_of(random, -1, 1) * between(random, 0.005, 0.04), between(random, 0.03, 0.1)
    alpha, cost = between(random, 0.3, 0.5), between(random, 300, 900)
    persistence = between(random, 0.9, 0.98) if kind == "reverting" else 1.0
    reach, points = one_of(random, 1, 1.5, 2, 3, 4), int(np.exp(random.uniform(np.log(30), np.log(300))))
    # Hiring is exp(theta*z), and profit is `margin` times that.
    theta, margin, researches = 1 / (1 - alpha), (1 - alpha) / alpha, kind == "research"
    growth = np.exp(theta * drift + (theta * sd) ** 2 / 2)
    fastest = growth * np.exp(theta * MOST_RESEARCH * researches)
    beta = min(between(random, 0.85, 0.95), 1.0 if horizon else round(float(0.94 / fastest), 3))

    def state(z, S):
        """In units in which profit is S times as great."""
        shifted = z + np.log(S) / theta
        return np.exp(shifted) if kind == "in levels" else shifted

    def document(S, count, order):
        space, controls, reward = "R", {"n": "R+"}, "exp(z)*n^alpha/alpha - n"
        move, grid = "z + drift + e", {"min": float(state(-reach, S)), "max": float(state(reach, S)), "n": points}
        if kind == "reverting":
            move = "centre + persistence*(z - centre) + drift + e"
        if kind == "in levels":
            space, reward, move, grid = "R++", "z*n^alpha/alpha - n", "z*exp(drift + e)", {**grid, "power": 3}
        if researches:
            controls, move = {"x": f"[0, {MOST_RESEARCH}]"}, "z + drift + x + e"
            reward = "(1 - alpha)/alpha*exp(z/(1 - alpha))*(1 - cost*x^2/2)"
        spaces = {"z_pre": space}, {"z": space}, controls, {"z_next": space}
        numbers = {"beta": beta, "alpha": alpha, "drift": drift, "cost": cost, "persistence": persistence}
        model = {
            "stages": cut(
                count, *spaces, "z = z_pre", f"z_next = {move}", reward, late={"e": f"@dist Normal(0, {sd})"}
            ),
            "inter_connectors": {"z_next": "z_pre"},
            "horizon": horizon or "infinite",
            "calibration": {**numbers, "centre": float(np.log(S) / theta)},
            "grids": {"z": grid},
        }
        return shuffled(model, order)

    z = np.linspace(-0.5, 0.5, 11) * reach
    profit = margin * np.exp(theta * z)

    def hiring(_):
        """Future productivity is normal, so the mean of each future profit is that of a lognormal."""
        mean, variance, best = z, 0.0, 0.0
        for t in range(horizon or FOR_EVER):
            best = best + beta**t * margin * np.exp(theta * mean + theta**2 * variance / 2)
            mean, variance = persistence * mean + drift, persistence**2 * variance + sd**2

        def judge(solution, S):
            states = {"z": state(z, S)}
            n = policy(solution, "n", states) / S
            attained = best - profit + np.exp(z) * n**alpha / alpha - n
            return greatest_error(best, value(solution, states) / S, attained, profit)

        return judge

    def research(fineness):
        """The value is a multiple of profit, so only that multiple is iterated."""

        def multiple(x, later):
            return 1 - cost * x**2 / 2 + beta * growth * np.exp(theta * x) * later

        levels, now = np.linspace(0, MOST_RESEARCH, 1000 * fineness), 0.0
        for _ in range(horizon or FOR_EVER):
            later, now = now, multiple(levels, now).max()

        def judge(solution, S):
            states = {"z": state(z, S)}
            attained = profit * multiple(policy(solution, "x", states), later)
            return greatest_error(profit * now, value(solution, states) / S, attained, profit)

        return judge

    features = ["drifting", kind, f"drift {drift}", f"{points} nodes within {reach}", f"horizon {horizon}"]
    return Case(features, document, research if researches else hiring)

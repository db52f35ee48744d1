"""Problems whose objective has several peaks."""

import numpy as np

from random_models.case import Case, between, greatest_error, one_of, policy, value
from random_models.documents import cut, shuffled, stage
from random_models.saver import UTILITY, Saver

SETTLED = 1e-6
"""An infinite horizon's oracle stops when a step changes no value by more than this."""


def peaks(random):
    case = one_of(random, lake, window, skiba)(random)
    return case._replace(features=["peaks", *case.features])


def lake(random):
    """A very small load of phosphorus lets a shallow lake recover, and a larger one leaves it turbid."""
    horizon = one_of(random, None, int(random.integers(8, 21)))
    beta, outflow, damage = between(random, 0.9, 0.97), between(random, 0.51, 0.6), between(random, 0.6, 1.6)
    points = int(random.integers(100, 300))

    def document(S, count, order):
        spaces = {"x_pre": "R+"}, {"x": "R+"}, {"load": "R++"}, {"x_next": "R+"}
        move = "x_next = load + (1 - outflow)*x + S*x^2/(S^2 + x^2)"
        model = {
            "stages": cut(count, *spaces, "x = x_pre", move, "log(load/S) - damage*(x/S)^2"),
            "inter_connectors": {"x_next": "x_pre"},
            "horizon": horizon or "infinite",
            "terminal": "-5*damage*(x_pre/S)^2",
            "calibration": {"beta": beta, "outflow": outflow, "damage": damage, "S": S},
            "grids": {"x": {"min": 0, "max": 3 * S, "n": points}},
        }
        return shuffled(model, order)

    def oracle(fineness):
        grid, loads = np.linspace(0, 3, 1500 * fineness), np.geomspace(5e-4, 1, 400 * fineness)

        def total(x, load, later):
            onward = load + (1 - outflow) * x + x**2 / (1 + x**2)
            return np.log(load) - damage * x**2 + beta * np.interp(onward, grid, later)

        later = -5 * damage * grid**2
        for _ in range(horizon - 1 if horizon else 100):
            totals = total(grid[:, None], loads, later)
            before, later = later, totals.max(axis=1)
            if horizon is None:
                if np.abs(later - before).max() < SETTLED:
                    break
                chosen = loads[totals.argmax(axis=1)]
                for _ in range(100):
                    later = total(grid, chosen, later)
        x = np.linspace(0.05, 2, 40)
        best = total(x[:, None], loads, later).max(axis=1)

        def judge(solution, S):
            attained = total(x, policy(solution, "load", {"x": S * x}) / S, later)
            # Under log utility, a period's whole load is worth 1 at the margin.
            return greatest_error(best, value(solution, {"x": S * x}), attained, 1.0)

        return judge

    return Case(["lake", f"{points} nodes", f"horizon {horizon}"], document, oracle)


def first_future(saver, cash, beta, horizon):
    """The first period's discounted continuation value, where `cash` follows for certain from each level of savings."""
    future = 0 * saver.savings
    for _ in range(horizon - 1 if horizon else 1000):
        before, future = future, beta * saver.decision(future)(cash)
        if horizon is None and np.abs(future - before).max() < SETTLED:
            break
    return future


def window(random):
    """One of several applications wins a grant, but only in a smooth and narrow window of wealth."""
    horizon, options = int(random.integers(2, 5)), int(random.integers(3, 7))
    beta, R, rho = between(random, 0.9, 0.98), between(random, 1, 1.04), one_of(random, 1.5, 2, 3)
    target, width = between(random, 1, 5), between(random, 0.04, 0.2)
    fees, grants = 0.02 * np.arange(options), np.zeros(options)
    grants[random.integers(1, options)] = between(random, 0.2, 0.6)
    # The grid has two to four nodes for each width of the window.
    points = int(10 / width * random.uniform(2, 4))

    def cash(k, d):
        return R * k + 1 - fees[d] + grants[d] * np.exp(-(((k - target) / width) ** 2))

    def most_cash(k):
        return cash(k[:, None], np.arange(options)).max(axis=1)

    def document(S, count, order):
        income = "R*k + S - fee[d] + grant[d]*exp(-((k - target)/width)^2)"
        wealth, choice = {"k": "R+"}, {"d": f"{{0, ..., {options - 1}}}"}
        if count == 1:
            stages = cut(1, wealth, wealth, {"c": "R+", **choice}, {"a": "R+"}, "", f"a = {income} - c", UTILITY)
        else:
            stages = cut(count, {"m": "R+"}, {"m": "R+"}, {"c": "R+"}, {"a": "R+"}, "", "a = m - c", UTILITY)
            stages["income"] = stage(wealth, wealth, choice, {"m": "R+"}, move=f"m = {income}")
        numbers = {"beta": beta, "R": R, "rho": rho, "S": S, "target": target * S, "width": width * S}
        model = {
            "stages": stages,
            "inter_connectors": {"a": "k"},
            "horizon": horizon,
            "calibration": {**numbers, "fee": (fees * S).tolist(), "grant": (grants * S).tolist()},
            "grids": {"a": {"min": 0, "max": 10 * S, "n": points}},
        }
        return shuffled(model, order)

    def oracle(fineness):
        saver = Saver(rho, 12, fineness, target + width * np.linspace(-3, 3, 240 * fineness + 1))
        future = first_future(saver, most_cash(saver.savings), beta, horizon)
        # An even list of many states is what a table or a picture asks for.
        k = np.linspace(0, 7, 701)

        def judge(solution, S):
            applies = "income" if "income" in solution.methods else "main"
            states = {"k": S * k}
            m = cash(k, np.rint(policy(solution, "d", states, stage=applies)).astype(int))
            a = policy(solution, "a", states if applies == "main" else {"m": S * m}) / S
            claimed = value(solution, states, stage=applies) / S ** (1 - rho)
            return saver.error(future, most_cash(k), claimed, a, m)

        return judge

    features = ["window", f"{options} options", f"width {width}", f"{points} nodes", f"horizon {horizon}"]
    return Case(features, document, oracle)


def skiba(random):
    """Output is S-shaped in capital, so the poor run theirs down, and the rich build theirs up."""
    horizon = one_of(random, None, int(random.integers(4, 21)))
    beta, rho, kept = between(random, 0.85, 0.92), one_of(random, 0.5, 1.5, 2), between(random, 0.75, 0.85)
    A, half, power = between(random, 1.3, 2), between(random, 1.6, 2.4), one_of(random, 2, 3, 4)
    wage, points, searched = 0.4, int(random.integers(80, 250)), random.random() < 0.4

    def cash(k):
        return wage + kept * k + A * k**power / (half**power + k**power)

    def document(S, count, order):
        arrive = f"m = wage + kept*k + A*k^{power}/(half^{power} + k^{power})"
        model = {
            "stages": cut(count, {"k": "R+"}, {"m": "R+"}, {"c": "R+"}, {"a": "R+"}, arrive, "a = m - c", UTILITY),
            "inter_connectors": {"a": "k"},
            "horizon": horizon or "infinite",
            "calibration": {"beta": beta, "rho": rho, "kept": kept, "wage": wage * S, "A": A * S, "half": half * S},
            "grids": {"a": {"min": 0, "max": 14 * S, "n": points, "power": 2}},
        }
        return shuffled(model | ({"methods": {"main": "vfi"}} if searched else {}), order)

    def oracle(fineness):
        saver = Saver(rho, 10, fineness)
        future, m = first_future(saver, cash(saver.savings), beta, horizon), np.linspace(wage, 8, 77)

        def judge(solution, S):
            claimed = value(solution, {"m": S * m}) / S ** (1 - rho)
            return saver.error(future, m, claimed, policy(solution, "a", {"m": S * m}) / S, income=wage)

        return judge

    return Case(["skiba", *["vfi"] * searched, f"rho {rho}", f"{points} nodes", f"horizon {horizon}"], document, oracle)

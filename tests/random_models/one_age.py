"""Life cycles with a rule that holds at one age only."""

import numpy as np

from random_models.case import Case, between, one_of, policy, value
from random_models.documents import cut, shuffled
from random_models.saver import UTILITY, Saver

ROUNDING = 1e-9
"""Savings that pass an asset test by this much still count as meeting it, since a change of units rounds them."""
RULES = {
    "asset test": "R*k + S*y + size*S*(k <= limit*S)*(t == age)",
    "tax kink": "R*k + S*y - where(t == age, size*max(k - limit*S, 0), 0)",
    "lump sum": "R*k + S*y + 4*size*S*(t == age)",
    "bill": "max(R*k + S*y - S*bill*(t == age), least*S)",
}


def one_age(random):
    rule = one_of(random, "asset test", "asset test", "asset test", "tax kink", "lump sum", "bill", "bill")
    horizon = int(random.integers(*one_of(random, (2, 8), (8, 31))))
    age, points = int(random.integers(1, horizon)), int(random.integers(60, 200))
    beta, R, rho = between(random, 0.92, 0.98), between(random, 1, 1.04), one_of(random, 1.5, 2, 3)
    size = between(random, *one_of(random, (0.012, 0.04), (0.1, 0.5)))
    limit, least, risk = between(random, 0.5, 3), between(random, 0.3, 0.6), one_of(random, 0, 0.1, 0.3)
    mean, sd = between(random, -1.5, -0.5), between(random, 0.5, 1)
    nodes = one_of(random, "", ", n=15", ", n=100, rule=equiprobable", ", n=100, rule=tails")
    top, incomes = one_of(random, 20, 30), [1 - risk, 1 + risk]

    def document(S, count, order):
        shocks = {"y": f"@dist Discrete({incomes}, [0.5, 0.5])"} if risk else {}
        shocks |= {"bill": f"@dist LogNormal({mean}, {sd}{nodes})"} if rule == "bill" else {}
        spaces = {"k": "R+"}, {"m": "R+"}, {"c": "R+"}, {"a": "R+"}
        numbers = {"beta": beta, "R": R, "rho": rho, "S": S, "age": age, "size": size, "limit": limit, "least": least}
        model = {
            "stages": cut(count, *spaces, f"m = {RULES[rule]}", "a = m - c", UTILITY, early=shocks),
            "inter_connectors": {"a": "k"},
            "horizon": horizon,
            "calibration": numbers if risk else {**numbers, "y": 1},
            "grids": {"a": {"min": 0, "max": top * S, "n": points, "power": 2}},
        }
        return shuffled(model, order)

    def mean_under_rule(decision, cash, k, fineness):
        if rule == "bill":
            # Even steps in the normal variable reach the rare large bills, which matter most to the rich.
            z = np.linspace(-6, 6, 1500 * fineness)
            values = decision(np.maximum(cash[:, None] - np.exp(mean + sd * z), least))
            return np.average(values, axis=1, weights=np.exp(-(z**2) / 2))
        if rule == "asset test":
            return decision(cash + size * (k <= limit + ROUNDING))
        return decision(cash - size * np.maximum(k - limit, 0) if rule == "tax kink" else cash + 4 * size)

    def oracle(fineness):
        saver = Saver(rho, 24, fineness, [limit, limit + ROUNDING, limit + 2 * ROUNDING])
        k = saver.savings
        futures = {horizon - 1: 0 * saver.savings}
        for t in range(horizon - 1, 0, -1):
            decision = saver.decision(futures[t])
            cash = [R * k + y for y in set(incomes)]
            values = [mean_under_rule(decision, m, k, fineness) if t == age else decision(m) for m in cash]
            futures[t - 1] = beta * np.mean(values, axis=0)

        def judge(solution, S):
            m, errors = np.linspace(0.6, 12, 115), []
            for t in {0, max(age - 2, 0), age - 1, age}:
                claimed = value(solution, {"m": S * m}, t) / S ** (1 - rho)
                errors.append(saver.error(futures[t], m, claimed, policy(solution, "a", {"m": S * m}, t) / S))
            return max(errors)

        return judge

    detail = f"bill{nodes}" if rule == "bill" else f"{rule} {size}"
    return Case(["one age", detail, f"age {age}", f"risk {risk}", f"horizon {horizon}"], document, oracle)

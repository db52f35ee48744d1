"""Random consumption-saving problems."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from random_models.documents import BINARY, period, shuffled
from random_models.problem import Problem

TOP = 24.0


class Preferences(NamedTuple):
    """`U` in the text is the factor by which utility scales with the units of money."""

    text: str
    function: Callable
    """(consumption, second control) → utility."""
    degree: float | None
    """Utility scales as money to this power; None if it gains a constant instead."""
    control: dict = {}
    income_text: str = ""
    income: Callable = lambda side, e: 0.0
    sides: np.ndarray = np.zeros(1)


def crra(c, rho):
    return np.where(c >= 0, np.log(c) if rho == 1 else c ** (1 - rho) / (1 - rho), -np.inf)


def preferences(kind, rho, chi):
    degree, hours, u = None if rho == 1 else 1 - rho, np.linspace(0, 1, 41), "c^(1 - rho)/(1 - rho)"
    paid = {"control": {"n": "[0, 1]"}, "income_text": " + S*n", "income": lambda n, e: n, "sides": hours}

    def positive(c, utility):
        return np.where(c >= 0, utility, -np.inf)

    return {
        "crra": Preferences(u, lambda c, _: crra(c, rho), degree),
        "cara": Preferences("-exp(-alpha*c)/alpha", lambda c, _: positive(c, -np.exp(-0.8 * c) / 0.8), 1),
        "stone_geary": Preferences("(c - 0.2*S)^(1 - rho)/(1 - rho)", lambda c, _: crra(c - 0.2, rho), degree),
        "quadratic": Preferences("-(c - 20*S)^2/40", lambda c, _: positive(c, -((c - 20) ** 2) / 40), 2),
        "epstein_zin": Preferences("c", lambda c, _: c, 1),
        "hours": Preferences(f"{u} - U*chi*n^3/3", lambda c, n: crra(c, rho) - chi * n**3 / 3, degree, **paid),
        "leisure": Preferences(
            f"{u} + U*chi/3*log(1 - n)",
            lambda c, n: crra(c, rho) + chi / 3 * np.log(1 - n),
            degree,
            **{**paid, "control": {"n": "R+"}},
        ),
        "ghh": Preferences(
            "(c - S*chi*n^3/3)^(1 - rho)/(1 - rho)", lambda c, n: crra(c - chi * n**3 / 3, rho), degree, **paid
        ),
        "kpr": Preferences(
            "(c^0.5*(1.2 - n)^0.5)^(1 - rho)/(1 - rho)",
            lambda c, n: crra(c**0.5 * (1.2 - n) ** 0.5, rho),
            degree and degree / 2,
            **paid,
        ),
        "work_cost": Preferences(
            f"{u} - U*(chi*n^3/3 + 0.15*(n > 0))",
            lambda c, n: crra(c, rho) - chi * n**3 / 3 - 0.15 * (n > 0),
            degree,
            **paid,
        ),
        "convex_pay": Preferences(
            f"{u} - U*chi*n^3/3",
            lambda c, n: crra(c, rho) - chi * n**3 / 3,
            degree,
            **{**paid, "income_text": " + S*n^1.5", "income": lambda n, e: n**1.5},
        ),
        "two_goods": Preferences(
            f"{u} + 0.3*n^(1 - rho)/(1 - rho)",
            lambda c, n: crra(c, rho) + 0.3 * crra(n, rho),
            degree,
            {"n": "R+"},
            " - 1.5*n",
            lambda n, e: -1.5 * n,
            np.geomspace(0.004, 8, 110),
        ),
        "work_or_not": Preferences(
            f"{u} - U*chi/4*n",
            lambda c, n: crra(c, rho) - chi / 4 * n,
            degree,
            **{**paid, "control": {"n": BINARY}, "sides": np.array([0.0, 1.0])},
        ),
        "perk": Preferences(
            f"{u} + U*0.15*n", lambda c, n: crra(c, rho) + 0.15 * n, degree, {"n": BINARY}, sides=np.array([0.0, 1.0])
        ),
        "share": Preferences(u, lambda c, _: crra(c, rho), degree),
        "glow": Preferences(f"{u} + 0.2*(a[>] + 2*S)^(1 - rho)/(1 - rho)", lambda c, _: crra(c, rho), degree),
    }[kind]


KINDS = ["crra"] * 4 + ["cara", "stone_geary", "quadratic", "epstein_zin", "hours", "leisure", "ghh", "kpr", "glow"]
KINDS += ["work_cost", "convex_pay", "two_goods", "work_or_not", "work_or_not", "perk", "perk", "share"]
BUDGETS = {
    "plain": ("R*k + pay[e]", lambda x, k: x),
    "tax": ("R*k + pay[e] - 0.3*max(k - 2*S, 0)", lambda x, k: x - 0.3 * np.maximum(k - 2, 0)),
    "debt_rate": ("R*k + pay[e] + 0.15*min(k, 0)", lambda x, k: x + 0.15 * np.minimum(k, 0)),
    "asset_test": ("R*k + pay[e] + 0.3*S*(k <= 2*S)", lambda x, k: x + 0.3 * (k <= 2)),
    "bonus": ("R*k + pay[e] + where(k > 2*S, 0.2*S, 0)", lambda x, k: x + 0.2 * (k > 2)),
    "floor": ("max(R*k + pay[e], 0.9*S)", lambda x, k: np.maximum(x, 0.9)),
}


def household(random, horizon, beta, Pi):
    kind, budget = str(random.choice(KINDS)), str(random.choice(["plain"] * 3 + list(BUDGETS)))
    rho, chi = float(random.choice([0.5, 1, 1.5, 2, 3, 5])), round(random.uniform(1, 3), 2)
    R, pay = round(random.uniform(1, 1.05), 3), random.uniform([0.5, 1], [0.8, 1.6]).round(2)
    limit = "negative" if budget == "debt_rate" else str(random.choice(["zero"] * 4 + ["negative", "natural", "cap"]))
    if (
        kind in ("share", "epstein_zin")
        or limit == "natural"
        and (horizon is None or budget != "plain" or kind != "crra")
    ):
        limit = "zero"
    low, high = {"zero": (0, TOP), "negative": (-0.25, TOP), "natural": (-4, TOP), "cap": (0, 5)}[limit]
    rho = max(rho, 1.5) if limit == "natural" else rho
    taste = float(random.choice([0, 0, 0.05])) if kind in ("work_or_not", "perk") else 0.0
    searched, points = random.random() < 0.2, int(random.integers(80, 200)) * (2 if limit == "natural" else 1)
    own, (cash_text, adjusted) = preferences(kind, rho, chi), BUDGETS[budget]
    powers = (float(random.choice([-1, 0.4])), float(random.choice([-4, -1]))) if kind == "epstein_zin" else None
    # Without a last value, a debt would never be repaid.
    bequest = kind == "epstein_zin" or (horizon is not None and low < 0)
    shift = 0.0 if limit == "natural" else 1.0

    def cash(k, e):
        return adjusted(R * k + pay[e], k)

    def reward(k, e, a, side):
        utility = own.function(cash(k, e) + own.income(side, e) - a, side)
        utility = utility + 0.2 * crra(a + 2, rho) if kind == "glow" else utility
        return np.where((a < 1.5) & (side > 0), -np.inf, utility) if kind == "perk" else utility

    def terminal(k):
        with np.errstate(all="ignore"):
            return k + 1 if powers else crra(k + shift, 2) if bequest else 0 * k

    def document(S, count, order):
        U = S**own.degree if own.degree else 1.0
        space = f"[{low}*S, {high}*S]" if limit == "cap" else f"[{low}*S, inf)" if low else "R+"
        if kind == "perk":
            space = f"[{low}*S + n*{1.5 - low}*S, {f'{high}*S]' if limit == 'cap' else 'inf)'}"
        controls, move, shocks = {"c": "R+", **own.control}, f"a = m - c{own.income_text}", None
        bellman, expect = f"{own.text} + beta*V[>]", "E_{e|e_pre}(V)"
        if powers:
            bellman, expect = "((1 - beta)*c^p + V[>]^p*beta)^(1/p)", "E_{e|e_pre}(V^q)^(1/q)"
        if kind == "share":
            controls, move = {"c": "[0, m]", "share": "[0, 1]"}, "a = (m - c)*(1 + share*z)"
            bellman, shocks = f"{own.text} + beta*E_{{z}}(V[>])", {"z": "@dist Discrete([-0.2, 0.26], [0.5, 0.5])"}
        numbers = {"beta": beta, "rho": rho, "chi": chi, "R": R, "S": S, "U": U, "alpha": 0.8 / S, "Pi": Pi.tolist()}
        model = {
            "stages": period(
                count, {"m": "R" if low else "R+"}, f"m = {cash_text}", expect, controls, space, move, bellman, shocks
            ),
            "inter_connectors": {"a": "k", "e": "e_pre"},
            "horizon": horizon or "infinite",
            "terminal": "k + S" if powers else f"-U*S/(k + {shift}*S)" if bequest else "0",
            "calibration": {
                **numbers,
                "pay": (S * pay).tolist(),
                **(dict(zip("pq", powers, strict=True)) if powers else {}),
            },
            "grids": {"a": {"min": low * S, "max": high * S, "n": points, "power": 1 if limit == "natural" else 2}},
        }
        if limit == "cap":
            model["grids"]["m"] = {"min": 0, "max": 8 * S, "n": points, "power": 2}
        model |= {"methods": {"main": "vfi"}} if searched else {}
        model |= {"taste_shocks": {"main": taste * U}} if taste else {}
        return shuffled(model, order)

    grid = low + (high - low) * np.linspace(0, 1, 1500 if limit == "natural" else 560) ** (
        1.3 if limit == "natural" else 2
    )
    features = [kind, budget, f"{limit} limit", f"rho {rho}", *["taste shocks"] * bool(taste), *["vfi"] * searched]
    return Problem(
        features,
        document,
        np.unique([*grid, 0, 1.5 - 1e-13, 1.5, 2, 2 + 1e-13]),
        reward,
        beta,
        Pi,
        horizon,
        terminal,
        compared=np.array([0.1, 0.35, 0.7, 1.1, 1.4, 1.8, 2.3, 3.0, 4.0]),
        states=lambda k, e, S: {"m": S * cash(k, e)},
        value_unit=lambda S: S**own.degree if own.degree else (1.0 if S == 1 else None),
        sides=own.sides,
        side="n" if own.control else None,
        side_is_money=kind == "two_goods",
        taste=taste,
        recursive=powers,
        returns=(lambda a, share: [a * (1 + share * z) for z in (-0.2, 0.26)]) if kind == "share" else None,
    )

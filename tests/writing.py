"""Small models written for tests, and the comparisons that tests share."""

import json
import warnings
from contextlib import contextmanager

import numpy as np

import ddsl_xp as dx
from ddsl_xp.backends import to_host

CRRA = "c^(1 - rho)/(1 - rho)"
CASH = np.array([0.3, 0.9, 1.5, 3.0, 8.0])
LEVELS = np.array([-0.4, 0.0, 0.45])
INCOME = {"z": "@dist Discrete([0.5, 1.5], [0.5, 0.5])"}
ASSETS = ("household", "a")
RENTER = {"a": 0.5, "H": 0.0, "y_pre": 1}


def spaces(variables):
    return {name: spaces(x) if isinstance(x, dict) else f"@in {x}" for name, x in variables.items()}


def stage(
    bellman=f"max_{{c}}({CRRA} + beta*V[>])",
    arrive="m = R*k + y",
    move="a = m - c",
    expect="V",
    prestate=None,
    states=None,
    controls=None,
    poststates=None,
    shocks=None,
    **more,
):
    """A consumption stage, but for what is given."""
    symbols = {"prestate": prestate, "states": states, "controls": controls, "poststates": poststates}
    usual = {"prestate": {"k": "R+"}, "states": {"m": "R+"}, "controls": {"c": "R+"}, "poststates": {"a": "R+"}}
    return {
        "symbols": {key: spaces(usual[key] if x is None else x) for key, x in symbols.items()}
        | {"exogenous": shocks or {}},
        "equations": {
            "arvl_to_dcsn_transition": arrive,
            "dcsn_to_cntn_transition": move,
            "cntn_to_dcsn_mover": {"Bellman": f"V = {bellman}", **more.pop("declared", {})},
            "dcsn_to_arvl_mover": {"Bellman": f"V[<] = {expect}"},
        },
        **more,
    }


def write(folder, home=None, calibration=None, **keys):
    """Loads a model of one stage, `home`."""
    document = {
        "stages": {"home": home or stage()},
        "inter_connectors": {"a": "k"},
        "horizon": 2,
        "calibration": {"beta": 0.96, "rho": 2.0, "R": 1.03, "y": 1.0, **(calibration or {})},
        "grids": {"a": {"min": 0, "max": 20, "n": 300, "power": 2}},
        **keys,
    }
    (folder / "model.yaml").write_text(json.dumps(document, indent=1, ensure_ascii=False), encoding="utf-8")
    return dx.load(folder)


def firm(folder, drift, grid, horizon=40, **keys):
    """A firm that hires freely, and whose log productivity is a random walk with a drift."""
    groups = {"prestate": {"z": "R"}, "states": {"z": "R"}, "controls": {"n": "R+"}, "poststates": {"later": "R"}}
    line, shocks = "max_n(2*exp(z)*sqrt(n) - n + 0.9*E_e(V[>]))", {"e": "@dist Normal(0, 0.1)"}
    home = stage(line, "", "later = z + drift + e", shocks=shocks, **groups)
    return write(
        folder, home, {"drift": drift}, inter_connectors={"later": "z"}, horizon=horizon, grids={"z": grid}, **keys
    )


def firm_value(drift, horizon=40):
    """At `LEVELS`. The profit is exp(2z), and its discounted mean changes by a constant factor."""
    factor = 0.9 * np.exp(2 * drift + 0.02)
    return np.exp(2 * LEVELS) * (1 - factor**horizon) / (1 - factor)


def close(got, want, rtol=1e-7, atol=0.0, label=""):
    np.testing.assert_allclose(to_host(got), to_host(want), rtol=rtol, atol=atol, equal_nan=False, err_msg=label)


def best_of(objective, low, high, n=200_001):
    """The maximum and the maximiser of a function, by trying n points."""
    x = np.linspace(low, high, n)
    with np.errstate(all="ignore"):
        values = np.nan_to_num(objective(x), nan=-np.inf, neginf=-np.inf)
    return values.max(), x[values.argmax()]


@contextmanager
def unwarned():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dx.ModelWarning)
        yield


def two_periods(solution, objective, low=0.0, high=lambda m: m, cash=CASH, rtol=2e-3, name="c", **states):
    """Holds the first period's value and policy against brute force over `objective(m, control)`."""
    values, choices = np.array([best_of(lambda c, m=m: objective(m, c), low, high(m)) for m in cash]).T
    close(solution.value("home")(m=cash, **states), values, rtol / 10, 1e-5)
    close(solution.policy("home", name)(m=cash, **states), choices, rtol, 1e-4)

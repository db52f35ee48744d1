"""Jumps and kinks in the continuation value, at which households bunch."""

import numpy as np
import pytest
import torch
from writing import best_of, close, stage, write

import ddsl_xp as dx

ASSET_TEST = stage(arrive="m = R*k + 0.5 + 0.3*(k <= cutoff)")
OPENINGS = {
    "in a space": ({"w": "[2*d, inf)"}, "w = m", "0.5*d"),
    "as -inf": ({"w": "R+"}, "w = m", "where(m < 2*d, -inf, 0.5*d)"),
    "as a comparison": ({"w": "R+"}, "w = m", "0.5*d*(m >= 2)"),
    "in a root": ({"w": "R+"}, "w = m", "0.5*d + 1e-9*sqrt(m - 2*d)"),
}


@pytest.mark.parametrize("method", ["egm", "vfi"])
def test_households_save_exactly_to_an_asset_test(tmp_path, solve, method):
    solution = solve(write(tmp_path, ASSET_TEST, {"cutoff": 0.3}, methods={"home": method}))
    assert solution.methods["home"].startswith("EGM" if method == "egm" else "search")
    close(solution.policy("home", "a")(m=1.5), 0.3, 1e-8)
    for m in (0.7, 1.5, 2.2, 4.0):
        value, c = best_of(lambda c, m=m: -1 / c - 0.96 / (1.03 * (m - c) + 0.5 + 0.3 * (m - c <= 0.3)), 0, m)
        close(solution.value("home")(m=m), value, 1e-4)
        close(solution.policy("home", "c")(m=m), c, 2e-3)


@pytest.mark.parametrize("method", ["egm", "vfi"])
def test_those_who_bunch_keep_their_benefit(tmp_path, solve, method):
    solution = solve(write(tmp_path, ASSET_TEST, {"cutoff": 0.3}, methods={"home": method}))
    path = dx.push_forward(solution, {"k": 1 / 1.03})
    close(path[1].mean("home", "c"), 1.03 * 0.3 + 0.8, 1e-7)


def test_households_bunch_at_a_kink_in_a_tax(tmp_path, solve):
    solution = solve(write(tmp_path, stage(arrive="m = R*k + y - 0.5*max(k - 1.234, 0)")))
    close(solution.policy("home", "a")(m=[3.6, 4.2]), 1.234, 1e-8)


@pytest.mark.parametrize("form", OPENINGS)
def test_dcegm_188_households_save_up_to_an_option(tmp_path, solve, form):
    poststates, move, perk = OPENINGS[form]
    pick = stage(f"max_d({perk} + V[>])", "m = k", move, controls={"d": "{0, 1}"}, poststates=poststates)
    spend = stage("max_c(log(c) + beta*V[>])", "m = w", prestate={"w": "R+"})
    solution = solve(write(tmp_path, stages={"pick": pick, "spend": spend}))
    close(solution.policy("spend", "c")(m=[1.0, 2.7, 3.5, 5.0]), [1 / 1.96, 0.7, 1.5, 5 / 1.96], 1e-4)


@pytest.mark.parametrize("method", ["egm", "vfi"])
def test_a_gradient_at_a_cliff_warns(tmp_path, method):
    cutoff = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    model = write(tmp_path, ASSET_TEST, {"cutoff": 0.3}, methods={"home": method})
    with pytest.warns(dx.ModelWarning, match="gradients leave out"):
        dx.solve(model.with_parameters(cutoff=cutoff), "torch")


def test_a_portfolio_stops_short_of_an_asset_test_in_its_best_outcome(tmp_path, solve):
    """The savings that reach the test are curved in the risky share, so a mean of two rows' savings is beyond it."""
    investor = stage(
        "max_{c, share}(2*sqrt(c) + beta*E_{z}(V[>]))",
        arrive="m = R*k + 1 + 0.3*(k <= 2)",
        move="a = (m - c)*(1 + share*z)",
        controls={"c": "[0, m]", "share": "[0, 1]"},
        shocks={"z": "@dist Discrete([-0.2, 0.26], [0.5, 0.5])"},
    )

    def worth(m, c, share):
        outcomes = [(m - c) * (1 + share * z) for z in (-0.2, 0.26)]
        return 2 * np.sqrt(c) + 0.96 * sum(np.sqrt(1.03 * k + 1 + 0.3 * (k <= 2)) for k in outcomes)

    solution, shares = solve(write(tmp_path, investor)), np.linspace(0, 1, 2001)
    for m in (5.0, 5.1, 5.2, 5.3):
        chosen = (float(solution.policy("home", name)(m=m)) for name in ("c", "share"))
        close(worth(m, *chosen), worth(m, m - (2 - 1e-12) / (1 + 0.26 * shares), shares).max(), 1e-4)


def test_households_bunch_at_a_wealth_tax_in_every_period(tmp_path, solve):
    taxed = stage(arrive="m = R*k + y - 0.3*max(k - 2, 0)")
    grids = {"a": {"min": 0, "max": 24, "n": 84, "power": 2}}
    solution = solve(write(tmp_path, taxed, {"rho": 0.5}, horizon=5, grids=grids), verify=False)
    k = np.arange(1601) / 200
    m = 1.03 * k + 1 - 0.3 * np.maximum(k - 2, 0)
    reward, value = np.where(m[:, None] >= k, 2 * np.sqrt(np.abs(m[:, None] - k)), -np.inf), 2 * np.sqrt(m)
    for t in (3, 2, 1, 0):
        options = reward + 0.96 * value
        value, bunched = options.max(axis=1), m[k[options.argmax(axis=1)] == 2][10:-10]
        assert bunched.size > 50
        close(solution.policy("home", "a", t=t)(m=bunched), 2.0, 1e-9)


@pytest.mark.parametrize("method", ["egm", "vfi"])
@pytest.mark.parametrize("benefit", [0.01, 0.002])
def test_households_bunch_at_a_stated_cliff_however_small(tmp_path, solve, benefit, method):
    home, grids = stage(arrive=f"m = R*k + y + {benefit}*(k <= 2)"), {"a": {"min": 0, "max": 40, "n": 50}}
    solution = solve(write(tmp_path, home, grids=grids, methods={"home": method}))
    # Without the cliff, these households would save a little more than 2.
    cash = 2 + (3.06 + benefit) / np.sqrt(0.96 * 1.03) + np.array([0.02, 0.08])
    close(solution.policy("home", "a")(m=cash), [2, 2], 1e-8)

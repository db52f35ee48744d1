"""Choices that are valued by another line than makes them, and recursive quantities beside the value."""

import numpy as np
import pytest
import torch
from scipy.special import softmax
from writing import CASH, CRRA, INCOME, close, stage, unwarned, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host

BIASED = "c = argmax_{c}(log(c) + bias*beta*V[>])\nV = log(c) + beta*V[>]"


def with_block(block, arrival=None, **parts):
    home = stage(**parts)
    home["equations"]["cntn_to_dcsn_mover"] = block
    home["equations"]["dcsn_to_arvl_mover"] = arrival or home["equations"]["dcsn_to_arvl_mover"]
    return home


def biased(folder, horizon, **keys):
    return write(folder, with_block(BIASED), {"y": 0.0, "bias": 0.7, "beta": 0.9}, horizon=horizon, **keys)


@pytest.mark.parametrize(("horizon", "method"), [(6, "egm"), (4, "vfi"), ("infinite", "egm")])
def test_present_bias_with_log_utility(tmp_path, solve, horizon, method):
    solution = solve(biased(tmp_path, horizon, methods={"home": method}))
    future = 0.9 / 0.1 if horizon == "infinite" else sum(0.9 ** np.arange(1, horizon))
    close(solution.policy("home", "c")(m=CASH), CASH / (1 + 0.7 * future), 2e-4)
    close(np.diff(to_host(solution.value("home")(m=CASH))), (1 + future) * np.diff(np.log(CASH)), 2e-4)


def test_present_bias_as_a_second_quantity_is_the_same(tmp_path, solve):
    block = "V = max_{c}(log(c) + bias*beta*W[>])\nW = log(c) + beta*W[>]"
    numbers = {"bias": 0.7, "beta": 0.9, "y": 0.5}
    second = solve(write(tmp_path, with_block(block), numbers, horizon=3))
    usual = solve(write(tmp_path, with_block(BIASED), numbers, horizon=3))
    close(second.policy("home", "c")(m=CASH), usual.policy("home", "c")(m=CASH), 1e-6)
    close(second.value("home", quantity="W")(m=CASH), usual.value("home")(m=CASH), 1e-6)


def test_present_bias_with_risk_and_a_limit_against_brute_force(tmp_path, solve):
    block = "c = argmax_{c}(-c^(-2)/2 + 0.7*beta*V[>])\nV = -c^(-2)/2 + beta*V[>]"
    home = with_block(
        block,
        "V[<] = E_z(V)",
        arrive="m = R*k + z",
        shocks=INCOME,
        prestate={"k": "R"},
        states={"m": "R"},
        poststates={"a": "[-0.2, inf)"},
    )
    solution = solve(write(tmp_path, home, horizon=3, grids={"a": {"min": -0.2, "max": 20, "n": 600, "power": 2}}))

    def later(a, periods):
        return sum(choose(1.03 * a + z, periods)[1] for z in (0.5, 1.5)) / 2

    def choose(m, periods):
        """In the last period all is spent, and the one before is searched finely enough for the first."""
        if periods == 1:
            return m + 0.2, -0.5 / (m + 0.2) ** 2
        c = (m[..., None] + 0.2) * np.linspace(0.2, 1, 3001)
        future = 0.96 * later(m[..., None] - c, periods - 1)
        best = (-0.5 / c**2 + 0.7 * future).argmax(axis=-1)[..., None]
        return [np.take_along_axis(x, best, axis=-1)[..., 0] for x in (c, -0.5 / c**2 + future)]

    for m in (0.9, 1.5, 3.0):
        consumption, value = choose(np.array(m), 3)
        close(solution.policy("home", "c")(m=m), consumption, 1e-2)
        close(solution.value("home")(m=m), value, 2e-3)


def test_a_sawtooth_that_is_smoothed_is_warned_of(tmp_path, solve):
    block = "c = argmax_{c}(-1/c + 0.7*beta*V[>])\nV = -1/c + beta*V[>]"
    with pytest.warns(dx.ModelWarning, match="sawtooth|jagged"):
        solve(write(tmp_path, with_block(block), horizon=30))


def test_sophisticates_do_a_task_at_once_that_gets_dearer(solve):
    """O'Donoghue and Rabin (1999), example 1: costs of 3, 5, 8 and 13 with a bias of a half."""
    model = dx.loads("""
        stages:
          task:
            symbols:
              prestate: {open: "@in {1}"}
              controls: {d: "@in {act, wait}"}
              poststates: {act: {}, wait: {open: "@in {1}"}}
            equations:
              cntn_to_dcsn_mover: |
                d = argmax_{d}(-cost[t], 0.5*V[>][wait])
                V = where(d == act, -cost[t], V[>][wait])
        horizon: 4
        terminal: -1000
        calibration: {cost: [3, 5, 8, 13]}
    """)
    solution = solve(model)
    close([solution.policy("task", "d", t)(open=1) for t in range(4)], [1, 0, 1, 0])
    close([solution.value("task", t=t)(open=1) for t in range(4)], [-5, -5, -13, -13])
    close([each.mass() for each in dx.push_forward(solution, {"open": 1})], [1, 1, 0, 0])


def test_with_no_bias_taste_shocks_are_valued_as_usual(tmp_path, solve):
    reward, parts = "log(c) - 0.3*d", dict(move="a = m - c + d/2", controls={"c": "R+", "d": "{0, 1}"})
    block = f"c = argmax_{{c, d}}({reward} + bias*beta*V[>])\nV = {reward} + beta*V[>]"
    keys = dict(horizon=4, taste_shocks={"home": 0.2})
    valued = solve(write(tmp_path, with_block(block, **parts), {"bias": 1.0}, **keys))
    usual = solve(write(tmp_path, stage(f"max_{{c, d}}({reward} + beta*V[>])", **parts), **keys))
    close(valued.value("home")(m=CASH), usual.value("home")(m=CASH), 1e-4, 1e-5)
    close(valued.policy("home", "c")(m=CASH, d=1), usual.policy("home", "c")(m=CASH, d=1), 1e-3)


def test_the_present_value_of_consumption_is_wealth(tmp_path, solve):
    block = "V = max_{c}(log(c) + beta*V[>])\nP = c + P[>]/R"
    solution = solve(write(tmp_path, with_block(block), horizon=3))
    close(solution.value("home", quantity="P")(m=CASH), CASH + 1 / 1.03 + 1 / 1.03**2, 1e-7)
    close(solution.value("home", "continuation", t=2, quantity="P")(a=1.0), 0.0)
    with pytest.raises(KeyError, match="no recursive quantity `p`"):
        solution.value("home", quantity="p")


def default_by_hand(numbers, scale):
    bonds, y, P = (numbers[name] for name in ("bonds", "output", "Pi"))
    repaying, out = np.zeros((bonds.size, y.size)), np.zeros(y.size)
    for count in range(200):
        both = np.stack([repaying, np.broadcast_to(out, repaying.shape)])
        repays = softmax(both / scale, axis=0)[0] if scale else repaying >= out
        value = scale * np.logaddexp(*both / scale) if scale else both.max(axis=0)
        price, later = (count > 0) * repays @ P.T / 1.017, value @ P.T
        c = y + bonds[:, None, None] - price * bonds[:, None]
        repaying = (np.where(c > 0, -1 / np.maximum(c, 1e-12), -np.inf) + 0.85 * later).max(axis=1)
        out = -1 / np.minimum(y, numbers["cap"]) + 0.85 * (0.282 * later[bonds == 0][0] + 0.718 * P @ out)
    return value, price


@pytest.mark.parametrize("scale", [0, 0.02])
def test_sovereign_default(tmp_path, solve, scale):
    keys = {"base": "sovereign_default", "taste_shocks": {"repayment": scale}}
    model = dx.load(keys).with_parameters(beta=0.85, n=21, n_y=5)
    solution, (value, price) = solve(model), default_by_hand(model.parameters, scale)
    b, y = model.parameters["bonds"][:, None], np.arange(5)
    close(solution.value("repayment")(b=b, y=y), value, 1e-7)
    close(solution.value("bond_issue", "continuation", quantity="Q")(b_next=b, y=y), price, 0, 1e-6)
    assert 0.01 < (price < 0.5).mean() < 0.99
    solution.save(tmp_path / "saved")
    close(dx.load_solution(tmp_path / "saved").value("repayment")(b=b, y=y), value, 1e-7)
    steady = dx.stationary(solution)
    close(steady.mass("bond_issue") + steady.mass("autarky"), 1.0)


def test_batches_panels_and_gradients_of_present_bias(tmp_path, solve):
    model, biases = biased(tmp_path, 3), np.array([0.6, 0.9])
    spent = 1 / (1 + biases * (0.9 + 0.81))
    batch = solve(model, batch={"bias": biases})
    close(dx.push_forward(batch, {"k": 2.0})[0].mean("home", "c"), 2.06 * spent, 1e-5)
    close(dx.simulate(batch, {"k": 2.0}, 5).mean("home", "c")[:, 0], 2.06 * spent, 1e-5)
    for horizon, future in ((3, 1.71), ("infinite", 9.0)):
        bias = torch.tensor(0.6, dtype=torch.float64, requires_grad=True)
        dx.solve(model.with_horizon(horizon).with_parameters(bias=bias), "torch").policy("home", "c")(m=2.0).backward()
        close(bias.grad, -2 * future / (1 + 0.6 * future) ** 2, 1e-3)


def test_jacobians_of_present_bias(tmp_path, solve):
    shocks = {"z": "@dist LogNormal(0, 0.4, n=15, rule=equiprobable)"}
    block = "c = argmax_{c}(-c^(-2)/2 + 0.9*beta*V[>])\nV = -c^(-2)/2 + beta*V[>]"
    home = with_block(block, "V[<] = E_z(V)", arrive="m = R*k + y*z", shocks=shocks)
    grids = {"a": {"min": 0, "max": 20, "n": 60, "power": 2}}
    solution = solve(write(tmp_path, home, {"beta": 0.85}, horizon="infinite", grids=grids))
    with unwarned():
        found = dx.jacobian(solution, ["y"], [("home", "a")], 5)["home", "a"]["y"][:, 3]
    up, down = (dx.transition(solution, {"y": 1 + step * (np.arange(5) == 3)}) for step in (1e-5, -1e-5))
    close(found, [(x.total("home", "a") - y.total("home", "a")) / 2e-5 for x, y in zip(up, down, strict=True)], 0, 2e-3)


@pytest.mark.parametrize(
    ("block", "arrival", "cause"),
    [
        ("V = max_c(log(c) + Q[>])", None, "unknown symbol `Q"),
        ("V = max_c(log(c) + Q[>])\nQ = c\nQ = m", None, "only once"),
        ("V = max_c(log(c) + V[>])", "V[<] = V + c", "cannot enter the arrival's value"),
        ("c = argmax_c(log(c) + V[>])\nc = argmax_c(c)\nV = c", None, "one `argmax`"),
    ],
)
def test_faults(tmp_path, block, arrival, cause):
    with pytest.raises(dx.ModelError, match=cause):
        write(tmp_path, with_block(block, arrival))


def test_gradients_through_a_bond_price():
    model = dx.load({"base": "sovereign_default", "taste_shocks": {"repayment": 0.05, "bond_issue": 0.02}})
    model = model.with_parameters(beta=0.8, n=13, n_y=3)

    def value(r, backend="numpy"):
        return dx.solve(model.with_parameters(r=r), backend).value("repayment")(b=0.0, y=1)

    r = torch.tensor(0.017, dtype=torch.float64, requires_grad=True)
    value(r, "torch").backward()
    close(r.grad, (value(0.0171) - value(0.0169)) / 2e-4, 1e-3)


def test_a_price_that_compounds_with_the_choice_under_taste_shocks(solve):
    """A bond that pays a coupon for as long as it is honoured."""
    model = dx.loads("""
        stages:
          debtor:
            symbols:
              prestate: {coupon: "@in {1, 2}"}
              controls: {d: "@in {pay, stop}"}
              poststates: {pay: {coupon: "@in {1, 2}"}, stop: {}}
            equations:
              cntn_to_dcsn_mover: |
                V = max_{d}(2 - coupon + 0.5*V[>][pay], 0)
                Q = (d == pay)*Q[>][pay]
              dcsn_to_arvl_mover: |
                V[<] = V
                Q[<] = (d == pay)*(coupon + Q)/1.1
        horizon: infinite
        taste_shocks: {debtor: 1}
    """)
    solution, coupon = solve(model), np.array([1, 2])
    pays = to_host(solution.probabilities("debtor", "d")(coupon=coupon))[:, 0]
    close(solution.value("debtor", "arrival", quantity="Q")(coupon=coupon), pays * coupon / (1.1 - pays))


def test_smoothing_that_moves_a_present_biased_policy_is_warned_of_despite_risk(tmp_path, solve):
    def model(risk, bias):
        shocks = {"z": f"@dist LogNormal(0, {risk})"}
        home = stage(arrive="m = R*k + y*z*where(t < 13, 1, 0.5)", expect="E_z(V)", shocks=shocks)
        lines = f"c = argmax_c({CRRA} + {bias}*beta*V[>])\nV = {CRRA} + beta*V[>]"
        home["equations"]["cntn_to_dcsn_mover"] = lines
        return write(tmp_path, home, horizon=20, grids={"a": {"min": 0, "max": 20, "n": 150, "power": 2}})

    with pytest.warns(dx.ModelWarning, match=r"sawtooth.*moves by \d+% if it is smoothed less"):
        solve(model(0.1, 0.6))
    assert "smoothed" in solve(model(0.5, 0.9)).methods["home"]

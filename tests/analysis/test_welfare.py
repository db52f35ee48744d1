"""Consumption equivalents."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from writing import INCOME, close, stage, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host


def test_crra_utility_with_growth_in_the_discount_factor(solve):
    model = dx.load("buffer_stock").with_settings(n=150)
    base, reform = solve(model), solve(model.with_parameters(sigma_psi=0.05))
    steady = dx.stationary(base)
    values = [to_host(x.value("household", "arrival")(k=[0.5, 3.0])).mean() for x in (base, reform)]
    close(dx.consumption_equivalent(base, reform, {"k": [0.5, 3.0]}, "c"), values[0] / values[1] - 1, 1e-4)
    close(dx.consumption_equivalent(base, base, steady, "c"), 0.0, 0, 1e-8)


def test_log_utility_with_hours_and_a_bequest(tmp_path, solve):
    """Only consumption rises, so its log adds the same in each period."""
    home = stage("max_{c, n}(log(c) - n^2 + beta*V[>])", "m = R*k", "a = m + y*n - c", controls={"c": "R+", "n": "R+"})
    model = write(tmp_path, home, horizon=5, terminal="log(1 + k)")
    base, reform = solve(model, batch={"y": [1.0, 1.0]}), solve(model, batch={"y": [1.2, 0.7]})
    gain = to_host(reform.value("home", "arrival")(k=1.0) - base.value("home", "arrival")(k=1.0))
    close(dx.consumption_equivalent(base, reform, {"k": 1.0}, "c"), np.expm1(gain / sum(0.96 ** np.arange(5))), 1e-5)
    close(
        dx.consumption_equivalent(solve(model), reform, {"k": 1.0}), dx.consumption_equivalent(base, reform, {"k": 1.0})
    )


def test_exponential_utility_against_the_paths_of_consumption(tmp_path, solve):
    model = write(tmp_path, stage("max_{c}(-exp(-2*c) + beta*V[>])", "m = R*k + y*z", expect="E_z(V)", shocks=INCOME))
    base, reform = solve(model), solve(model.with_parameters(y=1.2))
    m = 1.03 + np.array([0.5, 1.5])
    first = to_host(base.policy("home", "c")(m=m))
    second = 1.03 * (m - first)[:, None] + [0.5, 1.5]
    wanted = float(reform.value("home", "arrival")(k=1.0))
    factor = brentq(lambda x: -np.exp(-2 * x * first).mean() - 0.96 * np.exp(-2 * x * second).mean() - wanted, 1, 2)
    close(dx.consumption_equivalent(base, reform, {"k": 1.0}, "c"), factor - 1, 1e-4)


def test_recursive_utility_is_homogeneous(solve):
    model = dx.load("epstein_zin").with_settings(n=100).with_horizon("infinite")
    base, reform = solve(model), solve(model.with_parameters(R=float(model.parameters["R"]) - 0.01))
    values = [x.value(model.stages[0], "arrival")(m=2.0) for x in (base, reform)]
    close(dx.consumption_equivalent(base, reform, {"m": 2.0}, "c"), values[1] / values[0] - 1, 2e-3)


def test_a_discrete_choice_with_taste_shocks(solve):
    model = dx.load("retirement_logit").with_settings(n=300, T=5)
    base, reform = solve(model), solve(model.with_parameters(y=float(model.parameters["y"]) * 1.1))
    gain = np.diff([to_host(x.value("labour_mkt_decision", "arrival")(a=5.0)) for x in (base, reform)])[0]
    wanted = np.expm1(gain / sum(float(model.parameters["beta"]) ** np.arange(5)))
    close(dx.consumption_equivalent(base, reform, {"a": 5.0}, "c"), wanted, 1e-5)
    with pytest.raises(KeyError, match="no Bellman line has a control `C`"):
        dx.consumption_equivalent(base, reform, {"a": 5.0}, "C")


@pytest.mark.parametrize("horizon", [3, "infinite"])
def test_gradients_in_both_solutions(tmp_path, horizon):
    home = stage("max_{c}(-exp(-c) + beta*V[>])", "m = R*k + y*z", expect="E_z(V)", shocks=INCOME)
    model = write(tmp_path, home, {"beta": 0.85}, horizon=horizon)

    def gain(y, backend="numpy"):
        solutions = (dx.solve(model.with_parameters(y=x), backend) for x in (y, y * y))
        return dx.consumption_equivalent(*solutions, {"k": 1.0}, "c")

    y = torch.tensor(1.2, dtype=torch.float64, requires_grad=True)
    gain(y, "torch").backward()
    close(y.grad, (gain(1.201) - gain(1.199)) / 2e-3, 2e-3)


def test_consumption_as_a_local_definition_in_every_stage(solve):
    model = dx.load("sovereign_default").with_parameters(beta=0.85, n=13, n_y=3)
    base, reform, start = solve(model), solve(model.with_parameters(sigma=0.01)), {"b": 0.0, "y_pre": 1}
    values = [x.value("repayment", "arrival")(**start) for x in (base, reform)]
    close(dx.consumption_equivalent(base, reform, start, "c"), values[0] / values[1] - 1, 1e-4)
    steady = dx.stationary(base)
    close(steady.mean(None, "c"), steady.total("bond_issue", "c") + steady.total("autarky", "c"))
    bonds, at = base.policy("bond_issue", "b_next")(due=0.0, y=1), {"due": 0.0, "y": 1}
    price = base.value("bond_issue", "continuation", quantity="Q")(b_next=bonds, y=1)
    close(base.policy("bond_issue", "c")(**at), 1 - price * bonds)


@pytest.mark.parametrize("horizon", [4, "infinite"])
@pytest.mark.parametrize("power", ["1 - rho", "curve"])
def test_growth_counts_at_the_logarithmic_limit(tmp_path, solve, horizon, power):
    """An impatient household eats its income, in units of its permanent income."""
    shocks = {"psi": "@dist LogNormal(-0.00125, 0.05)"}
    home = stage(arrive="m = k/(G*psi) + 1", expect=f"E_psi((G*psi)^({power})*V)", shocks=shocks)
    model = write(tmp_path, home, {"beta": 0.8, "G": 1.0, "curve": "1 - rho"}, horizon=horizon)
    base, reform = (solve(x, batch={"rho": [1.0, 1.0001]}) for x in (model, model.with_parameters(G=1.05)))
    t = np.arange(200 if horizon == "infinite" else horizon)
    close(dx.consumption_equivalent(base, reform, {"k": 0.0}), 1.05 ** np.average(t + 1, weights=0.8**t) - 1, 1e-3)


@pytest.mark.parametrize(
    ("estate", "move"),
    [("a", "a = m - c"), ("left", "left = m - c\na = left"), ("m - c", "a = m - c"), ("2*m - 2*c", "a = 3*(m - c)")],
)
def test_a_bequest_stays_as_it_is_under_any_name(tmp_path, solve, estate, move):
    """Both c and the estate are 5% lower, and c alone has to stand for that."""
    model = write(tmp_path, stage(f"max_{{c}}(log(c) + 0.25*log({estate}) + V[>])", "m = R*k", move), horizon=1)
    base, reform = (solve(model.with_parameters(R=x)) for x in (1.0, 0.95))
    close(dx.consumption_equivalent(base, reform, {"k": 2.0}), 0.95**1.25 - 1, 1e-4)


def test_the_distance_from_a_bliss_point_is_no_bequest(tmp_path, solve):
    model = write(tmp_path, stage("max_{c}(-(10 - c)^2 + V[>])", "m = R*k"), horizon=1)
    base, reform = (solve(model.with_parameters(R=x)) for x in (1.0, 1.1))
    close(dx.consumption_equivalent(base, reform, {"k": 2.0}), 0.1, 1e-6)

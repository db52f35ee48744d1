"""Arithmetic on arrays in a distribution, and `interp`."""

import numpy as np
import pytest
import torch
from writing import close, stage, two_periods, write

import ddsl_xp as dx

F, G, PAY = np.array([0.2, 0.3, 0.5]), np.array([0.6, 0.4, 0.0]), np.array([1.0, 4.0, 9.0])
BELIEFS = np.array([0.0, 0.3, 1.0])
ARRAYS = {"f": F.tolist(), "g": G.tolist(), "pay": PAY.tolist(), "rows": "[f, g]", "half": 0.5, "four": "ones(4)/4"}
ARRAYS |= {"A": "[f, g, f]", "B": "[g, g, f]", "ages": [0, 2, 3]}


def model_of(reward, distribution=None, horizon=1, **calibration):
    states = {"p": "@in [0, 1]", "h": "@in {0, 1, 2}"}
    symbols = {"prestate": states, "poststates": states}
    symbols["exogenous"] = {"w": f"@dist {distribution}"} if distribution else {}
    stages = {"s": {"symbols": symbols, "equations": {"cntn_to_dcsn_mover": f"V = {reward} + 0*V[>]"}}}
    stages["s"]["calibration"] = {**ARRAYS, **calibration}
    functions = {"mix": "x, a, b -> x*a + (1 - x)*b"}
    return dx.load(
        {"stages": stages, "horizon": horizon, "functions": functions, "grids": {"p": {"min": 0, "max": 1, "n": 301}}}
    )


@pytest.mark.parametrize(
    ("distribution", "reward"),
    [
        ("Categorical(p*f + (1 - p)*g)", "E_{w}(pay[w])"),
        ("Categorical(2*half*p*rows[0] + (1 - p)*[0.6, 0.4, 0])", "E_{w}(pay[w])"),
        ("Categorical(mix(p, rows[h != 1], rows[h == 1]))", "E_{w}(pay[w])"),
        ("Discrete(pay, g + p*(f - g))", "E_{w}(w)"),
        ("Discrete(sqrt(pay) + h, mix(p, f, g))", "E_{w}((w - 1)^2)"),
        ("DiscreteMarkov(p*B[2] + (1 - p)*A)", "E_{w|h}(pay[w])"),
        ("DiscreteMarkov([f, p*f + (1 - p)*g, g])", "E_{w|h}(pay[w])"),
    ],
)
def test_a_belief_mixes_two_distributions(solve, distribution, reward):
    close(
        solve(model_of(reward, distribution)).value("s")(p=BELIEFS, h=1),
        BELIEFS * (F @ PAY) + (1 - BELIEFS) * (G @ PAY),
    )


def test_the_arrays_of_a_distribution_may_change_their_length(solve):
    model = model_of("E_{w}(w)", "Categorical(p*f + (1 - p)*g)")
    close(solve(model.with_parameters(f=[0, 0, 0, 1], g=[1, 0, 0, 0], rows=0, A=0, B=0)).value("s")(p=0.5, h=0), 1.5)


@pytest.mark.parametrize(
    ("distribution", "cause"),
    [("Categorical(p*f + (1 - p)*four)", "shapes"), ("Categorical(p*A)", "2 axes"), ("Categorical(p*half)", "0 axes")],
)
def test_arrays_that_do_not_fit_are_refused(distribution, cause):
    with pytest.raises(dx.ModelError, match=cause):
        model_of("E_{w}(w)", distribution)


@pytest.mark.parametrize(
    "reward", ["interp(t, ages, pay)", "interp(t + 25, [25, 27, 28], [1, 4, 18*half])", "profile[t]"]
)
def test_an_age_profile_is_interpolated(solve, reward):
    model = model_of(reward, horizon=5, profile="interp(linspace(0, 4, 5), ages, pay)")
    solution = solve(model)
    for t in range(5):
        close(solution.value("s", t=t)(p=0.5, h=0), np.interp(t, [0, 2, 3], PAY))


@pytest.mark.parametrize("reward", ["interp(t, ages, pay)", "level"])
def test_interp_has_gradients_in_its_points(reward):
    ages, pay = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in ([0, 2, 3], PAY))
    model = model_of(reward, horizon=2, level="interp(1, ages, pay)").with_parameters(ages=ages, pay=pay)
    dx.solve(model, backend="torch").value("s", t=1)(p=0.5, h=0).backward()
    close(torch.cat([ages.grad, pay.grad]), [-0.75, -0.75, 0, 0.5, 0.5, 0])


def test_a_row_of_an_array_is_interpolated_in_a_state(solve):
    close(solve(model_of("interp(3*p, ages, A[h])")).value("s")(p=BELIEFS, h=1), np.interp(3 * BELIEFS, [0, 2, 3], G))


def test_a_tax_schedule_is_interpolated(tmp_path, solve):
    home = stage(arrive="m = R*k + y - interp(k, [0, 1, 30], tax)")
    solution = solve(write(tmp_path, home, {"tax": [0, 0.05, 6]}))
    two_periods(
        solution, lambda m, c: -1 / c - 0.96 / (1.03 * (m - c) + 1 - np.interp(m - c, [0, 1, 30], [0, 0.05, 6]))
    )


def test_faulty_points_are_refused():
    for reward, cause in [
        ("interp(t, [0, 0, 1], pay)", "must rise"),
        ("interp(t, g, pay)", "must rise"),
        ("interp(t, ages, four)", "one length"),
        ("interp(t, ages + p, pay)", "no variable"),
        ("interp(t, ages)", "3 arguments"),
    ]:
        with pytest.raises(dx.ModelError, match=cause):
            model_of(reward)
    with pytest.raises(dx.ModelError, match="must rise"):
        model_of("level", level="interp(1, g, pay)")
    with pytest.raises(dx.ModelError, match="read with 3 points in `ages`"):
        model_of("interp(t, ages, pay)").with_parameters(ages=[0, 1, 2, 3], pay=[1, 2, 3, 4])

"""The endogenous grid method against closed forms and brute force."""

import numpy as np
import pytest
from writing import CASH, close, stage, two_periods, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host


@pytest.mark.parametrize("rho", [0.5, 1.0, 2.0, 8.0])
def test_cake_eating_and_hark_1092_log_utility(tmp_path, solve, rho):
    solution = solve(write(tmp_path, calibration={"rho": rho, "y": 0}, horizon=10))
    growth = (0.96 * 1.03) ** (1 / rho)
    first = CASH / np.sum((growth / 1.03) ** np.arange(10))
    plan = first[:, None] * growth ** np.arange(10)
    close(solution.policy("home", "c")(m=CASH), first, 1e-10)
    close(
        solution.value("home")(m=CASH),
        (np.log(plan) if rho == 1 else plan ** (1 - rho) / (1 - rho)) @ 0.96 ** np.arange(10),
        2e-5,
    )


def test_hark_30_the_constrained_region_is_exact(tmp_path, solve):
    solution = solve(write(tmp_path))
    close(solution.value("home")(m=0.1), -10 - 0.96, 1e-14)
    assert to_host(solution.policy("home", "c")(m=0.1)) == 0.1
    assert to_host(solution.policy("home", "a")(m=0.1)) == 0
    close(solution.value("home", "continuation")(a=1.0), -1 / 2.03, 1e-12)


def test_hark_155_no_policy_below_the_lowest_feasible_cash(tmp_path, solve):
    solution = solve(write(tmp_path))
    assert np.isnan(to_host(solution.policy("home", "c")(m=[-0.5, np.nan]))).all()
    assert to_host(solution.value("home")(m=-0.5)) == -np.inf


def test_hark_9_extrapolation_is_linear_and_warned_of(tmp_path, solve):
    solution = solve(write(tmp_path))
    with pytest.warns(dx.ModelWarning, match="extrapolation above the grid of `a`"):
        close(solution.policy("home", "c")(m=1000.0), (1030 + 1) / (1.03 + (0.96 * 1.03) ** 0.5), 1e-9)


def test_hark_100_worthless_savings_make_points_coincide(tmp_path, solve):
    solution = solve(write(tmp_path, stage(arrive="m = max(R*k, 2)")))
    two_periods(solution, lambda m, c: -1 / c - 0.96 / np.maximum(1.03 * (m - c), 2))


@pytest.mark.parametrize("space", ["[-0.4, inf)", "[-5, inf)", "[0, 1]"])
def test_limits_come_from_the_space(tmp_path, solve, space):
    home = stage(prestate={"k": "R"}, states={"m": "R"}, poststates={"a": space})
    low, high = (float(x) for x in space.strip("[])").split(","))
    model = write(
        tmp_path, home, horizon=1, terminal="-1/(R*k + y)", grids={"a": {"min": low, "max": 20, "n": 800, "power": 2}}
    )

    def worth(m, c):
        return np.where((m - c <= high) & (1.03 * (m - c) + 1 > 0), -1 / c - 0.96 / (1.03 * (m - c) + 1), -np.inf)

    two_periods(solve(model), worth, high=lambda m: m - low)


def test_the_natural_limit_is_found(tmp_path, solve):
    home = stage(prestate={"k": "R"}, states={"m": "R"}, poststates={"a": "[-60, inf)"})
    grids = {"a": {"min": -60, "max": 20, "n": 200}}
    solution = solve(write(tmp_path, home, horizon="infinite", terminal="-1/(k + 20)", grids=grids))
    cash = np.array([-25.0, 0.0, 10.0])
    close(solution.policy("home", "c")(m=cash), (1 - (0.96 / 1.03) ** 0.5) * (cash + 1 / 0.03), 1e-5)


def test_the_control_may_be_the_savings(tmp_path, solve):
    home = stage("max_s{log(m^0.3 - s) + beta*V[>]}", "m = k", "a = s", controls={"s": "R+"})
    solution = solve(write(tmp_path, home, horizon="infinite", grids={"a": {"min": 0, "max": 1, "n": 400, "power": 3}}))
    assert solution.methods["home"].startswith("EGM")
    close(solution.policy("home", "s")(m=CASH), 0.3 * 0.96 * CASH**0.3, 1e-5)


def test_a_kinked_rate_holds_savers_at_zero(tmp_path, solve):
    home = stage(prestate={"k": "R"}, states={"m": "R"}, poststates={"a": "[-0.5, inf)"})
    terminal, grids = "-1/(k*(1 + 0.5*(k < 0)) + 1)", {"a": {"min": -0.5, "max": 12, "n": 500}}
    solution = solve(write(tmp_path, home, horizon=1, terminal=terminal, grids=grids))
    two_periods(solution, lambda m, c: -1 / c - 0.96 / ((m - c) * (1 + 0.5 * (m < c)) + 1), high=lambda m: m + 0.5)
    close(solution.policy("home", "a")(m=0.95), 0, atol=1e-7)


@pytest.mark.parametrize("reward", ["-1/c - 2*n^2", "-1/(c^0.6*(1 - n)^0.4)"])
def test_consumption_and_hours(tmp_path, solve, reward):
    home = stage(f"max_{{c, n}}({reward} + beta*V[>])", move="a = m + 1.5*n - c", controls={"c": "R+", "n": "[0, 1]"})
    solution = solve(write(tmp_path, home, horizon=1, terminal="-1/(k + 1)"))
    a, n = np.linspace(0, 5, 2001)[:, None], np.linspace(0, 0.999, 1000)
    for m in (0.0, 0.4, 6.0):
        c = np.maximum(m + 1.5 * n - a, 1e-12)
        worth = (-1 / c - 2 * n**2 if "2*n" in reward else -1 / (c**0.6 * (1 - n) ** 0.4)) - 0.96 / (a + 1)
        i, j = np.unravel_index(worth.argmax(), worth.shape)
        close(solution.value("home")(m=m), worth.max(), 1e-5)
        close(solution.policy("home", "n")(m=m), n[j], atol=2e-3)
        close(solution.policy("home", "c")(m=m), c[i, j], atol=4e-3)


def test_a_collateral_limit_with_two_continuous_states(tmp_path, solve):
    home = stage(
        "max_{c, g}(-1/c - 0.3/g + beta*V[>])",
        move="a = m - c - g\nh = g",
        prestate={"k": "R", "h": "R+"},
        controls={"c": "R+", "g": "R+"},
        poststates={"a": "[-0.5*h, inf)", "h": "R+"},
    )
    grids = {
        "a": {"min": -6, "max": 8, "n": 560},
        "h": {"min": 0.02, "max": 12, "n": 260, "power": 2},
        "m": {"min": 0, "max": 10, "n": 101},
    }
    solution = solve(write(tmp_path, home, horizon=1, terminal="-1/(k + 0.8*h + 2)", grids=grids))
    above, g = np.linspace(0, 3, 1501)[:, None], np.linspace(0.01, 4, 2000)
    for m in (1.0, 5.0):
        worth = -1 / np.maximum(m - above - 0.5 * g, 1e-12) - 0.3 / g - 0.96 / (above + 0.3 * g + 2)
        close(solution.value("home")(m=m), worth.max(), 1e-4)
        close(solution.policy("home", "g")(m=m), g[worth.max(axis=0).argmax()], 1e-2)


@pytest.mark.parametrize("units", [0.001, 50_000])
def test_exponential_utility_in_any_units(tmp_path, solve, units):
    grids = {"a": {"min": 0, "max": 20 * units, "n": 100}}
    home, numbers = stage("max_c{-exp(-alpha*c)/alpha + beta*V[>]}"), {"alpha": 2 / units, "y": units}
    solution = solve(write(tmp_path, home, numbers, grids=grids))
    close(solution.policy("home", "c")(m=3 * units), units * (4.09 - np.log(0.96 * 1.03) / 2) / 2.03, 1e-9)


@pytest.mark.parametrize("units", [1e-3, 1, 1e5])
def test_a_tabulated_inverse_solves_the_euler_equation(tmp_path, solve, units):
    home = stage("max_c{-S/c - S^3/c^3/3 + beta*V[>]}")
    grids = {"a": {"min": 0, "max": 20 * units, "n": 50, "power": 3}}
    solution = solve(write(tmp_path, home, {"S": units, "y": units}, horizon=1, terminal="-S/(k + S)", grids=grids))
    assert "numerically" in solution.methods["home"]
    savings = 20 * np.linspace(0, 1, 50)[1:] ** 3
    marginal = 0.96 / (savings + 1) ** 2
    spending = np.sqrt(2 / (np.sqrt(1 + 4 * marginal) - 1))
    close(solution.policy("home", "c")(m=units * (savings + spending)), units * spending, 1e-10)

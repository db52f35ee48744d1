"""The general search against closed forms and EGM."""

import numpy as np
import pytest
from writing import CASH, INCOME, LEVELS, best_of, close, firm, firm_value, stage, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host
from ddsl_xp.solvers.search import Maximum


def test_hark_741_a_dominated_asset_gets_exactly_nothing(solve):
    model = dx.load("portfolio").with_settings(T=3, n=40)
    assert not to_host(solve(model.with_parameters(mu_psi=-0.02)).policy("invest", "share")(k=CASH)).any()
    assert to_host(solve(model).policy("invest", "share")(k=0.2)) == 1


def test_search_agrees_with_egm(tmp_path, solve):
    home = stage(arrive="m = R*k + z", expect="E_z(V)", shocks=INCOME)
    egm, searched = (solve(write(tmp_path, home, horizon=6, methods={"home": method})) for method in ("egm", "vfi"))
    close(searched.value("home")(m=CASH), egm.value("home")(m=CASH), 1e-5)
    close(searched.policy("home", "c")(m=CASH), egm.policy("home", "c")(m=CASH), 2e-3)


def test_epstein_zin_cake(tmp_path, solve):
    home = stage("max_c{((1 - beta)*c^0.5 + beta*V[>]^0.5)^2}", "m = z*k", expect="E_z(V^-1)^-1", shocks=INCOME)
    solution = solve(write(tmp_path, home, horizon=1, terminal="k", grids={"a": {"min": 0, "max": 20, "n": 100}}))
    close(solution.policy("home", "c")(m=CASH), CASH * 0.04**2 / (0.04**2 + 0.96**2), 1e-6)
    close(solution.value("home", "arrival")(k=CASH), 0.75 * CASH * (0.04**2 + 0.96**2), 1e-6)


def test_pylcm_11_the_first_cell_above_minus_infinity(tmp_path, solve):
    grids = {"a": {"min": 0, "max": 100, "n": 101}}
    model = write(tmp_path, calibration={"rho": 1, "R": 1, "y": 0}, horizon=3, methods={"home": "vfi"}, grids=grids)
    close(solve(model, verify=False).policy("home", "c")(m=[0.3, 1.0, 5.0]), np.array([0.3, 1, 5]) / 2.8816, 5e-3)


def test_the_infinite_cake(tmp_path, solve):
    model = write(tmp_path, calibration={"R": 1, "y": 0}, horizon="infinite", methods={"home": "vfi"})
    solution, rate = solve(model), 1 - 0.96**0.5
    close(solution.value("home")(m=CASH), -1 / (rate**2 * CASH), 1e-4)
    close(solution.policy("home", "c")(m=CASH), rate * CASH, 1e-3)


def test_three_controls_whose_bounds_use_one_another(tmp_path, solve):
    controls = {"z": "[0, m - x - c]", "x": "[0, m - c]", "c": "R+"}
    home = stage("max_{c, x, z}(c^0.2*x^0.3*z^0.4 + beta*V[>])", move="a = 0", controls=controls)
    solution = solve(write(tmp_path, home, horizon=1, grids={"m": {"min": 1, "max": 3, "n": 8}}))
    for name, weight in (("c", 2), ("x", 3), ("z", 4)):
        close(solution.policy("home", name)(m=1.8), 0.2 * weight, 1e-6)


@pytest.mark.parametrize("target", [-3e-4, 0.7, 2e6])
def test_a_control_with_no_bound_and_no_grid(tmp_path, solve, target):
    home = stage("max_x(-(x/target - 1)^2 + V[>])", move="a = m", controls={"x": "R"})
    close(solve(write(tmp_path, home, {"target": target})).policy("home", "x")(m=1.0), target, 1e-7)


def test_a_control_with_no_best_level_is_refused(tmp_path, solve):
    with pytest.raises(dx.ModelError, match="`x` has no best level"):
        solve(write(tmp_path, stage("max_x(sqrt(x) + V[>])", move="a = m", controls={"x": "R+"})))


@pytest.mark.parametrize("units", [1, 50_000])
def test_inaction_is_a_candidate_and_the_open_end_is_never_evaluated(tmp_path, solve, units):
    home = stage(
        "max_s(-(s - 0.9*m) - (s - 0.9*m)^2/m - 0.05*m*(s != 0.9*m) + beta*V[>])",
        "m = k",
        "a = s",
        prestate={"k": "R++"},
        states={"m": "R++"},
        controls={"s": "R++"},
        poststates={"a": "R++"},
    )
    grids = {"a": {"min": 0.2 * units, "max": 20 * units, "n": 100}}
    solution = solve(write(tmp_path, home, {"S": units}, horizon=1, terminal="4*sqrt(S*k)", grids=grids))
    for m in (0.5, 4.1, 15.0):
        moved, s = best_of(lambda s, m=m: 0.85 * m - s - (s - 0.9 * m) ** 2 / m + 3.84 * np.sqrt(s), 0, 20)
        stayed = 3.84 * np.sqrt(0.9 * m)
        close(solution.value("home")(m=m * units), max(moved, stayed) * units, 1e-4)
        close(solution.policy("home", "s")(m=m * units), (s if moved > stayed else 0.9 * m) * units, 2e-4)


def test_the_slope_is_right_where_a_kink_of_the_continuation_pins_the_control(tmp_path, solve):
    home = stage("max_x(-x^2 + V[>])", "m = k", "a = 2*m + x", controls={"x": "[-5, 5]"})
    solution = solve(write(tmp_path, home, horizon=1, terminal="20*min(k, 3)", grids={"a": [0, 0.5, 1, 1.5]}))
    close(solution.value("home")(m=0.75), 60 - 1.5**2, 1e-9)


def test_ben_porath_s_last_periods(solve):
    solution, h = solve(dx.load("human_capital").with_settings(T=2), verify=False), np.array([0.15, 0.5, 2.0, 6.0])
    close(solution.policy("worker", "study")(h=h), (0.7 * 0.15 / 1.04) ** (1 / 0.3) / h, 1e-6)


def test_a_searched_policy_above_its_grid_is_searched_for(tmp_path, solve):
    grids = {"a": {"min": 0, "max": 12, "n": 200, "power": 2}}
    means = [
        dx.push_forward(solve(write(tmp_path, None, {"y": 4}, horizon=3, grids=grids, methods={"home": x})), {"k": 11})
        for x in ("egm", "vfi")
    ]
    close(means[1][0].mean("home", "c"), means[0][0].mean("home", "c"), 1e-3)


def test_a_smooth_objective_with_two_peaks_is_scanned_in_every_period(tmp_path, solve, monkeypatch):
    home = stage("max_c{log(c) + 0.4*tanh(4*(c - 2)) + beta*V[>]}", controls={"c": "(0, m]"})
    model, cash = write(tmp_path, home, horizon=5, methods={"home": "vfi"}), np.linspace(0.5, 12, 60)
    guided = solve(model, verify=False).value("home")(m=cash)
    monkeypatch.setattr(Maximum, "is_concave", lambda *arguments: False)
    close(guided, solve(model, verify=False).value("home")(m=cash), 1e-9)


@pytest.mark.parametrize("nodes", [199, 260])
def test_a_climb_is_exact_where_the_control_spans_many_magnitudes(tmp_path, solve, nodes):
    model = firm(tmp_path, drift=-0.04, grid={"min": -3, "max": 3, "n": nodes})
    close(solve(model).value("home")(z=LEVELS), firm_value(-0.04), 1e-4)


def test_a_narrow_peak_beside_a_pole_is_found(tmp_path, solve):
    """A load under 0.01 keeps a bonus that a larger one loses, and the even steps of a scan are 0.3 wide."""
    groups = {"prestate": {"k": "[0, 1]"}, "states": {"k": "[0, 1]"}, "controls": {"c": "(0, 5]"}}
    line = "max_c(0.1*log(c) - 0.05*c + (1 + k)*exp(-(c/0.01)^2) + V[>])"
    solution = solve(
        write(tmp_path, stage(line, "", "a = k", poststates={"a": "[0, 1]"}, **groups), horizon=1, grids={})
    )
    value, load = best_of(lambda c: 0.1 * np.log(c) - 0.05 * c + 1.5 * np.exp(-((c / 0.01) ** 2)), 0, 0.05)
    close(solution.policy("home", "c")(k=0.5), load, 1e-3)
    close(solution.value("home")(k=0.5), value, 1e-4)


@pytest.mark.parametrize("order", ["px", "xp"])
def test_the_order_of_states_does_not_matter_beside_minus_infinity(tmp_path, solve, order):
    states, cake = dict.fromkeys(order, "R+"), np.array([0.08, 0.25, 0.6, 4.0])
    groups = {"prestate": states, "states": states, "poststates": {"p": "R+", "a": "R+"}}
    grids = {"p": {"min": 1, "max": 3, "n": 6}, "x": {"min": 0, "max": 8, "n": 50}}
    home = stage("max_c(-p/c + beta*V[>])", "", "a = x - c", **groups)
    solution = solve(write(tmp_path, home, inter_connectors={"p": "p", "a": "x"}, grids=grids, methods={"home": "vfi"}))
    close(solution.value("home")(p=1.7, x=cake), -1.7 * (1 + 0.96**0.5) ** 2 / cake, 2e-3)


def test_a_steep_adjustment_cost_leaves_a_narrow_range_that_is_still_found(tmp_path, solve):
    """Only levels within 0.06 of the stock are affordable, and the scan's steps are a hundred times that."""
    groups = {"prestate": {"k": "R+"}, "states": {"k": "R+"}, "controls": {"x": "R+"}}
    home = stage("max_x(log(y - 300*(x - k)^2) + x + beta*V[>])", "", "a = x", **groups)
    solution = solve(write(tmp_path, home, horizon=1, grids={"a": {"min": 0, "max": 60, "n": 30}}), verify=False)
    step = np.sqrt(1 + 1 / 300) - 1
    close(solution.policy("home", "x")(k=[3.3, 17.0]), np.array([3.3, 17.0]) + step, 1e-8)

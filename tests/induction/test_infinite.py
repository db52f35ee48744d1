"""Infinite horizons, and their convergence."""

import textwrap

import numpy as np
import pytest
from writing import CASH, INCOME, close, stage, write

import ddsl_xp as dx

OFFERS = {"wages": "linspace(0.025, 0.975, 20)", "chances": "wages*(1 - wages)/sum(wages*(1 - wages))"}
WORTH_OF_SKILLS = [9.808608, 10.432514, 11.732514]
"""In Jovanovic's on-the-job search, at 0.1, 0.7 and 2, by policy iteration on 1,200 nodes."""


def test_hark_1837_the_tolerance_bounds_the_distance(solve):
    model = dx.load("buffer_stock").with_parameters(beta=0.998, R=1.01, G=1.0025, live=0.995).with_settings(n=60)
    rough, fine = (solve(model.with_settings(tol=tol)) for tol in (1e-4, 1e-10))
    assert rough.convergence.converged and rough.convergence.iterations < fine.convergence.iterations
    close(rough.policy("household", "c")(m=[1, 10, 50]), fine.policy("household", "c")(m=[1, 10, 50]), 1e-4)
    close(rough.value("household")(m=[1, 10, 50]), fine.value("household")(m=[1, 10, 50]), 2e-4)


def test_the_infinite_cake(tmp_path, solve):
    solution = solve(write(tmp_path, calibration={"y": 0}, horizon="infinite"))
    rate = 1 - (0.96 / 1.03) ** 0.5
    close(solution.policy("home", "c", t=99)(m=CASH), rate * CASH, 1e-7)
    close(solution.value("home")(m=CASH), -1 / (rate**2 * CASH), 1e-5)
    assert solution.euler_errors()["home"].max < 1e-7


@pytest.mark.parametrize("changes", [{"beta": 1.02, "max_iter": 400}, {"max_iter": 2}])
def test_no_convergence_is_an_error(tmp_path, solve, changes):
    with pytest.raises(dx.ConvergenceError, match="infinite horizon"):
        solve(write(tmp_path, horizon="infinite").with_parameters(**changes))


@pytest.mark.parametrize("numbers", [{"beta": 0.99, "R": 1.08, "rho": 0.5}, {"R": 0.9, "y": 0}])
def test_hark_359_a_model_with_no_solution_is_refused(tmp_path, solve, numbers):
    model = write(tmp_path, calibration=numbers, horizon="infinite", grids={"a": {"min": 0, "max": 40, "n": 100}})
    with pytest.raises(dx.ConvergenceError, match="no finite value"):
        solve(model)


def test_a_cycle_between_near_ties_ends_with_its_width_stated(tmp_path, solve):
    home = stage(
        "max_{c, d}(-1/c - 0.5*d + beta*V[>])",
        "m = 1.04*k + pay[e]",
        "a = m - c + 0.5*d",
        "E_{e|e_pre}(V)",
        prestate={"k": "R+", "e_pre": "{0, 1}"},
        states={"m": "R+", "e": "{0, 1}"},
        controls={"c": "R+", "d": "{0, 1}"},
        poststates={"a": "R+", "e": "{0, 1}"},
        shocks={"e": ["@in {0, 1}", "@dist DiscreteMarkov(Pi)"]},
    )
    numbers = {"beta": 0.95, "pay": [0.5, 1.2], "Pi": [[0.8, 0.2], [0.1, 0.9]]}
    keys = {"inter_connectors": {"a": "k", "e": "e_pre"}, "grids": {"a": {"min": 0, "max": 40, "n": 100, "power": 2}}}
    endless, long = (solve(write(tmp_path, home, numbers, horizon=x, **keys), verify=False) for x in ("infinite", 250))
    assert endless.convergence.converged and endless.convergence.cycles and endless.convergence.iterations < 100
    close(endless.value("home")(m=CASH, e=1), long.value("home")(m=CASH, e=1), endless.convergence.distance)
    close(endless.value("home")(m=CASH, e=1), long.value("home")(m=CASH, e=1), 2e-4)


@pytest.mark.parametrize("n", [40, 55])
def test_promised_utility_far_above_the_end_of_its_space_reaches_a_true_fixed_point(tmp_path, solve, n):
    """Hopenhayn and Nicolini's insurance. Values in the gap below the grid are 10,000 times those on it."""
    move = """
        a = vu
        effort = max(0, log(r*beta*(ve - vu))/r)
        stay = exp(-r*effort)
        benefit = (0.5*(m + effort - beta*((1 - stay)*ve + stay*vu)))^2
    """
    controls = {"vu": "[16759, ve - 1/(beta*r)]"}
    agency = stage("max_{vu}(-benefit + beta*stay*V[>])", "m = k", textwrap.dedent(move), controls=controls)
    beta, r, ve = (numbers := {"beta": 0.999, "r": 0.000343, "ve": 20000}).values()
    grids = {"m": {"min": 16759, "max": 17080, "n": n}}
    solution = solve(write(tmp_path, agency, numbers, horizon="infinite", grids=grids))

    v = 16759 + 321 * np.linspace(0, 1, 1500) ** 1.5
    effort = np.maximum(0, np.log(r * beta * (ve - v)) / r)
    stay, cost = np.exp(-r * effort), 0 * v
    benefit = (0.5 * (v[:, None] + effort - beta * ((1 - stay) * ve + stay * v))) ** 2
    for _ in range(15):
        best = (benefit + beta * stay * cost).argmin(axis=1)
        for _ in range(100):
            cost = benefit[np.arange(v.size), best] + beta * (stay * cost)[best]
    at = np.arange(16800.0, 17000.0, 2.5)
    assert not solution.convergence.cycles
    close(solution.value("home")(m=at), -np.interp(at, v, cost), 1e-3)
    close(solution.policy("home", "vu")(m=at), np.interp(at, v, v[best]), 0, 0.25)


def test_a_value_whose_change_grows_for_a_while_is_not_called_unbounded(tmp_path, solve):
    """Each further period takes more from the value of a cake for some hundreds of periods, and then ever less."""
    home = stage("-1/c + beta*V[>]\nc = argmax_{c}(-1/c + beta*V[>])")
    grids = {"a": {"min": 0, "max": 20, "n": 20, "power": 2}}
    solution = solve(
        write(tmp_path, home, {"beta": 0.99, "R": 1.0, "y": 0, "tol": 1e-4}, horizon="infinite", grids=grids)
    )
    close(solution.policy("home", "c")(m=CASH), (1 - 0.99**0.5) * CASH, 1e-3)


def test_on_the_job_search_may_draw_its_offers_in_a_stage_of_their_own(tmp_path, solve):
    skill, both = {"x": "R+"}, {"h": "R+", "effort": "[0, 1]"}
    searching = stage(
        "max_{s, phi}(x*(1 - s - phi) + beta*V[>])",
        "",
        "h = 1.4*(x*phi)^0.6\neffort = s",
        prestate=skill,
        states=skill,
        controls={"s": "[0, 1]", "phi": "[0, 1 - s]"},
        poststates=both,
    )
    offers = stage(
        "(1 - sqrt(effort))*V[>][none] + sqrt(effort)*E_{u}(V[>][offer])",
        "",
        {"none": "a = h", "offer": "a = max(h, u)"},
        prestate=both,
        states=both,
        controls={},
        poststates={"none": {"a": "R+"}, "offer": {"a": "R+"}},
        shocks={"u": "@dist Discrete(wages, chances)"},
        branch_control="nature",
    )
    keys = {"inter_connectors": {"a": "x"}, "grids": {"x": {"min": 0.0001, "max": 2.4, "n": 25}}, "horizon": "infinite"}
    solution = solve(write(tmp_path, None, OFFERS, stages={"searching": searching, "offers": offers}, **keys))
    close(solution.value("searching")(x=[0.1, 0.7, 2.0]), WORTH_OF_SKILLS, 1e-3)


def test_on_the_job_search_may_choose_its_effort_a_stage_before_its_investment(tmp_path, solve):
    """The effort is then a second state, in which the value is infinitely steep at 0."""
    skill, both = {"x": "R+"}, {"x": "R+", "effort": "[0, 1]"}
    searching = stage(
        "max_{s}(V[>] - x*s)", "", "effort = s", prestate=skill, states=skill, controls={"s": "[0, 1]"}, poststates=both
    )
    investing = stage(
        "max_{phi}(x*(1 - phi) + beta*((1 - sqrt(effort))*V[>][none] + sqrt(effort)*E_{u}(V[>][offer])))",
        "",
        {"none": "a = 1.4*(x*phi)^0.6", "offer": "a = max(1.4*(x*phi)^0.6, u)"},
        prestate=both,
        states=both,
        controls={"phi": "[0, 1 - effort]"},
        poststates={"none": {"a": "R+"}, "offer": {"a": "R+"}},
        shocks={"u": "@dist Discrete(wages, chances)"},
        branch_control="nature",
    )
    grids = {"x": {"min": 0.0001, "max": 2.4, "n": 15}, "effort": {"min": 0, "max": 1, "n": 11, "power": 2}}
    keys = {"inter_connectors": {"a": "x"}, "grids": grids, "horizon": "infinite"}
    model = write(tmp_path, None, OFFERS, stages={"searching": searching, "investing": investing}, **keys)
    close(solve(model, verify=False).value("searching")(x=[0.1, 0.7, 2.0]), WORTH_OF_SKILLS, 1e-4)


def test_epstein_zin_needs_no_starting_value(tmp_path, solve):
    home = stage("max_c{1/((1 - beta)/c + beta/V[>])}", controls={"c": "[0, m]"})
    recursive, additive = (solve(write(tmp_path, x, {"beta": 0.9}, horizon="infinite")) for x in (home, stage()))
    close(recursive.value("home")(m=CASH), -1 / (0.1 * additive.value("home")(m=CASH)), 1e-4)


@pytest.mark.parametrize("name", ["incomplete_markets", "buffer_stock", "labour_supply"])
def test_newtons_method_takes_few_steps(solve, name):
    assert solve(dx.load(name).with_settings(n=100)).convergence.iterations <= 12


def test_newtons_method_takes_few_steps_beside_a_singular_end(solve):
    """A firm with next to no capital looks its own value up on a power law, whose power moves with that value."""
    assert solve(dx.load("firm_investment")).convergence.iterations <= 12


def test_the_fixed_point_is_the_limit_of_finite_horizons(tmp_path, solve):
    bellman = "max_c{((1 - beta)/c + beta*E_z(V[>]^(-4))^(1/4))^(-1)}"
    home = stage(bellman, "m = k", "a = R*(m - c) + z", controls={"c": "[0, m]"}, shocks=INCOME)
    keys = {"terminal": "k", "grids": {"m": {"min": 0.05, "max": 30, "n": 100, "power": 2}}}
    endless, long = (solve(write(tmp_path, home, {"beta": 0.9}, horizon=x, **keys)) for x in ("infinite", 150))
    cash = [1.0, 8.0, 20.0, 24.0, 27.0]
    close(endless.policy("home", "c")(m=cash), long.policy("home", "c")(m=cash), 1e-5)


def test_a_warm_start_may_come_from_other_grids(solve):
    model = dx.load("incomplete_markets").with_settings(n=300, n_e=3)
    cold, warm = solve(model), solve(model, start=solve(model.with_settings(n=200)))
    assert warm.convergence.iterations <= cold.convergence.iterations
    close(warm.value("household")(m=CASH, e=1), cold.value("household")(m=CASH, e=1), 2e-8)


def test_two_assets_converge_in_float32():
    model, states = dx.load("two_assets").with_settings(n=12), {"a": [0.1, 0.5], "b": 0.2, "e": 1}
    exact, rough = (dx.solve(model, dtype=x, verify=False) for x in ("float64", "float32"))
    close(rough.policy("household", "a_next")(**states), exact.policy("household", "a_next")(**states), 1e-2)


@pytest.mark.parametrize(("length", "success"), [(5, 1.0), (150, 1.0), (5, 0.1)])
def test_quantecon_242_a_goal_that_ends_all_costs_needs_no_discounting(tmp_path, solve, length, success):
    places = {"h": f"{{0, ..., {length}}}"}
    home = stage(
        "max_{d}(-(h > 0) + E_s(V[>]))",
        "",
        "h = max(h - d*s, 0)",
        prestate=places,
        states=places,
        controls={"d": "{0, 1}"},
        poststates=places,
        shocks={"s": f"@dist Bernoulli({success})"},
    )
    solution = solve(write(tmp_path, home, inter_connectors={}, grids={}, horizon="infinite"))
    close(solution.value("home")(h=np.arange(length + 1)), -np.arange(length + 1) / success, 1e-7)

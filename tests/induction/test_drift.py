"""States that leave a grid: the tables are lengthened, or the user is told."""

import numpy as np
import pytest
from writing import LEVELS, close, firm, firm_value, stage, write

import ddsl_xp as dx

SHORT = {"min": -1, "max": 1, "n": 40}


@pytest.mark.parametrize(("drift", "end"), [(0.015, "max"), (-0.05, "min")])
def test_a_grid_that_households_drift_out_of_is_lengthened(tmp_path, solve, drift, end):
    model = firm(tmp_path, drift, SHORT)
    solution = solve(model)
    assert f"lengthened, because households pass the {end} of the grid of `z`" in solution.methods["home"]
    close(solution.value("home")(z=LEVELS), firm_value(drift), 2e-3)
    assert "the grid of `z` is too short" in str(solve(model, verify=False).verify())


def test_drift_is_seen_in_an_infinite_horizon_and_with_one_period_kept(tmp_path, solve):
    close(solve(firm(tmp_path, 0.005, SHORT, "infinite")).value("home")(z=LEVELS), firm_value(0.005, np.inf), 5e-3)
    close(solve(firm(tmp_path, 0.015, SHORT), keep=[0]).value("home")(z=LEVELS), firm_value(0.015), 2e-3)


def test_a_lengthened_solution_is_saved_whole(tmp_path, solve):
    solution = solve(firm(tmp_path, 0.1, SHORT, 10))
    solution.save(tmp_path / "saved.ddsl")
    opened = dx.load_solution(tmp_path / "saved.ddsl")
    assert opened.methods == solution.methods and "lengthened" in opened.methods["home"]
    close(opened.value("home")(z=LEVELS), firm_value(0.1, 10), 2e-3)


def test_drift_beyond_the_longer_tables_is_warned_of(tmp_path, solve):
    with pytest.warns(dx.ModelWarning, match="grid of `z` is too short, so raise its max"):
        solve(firm(tmp_path, 0.4, SHORT))


def test_a_query_below_a_grid_is_warned_of(tmp_path, solve):
    solution = solve(firm(tmp_path, 0.0, SHORT, 2))
    with pytest.warns(dx.ModelWarning, match="below the grid of `z`"):
        solution.value("home")(z=-2.0)


def test_a_terminal_value_that_is_far_from_its_extrapolation(tmp_path, solve):
    home = stage(arrive="m = R*k + 5*(t == 0)", bellman="max_c(log(c) + beta*V[>])")

    def model(top):
        return write(tmp_path, home, horizon=3, terminal="3*log(1 + k^3)", grids={"a": {"min": 0, "max": top, "n": 50}})

    with pytest.warns(dx.ModelWarning, match="grid of `a` is too short"):
        solve(model(0.15))
    close(solve(model(1.5)).policy("home", "c")(m=5.0), solve(model(10)).policy("home", "c")(m=5.0), 5e-3)


def test_cash_above_a_short_liquid_grid_is_not_overvalued(solve):
    """The rich keep their wealth in the asset that pays more, so the top of the other's grid must not matter."""
    model, wealth = dx.loads(TWO_ASSETS), {"x": [18.0, 30.0, 42.0]}
    short, long = (solve(model.with_settings(top=top)).value("trade")(**wealth) for top in (8, 60))
    close(short, long, 5e-3)


TWO_ASSETS = """
stages:
  choose:
    symbols:
      prestate: {cash_pre: "@in R+", fund_pre: "@in R+"}
      states: {m: "@in R+", n: "@in R+"}
      controls: {j: "@in {hold, trade}"}
      poststates: {hold: {m: "@in R+", n: "@in R+"}, trade: {x: "@in R"}}
    equations:
      arvl_to_dcsn_transition: "m = cash_pre + 0.5\\nn = 1.05*fund_pre"
      dcsn_to_cntn_transition: {trade: x = m + n - 0.04}
      cntn_to_dcsn_mover: V = max_{j}(V[>][hold], V[>][trade])
  trade:
    symbols:
      prestate: {x: "@in R"}
      states: {x: "@in R"}
      controls: {c: "@in R+", fund: "@in R+"}
      poststates: {cash: "@in R+", fund: "@in R+"}
    equations:
      dcsn_to_cntn_transition: cash = x - c - fund
      cntn_to_dcsn_mover: V = max_{c, fund}(-1/c + 0.94*V[>])
  hold:
    symbols:
      prestate: {m: "@in R+", n: "@in R+"}
      states: {m: "@in R+", n: "@in R+"}
      controls: {c: "@in R+"}
      poststates: {cash: "@in R+", fund: "@in R+"}
    equations:
      dcsn_to_cntn_transition: "cash = m - c\\nfund = n"
      cntn_to_dcsn_mover: V = max_{c}(-1/c + 0.94*V[>])
inter_connectors: {cash: cash_pre, fund: fund_pre}
horizon: 4
settings: {top: 8}
grids:
  cash: {min: 0, max: top, n: 40, power: 2}
  fund: {min: 0, max: 50, n: 40, power: 2}
  n: {min: 0, max: 50, n: 40, power: 2}
  x: {min: 0, max: 60, n: 80, power: 2}
"""

"""Verification can fail, says why, and does not cry wolf."""

import numpy as np
import pytest
from click.testing import CliRunner
from writing import CASH, close, stage, write

import ddsl_xp as dx
from ddsl_xp.cli import main
from ddsl_xp.solvers.egm.utility import Utility


@pytest.mark.parametrize("name", [name for name in dx.bundled_models() if not name.startswith("housing")])
def test_no_bundled_model_fails(name):
    solution = dx.solve(dx.load(name))
    assert solution.verify().ok and "Verified" in solution.summary()
    assert not any("failed" in method or "refined" in method for method in solution.methods.values())


@pytest.mark.parametrize("units", [0.001, 1, 50_000])
@pytest.mark.parametrize(("part", "factor", "cause"), [(0, 1.1, "value differs"), (1, 1.5, "another choice is better")])
def test_a_spoilt_table_is_noticed_in_any_units(tmp_path, solve, units, part, factor, cause):
    grids = {"a": {"min": 0, "max": 20 * units, "n": 100, "power": 2}}
    solution = solve(write(tmp_path, calibration={"y": units}, grids=grids))
    assert solution.verify().ok
    period = solution.periods.at(0)
    ((solver, stored),) = period.states.items()
    arrays = [each.array * (factor if i == part else 1) for i, each in enumerate(stored.unknowns())]
    spoilt = solution.periods.kept[0] = period.afresh(period.scope).followed_by(period.following)
    spoilt.states = {solver: stored.with_unknowns(arrays)}
    report = solution.verify()
    assert not report.ok
    assert all(words in str(report) for words in ("model.yaml:", "`home`, period 0, at m = ", cause, "% of `c`"))


def test_a_method_that_fails_gives_way_to_a_safer_one(tmp_path, solve, monkeypatch):
    right, inverse = solve(write(tmp_path)), Utility.inverse_marginal
    monkeypatch.setattr(Utility, "inverse_marginal", lambda *arguments: 1.3 * inverse(*arguments))
    mended, unchecked = solve(write(tmp_path)), solve(write(tmp_path), verify=False)
    assert "failed verification" in mended.methods["home"] and mended.verification.ok
    assert unchecked.verification is None and not unchecked.verify().ok
    monkeypatch.undo()
    close(mended.policy("home", "c")(m=CASH), right.policy("home", "c")(m=CASH), 1e-3)


def test_a_coarse_grid_is_refined(solve):
    model, cash = dx.load("incomplete_markets").with_settings(n_e=3, beta=0.9), [0.5, 2.0, 10.0]
    coarse, fine = (solve(model.with_settings(n=n)) for n in (12, 500))
    assert "refined, because" in coarse.methods["household"]
    close(coarse.policy("household", "c")(m=cash, e=1), fine.policy("household", "c")(m=cash, e=1), 0.02)


def test_a_grid_that_stays_too_coarse_is_warned_of(solve):
    with pytest.warns(dx.ModelWarning, match="give the grid of `a` more points"):
        solve(dx.load("incomplete_markets").with_settings(n=2, n_e=3, beta=0.9))


def test_a_short_grid_is_warned_of(tmp_path, solve):
    home = stage(arrive="m = R*k + 5*(t == 0)", bellman="max_c(log(c) + beta*V[>])")
    model = write(tmp_path, home, horizon=3, terminal="3*log(1 + k^3)", grids={"a": {"min": 0, "max": 0.6, "n": 50}})
    with pytest.warns(dx.ModelWarning, match="grid of `a` is too short"):
        solve(model)


def test_a_threshold_needs_enough_shock_nodes(tmp_path, solve):
    def model(rule):
        groups = {
            "prestate": {"k": "{0}"},
            "states": {"w": "R"},
            "controls": {"d": "{0, 1}"},
            "poststates": {"a": "{0}"},
        }
        home = stage("max_d(d*w + V[>])", "", "a = 0", "E_w(V)", shocks={"w": f"@dist Normal(0, 1{rule})"}, **groups)
        return write(tmp_path, home, horizon=1, grids={})

    with pytest.warns(dx.ModelWarning, match="threshold falls between the nodes of `w`"):
        solve(model(""))
    close(solve(model(", n=100, rule=equiprobable")).value("home", "arrival")(k=0), 1 / np.sqrt(2 * np.pi), 1e-6)


def test_the_command_line_verifies():
    passed = CliRunner().invoke(main, ["check", "retirement", "--verify", "--set", "T=3"])
    assert passed.exit_code == 0 and "Verified at" in passed.output
    failed = CliRunner().invoke(main, ["check", "life_cycle", "--verify", "--set", "n=3"])
    assert failed.exit_code == 1 and "Verification failed" in failed.output


def test_a_few_states_above_a_table_do_not_cost_egm_its_place(tmp_path):
    (tmp_path / "model.yaml").write_text(
        "base: portfolio\nsettings: {T: 12}\ngrids:\n"
        "  a: {min: 0, max: 150, n: 200, power: 3}\n  m: {min: 0, max: 250, n: 500, power: 3}\n"
    )
    methods = dx.solve(dx.load(tmp_path)).methods["consumption"]
    assert methods.startswith("EGM") and "refined" not in methods

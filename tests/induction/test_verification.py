"""Verification can fail, says why, and does not cry wolf."""

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.stats import norm
from writing import CASH, close, stage, write

import ddsl_xp as dx
from ddsl_xp.cli import main
from ddsl_xp.induction import safeguard, size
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


def test_a_retry_that_would_cost_too_much_gives_way_to_a_cheaper_one_or_to_a_warning(solve, monkeypatch):
    model, attempts = dx.load("incomplete_markets").with_settings(n_e=3, beta=0.9, n=4), []
    for name in ("SETUP", "RETRY_SETUP"):
        monkeypatch.setattr(safeguard, name, 0)
    monkeypatch.setattr(size, "OVERHEAD", {False: 0, True: 0})
    attempt = safeguard._attempt
    monkeypatch.setattr(safeguard, "_attempt", lambda *given: attempts.append(attempt(*given)) or attempts[-1])
    with pytest.warns(dx.ModelWarning, match="give the grid of `a` more points"):
        solve(model)
    first, *later = (size.work(x.periods.plan, x.periods.scope) for x in attempts)
    assert len(later) == 1 and first < later[0] <= 2 * first


def test_a_retry_that_does_not_converge_soon_is_given_up(solve, monkeypatch):
    model = dx.load("incomplete_markets").with_settings(n_e=3, beta=0.9, n=12)
    first = solve(model, verify=False)
    monkeypatch.setattr(safeguard, "SPARE_STEPS", -2 * first.convergence.iterations)
    monkeypatch.setattr(safeguard, "RETRY_BUDGET", 1)
    with pytest.warns(dx.ModelWarning, match="give the grid of `a` more points"):
        assert solve(model).methods == first.methods


def test_the_price_of_a_retry_is_the_same_with_and_without_compiled_loops():
    model = dx.load("housing_renting").with_settings(n=20, T=2)
    solved = [dx.solve(model, compiled=compiled, verify=False).periods for compiled in (True, False)]
    assert len({size.work(each.plan, each.scope) for each in solved}) == 1


def test_an_error_between_rows_is_mended_by_more_rows(tmp_path, solve):
    groups = {
        "prestate": {"k": "R+", "p": "R+"},
        "states": {"m": "R+", "p": "R+"},
        "poststates": {"a": "R+", "p": "R+"},
    }
    home = stage(arrive="m = R*k + exp(sin(3*p))", **groups)
    grids = {"a": {"min": 0, "max": 20, "n": 80, "power": 2}, "p": {"min": 0, "max": 2, "n": 9}}
    solution = solve(write(tmp_path, home, inter_connectors={"a": "k", "p": "p"}, grids=grids))
    assert solution.methods["home"].endswith("refined, because the value was off between the nodes of `p`")
    exact = (5.15 + np.exp(np.sin(3 * 0.58))) / (1.03 + np.sqrt(0.96 * 1.03))
    both = solution, solve(solution.model, verify=False)
    mended, plain = (abs(float(x.policy("home", "c")(m=5.0, p=0.58)) - exact) for x in both)
    assert mended < plain / 2


@pytest.mark.parametrize("rule", ["(t == 13)", "due[t]"])
def test_a_rule_of_one_age_is_verified(tmp_path, solve, rule):
    shocks, due = {"z": "@dist LogNormal(-0.5, 1)"}, [float(t == 13) for t in range(30)]
    home = stage(arrive=f"m = max(R*k + y - z*{rule}, 0.25)", expect="E_z(V)", shocks=shocks)
    with pytest.warns(dx.ModelWarning, match="period 13.*threshold falls between the nodes of `z`"):
        solve(write(tmp_path, home, {"due": due}, horizon=30))


def test_the_far_tail_of_a_bill_needs_nodes_of_its_own(tmp_path, solve):
    def model(rule):
        shocks = {"z": f"@dist LogNormal(-1.4, 0.9, n=100, rule={rule})"}
        return write(tmp_path, stage(arrive="m = max(R*k + y - z, 0.2)", expect="E_z(V)", shocks=shocks), {"rho": 3})

    with pytest.warns(dx.ModelWarning, match="give it more, as in `n=100, rule=tails`"):
        solve(model("equiprobable"))
    bills = np.exp(-1.4 + 0.9 * norm.ppf((np.arange(20_000) + 0.5) / 20_000))
    exact = np.mean(np.maximum(1.03 * 2.5 + 1 - bills, 0.2) ** -2 / -2)
    close(solve(model("tails")).value("home", "arrival", t=1)(k=2.5), exact, 0.03)


def test_each_member_of_a_batch_is_judged_as_it_is_alone(solve):
    model, betas = dx.load("incomplete_markets").with_settings(n_e=3, n=14), [0.6] * 70 + [0.95]
    together = solve(model, batch={"beta": betas}, verify=False).verify()
    alone = solve(model.with_parameters(beta=0.95), verify=False).verify()
    assert not alone.ok and "member 70 of the batch" in str(together)
    close(together.problems[0].size, alone.problems[0].size, 1e-3)


def test_three_joint_shocks_need_enough_nodes_too(tmp_path, solve):
    def model(rule):
        groups = {"prestate": {"k": "{0}"}, "states": {"k": "{0}"}, "controls": {"d": "{0, 1, 2, 3}"}}
        shocks = {"u, v, w": f"@dist Normal([0, 0, 0], [[1, 0, 0], [0, 1, 0], [0, 0, 1]]{rule})"}
        line = "max_d((d == 1)*(u - 1) + (d == 2)*(v - 1) + (d == 3)*(w - 1) + V[>])"
        home = stage(line, "", "a = 0", "E_{u, v, w}(V)", poststates={"a": "{0}"}, shocks=shocks, **groups)
        return write(tmp_path, home, horizon=1, grids={})

    with pytest.warns(dx.ModelWarning, match="threshold falls between the nodes.*rule=sobol"):
        solve(model(""))
    cohort = dx.push_forward(solve(model(", n=4096, rule=sobol")), {"k": 0})
    close(cohort[0].mean("home", "d == 0"), norm.cdf(1) ** 3, 0, 0.005)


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

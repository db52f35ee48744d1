"""`Solution.accuracy`, against the errors that closed forms show."""

import pickle

import numpy as np
import pytest
from writing import INCOME, close, stage, unwarned, write

import ddsl_xp as dx
from ddsl_xp.backends import to_host

Z = np.linspace(-1, 0.6, 161)
RISKY = {"shocks": INCOME, "arrive": "m = R*k + z", "expect": "E_{z}(V)"}


def row(report, text):
    (found,) = (each for each in report.rows if text in f"{each.subject} {each.trial}")
    return found


@pytest.mark.parametrize(("drift", "end"), [(-0.1, "min"), (0.05, "max")])
def test_a_short_grid_shows_its_true_error_at_the_right_end(solve, drifting, drift, end):
    model, exact = drifting(drift)
    solution = solve(model, verify=False)
    report = solution.accuracy()
    with unwarned():
        got = to_host(solution.value("home")(z=Z))
    error = np.max(np.abs(got - exact(Z)) / np.maximum(np.abs(got), exact(Z)))
    assert error > 0.02
    close(report.value_error, error, 0.15)
    assert row(report, end).value.size == report.value_error and report.policy_error == 0
    assert row(report, end).value.place in str(report) and "period 0, at z = " in row(report, end).value.place


@pytest.mark.parametrize("grid", [{"min": 0, "max": 20, "n": 15, "power": 2}, [0, 0.3, 1, 2, 4, 8, 20]])
@pytest.mark.parametrize("horizon", [6, "infinite"])
def test_a_coarse_grid_shows_most_of_its_error(solve, tmp_path, grid, horizon):
    fine = solve(write(tmp_path, stage(**RISKY), horizon=horizon, grids={"a": "20*linspace(0, 1, 2000)^2"}))
    rough = solve(write(tmp_path, stage(**RISKY), horizon=horizon, grids={"a": grid}), verify=False)
    m, report = np.linspace(0.01, 16, 3000), rough.accuracy()
    error = max(
        np.abs(to_host(rough.policy("home", "c", t)(m=m) / fine.policy("home", "c", t)(m=m)) - 1).max()
        for t in range(6)
    )
    assert error / 2.5 < report.policy_error < 1.2 * error
    assert not any("min" in each.trial for each in report.rows) and "discrete" in row(report, "`home.z`").note


def test_levels_that_pass_through_zero_have_a_small_error(solve, tmp_path):
    saving = stage("max_{s}(log(m - s) + beta*V[>])", move="a = s", controls={"s": "[0, m]"}, **RISKY)
    solution = solve(write(tmp_path, saving, horizon=3))
    m, report = np.array([0.1, 15.0]), solution.accuracy()
    assert np.prod(to_host(solution.value("home")(m=m))) < 0 and to_host(solution.policy("home", "s")(m=m))[0] < 1e-9
    assert 0 < report.policy_error < 5e-3 and 0 < report.value_error < 1e-4


def test_jumps_that_move_a_little_are_left_out(solve):
    model = dx.load("retirement").with_settings(T=6, n=150)
    rough, fine = solve(model), solve(model.with_settings(n=299))
    w = np.linspace(20, 120, 20_000)
    assert np.abs(to_host(rough.policy("work_cons", "c")(w=w) / fine.policy("work_cons", "c")(w=w)) - 1).max() > 0.05
    assert rough.accuracy().policy_error < 0.02


def test_each_grid_is_refined_alone_though_they_share_a_size(solve):
    report = solve(dx.load("retirement").with_settings(T=3, n=100)).accuracy()
    assert row(report, "`b_ret` 199 points for 100").policy.size < 1e-9 < row(report, "`b` 199 points").policy.size


def test_a_bounded_state_with_no_grid_is_refined_too(solve, tmp_path):
    unit = {name: {name: "[0, 1]"} for name in ("k", "m", "a")}
    home = stage("2 + sin(25*m) + V[>]", "m = k", "a = m^2", "V", unit["k"], unit["m"], {}, unit["a"])
    solution, m = solve(write(tmp_path, home, grids={}), verify=False), np.linspace(0, 1, 500)
    error = np.abs(to_host(solution.value("home")(m=m)) / (4 + np.sin(25 * m) + np.sin(25 * m**2)) - 1).max()
    assert row(solution.accuracy(), "81 points for 41").value.size == pytest.approx(error, rel=0.5)


def test_the_worst_member_of_a_batch_is_named(solve, drifting):
    model, _ = drifting()
    alone = solve(model.with_parameters(drift=-0.2), verify=False).accuracy()
    report = solve(model, batch={"drift": [0.0, -0.2, -0.01]}, keep=[0], verify=False).accuracy()
    close(report.value_error, alone.value_error, 0.05)
    assert row(report, "min").value.state.endswith("member 1")


def test_saved_solutions_and_pickles_give_the_same_report(solve, drifting, tmp_path):
    solution = solve(drifting()[0], keep=[3, 5], verify=False)
    solution.save(tmp_path / "firm.ddsl")
    report = solution.accuracy()
    close(dx.load_solution(tmp_path / "firm.ddsl").accuracy().value_error, report.value_error, 1e-6)
    assert pickle.loads(pickle.dumps(report)) == report == pickle.loads(pickle.dumps(solution)).measured_accuracy
    assert row(report, "min").value.period == 3
    assert f"{report.value_error:.1e}" in report._repr_html_() and str(report) in solution.summary()


def test_a_loose_tolerance_or_single_precision_gets_a_row(tmp_path):
    model = write(tmp_path, stage(**RISKY), horizon="infinite")
    assert 0 < row(dx.solve(model, dtype="float32", compiled=False).accuracy(), "float64").error < 2e-3
    assert row(dx.solve(model.with_settings(tol=1e-2)).accuracy(), "tol 1e-06").error < 2e-2


def test_a_grid_is_not_lengthened_to_where_the_equations_fail(solve, tmp_path):
    real = {name: {name: "R"} for name in ("k", "m", "a")}
    home = stage("sqrt(m) + V[>]", "m = k", "a = 0.9*m", "V", real["k"], real["m"], {}, real["a"])
    report = solve(write(tmp_path, home, grids={"a": {"min": 1, "max": 9, "n": 40}}), verify=False).accuracy()
    assert row(report, "min 0.5 for 1").value.size > 0


def test_what_does_not_fit_in_memory_is_said_to_be_unknown(solve, tmp_path):
    model = write(tmp_path, horizon=150).with_settings(max_memory_gb=1e-3)
    with pytest.warns(dx.ModelWarning, match="for (300|20), was not measured.*max_memory_gb"):
        report = solve(model).accuracy()
    assert "could not be measured" in str(report)
    assert row(report, "599").failed


def test_a_model_with_no_grid_is_exact(solve):
    report = solve(dx.load("job_search")).accuracy()
    assert report.policy_error == report.value_error == 0 and "no grid" in str(report)

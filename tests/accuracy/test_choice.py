"""`solve(accuracy=...)`, against closed forms."""

import pickle

import numpy as np
import pytest
import torch
from scipy.stats import norm
from writing import close, stage, write

import ddsl_xp as dx
from ddsl_xp.accuracy.choice import choose

Z, X = np.linspace(-1, 0.6, 17), np.linspace(-0.95, 0.95, 39)
SAVER = stage(shocks={"z": "@dist LogNormal(0, 0.2, n=3, rule=equiprobable)"}, arrive="m = R*k + z", expect="E_{z}(V)")
COARSE = {"a": {"min": 0, "max": 20, "n": 12, "power": 2}}


def chosen(solution):
    return solution.model.recipe.refinement.written()


@pytest.mark.parametrize("horizon", [12, "infinite"])
def test_a_drifting_state_gets_the_grid_that_it_needs(solve, drifting, horizon):
    model, exact = drifting(horizon=horizon)
    solution = solve(model, accuracy=1e-3, verify=False)
    close(solution.value("home")(z=Z), exact(Z), 1e-3)
    assert solution.accuracy().value_error < 1e-3 and chosen(solution)["grids"]["z"]["below"] > 0
    assert "shocks" not in chosen(solution)


def test_a_threshold_gets_equiprobable_nodes(solve, threshold):
    solution = solve(threshold(), accuracy=2e-3, verify=False)
    close(solution.value("home")(x=X), 1 + norm.cdf(X), 2e-3)
    assert chosen(solution)["shocks"]["home.e"]["rule"] == "equiprobable"


def test_a_threshold_in_a_joint_shock_gets_sobol_points(solve, threshold):
    model = threshold("e, f, g", "Normal([0, 0, 0], [[1, 0, 0], [0, 1, 0], [0, 0, 1]], n=3)", "e + f + g")
    solution = solve(model, accuracy=2e-2, verify=False)
    close(solution.value("home")(x=X), 1 + norm.cdf(X / 3**0.5), 2e-2)
    assert chosen(solution)["shocks"]["home.e, f, g"]["rule"] == "sobol"


def test_a_smooth_integrand_gets_gauss_nodes(solve, tmp_path):
    model = write(tmp_path, SAVER)
    solution, m = solve(model, accuracy=1e-4), np.array([1.5, 3.0, 8.0])
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    c = np.array(solution.policy("home", "c")(m=m).tolist())
    marginal = (1.03 * (m - c)[:, None] + np.exp(0.2 * z)) ** -2 @ weights / weights.sum()
    close(c, (0.96 * 1.03 * marginal) ** -0.5, 1e-4)
    assert chosen(solution)["shocks"]["home.z"]["rule"] == "gauss"


def test_a_model_that_is_accurate_is_solved_once_and_left_alone(tmp_path):
    model, solves = write(tmp_path, horizon=5), []

    def counted(trial, last):
        solves.append(trial)
        return dx.solve(trial)

    assert choose(model, 1e-2, counted, lambda text: None).solution.model is model and solves == [model]


def test_the_choice_can_be_pasted_saved_and_pickled(solve, tmp_path, capsys):
    solution = solve(write(tmp_path, SAVER, grids=COARSE, horizon=4), accuracy=1e-3, progress=True)
    text, want = solution.accuracy().refinement, solution.policy("home", "c")(m=Z + 1.5)
    assert text in capsys.readouterr().err and chosen(solution).keys() == {"grids", "shocks"}
    solution.save(tmp_path / "saved.ddsl")
    pasted, saved = solve(dx.loads(f"base: {tmp_path}\n{text}")), dx.load_solution(tmp_path / "saved.ddsl")
    for again in (pasted, saved, pickle.loads(pickle.dumps(solution))):
        close(again.policy("home", "c")(m=Z + 1.5), want, 1e-10)
        assert text in again.summary()
    close(saved.accuracy().policy_error, solution.accuracy().policy_error, 1e-5)


def test_a_batch_shares_one_choice(solve, drifting):
    solution = solve(drifting()[0], batch={"drift": [-0.1, 0.03]}, keep=iter([0]), accuracy=1e-3)
    close(solution.value("home")(z=Z), [drifting(drift)[1](Z) for drift in (-0.1, 0.03)], 1e-3)


def test_gradients_pass_through_the_chosen_grids(drifting):
    drift = torch.tensor(-0.1, dtype=torch.float64, requires_grad=True)
    solution = dx.solve(drifting()[0].with_parameters(drift=drift), "torch", accuracy=1e-3)
    solution.value("home")(z=-0.5).backward()
    close(drift.grad, (drifting(-0.0999)[1](-0.5) - drifting(-0.1001)[1](-0.5)) / 2e-4, 5e-3)


def test_the_memory_limit_stops_it_with_what_was_reached(solve, tmp_path):
    model = write(tmp_path, grids=COARSE, horizon=40).with_settings(max_memory_gb=1e-3)
    with pytest.warns(dx.ModelWarning, match=r"(?s)accuracy of 1e-09 was not.*max_memory_gb") as caught:
        solution = solve(model, accuracy=1e-9)
    assert len(caught) == 1 and chosen(solution)["grids"]["a"]["density"] > 1


def test_an_accuracy_that_nodes_cannot_reach_is_given_up(solve, threshold):
    with pytest.warns(dx.ModelWarning, match=r"(?s)was not met.*`home.e`.*still changes the answer by \d.*most nodes"):
        solution = solve(threshold(), accuracy=1e-6, verify=False)
    close(solution.value("home")(x=X), 1 + norm.cdf(X), 1e-3)


def test_rounding_stops_it_too(tmp_path):
    with pytest.warns(dx.ModelWarning, match=r"(?s)was not met.*stopped helping"):
        dx.solve(write(tmp_path, grids=COARSE, horizon=3), dtype="float32", accuracy=1e-8, verify=False, compiled=False)


def test_the_warnings_of_the_last_solve_are_given_once(solve, tmp_path):
    wrong = stage(declared={"MarginalBellman": "d_{m}V = 2*c^(-rho)"})
    with pytest.warns(dx.ModelWarning, match="MarginalBellman") as caught:
        solve(write(tmp_path, wrong, grids=COARSE, horizon=4), accuracy=1e-3)
    assert len(caught) == 1


@pytest.mark.parametrize("accuracy", [0, 1, -1e-3, True, "1e-3", float("nan")])
def test_an_accuracy_is_a_small_number(accuracy):
    with pytest.raises(ValueError, match="relative error above 0 and below 1"):
        dx.solve(dx.load("job_search"), accuracy=accuracy)


def test_a_calibration_and_a_sweep_choose_their_grids(tmp_path):
    model, start = write(tmp_path, SAVER, grids=COARSE, horizon=3), {"k": 1.0}
    fine = dx.solve(model.with_parameters(beta=0.9), accuracy=1e-5)
    target = float(dx.push_forward(fine, start)[0].mean("home", "c"))
    found = dx.calibrate(model, {"beta": (0.8, 0.99)}, {"mean(home, c, t=0)": target}, initial=start, accuracy=1e-3)
    close(found.parameters["beta"], 0.9, 3e-3)
    frame = dx.sweep(model, {"beta": [0.8, 0.9]}, {"c": "mean(home, c, t=0)"}, initial=start, accuracy=1e-3)
    close(frame["c"][1], target, 1e-3)


def test_a_refinement_that_does_harm_is_taken_back(tmp_path):
    """The denser grids here solve another model, as a method that fails on them would."""
    model = write(tmp_path, grids=COARSE, horizon=4)

    def spoilt(trial, last):
        solution = dx.solve(trial.with_parameters(beta=0.3) if trial.host.density("a") > 1 else trial)
        solution.model = trial
        return solution

    choice = choose(model, 1e-4, spoilt, lambda text: None)
    assert not chosen(choice.solution) and "stopped helping" in choice.shortfall

"""Every result can go to another process, and a solution stays as it was solved."""

import copy
import pickle

import numpy as np
import pytest
import torch
from writing import INCOME, close, stage, write

import ddsl_xp as dx


def again(x):
    return pickle.loads(pickle.dumps(x))


@pytest.fixture
def model(tmp_path):
    home = stage(arrive="m = R*k/z + y", expect="E_z(V/z)", shocks={"z": "@dist Discrete([0.9, 1.1], [0.5, 0.5])"})
    return write(tmp_path, home, {"beta": 0.94}, horizon="infinite", grids={"a": {"min": 0, "max": 20, "n": 40}})


def test_populations_paths_and_panels(model, solve):
    solution, types = solve(model), solve(model.with_horizon(4), batch={"beta": [0.8, 0.9]})
    steady, ages = dx.stationary(solution, permanent="z"), dx.push_forward(types, {"k": [1.0, 2.0]}, shares=[1, 2])
    populations = [
        steady,
        ages.pooled(),
        dx.push_forward(solution, {"k": 3.0}, periods=400, permanent="z")[-1],
        dx.transition(solution, {"R": [1.1, 1.05]}, initial=steady, periods=3)[1],
        dx.transition(types, {"R": [1.1, 1.05]}, initial=ages)[1],
    ]
    for population in populations:
        for other in (again(population), copy.deepcopy(population)):
            close(other.total("home", "c*V"), population.total("home", "c*V"), 1e-12)
            assert (other.t, other.permanent) == (population.t, population.permanent)
    assert again(ages).to_pandas().equals(ages.to_pandas())
    close(dx.push_forward(solution, again(steady), periods=2)[1].mean("home", "c"), steady.mean("home", "c"), 1e-6)
    panel = dx.simulate(solution, steady, 20, periods=3)
    assert again(panel).to_pandas().equals(panel.to_pandas())


def test_functions_operators_and_reports(model, solve):
    solution = solve(model)
    policy, law = solution.policy("home", "c"), dx.law_of_motion(solution)
    for function in (policy, policy.derivative("m"), solution.value("home")):
        close(again(function)(m=[1.0, 3.0]), function(m=[1.0, 3.0]), 1e-12)
    for operator in (law, law.T):
        close(again(operator) @ np.arange(40.0), operator @ np.arange(40.0), 1e-12)
    found = dx.jacobian(solution, ["R"], [("home", "c")], 3)
    close(again(found)["home", "c"]["R"], found["home", "c"]["R"])
    assert str(again(solution.verify())) == str(solution.verify())
    chances = solve(dx.load("retirement_logit").with_settings(T=3, n=50)).probabilities("labour_mkt_decision", "d")
    close(again(chances)(a=30.0), chances(a=30.0))


def test_fits(tmp_path, on_backend):
    model, first = write(tmp_path, stage(arrive="m = k + z", expect="E_z(V)", shocks=INCOME)), {"k": 3.0}
    moments = {"mean(home, a, t=0)": 1.4}
    found = dx.calibrate(model, {"beta": (0.5, 0.99)}, moments, initial=first, **on_backend)
    fit = dx.estimate(model, {"beta": (0.5, 0.99)}, moments, initial=first, covariance=[0.01], **on_backend)
    for result in (found, fit):
        close(again(result).population[0].mean("home", "a"), 1.4, 1e-5)
    assert repr(again(fit)) == repr(fit)


def test_a_population_with_gradients_is_pickled_without_them(model):
    beta = torch.tensor(0.94, dtype=torch.float64, requires_grad=True)
    steady = dx.stationary(dx.solve(model.with_parameters(beta=beta), "torch"), permanent="z")
    assert not again(steady).mean("home", "c").requires_grad


def test_a_solution_keeps_its_parameters_when_their_tensors_move(tmp_path):
    """With two periods, no income and rho = 2, c is m/(1 + sqrt(beta)). The model itself follows the tensor."""
    rho, betas = torch.tensor(2.0, dtype=torch.float64, requires_grad=True), np.array([0.81, 0.64])
    live = write(tmp_path, calibration={"R": 1.0, "y": 0.0, "twice": "2*rho"}).with_parameters(rho=rho)
    best = dx.solve(live, "torch", batch={"beta": betas})
    with torch.no_grad():
        rho -= 1
    betas /= 2
    best.save(tmp_path / "best.ddsl")
    for solution in (best, dx.load_solution(tmp_path / "best.ddsl")):
        close(solution.policy("home", "c")(m=1.9), [1.0, 1.9 / 1.8], 1e-6)
        assert (solution.model.parameters["rho"], solution.model.parameters["twice"]) == (2, 4)
    assert live.parameters["twice"] == 2
    close(dx.solve(live).policy("home", "c")(m=1.96), 1.0, 1e-6)

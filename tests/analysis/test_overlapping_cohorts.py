"""Transitions and Jacobians of a finite horizon."""

import numpy as np
import pytest
import torch
from writing import close, write

import ddsl_xp as dx


def test_each_cohort_spreads_a_windfall_over_the_rest_of_its_life(tmp_path, solve):
    solution = solve(write(tmp_path, calibration={"beta": 1.0, "R": 1.0}, horizon=3))
    steady, sizes = dx.push_forward(solution, {"k": 3.0}), np.array([0.5, 0.3, 0.2])
    close(
        dx.transition(solution, {"y": [1.3]}, initial={"k": 3.0}).to_pandas("mean(home, c)").iloc[:, 0].to_numpy(), 2.1
    )
    # Those of age 0, 1 and 2 consume a third, a half and all of it in each year that they have left.
    response = np.array([sizes @ [1 / 3, 1 / 2, 1], sizes[1:] @ [1 / 3, 1 / 2], sizes[2] / 3, 0])
    path = dx.transition(solution, {"y": [1.3]}, initial=steady.pooled(sizes), periods=4)
    close([each.mean("home", "c") for each in path], 2 + 0.3 * response)
    found = dx.jacobian(solution, ["y"], [("home", "c")], 4, steady=steady.pooled(sizes))
    close(found["home", "c"]["y"][:, 0], response, 1e-5, 1e-7)
    with pytest.raises(ValueError, match="population of all its ages"):
        dx.jacobian(solution, ["y"], [("home", "c")], 4)


@pytest.mark.parametrize("name", ["R", "benefit", "glow"])
def test_jacobians_are_the_slopes_of_transitions(solve, name):
    model = dx.load("life_cycle").with_settings(working_years=3, retired_years=2, n=60).with_parameters(glow=1.0)
    solution, outputs = solve(model), ["total(consumption, a)", "mean(consumption, c/m)", "total(pension, m)"]
    found, steady = dx.jacobian(solution, [name], outputs, 7, initial={"k": 1.0}), dx.push_forward(solution, {"k": 1.0})
    paths = (float(model.parameters[name]) + step * (np.arange(7) == 3) for step in (1e-5, -1e-5))
    up, down = (dx.transition(solution, {name: path}, initial=steady).to_pandas(outputs) for path in paths)
    for output in outputs:
        close(found[output][name][:, 3], (up - down)[output].to_numpy() / 2e-5, 2e-3, 1e-5, output)


def test_a_transition_keeps_its_gradient(tmp_path):
    solution = dx.solve(write(tmp_path, calibration={"beta": 1.0, "R": 1.0}, horizon=3), "torch")
    y = torch.tensor([1.3], dtype=torch.float64, requires_grad=True)
    dx.transition(solution, {"y": y}, initial=dx.push_forward(solution, {"k": 3.0}), periods=2)[1].mean(
        "home", "c"
    ).backward()
    close(y.grad, [(1 / 3 + 1 / 2) / 3], 1e-6)

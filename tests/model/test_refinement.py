"""The key `refine` of model.yaml."""

import pickle

import numpy as np
import pytest
from writing import close, stage, write

import ddsl_xp as dx
from ddsl_xp.model.refinement import Refinement
from ddsl_xp.model.rules import Rule

RISKY = stage(shocks={"z": "@dist LogNormal(0, 0.2)"}, arrive="m = R*k + z", expect="E_{z}(V)")


@pytest.mark.parametrize("grid", [{"min": 0, "max": 20, "n": 11, "power": 2}, [0, 0.5, 0.7, 4, 20]])
def test_a_refined_grid_keeps_every_point_and_reaches_its_new_ends(tmp_path, grid):
    own = write(tmp_path, grids={"a": grid}).host.grids["a"]
    refine = {"grids": {"a": {"density": 3, "below": 0.5, "above": 7}}}
    points = write(tmp_path, grids={"a": grid}, refine=refine).host.grids["a"]
    close(points[[0, -1]], [-10, 160])
    close(points[(points >= 0) & (points <= 20)][::3], own)
    assert (np.diff(points) > 0).all() and points.size < 4 * 3 * own.size


def test_a_refined_grid_follows_the_parameters(tmp_path):
    grids, refine = {"a": {"min": 0, "max": "20*y", "n": 11}}, {"grids": {"a": {"above": 1}}}
    assert write(tmp_path, grids=grids, refine=refine).with_parameters(y=2).host.grids["a"][-1] == 80


def test_a_derived_model_is_the_one_that_its_file_gives(tmp_path):
    refinement = Refinement().with_grid("a", density=2, above=1.0).with_shock("home.z", Rule("equiprobable", 400))
    derived = write(tmp_path, RISKY).refined(refinement)
    for model in (pickle.loads(pickle.dumps(derived)), write(tmp_path, RISKY, refine=refinement.written())):
        (shock,) = model.structure.stages["home"].arrival_shocks
        close(model.host.grids["a"], derived.host.grids["a"])
        close(model.host.draws(shock, 0).probabilities, np.full(400, 1 / 400))
    close(derived.with_horizon(5).host.grids["a"], derived.host.grids["a"])


@pytest.mark.parametrize(
    ("refine", "cause"),
    [
        ({"grid": {}}, "did you mean `grids`"),
        ({"grids": {"b": {"density": 2}}}, "unknown key `b`"),
        ({"grids": {"a": {"density": 1.5}}}, "whole number"),
        ({"grids": {"a": {"density": 1e6}}}, "more than 10,000,000 points"),
        ({"grids": {"a": {"above": "far"}}}, "number of the grid's widths"),
        ({"shocks": {"z": {"n": 9}}}, "home.z"),
        ({"shocks": {"home.z": {"n": 9}}}, "both `n` and `rule`"),
        ({"shocks": {"home.z": {"n": 9, "rule": "sobol"}}}, "no rule `sobol`"),
        ({"shocks": {"home.z": {"n": 9, "rule": "gauss", "tails": True}}}, "goes with `rule: equiprobable`"),
        ({"shocks": {"home.z": {"n": 151, "rule": "gauss_hermite"}}}, "from 1 to 150"),
    ],
)
def test_a_fault_has_its_line_and_cause(tmp_path, refine, cause):
    with pytest.raises(dx.ModelError, match=cause) as caught:
        write(tmp_path, RISKY, refine=refine)
    assert caught.value.line

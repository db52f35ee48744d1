"""Controls that only the end of a search holds back."""

import warnings

import pytest
from writing import stage, write

import ddsl_xp as dx

GRID = {"a": {"min": 0, "max": 20, "n": 30}}


def complaints(model):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            dx.solve(model, verify=False)
        except dx.ConvergenceError as refusal:
            return str(refusal)
    return " ".join(str(each.message) for each in heard)


@pytest.mark.parametrize("horizon", [1, 5, "infinite"])
def test_a_sign_slip_in_the_budget_is_told(tmp_path, horizon):
    heard = complaints(write(tmp_path, stage(move="a = m + c"), horizon=horizon, grids=GRID))
    assert "`c` has no best level" in heard and "Check its sign" in heard


@pytest.mark.parametrize("horizon", [3, "infinite"])
def test_a_best_choice_beyond_a_short_grid_asks_for_a_longer_one(tmp_path, horizon):
    firm = stage("max_{i}(10*sqrt(m) - i + beta*V[>])", "m = k", "a = 0.9*m + i", controls={"i": "R+"})
    short = complaints(write(tmp_path, firm, horizon=horizon, grids=GRID))
    assert "grid of `a`" in short and "lengthen it" in short and "no best level" not in short
    assert "lengthen" not in complaints(
        write(tmp_path, firm, horizon=horizon, grids={"a": {"min": 0, "max": 3000, "n": 60, "power": 2}})
    )

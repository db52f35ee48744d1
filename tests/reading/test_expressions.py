"""An expression means the same in the calibration and in an equation."""

import math

import pytest
from writing import stage, write

import ddsl_xp as dx
from ddsl_xp.model.cases import Cases

GIVEN = {"x": 2.0, "order": 3.0, "notes": 0.0, "M": [[1, 2], [3, 4]]}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -4),
        ("x^-1", 0.5),
        ("x^3^2", 512),
        ("12/x/3 - 1 - 1", 0),
        ("x² × 3 − x⁻¹", 11.5),
        ("1 < x <= 2", 1),
        ("3 > x > 2", 0),
        ("x ≠ 2", 0),
        ("x > 1 and order > 5", 0),
        ("x > 1 or order > 1 and notes", 1),
        ("x or order", 1),
        ("not x == 3 and not notes", 1),
        ("where(x > 2, 10, 20)", 20),
        ("max(1, x, 0) + min(x, order) + abs(-x)", 6),
        ("ln(exp(x)) + floor(2.5) + sqrt(16)", 8),
        ("M[1, 0] + M[0][1]", 5),
        ("pi", math.pi),
    ],
)
def test_values(tmp_path, text, value):
    model = write(tmp_path, stage(arrive=f"m = {text}"), {**GIVEN, "result": text})
    (in_equation,) = Cases(model.host.parameters, {}).of(model.structure.stages["home"].arrival["m"])
    assert (model.parameters["result"], *in_equation) == pytest.approx((value, value))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("floor(exp(exp(exp(9))))", "too large"),
        ("((1 + k)^900)^900", "exponent is larger"),
        ("1e200*(1e200*k)", "too large"),
        ("k/0", "divides by zero"),
        ("k + log(-1)", "not a real number"),
        ("f(" * 30 + "k" + ")" * 30, "terms"),
        ("k" + " + k" * 30_000, "characters"),
        ("(k + 1)[0]", "indexed, not an expression"),
        ("k.__class__", "cannot read"),
        ("?*k", "save the file as UTF-8"),
        ("(k + 1", "bracket left open"),
    ],
    ids=lambda x: x[:30],
)
def test_refusals(tmp_path, text, cause):
    with pytest.raises(dx.ModelError, match=cause):
        write(tmp_path, stage(arrive=f"m = {text}"), functions={"f": "x -> x + log(x)"})

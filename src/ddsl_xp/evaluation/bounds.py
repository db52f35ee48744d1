"""The bounds of a control or of the savings, at given states."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import sympy as sp

from ddsl_xp.backends import FloatArray
from ddsl_xp.backends.elementwise import elementwise, xp
from ddsl_xp.calculus.intervals import interval
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.scope import Points, Scope


@elementwise
def within(x: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
    """`x` clipped, so that a point on a bound takes that bound's whole gradient."""
    return xp.where(x <= low, low, xp.where(x >= high, high, x))


class Bounds:
    def __init__(self, conditions: Sequence[sp.Expr], symbol: sp.Symbol, finite: Mapping[str, str]) -> None:
        self.ends = interval(conditions, symbol)
        self._formula = Formula(self.ends, finite)

    def __call__(
        self, scope: Scope, points: Points, weights: Sequence[FloatArray] = ()
    ) -> tuple[FloatArray, FloatArray]:
        """The two ends: the tightest over every shock node that `weights` give a probability."""
        xp = scope.backend.xp
        low, high = map(scope.backend.asarray, self._formula(scope, points))
        for weight in reversed(weights):
            if low.ndim == weight.ndim:
                low = xp.max(xp.where(weight > 0, low, -math.inf), axis=0)
            if high.ndim == weight.ndim:
                high = xp.min(xp.where(weight > 0, high, math.inf), axis=0)
        return low, high

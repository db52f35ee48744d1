"""The interval that a set of linear conditions leaves for one variable."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import sympy as sp

from ddsl_xp.backends import Array, Backend
from ddsl_xp.calculus.algebra import affine
from ddsl_xp.calculus.powers import IfZero
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.model.symbols import IsPositive, Larger


def interval(conditions: Sequence[sp.Expr], symbol: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    """The lowest and highest `symbol` at which no condition is negative. Each is a straight line in it."""
    lows: list[sp.Expr] = []
    highs: list[sp.Expr] = []
    for condition in conditions:
        intercept, slope = affine(condition, symbol)  # type: ignore[misc]
        edge = -intercept / slope
        if slope.is_number:
            (lows if slope > 0 else highs).append(edge)
        else:
            lows.append(IfZero(IsPositive(slope), -sp.oo, edge))
            highs.append(IfZero(IsPositive(-slope), sp.oo, edge))
    low, high = lows.pop() if lows else -sp.oo, highs.pop() if highs else sp.oo
    for edge in lows:
        low = Larger(low, edge)
    for edge in highs:
        high = -Larger(-high, -edge)
    return low, high


def within(backend: Backend, x: Array, low: Array, high: Array) -> Array:
    """`x` clipped, so that a point on a bound takes that bound's whole gradient."""
    return backend.xp.where(x <= low, low, backend.xp.where(x >= high, high, x))


class Bounds:
    def __init__(self, conditions: Sequence[sp.Expr], symbol: sp.Symbol, finite: Mapping[str, str]) -> None:
        self.ends = interval(conditions, symbol)
        self._formula = Formula(self.ends, finite)

    def __call__(self, scope: Scope, points: Points, weights: Sequence[Array] = ()) -> tuple[Array, Array]:
        """The two ends: the tightest over every shock node that `weights` give a probability."""
        xp = scope.backend.xp
        low, high = map(scope.backend.asarray, self._formula(scope, points))
        for weight in reversed(weights):
            if low.ndim == weight.ndim:
                low = xp.max(xp.where(weight > 0, low, -math.inf), axis=0)
            if high.ndim == weight.ndim:
                high = xp.min(xp.where(weight > 0, high, math.inf), axis=0)
        return low, high

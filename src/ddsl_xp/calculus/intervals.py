"""The interval that a set of linear conditions leaves for one variable."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from ddsl_xp.calculus.algebra import line_in
from ddsl_xp.calculus.powers import IfZero
from ddsl_xp.model.symbols import IsPositive, Larger


def interval(conditions: Sequence[sp.Expr], symbol: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    """The lowest and highest `symbol` at which no condition is negative. Each is a straight line in it."""
    lows: list[sp.Expr] = []
    highs: list[sp.Expr] = []
    for condition in conditions:
        intercept, slope = line_in(condition, symbol)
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

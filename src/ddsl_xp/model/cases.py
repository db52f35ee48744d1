"""An expression's value in every period and finite state, which is known before any solve."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np
import sympy as sp

from ddsl_xp.model.symbols import Element, IsNonNegative, IsPositive, IsZero, Larger, Parameter

MAX_CASES = 10**6

_OPERATIONS: dict[type, Callable[..., np.ndarray]] = {
    sp.Add: lambda *terms: reduce(np.add, terms),
    sp.Mul: lambda *factors: reduce(np.multiply, factors),
    sp.Pow: np.power,
    sp.exp: np.exp,
    sp.log: np.log,
    sp.floor: np.floor,
    Larger: np.maximum,
    IsPositive: lambda x: 1.0 * (x > 0),
    IsNonNegative: lambda x: 1.0 * (x >= 0),
    IsZero: lambda x: 1.0 * (np.abs(x) < 1e-14),
}


class Cases:
    """`ranges` gives the values that each of some symbols takes."""

    def __init__(self, parameters: Mapping[str, np.ndarray], ranges: Mapping[sp.Symbol, np.ndarray]) -> None:
        self.parameters, self._ranges = parameters, ranges

    def of(self, *expressions: sp.Expr) -> list[np.ndarray]:
        """Each expression at every combination of the ranges that they use, flat; NaN where it has no value.

        The list is empty if they use anything else, such as a continuous state, or there are too many combinations.
        """
        used = set().union(*(each.free_symbols for each in expressions))
        varying = sorted(used & self._ranges.keys(), key=lambda symbol: symbol.name)
        shape = tuple(self._ranges[symbol].size for symbol in varying)
        if math.prod(shape) > MAX_CASES or not all(isinstance(each, Parameter) for each in used - set(varying)):
            return []
        axes = dict(zip(varying, np.ix_(*(self._ranges[symbol] for symbol in varying)), strict=True))
        with np.errstate(all="ignore"):
            return [np.ravel(self._value(each, axes) + np.zeros(shape)) for each in expressions]

    def _value(self, expression: sp.Expr, axes: Mapping[sp.Symbol, np.ndarray]) -> np.ndarray:
        if expression.is_Symbol:
            return 1.0 * axes[expression] if expression in axes else self.parameters[expression.name]
        if expression.is_Atom:
            return np.asarray(float(expression))
        arguments = [self._value(each, axes) for each in expression.args]
        if isinstance(expression, Element):
            array, *indices = arguments
            valid = reduce(np.logical_and, [(i >= 0) & (i < n) for i, n in zip(indices, array.shape, strict=True)])
            entries = array[tuple(np.where(valid, i, 0).astype(int) for i in indices)] if array.size else np.nan
            return np.where(valid, entries, np.nan)
        return _OPERATIONS[expression.func](*arguments) if expression.func in _OPERATIONS else np.asarray(np.nan)

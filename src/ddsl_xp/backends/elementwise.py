"""Functions of single numbers, written once, which a backend may apply to whole arrays in one pass.

    @elementwise
    def _within(x, low, high):
        return xp.where(x <= low, low, xp.where(x >= high, high, x))

    _within(backend, x, low, high)

The function has one result and no branch. It uses operators, module constants that are numbers, and from `xp` only
`where`, `abs`, `minimum`, `maximum`, `sqrt`, `isfinite` and `isnan`. Each backend puts its own `xp` in place.
"""

from __future__ import annotations

from collections.abc import Callable
from types import FunctionType
from typing import Any, Protocol

from ddsl_xp.backends.arrays import Array

xp: Any = None


class _Applies(Protocol):
    def apply(self, function: Callable[..., Array], *arrays: Array) -> Array: ...


def elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    def applied(backend: _Applies, *arrays: Array) -> Array:
        return backend.apply(function, *arrays)

    applied.__doc__ = function.__doc__
    return applied


def rebound(function: Callable[..., Any], names: dict[str, Any]) -> Callable[..., Any]:
    """A copy of the function that sees these names in place of its module's."""
    return FunctionType(function.__code__, {**function.__globals__, **names}, function.__name__)

"""The natural borrowing limit: the least savings from which every successor is feasible."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ddsl_xp.backends import Backend, BoolArray, FloatArray

Feasible = Callable[[FloatArray], BoolArray]
"""Tells which savings are feasible. Those of a row lie along the last axis."""

RESOLUTION = 0.75
"""The share of its digits to which a limit is kept: well above rounding, and far below any step of a Jacobian."""
SECTIONS = 16
"""The parts into which each round of the search for an edge cuts its bracket."""
_SHARES = np.linspace(0, 1, SECTIONS + 1)[1:]
_BEYOND = 4.0 ** np.arange(-2, 6)
"""How far above a grid its limit is sought, in spans of the grid."""


def resolution(backend: Backend, nodes: FloatArray) -> FloatArray:
    """Limits that are closer than this are the same."""
    return backend.eps**RESOLUTION * backend.xp.max(backend.xp.abs(backend.detach(nodes)))


def still_holds(backend: Backend, feasible: Feasible, limit: FloatArray, stated: FloatArray) -> bool:
    """Whether each row's limit is the edge of the feasible savings, or else the first of the `stated` nodes."""
    gap = resolution(backend, stated)
    found = feasible(limit + gap * backend.asarray([-1.0, 0.0, 1.0]))
    return not backend.any(
        backend.xp.where(limit > stated[..., :1], found[..., :1] | ~found[..., 1:2], ~found[..., 2:])
    )


def least_feasible(backend: Backend, feasible: Feasible, stated: FloatArray) -> FloatArray:
    """For each row: the first of the `stated` nodes, or the edge above it, or infinity where nothing is feasible."""
    xp, floor, top, gap = backend.xp, stated[..., :1], stated[..., -1:], resolution(backend, stated)
    tried = xp.concat([floor + gap, stated[..., 1:], top + (top - floor) * backend.asarray(_BEYOND)], axis=-1)
    found = feasible(tried)
    possible, raised = xp.any(found, axis=-1, keepdims=True), ~found[..., :1]
    good, bad = _first_bracket(backend, tried, found, floor)
    shares = backend.asarray(_SHARES)
    while backend.any(raised & possible & (good - bad > 4 * backend.eps * (xp.abs(good) + top - floor))):
        tried = xp.where(shares == 1, good, bad + (good - bad) * shares)
        good, bad = _first_bracket(backend, tried, feasible(tried), bad)
    # Half the resolution above the edge, rounding cannot make the limit itself infeasible.
    return xp.where(possible, xp.where(raised, good + gap / 2, floor), math.inf)


def _first_bracket(
    backend: Backend, tried: FloatArray, found: BoolArray, below: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The first feasible level of each row, and the level before it."""
    xp = backend.xp
    tried = backend.expand(tried, found.shape)
    first = xp.argmax(backend.as_real(found), axis=-1, keepdims=True)
    good, bad = (xp.take_along_axis(tried, i, axis=-1) for i in (first, xp.maximum(first - 1, 0)))
    return good, xp.where(first > 0, bad, below)


def shared(backend: Backend, limit: FloatArray) -> FloatArray:
    """The limit without the axes along which it is the same, so that those rows go on sharing their look-ups."""
    for axis in range(limit.ndim - 1):
        first = limit[(*[slice(None)] * axis, slice(1), ...)]
        limit = limit if backend.any(limit != first) else first
    return limit

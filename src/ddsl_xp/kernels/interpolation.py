"""Interpolation on many rows at once."""

from __future__ import annotations

import math
from typing import Any

from ddsl_xp.backends import (
    Backend,
    FloatArray,
    IndexArray,
    SortedRows,
    backend_of,
    joint_shape,
)


def whole_rows(backend: Backend, points: FloatArray) -> SortedRows:
    """The sorted rows of a (rows, n) array, in which a search finds a point that has a greater one after it."""
    xp, (rows, n) = backend.xp, points.shape
    first = backend.arange(rows) * n
    last = first + (n - 2)
    if backend.any(points[:, -2] == points[:, -1]):
        last = first + xp.maximum(xp.count_nonzero(points < points[:, -1:], axis=1) - 1, 0)
    return SortedRows(backend.flat(points), first, last, n)


def stack_rows(
    backend: Backend, x: Any, grid: Any, *columns: Any
) -> tuple[IndexArray, FloatArray, FloatArray, list[FloatArray]]:
    """A user's arguments as: the row of each `x`, `x`, the grid of shape (rows, n), and the flat columns."""
    x, *arrays = (backend.asarray(each) for each in (x, grid, *columns))
    if any(each.ndim == 0 or each.shape[-1] != arrays[0].shape[-1] or each.shape[-1] < 2 for each in arrays):
        shapes = ", ".join(str(tuple(each.shape)) for each in arrays)
        raise ValueError(f"the grid and its values need the same last axis, of at least 2 points; they are {shapes}")
    if not backend.all_finite(arrays[0]):
        raise ValueError("the grid must be finite")
    shape = joint_shape(*arrays)
    row = backend.xp.reshape(backend.arange(math.prod(shape[:-1])), (*shape[:-1], 1) if x.ndim else shape[:-1])
    grid, *flat = (backend.flat(each, shape) for each in arrays)
    return row, x, backend.xp.reshape(grid, (-1, shape[-1])), flat


def interpolate(x: Any, grid: Any, values: Any) -> FloatArray:
    """Linear interpolation of many rows at once, with linear extrapolation beyond their ends.

    Args:
        x: The points, of shape (m,) or (..., m).
        grid: Rows that never fall. A repeated point is a jump, which takes its right value.
        values: They broadcast with the grid to the shape (..., n).

    Returns:
        An array of shape (..., m).

    Example:
        >>> dx.interpolate([0.5, 3.0], [0.0, 1.0, 2.0], [0.0, 2.0, 3.0]).tolist()
        [1.0, 4.0]
    """
    backend = backend_of(x, grid, values)
    with backend.quiet():
        row, x, grid, (values,) = stack_rows(backend, x, grid, values)
        if backend.any(grid[:, 1:] < grid[:, :-1]):
            raise ValueError("the grid falls somewhere; sort it, or use upper_envelope")
        rows = whole_rows(backend, grid)
        return backend.linear(rows.points, values, backend.locate(rows, row, x), x)

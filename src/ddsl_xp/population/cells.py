"""What lies between the points of a population.

The mass at a node of a grid stands for households who are spread over the cell around it. Sums do not need to know
that. A quantile does, and so does the derivative of anything that counts those on one side of a threshold.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ddsl_xp.backends import Backend, BoolArray, FloatArray, SameArray
from ddsl_xp.population.push_forward import Axes

FURTHEST_REACH = 2.0
"""A point's values reach at most so many times as far to one side as the step on its other side. More is a jump."""
BANDWIDTH = 1.5
"""Of the triangular kernel on a sample, in standard deviations times `n^(-1/5)`. Silverman's rule gives 2.6, which
suits a whole density; a narrower kernel has less bias at one point."""


class Rates(NamedTuple):
    """The share of each point's mass that passes a threshold, for each unit by which the distance from it rises."""

    rising: FloatArray
    """Into the positive side."""
    falling: FloatArray
    """Out of the negative side. The two differ where households bunch on the threshold itself."""


def _long(x: FloatArray, axes: Sequence[int]) -> list[int]:
    return [x.ndim + axis for axis in axes if -axis <= x.ndim and x.shape[axis] > 2]


def _is_inner(backend: Backend, x: FloatArray, axis: int) -> BoolArray:
    place = backend.reshape(backend.arange(x.shape[axis]), (-1,) + (1,) * (x.ndim - 1 - axis))
    return (place > 0) & (place < x.shape[axis] - 1)


def _is_mass_point(backend: Backend, x: FloatArray, axes: Axes) -> BoolArray:
    """Where a point may stand for households who are all at that very state: the end of a grid, or no grid."""
    mask = backend.asarray(0.0) == 0
    for axis in _long(x, axes.grids):
        mask = mask & ~_is_inner(backend, x, axis)
    return mask


def _shifted(backend: Backend, x: SameArray, axis: int, by: int) -> SameArray:
    """Each point's neighbour along an axis. An end is its own neighbour."""
    places = backend.clip(backend.arange(x.shape[axis]) + by, 0, x.shape[axis] - 1)
    return backend.xp.take(x, places, axis=axis)


def reach(backend: Backend, x: FloatArray, axes: Sequence[int]) -> tuple[FloatArray, FloatArray]:
    """How far below and above its own value `x` lie the households for whom each point stands.

    The step between two neighbours is shared in proportion to the steps beyond them. So values that rise evenly fill
    the line, while an end of the grid, a stretch on which all choose alike, and a jump all stay as they are.
    """
    xp, below, above = backend.xp, [], []
    for axis in _long(x, axes):
        steps = {side: backend.finite_or_zero(_shifted(backend, x, axis, side) - x) for side in (-1, 1)}
        parts = []
        for side, step in steps.items():
            behind, beyond = xp.abs(steps[-side]), xp.abs(_shifted(backend, step, axis, side))
            part = step * behind / xp.where(behind > 0, behind + beyond, 1.0)
            parts.append(xp.minimum(xp.maximum(part, -FURTHEST_REACH * behind), FURTHEST_REACH * behind))
        below.append(xp.maximum(-xp.minimum(*parts), 0.0))
        above.append(xp.maximum(xp.maximum(*parts), 0.0))
    return _length(backend, below, x), _length(backend, above, x)


def _length(backend: Backend, parts: list[FloatArray], like: FloatArray) -> FloatArray:
    """Spreads along different grids are independent, so their squares add up."""
    squares = sum((part * part for part in parts), backend.full(like.shape, 0.0))
    return backend.power(squares, backend.asarray(0.5))


def shock_spacing(backend: Backend, x: FloatArray, axes: Axes) -> FloatArray:
    """The step in `x` between the nodes of the continuous shocks that spread a mass point. It is 0 elsewhere."""
    steps = [(_shifted(backend, x, axis, 1) - _shifted(backend, x, axis, -1)) / 2 for axis in _long(x, axes.shocks)]
    return backend.xp.where(_is_mass_point(backend, x, axes), _length(backend, steps, x), 0.0)


def rates_on_grid(backend: Backend, gap: FloatArray, axes: Axes) -> Rates:
    """From each point's distance from a threshold. The density there is that of the nodes on its two sides.

    The end of a grid may hold a mass point, such as those at a borrowing limit. Only continuous shocks spread that.
    """
    pairs = zip(_rates_along(backend, gap, axes.shocks), _rates_along(backend, gap, axes.grids), strict=True)
    return Rates(*(backend.xp.where(_is_mass_point(backend, gap, axes), x, y) for x, y in pairs))


def _rates_along(backend: Backend, gap: FloatArray, axes: Sequence[int]) -> Rates:
    """A cell at the end of an axis takes the density of its inner node."""
    xp = backend.xp
    rising = falling = spacing = backend.full(gap.shape, 0.0)
    for axis in _long(gap, axes):
        inner = _is_inner(backend, gap, axis)
        others = {side: _shifted(backend, gap, axis, side) for side in (-1, 1)}
        steps = {side: xp.abs(other - gap) for side, other in others.items()}
        for side, other in others.items():
            share = xp.where(_shifted(backend, inner, 0, side), xp.abs(other) / steps[side], 1.0)
            through = xp.where(inner & (gap * other < 0), share, 0.0)
            rising = rising + through + backend.as_real(inner & (gap > 0) & (other == 0))
            falling = falling + through + backend.as_real(inner & (gap < 0) & (other == 0))
            # The step to those who bunch on the threshold is cut short by it, so the other one stands in.
            spacing = spacing + xp.where(other == 0, steps[-side], steps[side]) / 2
    return Rates(backend.finite_or_zero(rising / spacing), backend.finite_or_zero(falling / spacing))


def rates_in_sample(backend: Backend, gap: FloatArray, count: int) -> Rates:
    """The same for `count` points that have no neighbours, by a kernel."""
    xp = backend.xp
    width = BANDWIDTH * xp.std(backend.finite_or_zero(gap)) * count**-0.2
    kernel = backend.finite_or_zero(xp.maximum(1 - xp.abs(gap) / width, 0.0) / width)
    if not backend.any(xp.count_nonzero(gap == 0) > math.prod(gap.shape) / count):
        return Rates(kernel, kernel)
    # Beside those who bunch, each side has a kernel of its own, which is tilted so that a trend does not bias it.
    kernel = kernel * (6 - 12 * backend.finite_or_zero(xp.abs(gap) / width))
    return Rates(xp.where(gap > 0, kernel, 0.0), xp.where(gap < 0, kernel, 0.0))

"""Slopes at the ends of an axis that are too steep to be carried across a cell, as that of a square root is."""

from __future__ import annotations

import math
from typing import NamedTuple

from ddsl_xp.backends import Backend, BoolArray, FloatArray, IndexArray, Shape
from ddsl_xp.kernels.differential import Differential

STEEP = 1.001
"""The factor by which a slope must pass its limit, so that rounding leaves those of a parabola alone."""


class SteepEnds(NamedTuple):
    """Such a slope gives way to `of_rise * rise + of_slope * slope`, from the rise to the next node and its slope.

    All arrays are flat over the nodes.
    """

    steep: BoolArray
    neighbour: IndexArray
    of_rise: FloatArray
    of_slope: FloatArray

    def limited(self, backend: Backend, values: FloatArray, slopes: FloatArray) -> FloatArray:
        values, gather = backend.finite_or_zero(values), backend.gather
        limit = self.of_rise * (gather(values, self.neighbour) - values) + self.of_slope * gather(
            slopes, self.neighbour
        )
        return backend.xp.where(self.steep, limit, slopes)

    def change(self, backend: Backend, values: Differential, slopes: Differential, node: IndexArray) -> Differential:
        """The differential of the limited slope at some nodes."""
        steep, neighbour = backend.gather(self.steep, node), backend.gather(self.neighbour, node)
        of_rise, of_slope = backend.gather(self.of_rise, node), backend.gather(self.of_slope, node)
        parts = [(slopes, node, backend.as_real(~steep)), (slopes, neighbour, of_slope)]
        parts += [(values, neighbour, of_rise), (values, node, -of_rise)]
        return Differential.total(backend, [x.at(place) * rate for x, place, rate in parts])


def steep_ends(
    backend: Backend, nodes: FloatArray, values: FloatArray, slopes: FloatArray, shape: Shape, axis: int
) -> SteepEnds | None:
    """Those along one axis of flat arrays, if there are any.

    No parabola is steeper than twice its secant and its slope at the other end together. A steeper slope would carry
    the value far past that of the next node.
    """
    xp, gather, index = backend.xp, backend.gather, backend.arange(values.shape[0])
    stride = math.prod(shape[axis + 1 :])
    place = index // stride % shape[axis]
    neighbour = xp.where(place == 0, index + stride, xp.where(place == shape[axis] - 1, index - stride, index))
    nodes, values, slopes = (backend.detach(x) for x in (nodes, values, slopes))
    width, rise = xp.abs(gather(nodes, neighbour) - nodes), gather(values, neighbour) - values
    beside = backend.finite_or_zero(gather(slopes, neighbour))
    steep = (
        (width > 0) & xp.isfinite(rise) & (xp.abs(slopes) * width > STEEP * (2 * xp.abs(rise) + xp.abs(beside) * width))
    )
    if not backend.any(steep):
        return None
    sign = xp.where(steep, xp.sign(slopes), 0.0)
    return SteepEnds(steep, neighbour, xp.where(steep, 2 * sign * xp.sign(rise) / width, 0.0), sign * xp.sign(beside))

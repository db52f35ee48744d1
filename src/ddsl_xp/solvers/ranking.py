"""Finding the best of many options along a grid, without valuing every option at every point."""

from __future__ import annotations

import math
from typing import NamedTuple

from ddsl_xp.backends import Backend, FloatArray, IndexArray

FEWEST_POINTS, SAMPLES = 300, 80
"""Along the grid: the points below which it saves nothing, and those at which all options are valued."""


class Leaders(NamedTuple):
    """At each point of the grid."""

    option: IndexArray
    """The best at the sample before it."""
    bar: FloatArray
    """A value that no other option exceeds. It is NaN or infinite where that cannot be told."""


def sample_places(backend: Backend, n: int) -> IndexArray:
    """Evenly spaced positions among `n`, with both ends."""
    stride = max(n // SAMPLES, 4)
    return backend.xp.minimum(backend.arange(math.ceil((n - 1) / stride) + 1) * stride, n - 1)


def leaders(backend: Backend, x: FloatArray, values: FloatArray) -> Leaders:
    """From the rising points `x`, of shape (..., n), and the options' values (options, ..., samples) at the samples.

    Between two samples a value lies below its chord, but for its concavity and for any jump. Both show in the bends
    at those samples, and are allowed for twice over.
    """
    xp, n = backend.xp, x.shape[-1]
    places = sample_places(backend, n)
    knots = xp.take(x, places, axis=-1)
    width = knots[..., 1:] - knots[..., :-1]
    left, right = values[..., :-1], values[..., 1:]
    slopes = (right - left) / width
    bends = slopes[..., :-1] - slopes[..., 1:]
    before, after = xp.concat([bends[..., :1], bends], axis=-1), xp.concat([bends, bends[..., -1:]], axis=-1)
    allowance = (xp.abs(before + after) / 4 + xp.abs(before - after)) * (width / 2)
    _, option = backend.best(left)
    out = (option == backend.reshape(backend.arange(values.shape[0]), (-1,) + (1,) * option.ndim)) | (
        xp.maximum(left, right) == -math.inf
    )
    # Just above the point where it opens, an option is too steep for that, but it lies below its next sample.
    steep = (slopes > 0) & (xp.concat([slopes[..., 1:], slopes[..., -1:]], axis=-1) > 0) & ~(allowance < right - left)
    ceiling = xp.where(out, -math.inf, right)
    start, end = (xp.max(xp.where(out | steep, ceiling, side + allowance), axis=0) for side in (left, right))
    rate = xp.where(start == -math.inf, 0.0, (end - start) / width)
    cell = xp.minimum(backend.arange(n) // max(n // SAMPLES, 4), width.shape[-1] - 1)
    along = x - xp.take(knots, cell, axis=-1)
    return Leaders(xp.take(option, cell, axis=-1), xp.take(start, cell, axis=-1) + xp.take(rate, cell, axis=-1) * along)

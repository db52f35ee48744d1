"""Curves that show their jumps, and do not hide one another."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ddsl_xp.extras import optional

_JUMP = 4
"""A step that is this many times as high as both beside it is a jump."""
_LANE = 4.5
"""The distance, in points, between curves that are drawn side by side. It is a little more than a marker's size."""
_LANES = 40
"""How many such lanes, over all options, fit into a picture so that each clearly belongs to its option."""
_HIDDEN = 0.9
"""A continuous curve is lost if another covers this share of it. Less is usual, as along a borrowing limit."""


def broken(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The curve with a gap at each jump, so that no line joins its two sides."""
    steps = np.nan_to_num(np.abs(np.diff(y)))
    beside = np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1]))
    jumps = np.flatnonzero(steps > _JUMP * beside + 1e-9) + 1
    return np.insert(x.astype(float), jumps, np.nan), np.insert(y, jumps, np.nan)


def tell_apart(ax: Any, lines: Sequence[Any], discrete: bool) -> None:
    """Where lines coincide, draw those of a few options side by side, and others each wider than the next.

    Their data stay as they are.
    """
    covered = max((_covered(*pair) for pair in combinations(lines, 2)), default=0.0)
    if covered <= (0 if discrete else _HIDDEN):
        return
    heights = np.concatenate([line.get_ydata() for line in lines])
    options = np.unique(heights[np.isfinite(heights)])
    levels = np.ptp(options) / np.diff(options).min() + 1 if options.size > 1 else 1
    side_by_side = discrete and levels * len(lines) <= _LANES
    shifted = optional("matplotlib.transforms", "plot").offset_copy
    for i, line in enumerate(lines):
        lane, later = i - (len(lines) - 1) / 2, len(lines) - 1 - i
        line.set_transform(shifted(ax.transData, ax.figure.figure, y=_LANE * lane * side_by_side, units="points"))
        if side_by_side:
            line.set(linewidth=2, markersize=4)
        else:
            line.set(linewidth=1.2 + 1.5 * later, markersize=2.5 + 1.6 * later, solid_capstyle="butt")
    if side_by_side:
        ax.set_ymargin(0.05 + 0.01 * len(lines))


def _covered(first: Any, second: Any) -> float:
    """The share of a line's points through which another runs."""
    (x, y), (other_x, other_y) = (line.get_xydata()[np.isfinite(line.get_xdata())].T for line in (first, second))
    if not np.isfinite(y).any() or not other_x.size:
        return 0.0
    order = np.argsort(other_x)
    there = np.interp(x, other_x[order], other_y[order], left=np.nan, right=np.nan)
    return float(np.isclose(y, there, rtol=1e-6, atol=0)[np.isfinite(y)].mean())

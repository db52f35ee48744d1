"""A histogram that keeps mass points and gaps, and does not beat against the grid.

Households who stand on a node of a grid are spread over that node's cell, as far as its neighbours are occupied too.
Those who bunch stay where they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddsl_xp.plot.axes import Range
from ddsl_xp.plot.blocks import Block

BINS = 50
_LEFT_OUT = (1e-4, 1e-3)
"""The shares below and above the default range. Thin tails would otherwise take up most of the picture."""
_JUMP = 3
"""A step that is this many times as long as both beside it is a jump, over which nobody is spread."""
_SPIKE = 4
"""A node that holds this many times as much as either neighbour is a mass point."""
_HEAVY = 0.05
"""A value that this share of households have in common is a mass point, however close the next one is."""
_NOTABLE = 0.01
"""Lighter points are not marked as mass points. Most are the nodes of a shock."""
_STANDS_OUT = 1.5
"""A notable point with this many times the mass of the points close beside it is no part of a smooth run of them."""
_CLOSE = 2
"""Light points that are at most this many bins apart, such as a shock's many nodes, stand for a continuum."""
_SAME = 1e-7
"""Values that differ by this share of their size are one. A search finds a kink about so closely."""


class Histogram(NamedTuple):
    edges: np.ndarray
    shares: np.ndarray
    """Of all households, in each bin."""
    bunched: np.ndarray
    """The part of those shares that lies at mass points."""
    mass_points: list[tuple[float, float]]
    """The value and the share of each, with the heaviest first. Values that are not finite are among them."""


class _Cells(NamedTuple):
    """Each point's mass is spread evenly over `below` under its value and over `above`, in those two parts."""

    values: np.ndarray
    below: np.ndarray
    above: np.ndarray
    mass_below: np.ndarray
    mass_above: np.ndarray

    @property
    def masses(self) -> np.ndarray:
        return self.mass_below + self.mass_above

    @property
    def widths(self) -> np.ndarray:
        return self.below + self.above

    def only(self, kept: np.ndarray) -> _Cells:
        return _Cells(*(x[kept] for x in self))

    def in_bins(self, edges: np.ndarray) -> np.ndarray:
        starts = np.concatenate([self.values - self.below, self.values])
        widths, masses = np.concatenate([self.below, self.above]), np.concatenate([self.mass_below, self.mass_above])
        starts, widths, masses = (x[widths > 0] for x in (starts, widths, masses))
        return np.diff([masses @ np.clip((edge - starts) / widths, 0, 1) for edge in edges]).clip(0)


def histogram(blocks: Sequence[Block], xlim: Range | None) -> Histogram:
    """The blocks must hold some mass at a finite value."""
    total = sum(block.masses.sum(dtype=float) for block in blocks)
    precision = max(_SAME, 16 * float(np.finfo(blocks[0].values.dtype).eps))
    cells = _Cells(*map(np.concatenate, zip(*(_on_grids(block, total, precision) for block in blocks), strict=True)))
    outside, cells = cells.only(~np.isfinite(cells.values)), cells.only(np.isfinite(cells.values))
    low, high = _range(cells)
    tolerance = precision * (max(abs(low), abs(high)) or 1.0)
    edges = np.linspace(*(xlim or ((low, high) if high - low > BINS * tolerance else _around(low))), BINS + 1)
    spread, values, masses = _bunching(cells, tolerance)
    lattice = _on_lattice(values, masses, _CLOSE * (edges[1] - edges[0]))
    alone = lattice.widths == 0
    # Rounding must not put a mass point at either end out of the range.
    inside = np.clip(values, edges[0], edges[-1])
    shown = masses * alone * (np.abs(values - inside) <= tolerance)
    at_points, bunched = (np.histogram(inside, edges, weights=x)[0] for x in (shown, shown * (masses >= _NOTABLE)))
    not_finite, places = np.unique(outside.values, return_inverse=True)
    points = [
        *zip(values[alone].tolist(), masses[alone].tolist(), strict=True),
        *zip(not_finite.tolist(), np.bincount(places, outside.masses).tolist(), strict=True),
    ]
    shares = spread.in_bins(edges) + lattice.in_bins(edges) + at_points
    notable = [point for point in points if point[1] >= _NOTABLE]
    return Histogram(edges, shares, bunched, sorted(notable, key=lambda point: -point[1]))


def _around(value: float) -> Range:
    """A range whose middle bin is centred on the value."""
    width = (abs(value) or 1.0) / BINS
    return value - (BINS // 2 + 0.5) * width, value + (BINS // 2 - 0.5) * width


def _range(cells: _Cells) -> Range:
    def beyond(ends: np.ndarray, share: float) -> float:
        order = np.argsort(ends)
        below = np.cumsum(cells.masses[order])
        return float(ends[order[np.searchsorted(below, share * below[-1])]])

    return beyond(cells.values - cells.below, _LEFT_OUT[0]), -beyond(-cells.values - cells.above, _LEFT_OUT[1])


def _unspread(values: np.ndarray, masses: np.ndarray) -> _Cells:
    nothing = np.zeros_like(values)
    return _Cells(values, nothing, nothing, nothing, masses)


def _on_grids(block: Block, total: float, precision: float) -> _Cells:
    """The occupied points, each spread along the grid on which its cell is widest."""
    values, masses = block.values.astype(float), block.masses.astype(float) / total
    widest = _unspread(values, masses)
    for axis in (i for i in range(1, values.ndim) if values.shape[i] > 1):
        rows, held = np.moveaxis(values, axis, -1), np.moveaxis(masses, axis, -1)
        with np.errstate(invalid="ignore"):
            steps = np.nan_to_num(np.diff(rows), posinf=0, neginf=0)
        steps[np.abs(steps) <= precision * np.abs(rows[..., 1:])] = 0
        # Where the values are flat, households bunch. So they do at the start of a grid, if it holds more than the
        # next node: its cell is only half as wide.
        bunched = np.logical_or(*_on_either_side(steps == 0))
        bunched[..., 0] |= held[..., 0] > held[..., 1]
        cells = _Cells(*(np.moveaxis(x, -1, axis) for x in _spread(rows, held, _without_jumps(steps), bunched)))
        wider = cells.widths > widest.widths
        widest = _Cells(*(np.where(wider, new, old) for new, old in zip(cells, widest, strict=True)))
    return widest.only(masses > 0)


def _on_lattice(values: np.ndarray, masses: np.ndarray, reach: float) -> _Cells:
    """Rising values that stand on no grid, spread towards the neighbours that are within reach."""
    steps = np.diff(values)
    if not (close := steps <= reach).any():
        return _unspread(values, masses)
    heavy = _standing_out(masses, close)
    joined = close & ~heavy[1:] & ~heavy[:-1]
    return _spread(values, masses, steps * joined, heavy)


def _standing_out(masses: np.ndarray, close: np.ndarray) -> np.ndarray:
    """Which points of a lattice are mass points. One that is found does not hide a lighter one beside it."""
    heavy = masses >= _HEAVY
    while True:
        light = masses * ~heavy
        beside = np.maximum(np.append(0, light[:-1] * close), np.append(light[1:] * close, 0))
        found = (light >= _NOTABLE) & (light > _STANDS_OUT * beside)
        if not found.any():
            return heavy
        heavy |= found


def _on_either_side(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From what lies between the nodes of the last axis, what lies before and after each node."""
    nothing = np.zeros_like(steps[..., :1])
    return np.concatenate([nothing, steps], axis=-1), np.concatenate([steps, nothing], axis=-1)


def _neighbours(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries before and after each one on the last axis, with 0 beyond the ends."""
    before, after = _on_either_side(x)
    return before[..., :-1], after[..., 1:]


def _without_jumps(steps: np.ndarray) -> np.ndarray:
    beside = np.maximum(*_neighbours(np.abs(steps)))
    return np.where(np.abs(steps) > _JUMP * beside, np.sign(steps) * beside, steps)


def _spread(values: np.ndarray, masses: np.ndarray, steps: np.ndarray, bunched: np.ndarray) -> _Cells:
    """Spread each node half way to its neighbours on the last axis, and hardly towards one that is nearly empty."""
    (step_before, step_after), neighbours = _on_either_side(steps), _neighbours(masses)
    stays = bunched | (masses > _SPIKE * np.maximum(*neighbours))
    below, above, weight_below, weight_above = np.zeros((4, *values.shape))
    for step, neighbour in zip((-step_before, step_after), neighbours, strict=True):
        reach = np.where(stays | (neighbour == 0), 0.0, step / 2)
        weight = np.abs(reach) * np.minimum(masses, _SPIKE * neighbour)
        below, above = np.maximum(below, -reach), np.maximum(above, reach)
        weight_below, weight_above = weight_below + weight * (reach < 0), weight_above + weight * (reach > 0)
    weights = weight_below + weight_above
    share_below = np.divide(weight_below, weights, out=np.zeros_like(weights), where=weights > 0)
    return _Cells(values, below, above, masses * share_below, masses * (1 - share_below))


def _bunching(cells: _Cells, tolerance: float) -> tuple[_Cells, np.ndarray, np.ndarray]:
    """The cells that are spread, and the rising values and the masses of the others.

    If most of those who have some value bunch there, so do those whose cell only ends at it.
    """
    _, first, places = np.unique(np.round(cells.values / tolerance), return_index=True, return_inverse=True)
    stays = cells.widths == 0
    mostly = 2 * np.bincount(places, cells.masses * stays) > np.bincount(places, cells.masses)
    stays |= mostly[places] & ((cells.below == 0) | (cells.above == 0))
    masses = np.bincount(places, cells.masses * stays)
    values = np.where(np.abs(cells.values[first]) < tolerance / 2, 0.0, cells.values[first])
    return cells.only(~stays), values[masses > 0], masses[masses > 0]

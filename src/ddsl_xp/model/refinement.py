"""What `refine` in model.yaml says: grids that are denser or longer than those written, and other nodes for shocks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ddsl_xp.backends import Backend, FloatArray
from ddsl_xp.model.rules import Rule

FEWEST_ADDED = 4
"""Cells beyond an end, for each unit of density. A short extension would otherwise be one cell that is never cut."""


class Stretch(NamedTuple):
    """Each cell of a grid becomes `density` cells, and the grid goes on for so many of its widths at each end."""

    density: int = 1
    below: float = 0.0
    above: float = 0.0


@dataclass(frozen=True)
class Refinement:
    grids: Mapping[str, Stretch] = field(default_factory=dict)
    """By the key of a grid, or the name of a bounded variable that has none."""
    shocks: Mapping[str, Rule] = field(default_factory=dict)
    """By stage and shock, as in `household.y`."""

    def stretch(self, key: str) -> Stretch:
        return self.grids.get(key, Stretch())

    def with_grid(self, key: str, **changes: Any) -> Refinement:
        return Refinement({**self.grids, key: self.stretch(key)._replace(**changes)}, self.shocks)

    def with_shock(self, name: str, rule: Rule) -> Refinement:
        return Refinement(self.grids, {**self.shocks, name: rule})

    def written(self) -> dict[str, dict[str, dict[str, Any]]]:
        """As it stands under `refine`, without what is as it would be anyway."""
        usual = Stretch()._asdict()
        grids = {key: {k: x for k, x in each._asdict().items() if x != usual[k]} for key, each in self.grids.items()}
        parts = {
            "grids": {key: changes for key, changes in grids.items() if changes},
            "shocks": {
                name: {"n": x.n, "rule": x.name, **({"tails": True} if x.tails else {})}
                for name, x in self.shocks.items()
            },
        }
        return {name: part for name, part in parts.items() if part}


def subdivided(backend: Backend, grid: FloatArray, density: int) -> FloatArray:
    """With each cell cut evenly, so that the points which were listed all stay."""
    if density == 1:
        return grid
    inner = grid[:-1, None] + (grid[1:, None] - grid[:-1, None]) * backend.asarray(np.arange(density) / density)
    return backend.xp.concat([backend.flat(inner), grid[-1:]])


def lengthened(backend: Backend, grid: FloatArray, points: np.ndarray, stretch: Stretch) -> FloatArray:
    """With points added beyond its ends. `points` is the same grid on the host."""
    if not (stretch.below or stretch.above):
        return grid
    cells, width = np.diff(points) / (points[-1] - points[0]), grid[-1] - grid[0]
    down = backend.asarray(_distances(stretch.below, cells[0], cells.size, stretch.density)[::-1].copy())
    up = backend.asarray(_distances(stretch.above, cells[-1], cells.size, stretch.density))
    return backend.xp.concat([grid[0] - width * down, grid, grid[-1] + width * up])


def _distances(widths: float, edge: float, cells: int, density: int) -> np.ndarray:
    """How far each added point lies from the end of a grid of width 1, whose cell at that end is `edge` wide.

    The added cells start as wide as that one, or as the mean one if it is wider. They grow by a factor of e over as
    many cells as the grid has, so that a far end costs few points.
    """
    if not widths:
        return np.zeros(0)
    growth = math.log1p(widths / max(edge * cells, 1.0))
    count = max(math.ceil(growth * cells), FEWEST_ADDED * density)
    return widths * np.expm1(growth * np.arange(1, count + 1) / count) / math.expm1(growth)

"""Noticing what the look-ups of an evaluation pass: the ends of grids, and the equations' own comparisons."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from ddsl_xp.backends import Array, BoolArray
from ddsl_xp.evaluation.grids import Corner, TensorGrid
from ddsl_xp.model.structure import Variable


class Beyond(NamedTuple):
    """The points of one look-up that lie beyond one end, `min` or `max`, of a variable's grid."""

    variable: Variable
    end: str
    mask: BoolArray


_BEYOND: ContextVar[list[Beyond] | None] = ContextVar("beyond", default=None)
_SIDES: ContextVar[list[Array] | None] = ContextVar("sides", default=None)


@contextmanager
def _holding(watcher: ContextVar, seen: list | None) -> Iterator[list]:
    token = watcher.set(seen)
    try:
        yield [] if seen is None else seen
    finally:
        watcher.reset(token)


def watching_grids() -> AbstractContextManager[list[Beyond]]:
    """Collects the extrapolations of the look-ups made inside."""
    return _holding(_BEYOND, [])


def ignoring_grids() -> AbstractContextManager:
    """Hides the look-ups made inside, such as those of choices that are only tried."""
    return _holding(_BEYOND, None)


def grid_watcher() -> list[Beyond] | None:
    """The list to which a look-up adds, if anyone is watching."""
    return _BEYOND.get()


def beyond_rows(layout: TensorGrid, corner: Corner) -> list[Beyond]:
    """The points that lie outside the rows of a table, from a corner of their cells."""
    gaps = [(axis.variable, corner.gaps[axis.name][1]) for axis in layout.continuous]
    return [Beyond(variable, *pair) for variable, gap in gaps for pair in (("min", gap < 0), ("max", gap > 0))]


def watching_cliffs() -> AbstractContextManager[list[Array]]:
    """Collects whole numbers that change wherever a point passes a cliff that the equations or a table state."""
    return _holding(_SIDES, [])


def cliff_watcher() -> list[Array] | None:
    return _SIDES.get()

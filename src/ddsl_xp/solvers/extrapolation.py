"""Noticing the look-ups that go beyond a grid."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

from ddsl_xp.backends import BoolArray
from ddsl_xp.model.structure import Variable

Extrapolations: TypeAlias = list[tuple[Variable, BoolArray]]
"""For each look-up, the grid's variable and the mask of points beyond that grid."""

_SEEN: ContextVar[Extrapolations | None] = ContextVar("extrapolations", default=None)


@contextmanager
def watching_grids() -> Iterator[Extrapolations]:
    """Collects the extrapolations of the look-ups made inside."""
    seen: Extrapolations = []
    token = _SEEN.set(seen)
    try:
        yield seen
    finally:
        _SEEN.reset(token)


@contextmanager
def ignoring_grids() -> Iterator[None]:
    """Hides the look-ups made inside, such as those of choices that are only tried."""
    token = _SEEN.set(None)
    try:
        yield
    finally:
        _SEEN.reset(token)


def grid_watcher() -> Extrapolations | None:
    """The list to which a look-up adds, if anyone is watching."""
    return _SEEN.get()

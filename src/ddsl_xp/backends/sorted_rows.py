"""Rows of different lengths, each sorted, stored end to end."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(eq=False)
class SortedRows:
    points: Any
    """All rows, one after another."""
    first: Any
    """For each row, the position of its first point."""
    last: Any
    """For each row, the highest position that a search may return."""
    longest: int
    """At least the length of the longest row."""
    keys: Any = None
    """What a backend has prepared to search these rows quickly."""

"""Matrices whose rows and columns are labelled by the same states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any


def _key(label: object) -> object:
    """`1` and `1.0` are one label, and so are `Work` and `work`."""
    try:
        return float(str(label))
    except ValueError:
        return str(label).strip().casefold()


def column_order(rows: Sequence[object], columns: Sequence[object]) -> list[int] | None:
    """For each row, the position of the column with its label; None unless they have the same distinct labels."""
    places = {_key(label): i for i, label in enumerate(columns)}
    if not len(rows) == len(columns) == len(places) or places.keys() != set(map(_key, rows)):
        return None
    return [places[_key(label)] for label in rows]


def aligned(value: Any) -> Any:
    """A data frame with its columns in the order of its rows, if they have the same labels; anything else as it is."""
    if not (hasattr(value, "columns") and hasattr(value, "iloc")):
        return value
    order = column_order(list(value.index), list(value.columns))
    return value if order is None else value.iloc[:, order]

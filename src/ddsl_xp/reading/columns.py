"""A table's columns by name, and its rows by key."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ddsl_xp.errors import ModelError, Where, suggestion, warn
from ddsl_xp.model.syntax import normal
from ddsl_xp.reading.cells import Row, number, refuse_ambiguous_commas, required_number


@dataclass(frozen=True)
class Selection:
    """What an `!include` asks of a file, and where it does so."""

    where: Where
    column: str | None = None
    index: str | None = None
    first: float | None = None
    last: float | None = None
    sheet: str | None = None


class NamedColumns:
    """The rows below a heading: the first that holds `name`, or else the first full row of text."""

    def __init__(self, path: str, rows: list[Row], name: str | None = None) -> None:
        named = [i for i, row in enumerate(rows) if name and name in map(normal, row.cells)]
        texts = [i for i, (_, cells) in enumerate(rows) if all(number(cell) is None for cell in cells)]
        count = next(iter([*named, *(i for i in texts if len(rows[i].cells) >= len(rows[-1].cells))]), 0)
        self.path, self._heading, self.rows = path, rows[count], rows[count + 1 :]
        self.names = [normal(cell) for cell in self._heading.cells]
        if not self.rows:
            raise ModelError("the table has no rows below its heading", Where(path, self._heading.line))
        if all(len(row.cells) == len(self.names) + 1 and number(row.cells[0]) is None for row in self.rows):
            self.names.insert(0, "")  # R writes no heading above its labels.
        for line, cells in self.rows:
            if len(cells) > len(self.names):
                cause = f"this row has {len(cells)} cells, and the heading {len(self.names)}"
                raise ModelError(cause, Where(path, line))

    def cells(self, name: str, where: Where) -> list[Row]:
        """A column, as rows of one cell."""
        alike = [each for each in self.names if each.casefold() == name.casefold()]
        name = alike[0] if len(alike) == 1 else name
        if name not in self.names:
            raise ModelError(f"{self.path} has no column `{name}`{suggestion(name, filter(None, self.names))}", where)
        if self.names.count(name) > 1:
            raise ModelError(f"two columns are called `{name}`", Where(self.path, self._heading.line))
        place = self.names.index(name)
        return [Row(line, cells[place : place + 1] or [""]) for line, cells in self.rows]

    def numbers(self, cells: list[Row]) -> np.ndarray:
        refuse_ambiguous_commas(self.path, self.rows, cells)
        return np.array([required_number(cell, Where(self.path, line)) for line, (cell,) in cells])


def selected(path: str, rows: list[Row], asked: Selection) -> np.ndarray:
    """One column, with its rows sorted by the index and cut to the range."""
    table = NamedColumns(path, rows, asked.column or asked.index)
    others = [name for name in table.names if name and name != asked.index]
    if asked.column is None and len(others) != 1:
        raise ModelError(f"say which `column` of {path} to take{suggestion('', others)}", asked.where)
    cells = table.cells(asked.column or others[0], asked.where)
    if asked.index is not None:
        # A life table ends with an open age, such as 110+.
        keys = table.numbers([Row(line, [x.removesuffix("+")]) for line, (x,) in table.cells(asked.index, asked.where)])
        cells = [cells[i] for i in _in_range(path, keys, [line for line, _ in cells], asked)]
    return table.numbers(cells)


def _in_range(path: str, keys: np.ndarray, lines: list[int], asked: Selection) -> np.ndarray:
    """The positions of the keys from the first to the last, in order."""
    for word, end in (("from", asked.first), ("to", asked.last)):
        if end is not None and not keys.min() <= end <= keys.max():
            cause = f"`{word}` is {end:g}, but `{asked.index}` runs from {keys.min():g} to {keys.max():g} in {path}"
            raise ModelError(cause, asked.where)
    low, high = -math.inf if asked.first is None else asked.first, math.inf if asked.last is None else asked.last
    order = np.argsort(keys, kind="stable")
    order = order[(keys[order] >= low) & (keys[order] <= high)]
    if not order.size:
        raise ModelError(f"no row of {path} has `{asked.index}` from {low:g} to {high:g}", asked.where)
    steps = np.diff(keys[order])
    if (steps == 0).any():
        again = order[int(np.argmin(steps)) + 1]
        raise ModelError(f"`{asked.index}` is {keys[again]:g} in two rows", Where(path, lines[again]))
    padded = np.unique([*keys[order], *(end for end in (low, high) if math.isfinite(end))])
    if (np.diff(padded) == 1).any() and (padded.size > order.size or steps.max() > 1):
        absent = next(x for x in np.unique([*padded, *(padded[:-1] + 1)]) if x not in keys)
        warn(f"{asked.where}: {path} has no row where `{asked.index}` is {absent:g}, so later ones move up")
    return order

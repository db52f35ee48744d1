"""A table's columns by name."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddsl_xp.errors import ModelError, Where, suggestion
from ddsl_xp.model.syntax import normal
from ddsl_xp.reading.cells import Row, Table, number
from ddsl_xp.reading.marks import Marks


class NamedColumns:
    """The rows below a heading: the first that holds `name`, or else the first full row of text."""

    def __init__(self, table: Table, name: str | None = None) -> None:
        count = _heading_of(table.rows, name)
        self.path, self._heading, self.rows = table.path, table.rows[count], table.rows[count + 1 :]
        self.names, self.where = [normal(cell) for cell in self._heading.cells], Where(self.path, self._heading.line)
        self._marks = Marks(table)
        if not self.rows:
            raise ModelError("the table has no rows below its heading", self.where)
        if all(len(row.cells) == len(self.names) + 1 and number(row.cells[0]) is None for row in self.rows):
            self.names.insert(0, "")  # R writes no heading above its labels.
        for row in self.rows:
            if len(row.cells) > len(self.names):
                cause = f"this row has {len(row.cells)} cells, and the heading {len(self.names)}"
                raise ModelError(cause, Where(self.path, row.line))

    def place(self, name: str, where: Where) -> int:
        alike = [each for each in self.names if each.casefold() == name.casefold()]
        name = alike[0] if len(alike) == 1 else name
        if name not in self.names:
            raise ModelError(f"{self.path} has no column `{name}`{suggestion(name, filter(None, self.names))}", where)
        if self.names.count(name) > 1:
            raise ModelError(f"two columns are called `{name}`", self.where)
        return self.names.index(name)

    def cells(self, name: str, where: Where, rows: Sequence[Row] | None = None) -> list[Row]:
        """A column of all rows or of some, as rows of one cell."""
        place = self.place(name, where)
        return [Row(row.line, row.cells[place : place + 1] or [""]) for row in (self.rows if rows is None else rows)]

    def numbers(self, cells: Sequence[Row]) -> np.ndarray:
        return self._marks.numbers([row.line for row in cells], [row.cells[0] for row in cells])


def _heading_of(rows: Sequence[Row], name: str | None) -> int:
    if name and (i := next((i for i, row in enumerate(rows) if name in map(normal, row.cells)), None)) is not None:
        return i
    full = (i for i, row in enumerate(rows) if len(row.cells) >= len(rows[-1].cells))
    return next((i for i in full if all(number(cell) is None for cell in rows[i].cells)), 0)

"""The numbers of a table, in which the rest shows whether the mark in `31.200` or `1,000` sets apart thousands."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from ddsl_xp.errors import ModelError, Where, warn
from ddsl_xp.reading.cells import DOUBTFUL, GROUPED, Table, not_a_number, number

_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}


class Marks:
    def __init__(self, table: Table) -> None:
        self._table, self._warned = table, False

    def numbers(self, lines: Sequence[int], cells: Sequence[str]) -> np.ndarray:
        """Those of one column."""
        values, thousands = np.empty(len(cells)), dict[str, bool]()
        for i, cell in enumerate(cells):
            if doubtful := DOUBTFUL.fullmatch(cell):
                mark = doubtful[1]
                if mark not in thousands:
                    thousands[mark] = self._marks_thousands(mark, cell, cells, Where(self._table.path, lines[i]))
                cell = cell.replace(mark, "") if thousands[mark] else cell
            if (x := number(cell)) is None:
                raise not_a_number(cell, Where(self._table.path, lines[i]))
            values[i] = x
        return values

    @cached_property
    def _marked(self) -> list[str]:
        return [cell for row in self._table.rows for cell in row.cells if "." in cell or "," in cell]

    @cached_property
    def _decimal(self) -> set[str]:
        return _decimal_marks(self._marked)

    @cached_property
    def _grouping(self) -> set[str]:
        return {found[1] for found in map(GROUPED.fullmatch, self._marked) if found}

    def _marks_thousands(self, mark: str, cell: str, column: Sequence[str], where: Where) -> bool:
        other, in_column = _OTHER[mark], _decimal_marks(column)
        if in_column == {mark} or self._decimal == {mark}:
            return False
        if self._decimal == {other} and mark in self._grouping:
            return True
        doubt = f"the {_NAMES[mark]} in {cell} may mark decimals or thousands"
        if mark == "," and mark not in self._decimal:
            raise ModelError(f"{doubt}; write a point, or no separator", where)
        if not self._decimal and self._table.delimiter != ";":
            return False
        thousands = self._decimal == {other} and not in_column
        if not self._warned:
            whole, decimal = cell.replace(mark, ""), cell.replace(mark, ".")
            reading = f"{whole}, since the table's decimals have commas" if thousands else f"{float(decimal):g}"
            warn(f"{where}: {doubt}, and it is read as {reading}; write {whole} or {cell}0 to settle it")
            self._warned = True
        return thousands


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that the cells show beyond doubt."""
    shown = set()
    for cell in cells:
        if grouped := GROUPED.fullmatch(cell):
            shown |= {_OTHER[grouped[1]]} if grouped[1] in _OTHER else _OTHER.keys() & set(cell)
        elif new := [mark for mark in _OTHER if mark in cell and mark not in shown]:
            if not DOUBTFUL.fullmatch(cell) and cell.lstrip("-")[0] not in "$£" and number(cell) is not None:
                shown.update(new)
    return shown

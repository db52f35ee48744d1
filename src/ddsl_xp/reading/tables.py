"""A whole table as an array, without its headings and labels."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ddsl_xp.errors import ModelError, Where, warn
from ddsl_xp.model.labels import Axis, Labelled, column_order
from ddsl_xp.reading.cells import Row, Table, is_formula, is_missing, not_a_number, number, warn_of_gaps
from ddsl_xp.reading.marks import Marks


def as_array(table: Table) -> Labelled:
    """A matrix, or a vector if the table has one row or one column."""
    path = table.path
    count, indexed = _headings(path, table.rows)
    headings, rows = table.rows[:count], table.rows[count:]
    labelled = indexed or all(len(row.cells) > 1 and number(row.cells[0]) is None for row in rows)
    labelled = labelled and not all(_lacks_number(row.cells[0]) for row in rows)
    _check_headings(path, headings, rows[0], labelled)
    if labelled and len(rows) > 1 and rows[-1].cells[0].casefold().strip(" :") in ("total", "totals", "sum", "all"):
        warn(f"{Where(path, rows[-1].line)}: the row `{rows[-1].cells[0]}` is read as data; delete it if it is a sum")
    array = _numbers(table, rows, labelled)
    if headings and len(headings[-1].cells) > len(rows[0].cells) and _names_columns(headings[-1], rows[0]):
        cause = f"the column `{headings[-1].cells[-1]}` is empty; fill it in, or pick another with `column:`"
        raise ModelError(cause, Where(path, rows[0].line))
    height, width = array.shape
    has_heading = bool(headings) and len(headings[-1].cells) == len(rows[0].cells)
    if height != width or width == 1:
        warn_of_gaps(table, rows[not has_heading :])
    down = Axis(tuple(row.cells[0] for row in rows) if labelled else (), headings[-1].cells[0] if has_heading else "")
    across = Axis(tuple(headings[-1].cells[-width:]) if headings and len(headings[-1].cells) >= width else ())
    if 1 in array.shape:
        return Labelled(array.reshape(-1), (down if width == 1 else across,))
    if labelled and height == width and (order := _column_order(path, headings, down.labels)) is not None:
        return Labelled(array[:, order], (down, down))
    return Labelled(array, (down, across))


def _lacks_number(cell: str) -> bool:
    return is_missing(cell) or is_formula(cell)


def _numbers(table: Table, rows: list[Row], labelled: bool) -> np.ndarray:
    marks, width = Marks(table), len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            for each in (rows[0], row):
                marks.numbers([each.line] * len(each.cells), each.cells[labelled:])  # A stray word is the better clue.
            cause = f"this row has {len(row.cells) - labelled} numbers, and the first {width - labelled}"
            raise ModelError(cause, Where(table.path, row.line))
    if width == labelled:
        raise ModelError("the table has no numbers", Where(table.path, rows[0].line))
    lines = [row.line for row in rows]
    if len(rows) == 1:
        return marks.numbers(lines * width, rows[0].cells[labelled:])[None]
    return np.column_stack([marks.numbers(lines, [row.cells[i] for row in rows]) for i in range(labelled, width)])


def _check_headings(path: str, headings: list[Row], first: Row, labelled: bool) -> None:
    """A row whose values are missing has no number, and so looks like a heading."""
    for row in headings:
        values = row.cells[labelled:]
        if row.cells == [""] or _lacks_number(row.cells[0]):
            raise not_a_number(row.cells[0], Where(path, row.line))
        if values and all(not cell or _lacks_number(cell) for cell in values):
            raise not_a_number(values[0], Where(path, row.line))
        if is_missing(words := " ".join(values)):
            raise not_a_number(words, Where(path, row.line))
    full = [
        i for i, row in enumerate(headings[:-1]) if len(row.cells) >= max(len(first.cells) - labelled, 1 + labelled)
    ]
    if full and not (below := headings[full[0] + 1]).blanks:
        warn(
            f"{Where(path, below.line)}: `{', '.join(below.cells)[:60]}` is taken for a second heading; if it lacks "
            "a value, later ones move up. Keep one heading, or name the `column:`"
        )


def _names_columns(heading: Row, first: Row) -> bool:
    """Whether a row of text names the columns, rather than being a title with a comma or a space in it."""
    return heading.line + 1 == first.line and all(len(cell.split()) <= 2 for cell in heading.cells)


def _headings(path: str, rows: list[Row]) -> tuple[int, bool]:
    """The number of rows of headings, and whether they show that the first column labels the others.

    A first row with a damaged or missing number is data, so that it is refused and not dropped.
    """
    count = next((i for i, row in enumerate(rows) if any(number(x) is not None for x in row.cells)), 0)
    if count and len(rows[count - 1].cells) == len(rows[count].cells):
        count -= all(re.search(r"\d[.,]\d|^[^a-zA-Z]*\d[^a-zA-Z]*$", cell) for cell in rows[count - 1].cells)
    corner, *columns = rows[count].cells
    labels = [row.cells[0] for row in rows[count + 1 :]]
    counted = not corner and columns == [str(i) for i in range(len(columns))]
    if columns and labels and number(corner) is None and (counted or column_order(labels, columns) is not None):
        return count + 1, True
    if not count and _is_pandas_heading(path, rows):
        return 1, False
    return count, bool(count) and rows[count - 1].cells[0] == ""


def _is_pandas_heading(path: str, rows: list[Row]) -> bool:
    """Whether the first row is the `0, 1, ...` that pandas writes above unnamed columns. A doubt is warned of."""
    first = rows[0]
    if first.cells != [str(i) for i in range(len(first.cells))]:
        return False
    body = [cell for row in rows[1:] for cell in row.cells]
    if not body or not all(re.search("[.e]", x) for x in body):
        return False
    # A spreadsheet writes no 1.0, so where that stands, the first row would have had a point too.
    certain = any(cell.endswith(".0") for cell in body)
    where, heading = Where(path, first.line), ",".join(first.cells)
    if certain:
        warn(f"{where}: `{heading}` is taken for pandas' heading, and left out; if it is data, write 0.0 for 0")
    else:
        warn(f"{where}: `{heading}` is taken for data; if it is pandas' heading, remove it, or else write 0.0")
    return certain


def _column_order(path: str, headings: list[Row], labels: Sequence[str]) -> list[int] | None:
    """That which puts a square matrix's columns in the order of its rows, if they have the same labels."""
    for row in reversed(headings):
        columns = row.cells[-len(labels) :]
        if (order := column_order(labels, columns)) is not None:
            return order
        if any(label in columns and columns.index(label) != i for i, label in enumerate(labels)):
            warn(f"{Where(path, row.line)}: the columns are labelled otherwise than the rows, so they go by position")
    return None

"""A whole table as an array, without its headings and labels."""

from __future__ import annotations

import re

import numpy as np

from ddsl_xp.errors import ModelError, Where, warn
from ddsl_xp.model.labels import column_order
from ddsl_xp.reading.cells import Row, is_missing, number, refuse_ambiguous_commas, required_number


def as_array(path: str, rows: list[Row]) -> np.ndarray:
    """A matrix, or a vector if the table has one row or one column."""
    for line, cells in rows:
        if cells == [""] or is_missing(cells[0]):
            required_number(cells[0], Where(path, line))
    refuse_ambiguous_commas(path, rows, rows)
    count, indexed = _headings(path, rows)
    headings, rows = rows[:count], rows[count:]
    labelled = indexed or all(len(cells) > 1 and number(cells[0]) is None for _, cells in rows)
    if labelled and len(rows) > 1 and rows[-1].cells[0].casefold().strip(" :") in ("total", "totals", "sum", "all"):
        warn(f"{Where(path, rows[-1].line)}: the row `{rows[-1].cells[0]}` is read as data; delete it if it is a sum")
    table: list[list[float]] = []
    for line, cells in rows:
        table.append([required_number(cell, Where(path, line)) for cell in cells[labelled:]])
        if len(table[-1]) != len(table[0]):
            raise ModelError(f"this row has {len(table[-1])} numbers, and the first {len(table[0])}", Where(path, line))
    array = np.array(table, dtype=float)
    if not array.size:
        raise ModelError("the table has no numbers", Where(path, (rows or headings)[0].line))
    if headings and len(headings[-1].cells) > len(rows[0].cells) and _names_columns(headings[-1], rows[0]):
        cause = f"the column `{headings[-1].cells[-1]}` is empty; fill it in, or pick another with `column:`"
        raise ModelError(cause, Where(path, rows[0].line))
    if array.shape[1] == 1:
        _warn_of_gaps(path, [*(x for x in headings[-1:] if len(x.cells) == len(rows[0].cells)), *rows])
    if labelled and array.shape[0] == array.shape[1] > 1:
        array = _aligned(path, array, headings, [cells[0] for _, cells in rows])
    return array.reshape(-1) if 1 in array.shape else array


def _names_columns(heading: Row, first: Row) -> bool:
    """Whether a row of text names the columns, rather than being a title with a comma or a space in it."""
    return heading.line + 1 == first.line and all(len(cell.split()) <= 2 for cell in heading.cells)


def _headings(path: str, rows: list[Row]) -> tuple[int, bool]:
    """The number of rows of headings, and whether they show that the first column labels the others.

    A first row with a damaged or missing number is data, so that it is refused and not dropped.
    """
    count = next((i for i, (_, cells) in enumerate(rows) if any(number(x) is not None for x in cells)), 0)
    if count and len(rows[count - 1].cells) == len(rows[count].cells):
        count -= all(re.search(r"\d[.,]\d|^[^a-zA-Z]*\d[^a-zA-Z]*$", cell) for cell in rows[count - 1].cells)
    corner, *columns = rows[count].cells
    labels = [cells[0] for _, cells in rows[count + 1 :]]
    counted = not corner and columns == [str(i) for i in range(len(columns))]
    if columns and labels and number(corner) is None and (counted or column_order(labels, columns) is not None):
        return count + 1, True
    if not count and _is_pandas_heading(path, rows):
        return 1, False
    return count, bool(count) and rows[count - 1].cells[0] == ""


def _is_pandas_heading(path: str, rows: list[Row]) -> bool:
    """Whether the first row is the `0, 1, ...` that pandas writes above unnamed columns. A doubt is warned of."""
    first, body = rows[0], [cell for _, cells in rows[1:] for cell in cells]
    if (
        first.cells != [str(i) for i in range(len(first.cells))]
        or not body
        or not all(re.search("[.e]", x) for x in body)
    ):
        return False
    # A spreadsheet writes no 1.0, so where that stands, the first row would have had a point too.
    certain = any(cell.endswith(".0") for cell in body)
    where, heading = Where(path, first.line), ",".join(first.cells)
    if certain:
        warn(f"{where}: `{heading}` is taken for pandas' heading, and left out; if it is data, write 0.0 for 0")
    else:
        warn(f"{where}: `{heading}` is taken for data; if it is pandas' heading, remove it, or else write 0.0")
    return certain


def _warn_of_gaps(path: str, rows: list[Row]) -> None:
    gaps = np.diff([line for line, _ in rows])
    if len(set(gaps)) > 1:
        where = Where(path, rows[int(gaps.argmax())].line + 1)
        warn(f"{where}: this row is skipped; if it lacks a value, later ones move up")


def _aligned(path: str, matrix: np.ndarray, headings: list[Row], labels: list[str]) -> np.ndarray:
    """A square matrix with its columns in the order of its rows, if they have the same labels."""
    for line, cells in reversed(headings):
        columns = cells[-len(labels) :]
        if (order := column_order(labels, columns)) is not None:
            return matrix[:, order]
        if any(label in columns and columns.index(label) != i for i, label in enumerate(labels)):
            warn(f"{Where(path, line)}: the columns are labelled otherwise than the rows, so they go by position")
    return matrix

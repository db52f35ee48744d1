"""Arrays from CSV, as spreadsheets save it, and from .npy."""

from __future__ import annotations

import csv
import io
import math
import re
from tokenize import TokenError

import numpy as np

from ddsl_xp.errors import ModelError, Where, warn
from ddsl_xp.reading.files import Files

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?%?")
_MISSING = re.compile(r"#(N/A|[A-Z/0]+[!?])|(n/?a|nan|null|none|-?inf|-|\.)(?=$|[\s;,|])", re.IGNORECASE)
"""What spreadsheets and statistics programs write for no number. It is neither a comment nor a heading."""
_TYPED = {ord("−"): "-", **{0xFF01 + i: chr(0x21 + i) for i in range(94)}}
"""A pasted minus, and full-width characters."""
_GROUPED = re.compile(r"-?[1-9]\d{0,2},\d{3}")
Row = tuple[int, list[str]]
"""A line's number, and its cells."""


def read_table(files: Files, path: str, where: Where) -> np.ndarray:
    """A matrix, or a vector if the table has one row or one column."""
    if path.lower().endswith(".npy"):
        return _npy(files.read(path, where), path, where)
    lines = list(enumerate(files.text(path, where).translate(_TYPED).split("\n"), 1))
    stated = re.fullmatch(r'"?sep=(.)"?', lines[0][1].strip())
    for i, line in lines:
        if missing := _MISSING.match(line.strip(' "')):
            raise ModelError(f"{missing[0]!r} is not a number; fill in the missing value", Where(path, i))
    lines = [(i, x) for i, x in lines[bool(stated) :] if x.strip(' \t;,"') and not x.lstrip().startswith("#")]
    if not lines:
        raise ModelError("the table is empty", Where(path, 1))
    delimiter = stated[1] if stated else _delimiter(path, lines)
    try:
        rows = [(i, _cells(line, delimiter)) for i, line in lines]
    except csv.Error as error:
        raise ModelError(f"the table cannot be read: {error}", Where(path, 1)) from error
    commas = [(i, cell) for i, cells in rows for cell in cells if "," in cell and _number(cell) is not None]
    if commas and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        cause = f"the comma in {commas[0][1]} may mark decimals or thousands; write a point, or no separator"
        raise ModelError(cause, Where(path, commas[0][0]))
    return _array(path, rows)


def _delimiter(path: str, lines: list[tuple[int, str]]) -> str:
    body = [line for _, line in lines[len(lines) > 1 :]]
    for delimiter in ";\t|":
        if delimiter in body[-1]:
            return delimiter
    if not any("," in line for line in body):
        return " " if all(_number(cell) is not None for cell in body[-1].split()) else ","
    if all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for line in body):
        # One column with decimal commas, unless it could be two columns of whole numbers.
        header = lines[0][1] if _number(lines[0][1].strip()) is None else None
        if (header and "," not in header) or any("," not in x or re.search(r",0\d", x) for x in body):
            return ";"
        if header is None:
            cause = "a comma here may mark decimals or columns; add a header, or a first line `sep=;` or `sep=,`"
            raise ModelError(cause, Where(path, lines[0][0]))
    return ","


def _cells(line: str, delimiter: str) -> list[str]:
    cells = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | None:
    if grouped := re.fullmatch(r"[-+]?\d{1,3}([,. '])\d{3}(\1\d{3})*(?!\1)[.,]\d+", cell):
        cell = cell.replace(grouped[1], "")
    cell = cell.replace(",", ".")
    if not _NUMBER.fullmatch(cell):
        return None
    return float(cell[:-1]) / 100 if cell.endswith("%") else float(cell)


def _without_headings(rows: list[Row]) -> tuple[list[Row], bool]:
    """The rows of data, and whether the headings show that the first column labels them.

    A first row with a damaged or missing number is data, so that it is refused and not dropped.
    """
    count = next((i for i, (_, cells) in enumerate(rows) if any(_number(x) is not None for x in cells)), 0)
    if (
        count
        and all(re.search(r"\d[.,]\d", cell) for cell in rows[count - 1][1])
        and len(rows[count - 1][1]) == len(rows[count][1])
    ):
        count -= 1
    corner, *columns = rows[count][1] or [""]
    labels = [cells[0] for _, cells in rows[count + 1 :] if cells]
    counted = not corner and columns == [str(i) for i in range(len(columns))]
    if columns and labels and _number(corner) is None and (counted or columns == labels):
        return rows[count + 1 :], True
    return rows[count:], bool(count) and rows[count - 1][1][:1] == [""]


def _array(path: str, rows: list[Row]) -> np.ndarray:
    """The numbers, without rows of headings above them or a column of labels beside them."""
    rows, indexed = _without_headings(rows)
    labelled = indexed or all(len(cells) > 1 and _number(cells[0]) is None for _, cells in rows)
    table: list[list[float | None]] = []
    for line, cells in rows:
        numbers = [_number(cell) for cell in cells[labelled:]]
        if None in numbers:
            cell = cells[labelled + numbers.index(None)]
            raise ModelError(f"{repr(cell) if cell else 'an empty cell'} is not a number", Where(path, line))
        if table and len(numbers) != len(table[0]):
            raise ModelError(f"this row has {len(numbers)} numbers, and the first {len(table[0])}", Where(path, line))
        table.append(numbers)
    array = np.array(table, dtype=float)
    if not array.size:
        raise ModelError("the table has no numbers", Where(path, rows[0][0]))
    gaps = np.diff([line for line, _ in rows])
    if array.shape[1] == 1 and len(set(gaps)) > 1:
        where = Where(path, rows[int(gaps.argmax())][0] + 1)
        warn(f"{where}: this row is skipped; if it lacks a value, later ones move up")
    return array.reshape(-1) if 1 in array.shape else array


def _npy(data: bytes, path: str, where: Where) -> np.ndarray:
    try:
        file = io.BytesIO(data)
        version = np.lib.format.read_magic(file)
        header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)
        if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize > len(data):
            raise ValueError("it is cut short, or holds something other than real numbers")
        return np.load(io.BytesIO(data), allow_pickle=False).astype(float)
    except (ValueError, EOFError, SyntaxError, TypeError, TokenError) as error:
        raise ModelError(f"{path} cannot be read as an array: {error}", where) from error

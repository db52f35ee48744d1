"""Rows of cells from text, as spreadsheets and statistics programs save it, and the numbers in them."""

from __future__ import annotations

import csv
import re
from typing import NamedTuple

from ddsl_xp.errors import ModelError, Where

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?%?")
_MISSING = re.compile(r'#(N/A|[A-Z/0]+[!?])|(n/?a|nan|null|none|-?inf|[-.:?–—…]+|"")(?=$|[\s;,|])', re.IGNORECASE)
"""What spreadsheets and statistics programs write for no number. It is neither a comment nor a heading."""
_TYPED = {ord("−"): "-", **{0xFF01 + i: chr(0x21 + i) for i in range(94)}}
"""A pasted minus, and full-width characters."""
_GROUPED = re.compile(r"-?[1-9]\d{0,2},\d{3}")
_RULE = re.compile(r"[-=+| ]{4,}")


class Row(NamedTuple):
    line: int
    cells: list[str]
    """Without empty ones at the end."""


def trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_missing(text: str) -> bool:
    """Whether a cell, or the first of a line, stands for no number."""
    return bool(_MISSING.match(text.strip(' "')))


def rows_of(text: str, path: str) -> list[Row]:
    """Without comments and empty lines. A line that is only `""`, as pandas writes a missing value, has one cell."""
    lines = list(enumerate(text.translate(_TYPED).split("\n"), 1))
    stated = re.fullmatch(r'"?sep=(.)"?', lines[0][1].strip())
    lines = [(i, x) for i, x in lines[bool(stated) :] if x.strip() == '""' or not _is_blank(x)]
    if not lines:
        raise ModelError("the table is empty", Where(path, 1))
    delimiter = stated[1] if stated else _delimiter(path, lines)
    try:
        return [Row(i, _cells(line, delimiter) or [""]) for i, line in lines]
    except csv.Error as error:
        raise ModelError(f"the table cannot be read: {error}", Where(path, 1)) from error


def _is_blank(line: str) -> bool:
    is_comment = line.lstrip().startswith("#") and not is_missing(line)
    return is_comment or not line.strip(' \t;,"') or bool(_RULE.fullmatch(line))


def _delimiter(path: str, lines: list[tuple[int, str]]) -> str:
    body = [line for _, line in lines[len(lines) > 1 :]]
    for delimiter in ";\t|":
        if delimiter in body[-1]:
            return delimiter
    if not any("," in line for line in body):
        # A last row may have an open age, as in a life table, or a missing value.
        last = body[-1].split()
        aligned = len(last) > 1 and len(body) > 1 and len(body[-2].split()) == len(last)
        return " " if aligned or all(number(cell) is not None for cell in last) else ","
    if all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for line in body):
        # One column with decimal commas, unless it could be two columns of whole numbers.
        header = lines[0][1] if number(lines[0][1].strip()) is None else None
        if (header and "," not in header) or any("," not in x or re.search(r",0\d", x) for x in body):
            return ";"
        if header is None:
            cause = "a comma here may mark decimals or columns; add a header, or a first line `sep=;` or `sep=,`"
            raise ModelError(cause, Where(path, lines[0][0]))
    return ","


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    return trimmed(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)))


def number(cell: str) -> float | None:
    """A comma marks decimals, but for one between the thousands of dollars or pounds, or before a point."""
    if money := re.fullmatch(r"(-?)[$£] ?(\d{1,3}(,\d{3})+|\d+)(\.\d*)?", cell):
        return float(money[1] + money[2].replace(",", "") + (money[4] or ""))
    if fraction := re.fullmatch(r"(-?\d{1,3})/([1-9]\d{0,2})", cell):
        return int(fraction[1]) / int(fraction[2])
    if grouped := re.fullmatch(r"[-+]?\d{1,3}([,. '])\d{3}(\1\d{3})*(?!\1)[.,]\d+", cell):
        cell = cell.replace(grouped[1], "")
    cell = cell.replace(",", ".")
    if not _NUMBER.fullmatch(cell):
        return None
    return float(cell[:-1]) / 100 if cell.endswith("%") else float(cell)


def required_number(cell: str, where: Where) -> float:
    if (x := number(cell)) is None:
        hint = "; fill in the missing value" * (not cell or is_missing(cell))
        raise ModelError(f"{repr(cell) if cell else 'an empty cell'} is not a number{hint}", where)
    return x


def refuse_ambiguous_commas(path: str, rows: list[Row], used: list[Row]) -> None:
    """`1,000` among the `used` cells is refused, unless another cell of the table shows that commas mark decimals."""

    def with_commas(some: list[Row]) -> list[tuple[int, str]]:
        return [
            (i, x)
            for i, cells in some
            for x in cells
            if "," in x and number(x) is not None and x.lstrip("-")[0] not in "$£"
        ]

    if (doubtful := with_commas(used)) and all(_GROUPED.fullmatch(cell) for _, cell in with_commas(rows)):
        line, cell = doubtful[0]
        cause = f"the comma in {cell} may mark decimals or thousands; write a point, or no separator"
        raise ModelError(cause, Where(path, line))

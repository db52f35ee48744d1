"""A table as rows of text, and the number in a cell."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ddsl_xp.errors import ModelError, Where, warn
from ddsl_xp.reading.limits import require_room

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
GROUPED = re.compile(r"[-+]?\d{1,3}([,. '’\u202f])\d{3}(?:(?:\1\d{3})*(?!\1)[.,]\d+|(?:\1\d{3})+|(?<![.,]...))")
"""A number whose thousands are plainly set apart, by the mark in its first group."""
DOUBTFUL = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
"""A number whose one mark may set apart decimals or thousands."""
_MISSING_SIGN = re.compile(
    r'#(N/[A-Z]\b|N[AV]$|N[AV][;,]|[^\s!?]+[!?])|(n/?a|nan|null|none|-?inf|[-.:?–—…]+|"")(?=$|[\s;,|])', re.IGNORECASE
)
_MISSING_WORD = re.compile(
    r"""[(\[<]?(
        n[./]?[ ]?a | n[./][ ]?[bcdrsv] | k\.[ ]?a | s[./]o | nan | nat | nil | null | none | tb[acd] | miss(ing)?
        | missing[ ](value|data) | not[ ](available|applicable|reported|known) | no[ ](data|value) | unavailable
        | unknown | undefined | blank | empty | suppressed | withheld | confidential | [-+]?(inf|infinity|∞) | -nan
        | \.[a-z] | \\n | [*_]+ | err:\d+ | -?1\.\#\w+
    )\.?[)\]>]? | (?-i:\([DSXZ]\)) | \[[cxz]\]""",
    re.IGNORECASE | re.VERBOSE,
)


class Row(NamedTuple):
    line: int
    cells: list[str]
    """Without empty ones at the end."""
    blanks: int = 0
    """The empty rows between it and the row before."""


class Table(NamedTuple):
    path: str
    rows: list[Row]
    delimiter: str = ""
    """If it was read from text."""


def trimmed(cells: Iterable[str]) -> list[str]:
    kept = list(map(str.strip, cells))
    while kept and not kept[-1]:
        kept.pop()
    return kept


def table_of_rows(path: str, values: Iterable[Sequence[Any]], where: Where | None) -> Table:
    """A row of a file that has no lines is counted as a spreadsheet would count it."""
    rows, count = list[Row](), 0
    for line, each in enumerate(values, 1):
        count += len(each) or 1
        require_room(count, path, where)
        if each and (cells := trimmed(map(_as_text, each))):
            rows.append(Row(line, cells, line - 1 - (rows[-1].line if rows else 0)))
    if not rows:
        raise ModelError("the table is empty", Where(path, 1))
    return Table(path, rows)


def table_of_columns(path: str, columns: Mapping[str, Sequence[Any]], where: Where | None) -> Table:
    if len({len(x) for x in columns.values()}) > 1:
        raise ModelError(f"the columns of {path} differ in length", where)
    require_room(sum(len(x) + 1 for x in columns.values()), path, where)
    # With no value at all, a row would pass for an empty line.
    filled = (["NA" if x is None or x == "" else x for x in row] for row in zip(*columns.values(), strict=True))
    return table_of_rows(path, [list(columns), *filled], where)


def _as_text(value: Any) -> str:
    if isinstance(value, float) and DOUBTFUL.fullmatch(str(value)):
        return f"{value}0"  # The point of a stored number marks no thousands.
    return "" if value is None else str(int(value) if isinstance(value, bool) else value)


def is_missing(text: str) -> bool:
    """Whether a cell, or the first of a line, is what people and programs write for no number."""
    text = text.strip(' "')
    return bool(_MISSING_SIGN.match(text) or _MISSING_WORD.fullmatch(text))


def is_formula(cell: str) -> bool:
    return cell.startswith("=") and bool(cell.strip("="))


def number(cell: str) -> float | None:
    """A lone comma marks decimals, but for one between the thousands of dollars or pounds."""
    if _NUMBER.fullmatch(cell):
        return float(cell)
    if money := re.fullmatch(r"(-?)[$£] ?(\d{1,3}(,\d{3})+|\d+)(\.\d*)?", cell):
        return float(money[1] + money[2].replace(",", "") + (money[4] or ""))
    if fraction := re.fullmatch(r"(-?\d{1,3})/([1-9]\d{0,2})", cell):
        return int(fraction[1]) / int(fraction[2])
    if grouped := GROUPED.fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    digits = cell.replace(",", ".").removesuffix("%").rstrip()
    if not _NUMBER.fullmatch(digits):
        return None
    return float(digits) / 100 if cell.endswith("%") else float(digits)


def not_a_number(cell: str, where: Where) -> ModelError:
    if is_formula(cell):
        cause = f"the formula `{cell[:60]}` has no stored result; recalculate the file in a spreadsheet and save it"
        return ModelError(cause, where)
    hint = "; fill in the missing value" * (not cell or is_missing(cell))
    return ModelError(f"{repr(cell[:60]) if cell else 'an empty cell'} is not a number{hint}", where)


def warn_of_gaps(table: Table, rows: Sequence[Row]) -> None:
    """Of an empty row above one of `rows`, unless the whole table is double-spaced."""
    spacing = min(row.blanks for row in table.rows[1:]) if len(table.rows) > 2 else 0
    if after := next((row for row in rows if row.blanks > spacing), None):
        where = Where(table.path, after.line - after.blanks)
        warn(f"{where}: this row is skipped; if it lacks a value, later ones move up")

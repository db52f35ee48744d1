"""A table from text, as spreadsheets and statistics programs save it."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator

from ddsl_xp.errors import ModelError, Where
from ddsl_xp.reading.cells import Row, Table, is_missing, number, trimmed
from ddsl_xp.reading.limits import pieces, require_room

_TYPED = {ord("−"): "-", **{0xFF01 + i: chr(0x21 + i) for i in range(94)}}
"""A pasted minus, and full-width characters."""
_RULE = re.compile(r"[-=+| ]{4,}")
_NO_DATA = re.compile(rf'\n(?!\d)(?:(?:[ \t]*#.*|{_RULE.pattern}|[ \t;,"]*)\n)++')
_PAIR = r"[ \t]*+-?\d++(?:,\d++)?+[ \t]*+(?:\n|\Z)"
"""A line that is one number with a decimal comma, or two whole numbers."""


def table_of_text(text: str, path: str, where: Where | None, whole: bool) -> Table:
    """Without comments and empty lines. The limit is on its cells if it is taken `whole`, and else on its rows."""
    if whole:
        require_room(pieces(text, "\n\t ;|", ","), path, where)
    else:
        require_room(pieces(text, "\n", "\t ;,"), path, where, "rows")
    if not text.isascii() and re.search("[−\uff01-\uff5e]", text):
        text = text.translate(_TYPED)
    stated = re.match(r'[ \t]*"?sep=(.)"?[ \t]*$', text, re.MULTILINE)
    text = text[stated.end() :] if stated else text
    body = _NO_DATA.sub("\n", f"\n{text}\n").strip("\n")
    delimiter = stated[1] if stated else _delimiter(body)
    if delimiter is None:
        cause = "a comma here may mark decimals or columns; add a header, or a first line `sep=;` or `sep=,`"
        raise ModelError(cause, Where(path, text.count("\n", 0, text.find(body.partition("\n")[0])) + 1))
    if whole and delimiter == ",":
        require_room(pieces(body, "\n,", "\t "), path, where)
    try:
        rows = [Row(line, _cells(content, delimiter) or [""], blanks) for line, content, blanks in _lines(text)]
    except csv.Error as error:
        raise ModelError(f"the table cannot be read: {error}", Where(path, 1)) from error
    if not rows:
        raise ModelError("the table is empty", Where(path, 1))
    return Table(path, rows, delimiter)


def _lines(text: str) -> Iterator[tuple[int, str, int]]:
    """Each line of data, with its number and the empty lines above it. pandas writes a missing value as `""`."""
    blanks = 0
    for line, content in enumerate(text.split("\n"), 1):
        bare = content.strip()
        if bare != '""' and not bare.strip(' \t;,"'):
            blanks += 1
        elif not (bare.startswith("#") and not is_missing(bare)) and not _RULE.fullmatch(content):
            yield line, content, blanks
            blanks = 0


def _delimiter(text: str) -> str | None:
    """From the lines of data. None if they could be one column with decimal commas, or two of whole numbers."""
    body = text.partition("\n")[2] or text
    *before, last = body.rsplit("\n", 2)[-2:]
    for delimiter in ";\t|":
        if delimiter in last:
            return delimiter
    if "," not in body:
        # A last row may have an open age, as in a life table, or a missing value.
        cells = last.split()
        aligned = len(cells) > 1 and any(len(line.split()) == len(cells) for line in before)
        return " " if aligned or all(number(cell) is not None for cell in cells) else ","
    first = re.search(f"\n{_PAIR}", f"\n{text}") if re.fullmatch(_PAIR, last) else None
    if first is None or re.search(f"\n(?!{_PAIR})", pairs := text[first.start() :]):
        return ","
    heading = text[: first.start()].rstrip("\n").rpartition("\n")[2]
    if (heading and "," not in heading) or pairs.count(",") <= pairs.count("\n") or re.search(r",0\d", pairs):
        return ";"
    return "," if heading else None


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    if '"' not in line:
        return trimmed(line.split(delimiter))
    return trimmed(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)))

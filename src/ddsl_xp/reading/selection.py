"""What an `!include` takes from a table: one column, of the rows that it picks, in the order of their keys."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddsl_xp.errors import ModelError, Where, suggestion, warn
from ddsl_xp.model.labels import Axis, Labelled
from ddsl_xp.model.syntax import normal
from ddsl_xp.reading.cells import Row, Table, is_formula, is_missing, not_a_number, number, warn_of_gaps
from ddsl_xp.reading.columns import NamedColumns
from ddsl_xp.reading.dates import Span, absent_dates, readings, span


@dataclass(frozen=True)
class Selection:
    """What an `!include` asks of a file, and where it does so."""

    where: Where
    column: str | None = None
    index: str | None = None
    first: str | None = None
    last: str | None = None
    sheet: str | None = None
    filters: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """Columns, each with the values that a row may have in it."""

    @property
    def keys(self) -> list[str]:
        """The columns by which rows are picked and sorted."""
        return [*filter(None, [self.index]), *(name for name, _ in self.filters)]

    @property
    def is_whole(self) -> bool:
        return not (self.column or self.keys)


def selected(source: Table, asked: Selection) -> Labelled:
    table = NamedColumns(source, asked.column or asked.keys[0])
    column = asked.column or _only_other(table, asked)
    table.place(column, asked.where)
    rows = table.rows
    for name, wanted in asked.filters:
        rows = _matching(table, rows, name, wanted, asked.where)
    if asked.index is None:
        # An empty row may separate one group of rows from the next.
        warn_of_gaps(source, rows[bool(asked.filters) :])
        return Labelled(table.numbers(table.cells(column, asked.where, rows)), _row_labels(rows))
    keys = table.cells(asked.index, asked.where, rows)
    texts = tuple(row.cells[0] for row in keys)
    if asked.first is None and asked.last is None and all(x.isidentifier() and not readings(x) for x in texts):
        _refuse_repeats(table.path, np.array(texts), keys, asked)
        return Labelled(table.numbers(table.cells(column, asked.where, rows)), (Axis(texts, asked.index, True),))
    is_dated = number(texts[0]) is None and readings(texts[0])
    order = _by_date(table.path, keys, asked) if is_dated else _by_number(table, keys, asked)
    return Labelled(table.numbers(table.cells(column, asked.where, [rows[i] for i in order])))


def _only_other(table: NamedColumns, asked: Selection) -> str:
    keys = {table.place(name, asked.where) for name in asked.keys}
    others = [name for i, name in enumerate(table.names) if name and i not in keys]
    if len(others) != 1:
        raise ModelError(f"say which `column` of {table.path} to take{suggestion('', others)}", asked.where)
    return others[0]


def _row_labels(rows: Sequence[Row]) -> tuple[Axis, ...]:
    """The first column that gives each row a name of its own, if there is one."""
    for column in zip(*(row.cells for row in rows), strict=False):
        if all(map(str.isidentifier, column)) and len(set(column)) == len(column):
            return (Axis(column),)
    return ()


def _matching(table: NamedColumns, rows: list[Row], name: str, wanted: Sequence[str], where: Where) -> list[Row]:
    cells = [row.cells[0] for row in table.cells(name, where, rows)]
    distinct, kept = dict.fromkeys(cells), set[str]()
    for value in wanted:
        if not (found := _equal_to(value, list(distinct), table.path, where)):
            known = suggestion(value, filter(None, distinct)) if number(value) is None else _extent(list(distinct))
            raise ModelError(f"no row of {table.path} has `{name}` equal to {value}{known}", where)
        kept.update(found)
    for row, cell in zip(rows, cells, strict=True):
        if is_formula(cell):
            raise not_a_number(cell, Where(table.path, row.line))
    unknown = {cell for cell in distinct.keys() - kept if not cell or is_missing(cell)}
    if lacking := next((row for row, x in zip(rows, cells, strict=True) if x in unknown and row.cells[1:]), None):
        warn(f"{Where(table.path, lacking.line)}: this row has no `{name}`, so `where` leaves it out")
    return [row for row, cell in zip(rows, cells, strict=True) if cell in kept]


def _extent(cells: Sequence[str]) -> str:
    numbers = [x for x in map(number, cells) if x is not None]
    return f"; it runs from {min(numbers):g} to {max(numbers):g}" if numbers else suggestion("", filter(None, cells))


def _equal_to(value: str, cells: list[str], path: str, where: Where) -> list[str]:
    """The cells that are the same text or the same number, or else a date within that date."""
    x = number(value)
    if found := [cell for cell in cells if normal(cell) == value or (x is not None and number(cell) == x)]:
        return found
    if not readings(value):
        return [cell for cell in cells if normal(cell).casefold() == value.casefold()]
    start, end = _one_date(value, "where", where)
    dated = [Row(1, [cell]) for cell in cells if readings(cell)]
    picks = [np.flatnonzero((start <= dates) & (dates < end)) for dates in _dates(path, dated)]
    if not np.array_equal(picks[0], picks[-1]):
        raise _day_or_month(path, dated, where)
    return [dated[i].cells[0] for i in picks[0]]


def _by_number(table: NamedColumns, cells: list[Row], asked: Selection) -> np.ndarray:
    """The positions of the keys from the first to the last, in order."""
    # A life table ends with an open age, such as 110+.
    path, keys = table.path, table.numbers([Row(row.line, [row.cells[0].removesuffix("+")]) for row in cells])
    ends = [-math.inf, math.inf]
    for i, (word, text) in enumerate((("from", asked.first), ("to", asked.last))):
        if text is None:
            continue
        if (end := number(text.removesuffix("+"))) is None or not keys.min() <= end <= keys.max():
            cause = f"`{word}` is {text}, but `{asked.index}` runs from {keys.min():g} to {keys.max():g} in {path}"
            raise ModelError(cause, asked.where)
        ends[i] = end
    order = _sorted(keys, (keys >= ends[0]) & (keys <= ends[1]))
    _require_distinct(path, keys, order, cells, asked)
    padded = np.unique([*keys[order], *filter(math.isfinite, ends)])
    if (np.diff(padded) == 1).any() and (padded.size > order.size or np.diff(padded).max() > 1):
        _warn_of_absent(path, f"{np.setdiff1d([*padded, *(padded[:-1] + 1)], keys)[0]:g}", asked)
    return order


def _by_date(path: str, cells: list[Row], asked: Selection) -> np.ndarray:
    """The same for dates. The range runs from the start of its first date to the end of its last."""
    candidates = _dates(path, cells)
    start = _one_date(asked.first, "from", asked.where).start if asked.first else None
    end = _one_date(asked.last, "to", asked.where).end if asked.last else None

    def within(dates: np.ndarray, keys: np.ndarray) -> np.ndarray:
        from_start = dates >= (keys.min() if start is None else start)
        return from_start & (dates <= keys.max() if end is None else dates < end)

    orders = [_sorted(keys, within(keys, keys)) for keys in candidates]
    if not np.array_equal(orders[0], orders[-1]):
        raise _day_or_month(path, cells, asked.where)
    # Where both readings pick the same rows, the one that leaves fewer gaps is the likelier.
    keys = min(candidates, key=lambda dates: absent_dates(dates).size)
    absent = absent_dates(keys)
    absent = absent[within(absent, keys)]
    extent = f"runs from {cells[int(keys.argmin())].cells[0]} to {cells[int(keys.argmax())].cells[0]} in {path}"
    for word, text, beyond in (("from", asked.first, absent < keys.min()), ("to", asked.last, absent > keys.max())):
        if beyond.any():
            raise ModelError(f"`{word}` is {text}, but `{asked.index}` {extent}", asked.where)
    _require_distinct(path, keys, orders[0], cells, asked)
    if absent.size:
        _warn_of_absent(path, str(absent[0]), asked)
    return orders[0]


def _one_date(text: str, word: str, where: Where) -> Span:
    if len(found := readings(text)) != 1:
        problem = "may have its day or its month first" if found else "is no date"
        raise ModelError(f"in `{word}`, {text} {problem}; write it as 2020-03-31, 2020-03, 2020Q1 or 2020", where)
    return found[0]


def _dates(path: str, cells: Sequence[Row]) -> list[np.ndarray]:
    """When each date starts: with days before months, and with months before days, if the whole column allows it."""
    candidates, faults = [], []
    for day_first in (True, False) if any(not row.cells[0][:4].isdigit() for row in cells) else (True,):
        spans = [span(row.cells[0], day_first) for row in cells]
        if None in spans:
            faults.append(cells[spans.index(None)])
        else:
            candidates.append(np.array([each.start for each in spans if each], "datetime64[s]"))
    if not candidates:
        row = max(faults)
        raise ModelError(f"{row.cells[0]!r} is not a date like those above it", Where(path, row.line))
    return candidates


def _day_or_month(path: str, cells: Sequence[Row], where: Where) -> ModelError:
    example = next(row.cells[0] for row in cells if len(readings(row.cells[0])) > 1)
    return ModelError(f"{example} in {path} may have its day or its month first; write its dates as 2020-03-31", where)


def _sorted(keys: np.ndarray, inside: np.ndarray) -> np.ndarray:
    order = np.argsort(keys, kind="stable")
    return order[inside[order]]


def _require_distinct(path: str, keys: np.ndarray, order: np.ndarray, cells: list[Row], asked: Selection) -> None:
    if not order.size:
        ends = f"from {asked.first or 'its start'} to {asked.last or 'its end'}"
        raise ModelError(f"no row of {path} has `{asked.index}` {ends}", asked.where)
    _refuse_repeats(path, keys[order], [cells[i] for i in order], asked)


def _refuse_repeats(path: str, keys: np.ndarray, cells: list[Row], asked: Selection) -> None:
    repeats = np.setdiff1d(np.arange(keys.size), np.unique(keys, return_index=True)[1])
    if repeats.size:
        again = cells[repeats[0]]
        hint = "if the table holds several groups, pick one with `where: {COLUMN: VALUE}`"
        raise ModelError(f"`{asked.index}` is {again.cells[0]} in two rows; {hint}", Where(path, again.line))


def _warn_of_absent(path: str, key: str, asked: Selection) -> None:
    warn(f"{asked.where}: {path} has no row where `{asked.index}` is {key}, so later ones move up")

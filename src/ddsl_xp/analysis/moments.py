"""The moments of the data, from a mapping, a data frame or a file."""

from __future__ import annotations

import os
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ddsl_xp.backends import to_host
from ddsl_xp.errors import ModelError, Where, warn
from ddsl_xp.reading.cells import Row, Table, is_missing, number, table_of_columns
from ddsl_xp.reading.columns import NamedColumns
from ddsl_xp.reading.files import Files
from ddsl_xp.reading.formats import read_table

_SPELLINGS = {
    "moment": ("moments?", "stat(istic)?s?"),
    "value": ("values?", "data|target|estimate"),
    "t": ("t", "periods?", "ages?"),
    "standard_error": ("standarderror", "se", "(standard|stand|std|st|s)(error|err|e)s?|sem"),
}
"""The headings of each column, in small letters with nothing between them. An earlier one outranks a later one."""
_ADULT = 15
"""Ages that start here or later look like years of life, and not like periods counted from 0."""


class Moments(NamedTuple):
    texts: list[str]
    values: np.ndarray
    covariance: np.ndarray | None


class _Moment(NamedTuple):
    text: str
    value: float
    error: float | None = None
    where: Where | None = None


def read_moments(given: Any, covariance: Any) -> Moments:
    if isinstance(given, str | os.PathLike):
        moments = _from_table(read_table(Files(""), os.fspath(given), None))
    elif hasattr(given, "columns"):
        moments = _from_table(_table_of_frame(given))
    elif hasattr(given, "items"):
        moments = [_Moment(text, float(to_host(x))) for text, x in given.items()]
    else:
        raise TypeError('give `moments` as {"mean(stage, a, t=10)": 2.1}, as a data frame, or as the path of a table')
    for each in moments:
        if not np.isfinite(each.value):
            raise ModelError(f"the moment `{each.text}` has no value", each.where)
    if covariance is None and any(each.error is not None for each in moments):
        for each in moments:
            if not each.error or np.isnan(each.error):
                raise ModelError(f"the moment `{each.text}` needs a standard error above 0", each.where)
        covariance = np.square(np.array([each.error for each in moments]))
    texts, values = [each.text for each in moments], np.array([each.value for each in moments], dtype=float)
    return Moments(texts, values, None if covariance is None else square(covariance, texts, "covariance"))


def _table_of_frame(frame: Any) -> Table:
    def plain(cell: Any) -> Any:
        return float(to_host(cell)) if getattr(cell, "shape", None) == () else cell

    if levels := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(levels)
    for name in frame.columns[frame.columns.duplicated()]:
        raise ModelError(f"two columns of the moments are called `{name}`")
    columns = {str(name): list(map(plain, frame[name].tolist())) for name in frame.columns}
    if "moment" not in _roles(columns) and all("(" in str(label) for label in frame.index):
        columns["moment"] = list(frame.index)
    return table_of_columns("the data frame of moments", columns, None)


def _letters(heading: str) -> str:
    return re.sub(r"[\s._()-]", "", heading.casefold())


def _roles(headings: Collection[str]) -> dict[str, str]:
    """The heading that each known column has in a table."""
    roles: dict[str, str] = {}
    for role, spellings in _SPELLINGS.items():
        found = [name for spelling in spellings for name in headings if re.fullmatch(spelling, _letters(name))]
        if found:
            roles[role] = role if role in found else found[0]
    return roles


def _from_table(source: Table) -> list[_Moment]:
    """A row for each moment; or a row for each period, with a column for each statistic."""
    table = NamedColumns(source)
    roles = _roles(table.names)
    is_long = {"moment", "value"} <= roles.keys()
    columns = {roles["value"]: roles.get("standard_error")} if is_long else _statistics(table.names, roles)
    periods = _periods(table, roles["t"]) if "t" in roles else [""] * len(table.rows)
    moments = []
    for name, error_name in columns.items():
        texts = _texts(table, roles["moment"]) if is_long else [name] * len(table.rows)
        errors = _numbers(table, error_name, "()") if error_name else [None] * len(table.rows)
        for row, text, t, value, error in zip(table.rows, texts, periods, _numbers(table, name), errors, strict=True):
            where = Where(table.path, row.line)
            if is_long or not np.isnan(value):
                moments.append(_Moment(_in_period(text, t, roles.get("t", ""), where), value, error, where))
    if not moments or not (is_long or "t" in roles or len(table.rows) == 1):
        raise ModelError(
            "a table of moments needs the columns `moment` and `value`, and may have `standard_error`; or a column `t` "
            "and one for each statistic, such as `mean(stage, a)`",
            table.where,
        )
    if _is_age(roles.get("t", "")):
        _warn_of_years(moments, periods, roles["t"], table.where)
    _warn_of_unread(table, {*columns, *columns.values(), roles.get("t"), roles["moment"] if is_long else None})
    return moments


def _statistics(headings: list[str], roles: dict[str, str]) -> dict[str, str | None]:
    """The columns that a statistic heads, each with that of its standard errors, such as `se(mean(stage, a))`."""
    named = [name for name in headings if "(" in name and name not in roles.values()]
    errors = {
        name: other
        for name in named
        for other in named
        if name in other and "standard_error" in _roles([other.replace(name, "")])
    }
    columns = {name: errors.get(name) for name in named if name not in errors.values()}
    if len(columns) == 1 and not errors:
        return dict.fromkeys(columns, roles.get("standard_error"))
    return columns


def _texts(table: NamedColumns, name: str) -> list[str]:
    return [row.cells[0] for row in table.cells(name, table.where)]


def _numbers(table: NamedColumns, name: str, brackets: str = "") -> list[float]:
    """NaN where one is missing."""
    cells = [Row(row.line, [row.cells[0].strip(brackets)]) for row in table.cells(name, table.where)]
    given = [row for row in cells if row.cells[0] and not is_missing(row.cells[0])]
    by_line = dict(zip((row.line for row in given), table.numbers(given).tolist(), strict=True))
    return [by_line.get(row.line, np.nan) for row in cells]


def _periods(table: NamedColumns, name: str) -> list[str]:
    """Each as a statistic writes it: `10`, `10..14`, or nothing."""
    periods = []
    for row, text in zip(table.rows, _texts(table, name), strict=True):
        if span := re.fullmatch(r"(-?\d+) *(?:\.\.|[-–]) *(-?\d+)", text):
            periods.append(f"{span[1]}..{span[2]}")
        elif (t := number(text)) is not None and t.is_integer():
            periods.append(str(int(t)))
        elif not text or is_missing(text):
            periods.append("")
        else:
            cause = f"the column `{name}` of the moments must hold whole numbers of periods, as 10 or 10..14"
            raise ModelError(f"{cause}, not {text}", Where(table.path, row.line))
    return periods


def _in_period(text: str, period: str, heading: str, where: Where) -> str:
    """A period that the statistic names itself outranks that of its row."""
    own = re.search(r"(?:@|\bt *=(?!=))([-\d. ]+)", text)
    if own and period and own[1].replace(" ", "") != period and not _is_age(heading):
        warn(f"{where}: `{text}` names its own period, so `{heading}`, which is {period}, is not read")
    return f"{text}@{period}" if period and not own else text


def _is_age(heading: str) -> bool:
    return _letters(heading).startswith("age")


def _warn_of_years(moments: list[_Moment], periods: list[str], heading: str, where: Where) -> None:
    ages = [int(t.split("..")[0]) for t in set(periods) if t and any(x.text.endswith(f"@{t}") for x in moments)]
    if ages and min(ages) >= _ADULT:
        warn(
            f"{where}: `{heading}` is read as the period, counted from 0, and starts at {min(ages)}; if it is in years "
            "of life, subtract the age of period 0. Call the column `t` to confirm it"
        )


def _warn_of_unread(table: NamedColumns, read: set[str | None]) -> None:
    """But for the row numbers that pandas adds, and the ages beside a column of periods."""
    unread = [name for name in table.names if name and name not in read and not name.startswith("Unnamed: ")]
    if unread := [name for name in unread if not re.fullmatch("ages?", _letters(name))]:
        hint = "those that are read are `moment`, `value`, `standard_error` and `t`, or `t` and the statistics"
        if any(re.fullmatch(r"sd|std|(st|std|standard)dev(iation)?|sigma|var(iance)?", _letters(x)) for x in unread):
            hint = "the standard deviation of a moment itself, and not of households, goes under `standard_error`"
        listed = ", ".join(f"`{name}`" for name in unread)
        warn(f"{table.where}: nothing reads the column{'s' * (len(unread) > 1)} {listed} of the moments; {hint}")


def square(given: Any, texts: list[str], what: str) -> np.ndarray:
    """A positive definite matrix with a row for each moment, from one that may be labelled, or from its diagonal."""
    if hasattr(given, "loc") and set(given.index) == set(texts):
        given = given.loc[texts, texts] if hasattr(given, "columns") else given.loc[texts]
    matrix = np.array(to_host(getattr(given, "to_numpy", lambda: given)()), dtype=float)
    matrix = np.diag(matrix.reshape(-1)) if matrix.ndim < 2 else matrix
    if matrix.shape != (len(texts),) * 2:
        raise ValueError(f"`{what}` has shape {matrix.shape}, but there are {len(texts)} moments")
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    with np.errstate(all="ignore"):
        scaled = matrix / np.outer(sizes, sizes)
    if not (np.isfinite(scaled).all() and np.allclose(scaled, scaled.T) and np.linalg.eigvalsh(scaled)[0] > 1e-12):
        raise ValueError(f"`{what}` must be symmetric and positive definite; is a moment constant, or given twice?")
    return matrix

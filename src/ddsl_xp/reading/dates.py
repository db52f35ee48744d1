"""Dates, as statistical offices, spreadsheets and Stata write them."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

import numpy as np

_TIME = re.compile(r"[ T](\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)?(?:Z|[-+]\d\d:?\d\d)?$")
_QUARTER = re.compile(r"(?P<year>\d{4})\W?Q(?P<quarter>[1-4])|Q(?P<before>[1-4])\W?(?P<after>\d{4})", re.IGNORECASE)
_FORMS = {
    "D": ("%Y-%m-%d", "%d-%b-%Y", "%d-%B-%Y", "%d%b%Y", "%b-%d-%Y", "%B-%d-%Y"),
    "M": ("%Y-%m", "%YM%m", "%Y-M%m", "%m-%Y", "%b-%Y", "%B-%Y", "%Y-%b", "%Y-%B"),
    "Y": ("%Y",),
}
"""By their unit, with a hyphen for whatever separates the parts."""


class Span(NamedTuple):
    """The time that a date names: a second, a day, a month, a quarter or a year."""

    start: np.datetime64
    end: np.datetime64
    """The start of the next."""


def readings(text: str) -> list[Span]:
    """What a date may mean: nothing if it is none, and two things for `01/02/2020`, with the day first in the first."""
    return list(dict.fromkeys(filter(None, (span(text, True), span(text, False)))))


def span(text: str, day_first: bool) -> Span | None:
    """The order matters only where the day and the month are numbers before the year. With points, the day is first."""
    if quarter := _QUARTER.fullmatch(text):
        month = 3 * int(quarter["quarter"] or quarter["before"]) - 2
        return _lasting(np.datetime64(f"{quarter['year'] or quarter['after']}-{month:02}"), 3)
    time = _TIME.search(text)
    date = text[: time.start()] if time else text
    forms = _FORMS
    if re.fullmatch(r"\d\d?\W\d\d?\W\d{4}", date):
        forms = {"D": ("%d-%m-%Y" if day_first or "." in date else "%m-%d-%Y",)}
    date = re.sub(r"[-/., ]+", "-", date)
    for unit, form in ((key, each) for key in forms for each in forms[key]):
        with suppress(ValueError):
            found = datetime.strptime(date, form)
            if time and any(clock := [int(part or 0) for part in time.groups()]):
                return _lasting(np.datetime64(found.replace(hour=clock[0], minute=clock[1], second=clock[2]), "s"))
            return _lasting(np.datetime64(found).astype(f"datetime64[{unit}]"))
    return None


def _lasting(start: np.datetime64, units: int = 1) -> Span:
    return Span(start.astype("datetime64[s]"), (start + units).astype("datetime64[s]"))


def absent_dates(dates: np.ndarray) -> np.ndarray:
    """The months or days that a series skips, if it is regular, and the one due before it and the one after it."""
    dates = np.unique(dates)
    ticks = dates.astype("datetime64[M]")
    if np.unique(ticks).size < dates.size:
        ticks = np.unique(dates.astype("datetime64[D]"))
    if ticks.size < 2:
        return ticks[:0]
    steps = np.diff(ticks)
    step = steps.min()
    if 2 * np.count_nonzero(steps == step) < steps.size or (steps % step).any():
        return np.array([ticks[0] - steps.max(), ticks[-1] + steps.max()])
    due = np.arange(ticks[0] - step, ticks[-1] + 2 * step, step)
    if ticks.dtype == "datetime64[D]" and step == np.timedelta64(1, "D") and np.is_busday(ticks).all():
        due = np.union1d(due[np.is_busday(due)], np.busday_offset(ticks[[0, -1]], [-1, 1]))
    return np.setdiff1d(due, ticks)

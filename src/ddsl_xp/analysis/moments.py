"""The moments of the data, from a mapping, a data frame or a file."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ddsl_xp.backends import to_host
from ddsl_xp.errors import Where
from ddsl_xp.reading.cells import is_missing
from ddsl_xp.reading.columns import NamedColumns
from ddsl_xp.reading.files import Files
from ddsl_xp.reading.formats import read_rows

_ERRORS = ("standard_error", "se")


class Moments(NamedTuple):
    texts: list[str]
    values: np.ndarray
    covariance: np.ndarray | None


def read_moments(given: Any, covariance: Any) -> Moments:
    errors = None
    if isinstance(given, str | os.PathLike):
        texts, values, errors = _from_columns(_columns_of_file(os.fspath(given)))
    elif hasattr(given, "columns"):
        frame = given.reset_index() if given.index.name else given
        columns = {str(name): frame[name].tolist() for name in frame.columns}
        has_names = columns.keys() & {"moment", "t"}
        texts, values, errors = _from_columns(columns if has_names else {"moment": list(given.index), **columns})
    elif hasattr(given, "items"):
        texts, values = [text for text, _ in given.items()], [float(to_host(x)) for _, x in given.items()]
    else:
        raise TypeError('give `moments` as {"mean(stage, a, t=10)": 2.1}, as a data frame, or as the path of a table')
    for text in (text for text, x in zip(texts, values, strict=True) if not np.isfinite(x)):
        raise ValueError(f"the moment `{text}` has no value")
    if covariance is None and errors is not None:
        covariance = np.square(errors)
    return Moments(
        texts, np.array(values, dtype=float), None if covariance is None else square(covariance, texts, "covariance")
    )


def _columns_of_file(path: str) -> dict[str, list[Any]]:
    table, columns = NamedColumns(path, read_rows(Files(""), path, None)), dict[str, list[Any]]()
    for name in filter(None, table.names):
        cells = table.cells(name, Where(path, 1))
        if name == "moment":
            columns[name] = [row.cells[0] for row in cells]
        elif name in ("t", "value", *_ERRORS) or "(" in name:
            columns[name] = [
                table.numbers([x])[0] if x.cells[0] and not is_missing(x.cells[0]) else np.nan for x in cells
            ]
    return columns


def _from_columns(columns: Mapping[str, list[Any]]) -> tuple[list[str], list[float], list[float] | None]:
    """A row for each moment; or a row for each period `t`, with a column for each statistic."""
    periods = [""] * len(next(iter(columns.values()), []))
    if "t" in columns:
        if any(t == t and t != int(t) for t in columns["t"]):
            raise ValueError("the column `t` of the moments must hold whole numbers of periods")
        periods = [f"@{int(t)}" if t == t else "" for t in columns["t"]]
    if {"moment", "value"} <= columns.keys():
        texts = [f"{text}{period}" for text, period in zip(columns["moment"], periods, strict=True)]
        return texts, columns["value"], next((columns[name] for name in _ERRORS if name in columns), None)
    cells = [
        (f"{name}{t}", x)
        for name, column in columns.items()
        if "(" in name
        for t, x in zip(periods, column, strict=True)
        if x == x
    ]
    if not cells or ("t" not in columns and len(periods) > 1):
        raise ValueError(
            "a table of moments needs the columns `moment` and `value`, and may have `standard_error`; or a column `t` "
            "and one for each statistic, such as `mean(stage, a)`"
        )
    return [text for text, _ in cells], [x for _, x in cells], None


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

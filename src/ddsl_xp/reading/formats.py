"""Data files by their kind. None is ever unpickled."""

from __future__ import annotations

import io
import json
import math
import posixpath
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ddsl_xp.errors import ModelError, Where, suggestion
from ddsl_xp.extras import optional
from ddsl_xp.reading.cells import Row, rows_of, trimmed
from ddsl_xp.reading.columns import Selection, selected
from ddsl_xp.reading.files import Files
from ddsl_xp.reading.tables import as_array

MAX_UNPACKED_BYTES, MAX_CELLS = 2**27, 2_000_000
_TEXT, _WORKBOOKS, _ARRAYS = (".csv", ".tsv", ".txt", ".dat", ".tab", ".prn"), (".xlsx", ".xlsm"), (".npz", ".mat")
_REFUSED = {
    **dict.fromkeys((".pkl", ".pickle", ".pt", ".pth", ".joblib"), "a pickle, which could run code"),
    **dict.fromkeys((".xls", ".xlsb", ".ods", ".numbers"), "a spreadsheet other than .xlsx"),
    **dict.fromkeys((".rds", ".rda", ".rdata"), "an R data file"),
    **dict.fromkeys((".sav", ".sas7bdat", ".xpt"), "an SPSS or SAS data file"),
    **dict.fromkeys((".parquet", ".feather", ".arrow"), "an Arrow or Parquet file"),
    **dict.fromkeys((".h5", ".hdf5", ".nc", ".jld2"), "an HDF5 file"),
    **dict.fromkeys((".zip", ".gz", ".bz2", ".xz"), "a compressed file"),
}


def _suffix(path: str) -> str:
    return posixpath.splitext(path)[1].lower()


def is_data(path: str) -> bool:
    """Whether a file is read here even when it is included whole. JSON is then read as YAML."""
    return _suffix(path) in (*_TEXT, *_WORKBOOKS, *_ARRAYS, ".npy", ".dta", *_REFUSED)


def read_data(files: Files, path: str, asked: Selection) -> np.ndarray:
    if _suffix(path) in (*_ARRAYS, ".npy"):
        return _from_arrays(path, _arrays(files.read(path, asked.where), path, asked.where), asked)
    rows = read_rows(files, path, asked.where, asked.sheet)
    return selected(path, rows, asked) if asked.column or asked.index else as_array(path, rows)


def read_rows(files: Files, path: str, where: Where | None, sheet: str | None = None) -> list[Row]:
    """The one reader of tables. A row of a file that has no lines is counted as a spreadsheet would count it."""
    suffix = _suffix(path)
    if suffix in _REFUSED:
        raise ModelError(f"{path} is {_REFUSED[suffix]}, and is not read; save the table as .csv", where)
    if sheet is not None and suffix not in _WORKBOOKS:
        raise ModelError(f"{path} is no workbook, so it has no `sheet`", where)
    if suffix in _WORKBOOKS:
        return _sheet(files.read(path, where), path, where, sheet)
    if suffix == ".dta":
        with _reading(path, "a Stata file", where):
            frame = optional("pandas", "data").read_stata(
                io.BytesIO(files.read(path, where)), convert_categoricals=False
            )
        # By way of text, Stata's single precision gives 0.1 and not 0.10000000149.
        return _by_column(path, {name: frame[name].to_numpy().astype(str) for name in frame}, where)
    if suffix == ".json":
        return _json(files.text(path, where), path, where)
    return rows_of(files.text(path, where), path)


@contextmanager
def _reading(path: str, kind: str, where: Where | None) -> Iterator[None]:
    try:
        yield
    except ModelError:
        raise
    except Exception as error:  # A damaged file makes its library fail in many ways.
        raise ModelError(f"{path} cannot be read as {kind}: {error}", where) from error


def _as_rows(path: str, table: Iterable[Iterable[Any]], where: Where | None) -> list[Row]:
    rows, count = [], 0
    for line, values in enumerate(table, 1):
        cells = ["" if x is None else str(int(x) if isinstance(x, bool) else x) for x in values]
        if (count := count + len(cells) + 1) > MAX_CELLS:
            raise ModelError(f"{path} has more than {MAX_CELLS:,} cells", where)
        rows += [Row(line, cells)] if (cells := trimmed(cells)) else []
    if not rows:
        raise ModelError("the table is empty", Where(path, 1))
    return rows


def _by_column(path: str, columns: Mapping[str, Any], where: Where | None) -> list[Row]:
    if len({len(x) for x in columns.values()}) > 1:
        raise ModelError(f"the columns of {path} differ in length", where)
    # With no value at all, a row would pass for an empty line.
    filled = (["NA" if x is None else x for x in row] for row in zip(*columns.values(), strict=True))
    return _as_rows(path, [list(columns), *filled], where)


def _archive(data: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise ValueError(f"it unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MB")
    return archive


def _sheet(data: bytes, path: str, where: Where | None, name: str | None) -> list[Row]:
    with _reading(path, "a workbook", where):
        _archive(data)
        book = optional("openpyxl", "data").load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        filled = [
            x.title
            for x in book.worksheets
            if any(any(v is not None for v in row) for row in x.iter_rows(max_row=1000, values_only=True))
        ]
        if name not in book.sheetnames and (name is not None or len(filled) > 1):
            problem = "say which `sheet` to take" if name is None else f"there is no sheet `{name}`"
            raise ModelError(f"{path}: {problem}{suggestion(name or '', book.sheetnames)}", where)
        rows = _as_rows(path, book[name or (filled or book.sheetnames)[0]].iter_rows(values_only=True), where)
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    return [Row(line, cells[margin:]) for line, cells in rows]


def _json(text: str, path: str, where: Where | None) -> list[Row]:
    """Columns as lists or as mappings by row, or a list of records: the forms in which pandas and R write them."""
    with _reading(path, "JSON", where):
        found = json.loads(text)
    if isinstance(found, list) and all(isinstance(record, dict) for record in found):
        names = dict.fromkeys(name for record in found for name in record)
        return _by_column(path, {name: [record.get(name) for record in found] for name in names}, where)
    if isinstance(found, dict) and isinstance(found.get("columns"), list) and isinstance(found.get("data"), list):
        with _reading(path, "a table", where):
            return _as_rows(path, [found["columns"], *found["data"]], where)
    columns = {name: x for name, x in found.items() if isinstance(x, list | dict)} if isinstance(found, dict) else {}
    if not columns:
        raise ModelError(f"{path} holds neither named columns nor a list of records", where)
    keys = dict.fromkeys(key for x in columns.values() if isinstance(x, dict) for key in x)
    return _by_column(
        path, {k: x if isinstance(x, list) else list(map(x.get, keys)) for k, x in columns.items()}, where
    )


def _arrays(data: bytes, path: str, where: Where) -> dict[str, np.ndarray]:
    if _suffix(path) == ".mat":
        return _matlab(data, path, where)
    with _reading(path, "an array", where):
        if _suffix(path) == ".npy":
            return {"": _npy(data)}
        archive = _archive(data)
        return {name.removesuffix(".npy"): _npy(archive.read(name)) for name in archive.namelist()}


def _npy(data: bytes) -> np.ndarray:
    file = io.BytesIO(data)
    version = np.lib.format.read_magic(file)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject or math.prod(shape) * dtype.itemsize > len(data):
        raise ValueError("it is cut short, or holds something other than real numbers")
    return np.load(io.BytesIO(data), allow_pickle=False)


def _matlab(data: bytes, path: str, where: Where) -> dict[str, np.ndarray]:
    from scipy.io import loadmat, whosmat

    if b"MATLAB 7.3" in data[:20]:
        raise ModelError(f"{path} is in MATLAB's HDF5 format, which is not read; save it with -v7", where)
    with _reading(path, "a MATLAB file", where):
        if sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data))) > MAX_CELLS:
            raise ValueError(f"it has more than {MAX_CELLS:,} numbers")
        found = loadmat(io.BytesIO(data))
    # MATLAB has no arrays of fewer than two axes.
    return {k: x.squeeze() if x.ndim == 2 else x for k, x in found.items() if isinstance(x, np.ndarray) and k[0] != "_"}


def _from_arrays(path: str, arrays: Mapping[str, np.ndarray], asked: Selection) -> np.ndarray:
    others = [name for name in arrays if name != asked.index]
    if asked.column is None and len(others) != 1:
        raise ModelError(f"say which array of {path} to take, as its `column`{suggestion('', others)}", asked.where)
    names = [others[0] if asked.column is None else asked.column, *([asked.index] if asked.index else [])]
    for name in names:
        if name not in arrays:
            raise ModelError(f"{path} has no array `{name}`{suggestion(name, filter(None, arrays))}", asked.where)
        if arrays[name].dtype.kind not in "biuf":
            raise ModelError(
                f"{path} cannot be read as an array: it holds something other than real numbers", asked.where
            )
        if asked.index and arrays[name].ndim != 1:
            raise ModelError(f"`{name}` in {path} is no vector, so it cannot go by an `index`", asked.where)
    if asked.index is None:
        return arrays[names[0]].astype(float)
    return selected(
        path, _by_column(path, {name: arrays[name].astype(float).tolist() for name in names}, asked.where), asked
    )

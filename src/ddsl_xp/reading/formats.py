"""Data files by their kind."""

from __future__ import annotations

import io
import json
from typing import Any

from ddsl_xp.errors import ModelError, Where
from ddsl_xp.extras import optional
from ddsl_xp.model.labels import Labelled
from ddsl_xp.reading.arrays import read_array
from ddsl_xp.reading.cells import Table, table_of_columns, table_of_rows
from ddsl_xp.reading.delimited import table_of_text
from ddsl_xp.reading.files import Files, reading_as, suffix_of
from ddsl_xp.reading.limits import MAX_ITEMS, json_values, require_room
from ddsl_xp.reading.selection import Selection, selected
from ddsl_xp.reading.tables import as_array
from ddsl_xp.reading.workbooks import table_of_sheet

_TEXT = (".csv", ".tsv", ".txt", ".dat", ".tab", ".prn")
_WORKBOOKS = (".xlsx", ".xlsm")
_ARRAYS = (".npy", ".npz", ".mat")
_REFUSED = {
    **dict.fromkeys((".pkl", ".pickle", ".pt", ".pth", ".joblib"), "a pickle, which could run code"),
    **dict.fromkeys((".xls", ".xlsb", ".ods", ".numbers"), "a spreadsheet other than .xlsx"),
    **dict.fromkeys((".rds", ".rda", ".rdata"), "an R data file"),
    **dict.fromkeys((".sav", ".sas7bdat", ".xpt"), "an SPSS or SAS data file"),
    **dict.fromkeys((".parquet", ".feather", ".arrow"), "an Arrow or Parquet file"),
    **dict.fromkeys((".h5", ".hdf5", ".nc", ".jld2"), "an HDF5 file"),
    **dict.fromkeys((".zip", ".gz", ".bz2", ".xz"), "a compressed file"),
}


def is_data(path: str) -> bool:
    """Whether a file is read here even when it is included whole. JSON is then read as YAML."""
    return suffix_of(path) in (*_TEXT, *_WORKBOOKS, *_ARRAYS, ".dta", *_REFUSED)


def read_data(files: Files, path: str, asked: Selection) -> Labelled:
    if suffix_of(path) in _ARRAYS:
        return read_array(files.read(path, asked.where), path, asked)
    table = read_table(files, path, asked.where, asked.sheet, asked.is_whole)
    return as_array(table) if asked.is_whole else selected(table, asked)


def read_table(files: Files, path: str, where: Where | None, sheet: str | None = None, whole: bool = True) -> Table:
    """The one reader of tables. `whole` says whether all its columns will be used."""
    suffix = suffix_of(path)
    if suffix in _REFUSED:
        raise ModelError(f"{path} is {_REFUSED[suffix]}, and is not read; save the table as .csv", where)
    if sheet is not None and suffix not in _WORKBOOKS:
        raise ModelError(f"{path} is no workbook, so it has no `sheet`", where)
    if suffix in _WORKBOOKS:
        with reading_as(path, "a workbook", where):
            return table_of_sheet(files.read(path, where), path, where, sheet)
    if suffix == ".dta":
        with reading_as(path, "a Stata file", where):
            return _stata(files.read(path, where), path, where)
    if suffix == ".json":
        return _json(files.text(path, where), path, where)
    return table_of_text(files.text(path, where), path, where, whole)


def _stata(data: bytes, path: str, where: Where | None) -> Table:
    with optional("pandas", "data").read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader:
        frame = reader.read(MAX_ITEMS // len(reader.variable_labels()) + 1)
    require_room(frame.size, path, where)

    def values(column: Any) -> list[Any]:
        # By way of text, Stata's single precision gives 0.1 and not 0.10000000149.
        texts = column.to_numpy().astype(str)
        return (texts.astype(float) if column.dtype.kind == "f" else texts).tolist()

    return table_of_columns(path, {name: values(frame[name]) for name in frame}, where)


def _json(text: str, path: str, where: Where | None) -> Table:
    """Columns as lists or as mappings by row, or a list of records: the forms in which pandas and R write them."""
    require_room(json_values(text), path, where, "items")
    with reading_as(path, "JSON", where):
        found = json.loads(text)
    if isinstance(found, list) and all(isinstance(record, dict) for record in found):
        names = dict.fromkeys(name for record in found for name in record)
        require_room(len(names) * len(found), path, where)
        return table_of_columns(path, {name: [record.get(name) for record in found] for name in names}, where)
    if isinstance(found, dict) and isinstance(found.get("columns"), list) and isinstance(found.get("data"), list):
        with reading_as(path, "a table", where):
            filled = (["NA" if x is None else x for x in row] for row in found["data"])
            return table_of_rows(path, [found["columns"], *filled], where)
    columns = {name: x for name, x in found.items() if isinstance(x, list | dict)} if isinstance(found, dict) else {}
    if not columns:
        raise ModelError(f"{path} holds neither named columns nor a list of records", where)
    keys = dict.fromkeys(key for x in columns.values() if isinstance(x, dict) for key in x)
    require_room(len(keys) * len(columns), path, where)
    lists = {name: x if isinstance(x, list) else list(map(x.get, keys)) for name, x in columns.items()}
    return table_of_columns(path, lists, where)

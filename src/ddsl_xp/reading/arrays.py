"""Files of arrays, from NumPy and MATLAB. None is ever unpickled."""

from __future__ import annotations

import io
import math
from collections.abc import Mapping

import numpy as np

from ddsl_xp.errors import ModelError, Where, suggestion
from ddsl_xp.model.labels import Labelled
from ddsl_xp.reading.cells import table_of_columns
from ddsl_xp.reading.files import open_archive, reading_as, suffix_of
from ddsl_xp.reading.limits import require_room
from ddsl_xp.reading.selection import Selection, selected

_NESTED = ("struct", "cell", "object", "function", "opaque")
"""MATLAB's classes whose shape says nothing of how much they hold."""


def read_array(data: bytes, path: str, asked: Selection) -> Labelled:
    if suffix_of(path) == ".mat":
        return _chosen(path, _matlab(data, path, asked.where), asked)
    with reading_as(path, "an array", asked.where):
        if suffix_of(path) == ".npy":
            arrays = {"": _npy(data)}
        else:
            archive = open_archive(data)
            arrays = {name.removesuffix(".npy"): _npy(archive.read(name)) for name in archive.namelist()}
    return _chosen(path, arrays, asked)


def _npy(data: bytes) -> np.ndarray:
    file = io.BytesIO(data)
    version = np.lib.format.read_magic(file)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, by_column, dtype = header(file)
    if dtype.hasobject or math.prod(shape) * dtype.itemsize > len(data) - file.tell():
        raise ValueError("it is cut short, or holds something other than real numbers")
    return np.ndarray(shape, dtype, data, file.tell(), order="F" if by_column else "C")


def _matlab(data: bytes, path: str, where: Where) -> dict[str, np.ndarray]:
    from scipy.io import loadmat, whosmat

    if b"MATLAB 7.3" in data[:20]:
        raise ModelError(f"{path} is in MATLAB's HDF5 format, which is not read; save it with -v7", where)
    with reading_as(path, "a MATLAB file", where):
        listed = whosmat(io.BytesIO(data))
        require_room(sum(math.prod(shape) for _, shape, _ in listed), path, where, "numbers")
        nested = {name: np.array(None) for name, _, kind in listed if kind in _NESTED}
        found = nested | loadmat(io.BytesIO(data), variable_names=[x for x, _, _ in listed if x not in nested])
    # MATLAB has no arrays of fewer than two axes.
    return {k: x.squeeze() if x.ndim == 2 else x for k, x in found.items() if isinstance(x, np.ndarray) and k[0] != "_"}


def _chosen(path: str, arrays: Mapping[str, np.ndarray], asked: Selection) -> Labelled:
    others = [name for name in arrays if name not in asked.keys]
    if asked.column is None and len(others) != 1:
        raise ModelError(f"say which array of {path} to take, as its `column`{suggestion('', others)}", asked.where)
    column = others[0] if asked.column is None else asked.column
    names = list(dict.fromkeys([column, *asked.keys]))
    for name in names:
        if name not in arrays:
            raise ModelError(f"{path} has no array `{name}`{suggestion(name, filter(None, arrays))}", asked.where)
        if arrays[name].dtype.kind not in ("biuf" if name == column else "biufUM"):
            cause = f"{path} cannot be read as an array: it holds something other than real numbers"
            raise ModelError(cause, asked.where)
        if asked.keys and arrays[name].ndim != 1:
            raise ModelError(f"`{name}` in {path} is no vector, so it cannot go by `index` or `where`", asked.where)
    require_room(sum(arrays[name].size for name in names), path, asked.where, "numbers")
    if not asked.keys:
        return Labelled(arrays[column].astype(float))
    columns = {name: arrays[name].astype(str if arrays[name].dtype.kind in "UM" else float).tolist() for name in names}
    return selected(table_of_columns(path, columns, asked.where), asked)

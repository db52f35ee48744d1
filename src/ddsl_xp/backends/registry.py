"""Finding a backend by name, or from the arrays that a user passes."""

from __future__ import annotations

import copy
import itertools
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import array_api_compat
import numpy as np

from ddsl_xp.backends.arrays import Array, FloatArray
from ddsl_xp.backends.base import Backend
from ddsl_xp.backends.numpy_backend import NumpyBackend
from ddsl_xp.errors import BackendError, warn

BACKENDS = ("numpy", "torch", "cupy")
_SOLVES = itertools.count()
_EXTRAS = {
    "torch": "the `torch` extra of ddsl-xp, or `pip install torch`",
    "cupy": "the `cuda12` or `cuda13` extra of ddsl-xp, whichever matches your CUDA version",
    "numba": "the `fast` extra of ddsl-xp, or `pip install numba`",
    "array_api_strict": "`pip install array-api-strict`",
}


def get_backend(
    name: str | Backend = "numpy", device: Any = None, dtype: Any = None, compiled: bool | None = None
) -> Backend:
    """The backend of this name. It raises `BackendError` rather than fall back on another.

    `"strict"` is array-api-strict, which runs the portable form of every operation.
    """
    if isinstance(name, Backend):
        return name
    precision = "float64" if dtype is None else str(getattr(dtype, "__name__", dtype)).rsplit(".", 1)[-1]
    precision = "float64" if precision == "float" else precision
    if precision not in ("float32", "float64"):
        raise BackendError(f"dtype must be float64 or float32, not {dtype!r}")
    if name not in (*BACKENDS, "strict"):
        raise BackendError(f"there is no backend {name!r}; choose from {', '.join(BACKENDS)}")
    if compiled and name not in ("numpy", "torch"):
        raise BackendError(f"the {name} backend has no compiled form")
    if name == "cupy" and device is None:
        _require("cupy")
        from ddsl_xp.backends.cupy_backend import current_device

        device = current_device()
    return _build(name, getattr(device, "id", device), precision, compiled)


def backend_for_solve(
    name: str, device: Any, dtype: Any, compiled: bool | None, is_small: Callable[[Backend], bool]
) -> Backend:
    """Loading Numba takes longer than a small solve does, so a process's first solve goes without it if it is small."""
    if name == "numpy" and compiled is None and next(_SOLVES) == 0 and "numba" not in sys.modules:
        if is_small(plain := get_backend(name, device, dtype, False)):
            return plain
    return get_backend(name, device, dtype, compiled)


@cache
def _build(name: str, device: Any, precision: str, compiled: bool | None) -> Backend:
    if name == "numpy":
        if device not in (None, "cpu"):
            raise BackendError(f"numpy has no device {device!r}; for a GPU use the cupy or torch backend")
        if compiled or (compiled is None and _numba_works()):
            _require("numba")
            from ddsl_xp.backends.numba_backend import NumbaBackend

            return NumbaBackend(getattr(np, precision))
        return NumpyBackend(getattr(np, precision))
    if name == "torch":
        dtype = getattr(_require("torch"), precision)
        from ddsl_xp.backends.torch_backend import CompiledTorchBackend, TorchBackend

        return (CompiledTorchBackend if compiled else TorchBackend)(device, dtype)
    if name == "cupy":
        _require("cupy")
        from ddsl_xp.backends.cupy_backend import CupyBackend

        return CupyBackend(device, getattr(np, precision))
    xp = _require("array_api_strict")
    device = xp.Device(device or "CPU_DEVICE") if isinstance(device, str | None) else device
    return Backend(name, xp, device, getattr(xp, precision))


@cache
def _numba_works() -> bool:
    if not find_spec("numba"):
        return False
    try:
        import_module("numba")
    except Exception as error:  # A Numba that does not fit the installed NumPy or LLVM fails in many ways.
        warn(f"Numba is installed but cannot be imported ({error}), so solves are slower; upgrade or remove it")
        return False
    return True


def _require(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise BackendError(f"{module} cannot be imported ({error}). Install {_EXTRAS[module]}.") from error


def backend_of(*arrays: Any) -> Backend:
    """The backend that holds these arrays: float32 if all that have a precision are, and NumPy for plain lists."""
    held = [x for x in arrays if hasattr(x, "dtype")]
    floating = [str(x.dtype) for x in held if "float" in str(x.dtype)]
    dtype = "float32" if floating and all(each.endswith("float32") for each in floating) else "float64"
    for x in held:
        library = type(x).__module__.split(".")[0].removeprefix("array_api_")
        name = "torch" if array_api_compat.is_torch_array(x) else library
        if name in ("torch", "cupy", "strict"):
            return get_backend(name, x.device, dtype)
    return get_backend("numpy", None, dtype)


def to_host(x: Array) -> np.ndarray:
    """Any backend's array, or a list, as a NumPy array without a gradient."""
    if isinstance(x, list | tuple):
        return np.array([item if isinstance(item, int | float) else to_host(item) for item in x])
    if isinstance(x, np.ndarray | np.generic) or not hasattr(x, "device"):
        return np.asarray(x)
    return backend_of(x).to_host(x)


def copied(x: Any) -> Any:
    """A user's numbers, safe from later changes in place. A tensor's copy keeps its gradient."""
    if isinstance(x, list | tuple):
        return [copied(item) for item in x]
    return x.clone() if array_api_compat.is_torch_array(x) else copy.deepcopy(x)


def require_plain(x: Any) -> None:
    """Refuses a tensor that carries a kind of derivative which a solve would drop."""
    if isinstance(x, list | tuple):
        for item in x:
            if not isinstance(item, int | float):
                require_plain(item)
    elif array_api_compat.is_torch_array(x):
        from ddsl_xp.backends.torch_backend import refuse_transforms

        refuse_transforms(x)


def adopt(backend: Backend, x: Any) -> FloatArray:
    """A user's numbers on a backend. Those of another library go by way of the host, and lose any gradient."""
    require_plain(x)
    items = x if isinstance(x, list | tuple) else [x]
    foreign = any(hasattr(item, "device") and backend_of(item).name != backend.name for item in items)
    return backend.asarray(to_host(x) if foreign else x)

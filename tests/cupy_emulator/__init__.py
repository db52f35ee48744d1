"""Runs the installed CuPy without a GPU. Call `install()` before anything imports CuPy.

CuPy's own Python, its compiled extensions and the CUDA C++ that it generates all run. In this process only, these
are replaced:

- the driver and the runtime, by `device.cpp`: two devices in host memory, with no access to each other;
- the few cuBLAS and cuSPARSE calls that the library uses, by plain loops in the same file;
- the compiler NVRTC, by g++ with `shim.h`;
- Thrust's sorts, by NumPy's. CUB is turned off.

A kernel's threads run one at a time, so this shows neither a data race nor a timing.
"""

import ctypes
import importlib
import importlib.util
import os
import platform
import re
import shutil
import sys
import types
from functools import cache

import numpy as np

from cupy_emulator import building


def missing():
    """Why the emulator cannot run here, or None."""
    if sys.platform != "linux" or platform.machine() != "x86_64":
        return "the CuPy emulator patches x86-64 machine code, and needs Linux"
    if absent := [tool for tool in ("g++", "gcc", "nm") if not shutil.which(tool)]:
        return f"the CuPy emulator needs {' and '.join(absent)}"
    if not importlib.util.find_spec("cupy"):
        return "CuPy is not installed; run `nox -s emulator`"
    return None


@cache
def install():
    """Gives the library that stands in for the driver."""
    os.environ["CUPY_ACCELERATORS"] = ""
    os.environ.setdefault("CUPY_CACHE_DIR", str(building.CACHE / "nvrtc"))
    driver, *libraries = building.device_libraries()
    device = ctypes.CDLL(str(driver), ctypes.RTLD_GLOBAL)
    for path in libraries:
        ctypes.CDLL(str(path), ctypes.RTLD_GLOBAL)

    import cupy

    _use_own_libraries()
    _redirect_runtime(device)
    cupy.cuda.compiler._compile_module_with_cache = _compile_module
    cupy.cuda.thrust.argsort, cupy.cuda.thrust.sort, cupy.cuda.thrust.lexsort = map(
        _counted, (_argsort, _sort, _lexsort)
    )
    return device


def _counters():
    return [ctypes.c_int64.in_dll(install(), name) for name in ("emu_launches", "emu_waits")]


def launches_and_waits():
    """So far in this process."""
    return np.array([counter.value for counter in _counters()])


def _counted(sort):
    """Thrust's sorts both launch and wait."""

    def counted(*arguments):
        for counter in _counters():
            counter.value += 1
        sort(*arguments)

    return counted


def _use_own_libraries():
    """Keeps CuPy from looking for NVIDIA's cuBLAS and cuSPARSE."""
    from cuda import pathfinder

    usual = pathfinder.load_nvidia_dynamic_lib

    def find(name):
        if name not in building.LIBRARIES:
            return usual(name)
        path = str(building.library_path(name))
        return types.SimpleNamespace(abs_path=path, _handle_uint=ctypes.CDLL(path)._handle)

    pathfinder.load_nvidia_dynamic_lib = find
    for name in building.LIBRARIES:
        importlib.import_module(f"cupy_backends.cuda.libs.{name}")


def _redirect_runtime(device):
    """The wheel links the CUDA runtime statically, so each entry point is overwritten with a jump to ours."""
    path = building.extension("api/runtime")
    listed = re.findall(r"^(\w+) [tT] (\w+)$", building.run("nm", path), re.M)
    offsets = {name: int(address, 16) for address, name in listed}
    loaded_at = _address(ctypes.CDLL(str(path)).PyInit_runtime) - offsets["PyInit_runtime"]
    protect = ctypes.CDLL(None).mprotect
    protect.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    page, read_write_execute = 4096, 7
    for name, offset in offsets.items():
        if name.startswith("cuda") and hasattr(device, name):
            entry = loaded_at + offset
            if protect(entry - entry % page, 2 * page, read_write_execute):
                raise OSError(f"{name} cannot be made writable")
            # mov rax, target; jmp rax
            jump = b"\x48\xb8" + _address(getattr(device, name)).to_bytes(8, "little") + b"\xff\xe0"
            ctypes.memmove(entry, jump, len(jump))


def _address(function):
    return ctypes.cast(function, ctypes.c_void_p).value


def _compile_module(source, options=(), **_):
    import cupy

    module = cupy.cuda.function.Module()
    module.load_file(str(building.kernel_library(source)))
    return module


def _view(pointer, dtype, shape):
    """Device memory is host memory here, so NumPy can work on it in place."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(pointer), dtype).reshape(shape)


def _argsort(dtype, index, data, keys, shape):
    if np.prod(shape):
        _view(index, np.int64, shape)[...] = np.argsort(_view(data, dtype, shape), axis=-1, kind="stable")


def _sort(dtype, data, keys, shape):
    if np.prod(shape):
        _view(data, dtype, shape).sort(axis=-1, kind="stable")


def _lexsort(dtype, index, keys, count, length):
    _view(index, np.int64, (length,))[...] = np.lexsort(_view(keys, dtype, (count, length)))

"""Compiles the emulated device and CuPy's kernels for the CPU, into a cache that later runs reuse."""

import hashlib
import importlib.util
import os
import re
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
CACHE = Path(os.environ.get("CUPY_ON_CPU_CACHE", Path(tempfile.gettempdir(), "cupy-on-cpu")))
LIBRARIES = ("cublas", "cusparse")
GRID_STRIDE, INDEPENDENT_THREADS, WITH_BARRIERS = range(3)
"""How `cuLaunchKernel` in device.cpp has to run a kernel."""


def run(*words):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True)
    if done.returncode:
        errors = "\n".join(line for line in done.stderr.splitlines() if "error" in line)
        raise RuntimeError(f"the emulator's {words[0]} failed:\n{errors[:3000]}")
    return done.stdout


def _site_packages():
    return Path(importlib.util.find_spec("cupy").origin).parents[1]


def extension(name):
    """One of CuPy's compiled modules."""
    return next((_site_packages() / "cupy_backends/cuda").glob(f"{name}.cpython*.so"))


def _device_folder():
    return CACHE / hashlib.sha1((HERE / "device.cpp").read_bytes()).hexdigest()[:12]


def library_path(name):
    return _device_folder() / f"lib{name}.so.12"


def device_libraries():
    """The driver, then cuBLAS and cuSPARSE. Those two pass on what device.cpp has, and fail aloud otherwise."""
    driver = _device_folder() / "libcuda.so.1"
    if not library_path(LIBRARIES[-1]).exists():
        driver.parent.mkdir(parents=True, exist_ok=True)
        flags = "-O2", "-shared", "-fPIC", "-fcf-protection=none", f"-Wl,-soname,{driver.name}"
        run("g++", *flags, HERE / "device.cpp", "-o", driver)
        written = set(run("nm", "-D", "--defined-only", driver).split())
        for name in LIBRARIES:
            _build_library(name, driver, written)
    return [driver, *map(library_path, LIBRARIES)]


def _build_library(name, driver, written):
    path = library_path(name)
    wanted = re.findall(rf"U ({name}\w+)", run("nm", "-D", extension(f"libs/{name}")))
    stubs = [
        f'int {each}() {{ puts("the emulator lacks {each}"); return 1; }}' for each in wanted if each not in written
    ]
    source, versions = path.with_name(f"{name}.c"), path.with_name(f"{name}.map")
    source.write_text("\n".join(["#include <stdio.h>", *stubs]))
    versions.write_text(f"{path.name} {{ global: *; }};")
    linking = f"-Wl,-soname,{path.name}", f"-Wl,--version-script={versions}"
    run("gcc", "-shared", "-fPIC", *linking, source, "-Wl,--no-as-needed", driver, "-o", path)


def kernel_library(source):
    """A module of CUDA C++ as a shared library, in which each kernel `k` has a launcher `emu_k`."""
    path = CACHE / f"{hashlib.sha1(source.encode()).hexdigest()}.so"
    if path.exists():
        return path
    include = _site_packages() / "cupy/_core/include"
    folders = HERE, include, include / "cupy/_cccl/libcudacxx", include / "cupy/_cccl/thrust"
    flags = "-std=c++17 -O1 -fPIC -w -fpermissive -fno-strict-aliasing -fwrapv -fno-exceptions -fno-threadsafe-statics"
    linking = "-shared -nostdlib -fno-gnu-unique -Wl,-Bsymbolic"
    # Several processes may compile at once, so each works on its own file and then moves the result.
    own, built = path.with_suffix(f".{os.getpid()}.cpp"), path.with_suffix(f".{os.getpid()}.tmp")
    own.write_text(_for_the_cpu(source))
    run("g++", *flags.split(), *(f"-I{folder}" for folder in folders), *linking.split(), own, "-o", built)
    built.replace(path)
    own.unlink()
    return path


def _for_the_cpu(source):
    if re.search("__sync|__shfl", source):
        kind = WITH_BARRIERS
    else:
        kind = INDEPENDENT_THREADS if re.search(r"threadIdx|blockIdx|return\s*;|break\s*;", source) else GRID_STRIDE
    launchers = [
        f'extern "C" {{ emu_kernel emu_{name} = {{[](void** arguments) {{ emu_call({name}, arguments); }}, {kind}}}; }}'
        for name in re.findall(r"__global__\s+void\s+(\w+)", source)
    ]
    # Shared memory gets a fixed size, and half precision, which only NVIDIA's compiler has, is left out.
    source = re.sub(r"extern __shared__ ([\w ]+)\[\]", r"__shared__ \1[8192]", source)
    source = re.sub(r'#include\s*[<"]cupy/b?float16.cuh[>"]', "", source)
    return "\n".join(['#include "shim.h"', source, *launchers])

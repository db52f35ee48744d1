"""`pytest --backend NAME` runs the whole suite on that backend."""

from functools import partial

import cupy_emulator
import pytest
import torch
from hypothesis import settings

import ddsl_xp as dx
from ddsl_xp.backends import get_backend
from ddsl_xp.errors import BackendError

torch.set_num_threads(1)  # Test processes share the cores.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--backend", default="numpy", choices=["numpy", "torch", "strict", "cupy"])
    parser.addoption("--emulate", action="store_true", help="Run CuPy on the CPU, through tests/cupy_emulator.")


def pytest_configure(config):
    if config.getoption("--emulate") and not cupy_emulator.missing():
        cupy_emulator.install()


@pytest.fixture(scope="session")
def on_backend(request):
    """The arguments that put `dx.solve` on the backend under test."""
    name = request.config.getoption("--backend")
    if request.config.getoption("--emulate") and (reason := cupy_emulator.missing()):
        pytest.skip(reason)
    options = {"backend": name, "device": "device1" if name == "strict" else None}
    try:
        get_backend(name, options["device"])
    except BackendError as error:
        pytest.skip(str(error))
    return options


@pytest.fixture(scope="session")
def backend(on_backend):
    return get_backend(on_backend["backend"], on_backend["device"])


@pytest.fixture(scope="session")
def solve(on_backend):
    return partial(dx.solve, **on_backend)

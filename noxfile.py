"""`nox` runs the tests on each backend, and the linters. `asv`, `peers` and `cupy_calls` run on request."""

import platform
import sys

import nox

nox.options.sessions = ["numpy", "torch", "strict", "cupy", "emulator", "lint", "types"]
TORCH = "torch==2.13.0"


def tests_on(backend, extra=""):
    @nox.session(name=backend)
    def tests(session):
        session.install(TORCH, "-e", f".[test{extra}]")
        session.run("pytest", "-n", "2", "-rs", "--backend", backend, *session.posargs)


for name in ("numpy", "torch", "strict"):
    tests_on(name)
tests_on("cupy", ",cuda12")


@nox.session
def lint(session):
    session.install("ruff~=0.17.7", "import-linter~=2.17")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports", env={"PYTHONPATH": "src"})


@nox.session
def types(session):
    session.install(TORCH, "-e", ".[dev]")
    session.run("mypy")


@nox.session
def emulator(session):
    """Runs the backend tests and the bundled models on CuPy's own kernels, compiled for the CPU."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        session.skip("the CuPy emulator needs Linux on x86-64")
    session.install(TORCH, "-e", ".[test,emulator]")
    session.run(
        "pytest", "-rs", "--backend", "cupy", "--emulate", *(session.posargs or ["tests/backends", "tests/kernels"])
    )


@nox.session
def cupy_calls(session):
    """Holds every call into CuPy against the installed CuPy. It needs no GPU."""
    session.install(TORCH, "-e", ".[test,emulator]")
    session.run("pytest", "tests/backends/test_cupy_calls.py")


@nox.session
def asv(session):
    """Runs the benchmarks at this commit, and builds the dashboard in .asv/html."""
    session.install(TORCH, "-e", ".[dev,emulator]")
    session.run("asv", "machine", "--yes")
    session.run("asv", "run", "-E", "existing", "--set-commit-hash", "HEAD", *session.posargs)
    session.run("asv", "publish")


@nox.session
def peers(session):
    """Prints the table of docs/performance.md."""
    session.install(
        TORCH, "-e", ".[fast]", "econ-ark", "sequence-jacobian", "upper-envelope", "dcegm", "consav", "EconModel"
    )
    session.run("python", "-m", "benchmarks.peers", *session.posargs)

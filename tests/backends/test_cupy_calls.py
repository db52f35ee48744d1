"""Every call that would reach CuPy, held against the installed CuPy's names and signatures. No GPU is needed."""

import ast
import inspect
from functools import reduce
from pathlib import Path

import pytest

import ddsl_xp

pytest.importorskip("cupy", reason="CuPy is not installed; run `nox -s cupy_calls`")
SOURCE = Path(ddsl_xp.__file__).parent
OTHERS = ("numpy_", "numba_", "torch_")


def calls():
    for path in (each for each in SOURCE.rglob("*.py") if not each.name.startswith(OTHERS)):
        for node in (
            each for each in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(each, ast.Call)
        ):
            parts = ast.unparse(node.func).split(".")
            parts = parts[parts.index("xp") :] if "xp" in parts[:-1] else parts
            if parts[0] in ("xp", "cupy", "cupyx") and all(map(str.isidentifier, parts)) and parts[1] != "Device":
                yield f"{path.name}:{node.lineno}", parts, node


def test_every_call_exists_and_binds():
    from ddsl_xp.backends import cupy_backend

    checked = 0
    for place, (root, *names), node in calls():
        function = reduce(getattr, names, getattr(cupy_backend, root))
        keywords = dict.fromkeys(each.arg for each in node.keywords)
        if any(isinstance(each, ast.Starred) for each in node.args):
            continue
        if type(function).__name__ == "ufunc":
            assert (len(node.args), keywords) == (function.nin, {}), place
        elif inspect.isfunction(function) or inspect.ismethod(function):
            inspect.signature(function).bind(*node.args, **keywords)
        checked += 1
    assert checked > 300


def test_scatters_use_ufuncs_that_have_at():
    import cupy

    assert all(callable(each.at) for each in (cupy.add, cupy.maximum))
    assert tuple(map(int, cupy.__version__.split(".")[:2])) >= (14, 1)

"""Optional libraries, imported on first use."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any


def optional(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.split('.')[0]}: install the `{extra}` or `all` extra of ddsl-xp"
        ) from error


@contextmanager
def importing() -> Iterator[None]:
    """Rests the garbage collector, which would scan a large library's objects many times over as they are made."""
    if not gc.isenabled() or gc.get_freeze_count():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        # The two calls count all objects as old, without a scan.
        gc.freeze()
        gc.unfreeze()
        gc.enable()

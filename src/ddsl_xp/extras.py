"""Optional libraries, imported on first use."""

from __future__ import annotations

from importlib import import_module
from typing import Any


def optional(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.split('.')[0]}: install the `{extra}` or `all` extra of ddsl-xp"
        ) from error

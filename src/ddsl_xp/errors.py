"""The errors and warnings that users see."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from difflib import get_close_matches

from typing_extensions import override


@dataclass(frozen=True)
class Where:
    """A place in a model's files. Lines count from 1."""

    file: str
    line: int

    @override
    def __str__(self) -> str:
        return f"{self.file}:{self.line}"


class ModelError(ValueError):
    """A fault in a model: its cause, and the file and line where it stands."""

    def __init__(self, cause: str, where: Where | None = None) -> None:
        super().__init__(cause, where)
        self.cause = cause
        self.file = where.file if where else None
        self.line = where.line if where else None

    @override
    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.cause}" if self.file else self.cause


class ConvergenceError(ModelError):
    """An iteration did not reach its fixed point, or there is none."""


class MemoryLimitError(ModelError):
    """A job would need more memory than it may have."""


class BackendError(RuntimeError):
    """A backend is not installed, or lacks the device or precision asked for."""


class ModelWarning(UserWarning):
    """Something in a model or a result that its user should look at."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or the few that there are."""
    names = sorted(set(known))
    close = [each for each in names if each.lower() == name.lower()] or get_close_matches(name, names, 1)
    if close:
        return f"; did you mean `{close[0]}`?"
    return f"; known: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}" if names else ""


_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected_warnings", default=None)
_PACKAGE = os.path.dirname(__file__) + os.sep


def warn(message: str) -> None:
    """A `ModelWarning` that points at the user's own line, unless warnings are being collected."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Keeps the library's warnings of this thread, where `warnings.catch_warnings` would mix those of all threads."""
    collected: list[str] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)

"""A user's call: that it is given the right kind of object, and that it runs where its arrays are."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from ddsl_xp.model.model import Model

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def require_solution(given: Any, caller: str) -> None:
    if not hasattr(given, "verification"):
        hint = "give it `dx.solve(model)`" if isinstance(given, Model | str) else "`dx.solve` gives one"
        raise TypeError(f"`{caller}` takes a solution, not a {type(given).__name__.lower()}; {hint}")


def require_model(given: Any, caller: str) -> None:
    if not isinstance(given, Model):
        hint = "give it `solution.model`" if hasattr(given, "verification") else f"`dx.load({given!r:.40})` gives one"
        raise TypeError(f"`{caller}` takes a model, not a {type(given).__name__.lower()}; {hint}")


def on_own_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes the device of the first argument current during the call, whichever was before.

    That argument is a result or a period. It has the `scope` of its solve.
    """

    first = next(iter(inspect.signature(function).parameters))

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        given = args[0] if args else kwargs.get(first)
        if first in ("solution", "base") and (args or first in kwargs):
            require_solution(given, function.__name__)
        scope = getattr(given, "scope", None)
        if scope is None:
            return function(*args, **kwargs)
        with scope.backend.quiet():
            return function(*args, **kwargs)

    return call

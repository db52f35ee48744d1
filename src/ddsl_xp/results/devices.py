"""Running a user's call where its arrays are."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_own_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes the device of the first argument current during the call, whichever was before.

    That argument is a result or a period, or is passed as `solution`. It has the `scope` of its solve.
    """

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        scope = getattr(args[0] if args else kwargs.get("solution"), "scope", None)
        if scope is None:
            return function(*args, **kwargs)
        with scope.backend.quiet():
            return function(*args, **kwargs)

    return call

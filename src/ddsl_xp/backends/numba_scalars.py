"""The `xp` that Numba gives to elementwise functions."""

from __future__ import annotations

from typing import Any

from numba.extending import register_jitable
from numpy import abs, isfinite, isnan, maximum, minimum, sqrt

__all__ = ["abs", "isfinite", "isnan", "maximum", "minimum", "sqrt", "where"]


@register_jitable
def where(test: Any, one: Any, other: Any) -> Any:
    return one if test else other

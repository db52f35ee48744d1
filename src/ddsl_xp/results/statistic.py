"""Statistics written as text, such as `mean(household, c/m, where=a > 0, t=10)`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from ddsl_xp.backends import Array
from ddsl_xp.errors import suggestion
from ddsl_xp.model.model import Model
from ddsl_xp.model.syntax import normal
from ddsl_xp.population.outcomes import Stages
from ddsl_xp.results.population import Population

_ARGUMENTS = {
    **dict.fromkeys(("mass", "share_constrained"), (0, 0)),
    **dict.fromkeys(("mean", "total", "variance", "std", "median", "gini"), (1, 0)),
    "covariance": (2, 0),
    **dict.fromkeys(("quantile", "top_share"), (1, 1)),
}
"""The methods of a population that text may name, with the expressions and the numbers that follow the stage."""
_IN_LEVELS = ("quantile", "median", "gini", "top_share")


class Statistic(NamedTuple):
    text: str
    method: str
    stages: Stages
    expressions: tuple[str, ...]
    numbers: tuple[float, ...]
    where: str | None
    weight: str | None
    periods: tuple[int, int] | None
    """The first and the last period of a cohort that are pooled."""
    levels: bool = False

    def of(self, population: Population) -> Array:
        arguments = (self.stages, *self.expressions, *self.numbers)
        levels = {"levels": True} if self.levels else {}
        return getattr(population, self.method)(*arguments, where=self.where, weight=self.weight, **levels)

    def __call__(self, found: Any, parameters: Any = None) -> Array:
        """Of a population, or of a cohort. A cohort's periods are pooled, unless one is named."""
        if isinstance(found, Population):
            return self.of(found)
        start, end = found[0].t, found[-1].t
        first, last = (t + len(found) if t < 0 else t - start for t in self.periods or (start, -1))
        if not 0 <= first <= last < len(found):
            raise IndexError(f"`{self.text}` names a period that the cohort lacks: it has {start} to {end}")
        return self.of(found[first] if first == last else found[first : last + 1].pooled())

    def check(self, model: Model, cohort: bool) -> Statistic:
        """Refuses a slip before anything is solved."""
        if self.periods and not cohort:
            raise ValueError(f"`{self.text}` names a period, which goes with a cohort's initial state")
        for key in [self.stages] if isinstance(self.stages, str) else self.stages or ():
            if key not in model.stages:
                raise KeyError(f"there is no stage `{key}`{suggestion(key, model.stages)}")
            for text in filter(None, (*self.expressions, self.where, self.weight)):
                model.structure.stages[key].read(text)
        return self


def read_statistic(text: str) -> Statistic:
    found = re.fullmatch(r"\s*(\w+)\((.*)\)\s*(?:@(.*))?", normal(text), re.S) if isinstance(text, str) else None
    parts = _split(found[2]) if found else []
    named = [re.fullmatch(r"(\w+)\s*=(?!=)(.*)", part, re.S) for part in parts]
    keywords = {x[1]: _unquoted(x[2]) for x in named if x}
    stage, *others = [_unquoted(part) for part, x in zip(parts, named, strict=True) if not x] or [""]
    if not found or found[1] not in _ARGUMENTS or sum(_ARGUMENTS[found[1]]) != len(others):
        raise ValueError(
            f"cannot read the statistic `{text}`: write it as `mean(stage, expression)`, using one of "
            f"{', '.join(_ARGUMENTS)}"
        )
    known = {"where", "weight", "t", *(["levels"] if found[1] in _IN_LEVELS else [])}
    for key in sorted(keywords.keys() - known):
        raise ValueError(f"`{text}` has no argument `{key}`{suggestion(key, known)}")
    if (levels := keywords.get("levels", "false").lower()) not in ("true", "false"):
        raise ValueError(f"in `{text}`, `levels` is True or False")
    count, period = _ARGUMENTS[found[1]][0], keywords.get("t", found[3])
    span = re.fullmatch(r"\s*(-?\d+)\s*(?:\.\.\s*(-?\d+)\s*)?", period) if period is not None else None
    if (period is not None and not span) or not all(re.fullmatch(r"[\d.]+(e-?\d+)?", x) for x in others[count:]):
        raise ValueError(f"in `{text}`, write a share as 0.5, a period as t=10, and several periods as t=10..14")
    return Statistic(
        text,
        found[1],
        None if stage in ("", "*", "None") else list(map(_unquoted, _split(stage[1:-1]))) if stage[0] == "[" else stage,
        tuple(others[:count]),
        tuple(map(float, others[count:])),
        keywords.get("where"),
        keywords.get("weight"),
        (int(span[1]), int(span[2] or span[1])) if span else None,
        levels == "true",
    )


def _split(text: str) -> Sequence[str]:
    """At the commas outside all brackets."""
    parts, depth = [""], 0
    for letter in text:
        depth += (letter in "([{") - (letter in ")]}")
        if letter == "," and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts]


def _unquoted(text: str) -> str:
    return re.sub(r"""^(["'])(.*)\1$""", r"\2", text.strip())

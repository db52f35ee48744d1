"""The response of a population to an unforeseen path of parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from typing_extensions import override

from ddsl_xp.backends import FloatArray, copied, to_host
from ddsl_xp.errors import collecting_warnings, warn
from ddsl_xp.evaluation.scope import Scope, scope_for
from ddsl_xp.induction.period import Period, Tables
from ddsl_xp.model.syntax import normal
from ddsl_xp.population.cohort import follow, periods_from
from ddsl_xp.population.cross_section import CrossSection
from ddsl_xp.population.initial import starting
from ddsl_xp.population.mixture import Mixture, Units
from ddsl_xp.results.calls import on_own_device
from ddsl_xp.results.cohort import Path, age_of, as_initial, as_types, stationary
from ddsl_xp.results.population import Population
from ddsl_xp.results.solution import Solution


def all_ages(solution: Solution, given: Any, argument: str) -> Mixture:
    """The steady state of overlapping cohorts: each age, with the size of its cohort at birth."""
    population = given.pooled() if isinstance(given, Path) else given
    parts = population.mixture.parts if isinstance(population, Population) else []
    if [part.t for part, _ in parts] != list(range(solution.model.horizon or 0)):
        raise ValueError(
            f"a finite horizon needs the population of all its ages: give `{argument}=dx.push_forward(solution, "
            "newborns)`, or that path's `pooled(weights)`"
        )
    whole = solution.scope.backend.full((1, 1), 1.0)
    return Mixture([(part, whole if share is None else share) for part, share in parts], population.mixture.merged)


@on_own_device
def transition(
    solution: Solution,
    paths: Mapping[str, Sequence[Any]],
    *,
    initial: Mapping[str, Any] | Population | Path | None = None,
    periods: int | None = None,
    weights: Any = None,
    permanent: str | None = None,
    shares: Any = None,
) -> Path:
    """The response of a population to an unforeseen path of parameters.

    Args:
        solution: A solved model. The members of a batch all meet the paths.
        paths: Each parameter's level at dates 0, 1, ... Households learn of them at date 0. After they end, parameters
            are those of the solution. In a batch, a level may be a list with one for each member.
        initial: With an infinite horizon, the population at date 0, which is the stationary one unless given. With a
            finite horizon, states or a population give one cohort; a whole path, or its `pooled(weights)`, gives
            overlapping cohorts with that steady state. A population keeps its age, its weights and its types.
        periods: How many dates to follow. It is the length of the paths, or the life of one cohort, unless given.
        weights: As `push_forward` takes them.
        permanent: As `push_forward` takes it. Totals are then in units of the steady state's mean permanent income.
        shares: In a batch, the share of each member. They are then merged, as permanent types.

    Returns:
        A `Path`, with a population for each date.

    Example:
        >>> solution = dx.solve(dx.load("buffer_stock"))
        >>> path = dx.transition(solution, {"R": [1.1, 1.05]}, periods=5)
        >>> [round(float(each.mean("household", "a")), 2) for each in path]
        [0.59, 0.59, 0.59, 0.58, 0.58]
    """
    course, horizon = _Course(solution, paths), solution.model.horizon
    if horizon is None and initial is None:
        initial = stationary(solution, permanent=permanent)
    if horizon is not None and not _is_one_cohort(initial):
        path = _overlapping(course, all_ages(solution, initial, "initial"), periods or course.length, permanent)
        return as_types(path, None, shares)
    given = as_initial(initial)
    age = age_of(solution, given)
    if horizon is None and not isinstance(given, CrossSection):
        age = solution.periods.last.scope.t
    first = starting(partial(course.period, -age), age, given, weights, permanent, solution.periods.at(age))
    cohort = follow(first, len(periods_from(horizon, age, periods if horizon else periods or course.length)))
    path = Path(Population(Mixture([(part, None)], units=_on_trend(given, date))) for date, part in enumerate(cohort))
    for date, population in enumerate(path if horizon is None else ()):
        population.t = date
    return as_types(path, initial, shares)


def _is_one_cohort(initial: Any) -> bool:
    return hasattr(initial, "keys") or (isinstance(initial, Population) and len(initial.mixture.parts) == 1)


def _on_trend(initial: Any, date: int) -> Units | None:
    """The mean permanent income that a stationary population would have had by that date."""
    if not isinstance(initial, CrossSection) or initial.trend is None:
        return None
    return Units(*(x * initial.trend**date for x in Mixture([(initial, None)]).units))


class _Course:
    """The periods that households live through when parameters follow some paths. A pickle solves them again."""

    def __init__(self, solution: Solution, paths: Mapping[str, Sequence[Any]]) -> None:
        lengths = {len(path) if np.ndim(to_host(path)) else 0 for path in paths.values()}
        if len(lengths) != 1 or 0 in lengths:
            raise ValueError("give at least one path, as a list of levels, and make all paths the same length")
        self.solution, self.length = solution, lengths.pop()
        self._paths = {normal(name): copied(getattr(x, "to_numpy", lambda x=x: x)()) for name, x in paths.items()}
        self._cohorts: dict[int, dict[int, Period]] = {}

    @override
    def __getstate__(self) -> dict[str, Any]:
        paths = {name: to_host(path) for name, path in self._paths.items()}
        return {"solution": self.solution, "length": self.length, "_paths": paths, "_cohorts": {}}

    @cached_property
    def _scopes(self) -> list[Scope]:
        """The numbers of each date."""
        model, size, scopes = self.solution.model, self.solution.scope.size, []
        for date in range(self.length):
            common, batch = {}, {normal(name): x for name, x in self.solution.batch.items()}
            for name, path in self._paths.items():
                by_member = size is not None and np.ndim(to_host(path[date])) > np.ndim(model.parameters.get(name, 0))
                if by_member or name in batch:
                    batch[name] = path[date] if by_member else [path[date]] * (size or 1)
                else:
                    common[name] = path[date]
            scopes.append(scope_for(model.with_parameters(**common), self.solution.scope.backend, batch))
            if scopes[-1].lengths != self.solution.scope.lengths:
                raise ValueError("a path cannot change the horizon")
        return scopes

    def period(self, born: int, age: int) -> Period:
        """That of the cohort which was born at that date."""
        if born not in self._cohorts:
            with self.solution.scope.backend.quiet():
                self._cohorts[born] = self._solved(born)
        return self._cohorts[born].get(age) or self.solution.periods.at(age)

    def _solved(self, born: int) -> dict[int, Period]:
        """By age, from the last at which the cohort meets the paths back to date 0."""
        solved, tables, end = dict[int, Period](), Tables(), self.length - born
        for age in reversed(range(max(-born, 0), min(self.solution.model.horizon or end, end))):
            usual, scope = self.solution.periods.at(age), self._scopes[born + age].at(age)
            following = solved.get(age + 1) or following_at(usual, scope)
            scope.tracking = scope.tracking or following.scope.tracking
            solved[age] = Period(usual.plan, scope, usual.phase, usual.links, following, tables).solve()
        return solved


def following_at(usual: Period, scope: Scope) -> Period:
    """The period after one whose numbers have changed. The terminal value takes those of the last period of life."""
    return usual.following if usual.following.phase else Period(usual.plan, scope.at(usual.following.scope.t))


def _overlapping(course: _Course, steady: Mixture, count: int, permanent: str | None) -> Path:
    """Those alive at date 0 start from their steady state, and each later cohort as the steady one's newborns do."""
    by_date: list[list[tuple[CrossSection, FloatArray | None]]] = [[] for _ in range(count)]
    if permanent is not None and steady.permanent is None:
        raise ValueError("give `permanent` to the `push_forward` that makes the steady state; the path then keeps it")
    with collecting_warnings() as raised:
        for born in reversed(range(1 - len(steady.parts), count)):
            age, end = max(-born, 0), min(len(steady.parts), count - born)
            usual = course.solution.periods.at(age)
            first = starting(partial(course.period, born), age, steady.parts[age][0], None, permanent, usual)
            for part in follow(first, end - age):
                by_date[born + part.t].append((part, steady.parts[part.t][1]))
    # Each cohort raises much the same warnings, with other numbers in them.
    for message in {"".join(filter(str.isalpha, each)): each for each in reversed(raised)}.values():
        warn(message)
    units = steady.units if steady.permanent else None
    path = Path(Population(Mixture(parts, steady.merged, units)) for parts in by_date)
    for date, population in enumerate(path):
        population.t = date
    return path

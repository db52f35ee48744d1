"""The response of a population to an unforeseen path of parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ddsl_xp.backends import FloatArray, to_host
from ddsl_xp.errors import ModelError, collecting_warnings, warn
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.period import Period, Tables
from ddsl_xp.population.cohort import follow, initial_entrants, periods_from
from ddsl_xp.population.cross_section import CrossSection
from ddsl_xp.population.mixture import Mixture
from ddsl_xp.results.calls import on_own_device
from ddsl_xp.results.cohort import Path, as_initial, stationary
from ddsl_xp.results.population import Population
from ddsl_xp.results.solution import Solution


def require_single(solution: Solution) -> None:
    if solution.batch:
        raise ModelError("this needs a solution without a batch", solution.model.structure.where)


def all_ages(solution: Solution, given: Any, argument: str) -> Sequence[tuple[CrossSection, FloatArray]]:
    """The steady state of overlapping cohorts: each age, with the size of its cohort at birth."""
    population = given.pooled() if isinstance(given, Path) else given
    parts = population.mixture.parts if isinstance(population, Population) else []
    if [part.t for part, _ in parts] != list(range(solution.model.horizon or 0)):
        raise ValueError(
            f"a finite horizon needs the population of all its ages: give `{argument}=dx.push_forward(solution, "
            "newborns)`, or that path's `pooled(weights)`"
        )
    for part, _ in parts:
        initial_entrants(solution.periods.at(part.t), part)
    return [(part, solution.scope.backend.full((1, 1), 1.0) if share is None else share) for part, share in parts]


@on_own_device
def transition(
    solution: Solution,
    paths: Mapping[str, Sequence[Any]],
    *,
    initial: Mapping[str, Any] | Population | Path | None = None,
    periods: int | None = None,
) -> Path:
    """The response of a population to an unforeseen path of parameters.

    Args:
        solution: A solved model.
        paths: Each parameter's level at dates 0, 1, ... Households learn of them at date 0. After they end, parameters
            are those of the solution.
        initial: With an infinite horizon, the population at date 0, which is the stationary one unless given. With a
            finite horizon, states or a population give one cohort; a whole path, or its `pooled(weights)`, gives
            overlapping cohorts with that steady state.
        periods: How many dates to follow. It is the length of the paths, or the life of one cohort, unless given.

    Returns:
        A `Path`, with a population for each date.

    Example:
        >>> solution = dx.solve(dx.load("buffer_stock"))
        >>> path = dx.transition(solution, {"R": [1.1, 1.05]}, periods=5)
        >>> [round(float(each.mean("household", "a")), 2) for each in path]
        [0.59, 0.59, 0.59, 0.58, 0.58]
    """
    require_single(solution)
    lengths = {len(path) if np.ndim(to_host(path)) else 0 for path in paths.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError("give at least one path, as a list of levels, and make all paths the same length")
    backend, horizon = solution.scope.backend, solution.model.horizon
    models = [solution.model.with_parameters(**{k: path[t] for k, path in paths.items()}) for t in range(lengths.pop())]
    if any(model.host.lengths != solution.model.host.lengths for model in models):
        raise ValueError("a path cannot change the horizon")
    scopes = [Scope(backend, [model.numbers(backend)]) for model in models]
    if horizon is None:
        return _for_ever(solution, scopes, initial or stationary(solution), periods or len(scopes))
    if isinstance(initial, Mapping) or (isinstance(initial, Population) and len(initial.mixture.parts) == 1):
        age = initial.t if isinstance(initial, Population) else 0
        times = periods_from(horizon, age, periods)
        return Path(map(Population, _cohort(solution, scopes, -age, as_initial(initial), times)))
    return _overlapping(solution, scopes, all_ages(solution, initial, "initial"), periods or len(scopes))


def _for_ever(solution: Solution, scopes: Sequence[Scope], initial: Any, count: int) -> Path:
    steady, tables = solution.periods.at(-1), Tables()
    ahead = [steady]
    for t in reversed(range(len(scopes))):
        scope = scopes[t].at(t)
        scope.tracking = scope.tracking or ahead[0].scope.tracking
        ahead.insert(0, Period(steady.plan, scope, steady.phase, steady.links, ahead[0], tables).solve())
    starts = initial_entrants(ahead[0], as_initial(initial))
    return Path(map(Population, follow(lambda t: ahead[min(t, len(scopes))], range(count), starts)))


def _cohort(
    solution: Solution, scopes: Sequence[Scope], born: int, initial: Mapping[str, Any] | CrossSection, ages: range
) -> list[CrossSection]:
    """Those who were born at that date, over the ages from their first. `scopes` hold the numbers of each date."""
    solved, tables = dict[int, Period](), Tables()
    for age in reversed(range(ages[0], min(solution.model.horizon or 0, len(scopes) - born))):
        usual, scope = solution.periods.at(age), scopes[born + age].at(age)
        following = solved.get(age + 1) or following_at(usual, scope)
        scope.tracking = scope.tracking or following.scope.tracking
        solved[age] = Period(usual.plan, scope, usual.phase, usual.links, following, tables).solve()

    def period_at(age: int) -> Period:
        return solved.get(age) or solution.periods.at(age)

    return follow(period_at, ages, initial_entrants(period_at(ages[0]), initial))


def following_at(usual: Period, scope: Scope) -> Period:
    """The period after one whose numbers have changed. The terminal value takes those of the last period of life."""
    return usual.following if usual.following.phase else Period(usual.plan, scope.at(usual.following.scope.t))


def _overlapping(
    solution: Solution, scopes: Sequence[Scope], steady: Sequence[tuple[CrossSection, FloatArray]], count: int
) -> Path:
    """Those alive at date 0 start from their steady state, and each later cohort as the steady one's newborns do."""
    by_date: list[list[tuple[CrossSection, FloatArray | None]]] = [[] for _ in range(count)]
    with collecting_warnings() as raised:
        for born in reversed(range(1 - len(steady), count)):
            ages = range(max(-born, 0), min(len(steady), count - born))
            for part in _cohort(solution, scopes, born, steady[ages[0]][0], ages):
                by_date[born + part.t].append((part, steady[part.t][1]))
    for message in raised[:1]:
        warn(message)
    path = Path(Population(Mixture(parts)) for parts in by_date)
    for date, population in enumerate(path):
        population.t = date
    return path

"""The response of a population to an unforeseen path of parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.period import Period, Tables
from ddsl_xp.population.cohort import follow, initial_entrants
from ddsl_xp.results.devices import on_own_device
from ddsl_xp.results.population import Population, as_initial, stationary
from ddsl_xp.results.solution import Solution


def steady_period(solution: Solution) -> Period:
    if solution.model.horizon is not None or solution.batch:
        raise ModelError(
            "this needs the solution of an infinite horizon, without a batch", solution.model.structure.where
        )
    return solution.periods.at(-1)


@on_own_device
def transition(
    solution: Solution,
    paths: Mapping[str, Sequence[Any]],
    *,
    initial: Population | None = None,
    periods: int | None = None,
) -> list[Population]:
    """The population in each period, once households learn in period 0 that parameters will follow `paths`.

    `paths[name][t]` is a parameter's level in period `t`. After the paths end, parameters are those of `solution`.
    The population starts as `initial`, or as the stationary one; it is followed for `periods`, or the paths' length.
    """
    steady, lengths = steady_period(solution), {len(path) for path in paths.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError("give at least one path, and make all paths the same length")
    backend, length, tables = steady.scope.backend, lengths.pop(), Tables()
    ahead = [steady]
    with backend.quiet():
        for t in reversed(range(length)):
            numbers = solution.model.with_parameters(**{name: path[t] for name, path in paths.items()}).numbers(backend)
            scope = Scope(backend, [numbers]).at(t)
            scope.tracking = scope.tracking or ahead[0].scope.tracking
            ahead.insert(0, Period(steady.plan, scope, steady.phase, steady.links, ahead[0], tables).solve())
    starts = initial_entrants(ahead[0], as_initial(initial or stationary(solution)))
    path = follow(lambda t: ahead[min(t, length)], range(periods or length), starts)
    return [Population(each) for each in path]

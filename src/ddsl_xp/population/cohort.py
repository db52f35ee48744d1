"""A population moved forward period by period."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ddsl_xp.backends import adopt, joint_shape
from ddsl_xp.errors import ModelError, warn
from ddsl_xp.evaluation.points import as_points, describe
from ddsl_xp.evaluation.scope import Points
from ddsl_xp.induction.period import Period
from ddsl_xp.model.syntax import normal
from ddsl_xp.population.cross_section import CrossSection, Entrants
from ddsl_xp.population.law import entry_grids, newborn_mass, replaced
from ddsl_xp.population.leaks import Leaks

KEPT_POINTS = 10**5
"""A path keeps the workings of a period up to this size, and repeats larger ones when asked about them."""


def periods_from(horizon: int | None, start: int, periods: int | None) -> range:
    left = None if horizon is None else horizon - start
    if start < 0 or (periods is not None and not 1 <= periods <= (left or math.inf)):
        raise ValueError(f"`start` must not be negative, and `periods` must be from 1 to {left or 'any number'}")
    return range(start, start + (periods or left or 100))


def initial_entrants(
    period: Period, initial: Mapping[str, Any] | CrossSection, weights: Any = None
) -> Sequence[Entrants]:
    scope, backend, plan = period.scope, period.scope.backend, period.plan
    assert period.phase is not None
    if isinstance(initial, CrossSection):
        other = initial.period
        if (
            other.plan.stages is not plan.stages
            or other.scope.size != scope.size
            or other.scope.backend.name != backend.name
        ):
            raise ValueError("the population must come from the same loaded model, backend and size of batch")
        if any(start.stage not in period.phase.stages for start in initial.entrants):
            raise ValueError("the population's stages are not in this period; pass its period as `start`")
        return initial.entrants
    if not hasattr(initial, "keys"):
        wanted = ", ".join(f'"{name}": ...' for name in plan.stages[period.phase.stages[0]].prestates)
        raise TypeError(f"`initial` must be a population, or states by name as in {{{wanted}}}")
    names = set(map(normal, initial.keys()))
    key = next(
        (key for key in period.phase.stages if plan.stages[key].prestates.keys() == names), period.phase.stages[0]
    )
    stage = plan.stages[key]
    if key not in period.phase.entries:
        first = period.phase.stages[0]
        warn(
            f"these households start at `{key}`, in the middle of period {scope.t}, and skip the stages before it; "
            f"to start at `{first}`, give {', '.join(plan.stages[first].prestates)}"
        )
    with backend.quiet():
        points = as_points(
            scope,
            stage.prestates,
            {name: getattr(initial[name], "to_numpy", lambda n=name: initial[n])() for name in initial.keys()},
        )
        shape = joint_shape(*points.values())
        mass = backend.expand(adopt(backend, 1.0 if weights is None else weights), shape[1:] if scope.size else shape)
        if backend.any(~(mass >= 0)) or not backend.any(mass > 0):
            raise ValueError("the weights must not be negative, nor all 0")
        period.prepare()
        with backend.gradients(False):
            stuck = ~(period.evaluate(period.entry(key), points)[0] > -math.inf) & (mass > 0)
        if backend.any(stuck):
            state = describe(scope, stage.prestates.values(), points, stuck)
            raise ModelError(f"the initial state {state} is infeasible in period {scope.t}", stage.where)
    return [Entrants(key, points, backend.expand(mass / backend.xp.sum(mass), shape))]


def follow(period_at: Callable[[int], Period], times: range, starts: Sequence[Entrants]) -> list[CrossSection]:
    path, leaks = [], Leaks()
    for t in times:
        period = period_at(t)
        xp, population = period.scope.backend.xp, CrossSection(period, t, starts)
        path.append(population)
        if period.following.phase is None:
            break
        push, masses = population.push, population.masses
        leaks.note(population)
        grids = entry_grids(period.following, period.onward)
        mass, born = grids.join(push.arrivals(masses)), newborn_mass(period, grids)
        if born is not None:
            mass = replaced(xp, mass, born, population.sample(None, ()).masses)
        starts = [
            _occupied(period, Entrants(key, points, part))
            for (key, points), part in zip(grids.starts(), grids.split(mass).values(), strict=True)
        ]
        if max(map(math.prod, push.shapes)) > KEPT_POINTS and not population.tracking:
            population.release()
    leaks.warn(path[0])
    return path


def _occupied(period: Period, start: Entrants) -> Entrants:
    """The start without the top of its last axis, where nobody is yet."""
    backend, mass = period.scope.backend, start.mass
    if math.prod(mass.shape) < KEPT_POINTS or backend.tracks(mass):
        return start
    held = backend.positions(backend.xp.max(backend.xp.reshape(mass, (-1, mass.shape[-1])), axis=0) > 0)
    end = int(backend.to_host(held[-1])) + 1 if held.shape[0] else 1
    points: Points = {name: x[..., :end] if x.ndim and x.shape[-1] > 1 else x for name, x in start.points.items()}
    return Entrants(start.stage, points, mass[..., :end])

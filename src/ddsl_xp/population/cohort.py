"""A population moved forward period by period."""

from __future__ import annotations

import math

from ddsl_xp.errors import warn
from ddsl_xp.evaluation.scope import Points
from ddsl_xp.induction.period import Period
from ddsl_xp.population.cross_section import CrossSection, Entrants
from ddsl_xp.population.demography import deaths_turn_on_levels
from ddsl_xp.population.law import entry_grids, newborn_mass, replaced
from ddsl_xp.population.leaks import Leaks

KEPT_POINTS = 10**5
"""A path keeps the workings of a period up to this size, and repeats larger ones when asked about them."""


def periods_from(horizon: int | None, start: int, periods: int | None) -> range:
    left = None if horizon is None else horizon - start
    if start < 0 or (periods is not None and not 1 <= periods <= (left or math.inf)):
        raise ValueError(f"`start` must not be negative, and `periods` must be from 1 to {left or 'any number'}")
    return range(start, start + (periods or left or 100))


def follow(first: CrossSection, count: int) -> list[CrossSection]:
    """The cohort over so many periods, with its first."""
    path, leaks = [first], Leaks()
    if first.income and count > 1 and deaths_turn_on_levels(first.period):
        warn(
            "survival turns on a continuous state, so deaths that are weighted by permanent income only approximate "
            "the number of newborns; make permanent income a state, and use `weight`"
        )
    while (population := path[-1]).period.following.phase is not None:
        leaks.note(population)
        later = _successor(population) if len(path) < count else None
        if max(map(math.prod, population.push.shapes)) > KEPT_POINTS and not population.tracking:
            population.release()
        if later is None:
            break
        path.append(later)
    leaks.warn(first)
    return path


def _successor(population: CrossSection) -> CrossSection:
    period, backend, income = population.period, population.backend, population.income
    grids = entry_grids(period.following, period.onward)
    mass, born = grids.join(population.push.arrivals(population.masses)), newborn_mass(period, grids)
    if born is not None:
        mass = replaced(backend.xp, mass, born, population.after_growth, population.people)
    if income:
        total = population.after_growth if born is None else backend.xp.sum(mass, axis=1, keepdims=True)
        alive = population.people > 0
        income = income._replace(
            mean=backend.xp.where(alive, total, 1.0) / backend.xp.where(alive, population.people, 1.0)
        )
    entrants = [
        _occupied(period, Entrants(key, points, part))
        for (key, points), part in zip(grids.starts(), grids.split(mass).values(), strict=True)
    ]
    earlier = (*population.earlier, population) if income else ()
    return CrossSection(population.periods, population.t + 1, entrants, True, income, earlier)


def _occupied(period: Period, start: Entrants) -> Entrants:
    """The start without the top of its last axis, where nobody is yet."""
    backend, mass = period.scope.backend, start.mass
    if math.prod(mass.shape) < KEPT_POINTS or backend.tracks(mass):
        return start
    held = backend.positions(backend.xp.max(backend.xp.reshape(mass, (-1, mass.shape[-1])), axis=0) > 0)
    # Two empty nodes stay, which give the last one that is held its cell.
    end = min(int(backend.to_host(held[-1])) + 3, mass.shape[-1]) if held.shape[0] else 1
    points: Points = {name: x[..., :end] if x.ndim and x.shape[-1] > 1 else x for name, x in start.points.items()}
    return Entrants(start.stage, points, mass[..., :end])

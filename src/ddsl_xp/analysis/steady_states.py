"""The steady state around which a Jacobian is taken."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ddsl_xp.analysis.transition import all_ages
from ddsl_xp.backends import to_host
from ddsl_xp.errors import ModelError, collecting_warnings
from ddsl_xp.evaluation.scope import MEMBER
from ddsl_xp.model.model import Model
from ddsl_xp.population.cohort import follow
from ddsl_xp.population.cross_section import CrossSection, Entrants
from ddsl_xp.population.initial import starting
from ddsl_xp.population.mixture import Mixture
from ddsl_xp.results.cohort import push_forward, stationary
from ddsl_xp.results.population import Population
from ddsl_xp.results.solution import Solution, periods_of
from ddsl_xp.solving import solve

STEADY = 1e-5
"""The share of its mass by which a steady state that is given may differ from the solution's own, after one period."""


def steady_state(solution: Solution, steady: Any, initial: Any, permanent: str | None, shares: Any) -> Population:
    """As the solution's own. One that is given must be what this solution makes of it."""
    if solution.model.horizon is not None:
        given = steady if initial is None else push_forward(solution, initial, permanent=permanent, shares=shares)
        mixture = all_ages(solution, given, "steady")
    elif steady is None:
        mixture = stationary(solution, permanent=permanent, shares=shares).mixture
    elif isinstance(steady, Population) and len(steady.mixture.parts) == 1:
        mixture = steady.mixture
    else:
        raise TypeError("with an infinite horizon, `steady` is one population: `dx.stationary(solution)`")
    if permanent not in (None, mixture.permanent):
        raise ValueError(f"`steady` is not weighted by `{permanent}`; give `permanent` to the call that makes it")
    if steady is not None and initial is None:
        own = _own_parts(solution, [part for part, _ in mixture.parts])
        mixture = Mixture([(part, x) for part, (_, x) in zip(own, mixture.parts, strict=True)], mixture.merged)
    if solution.batch and not mixture.merged:
        if shares is None:
            raise ModelError("the members of a batch are permanent types here, so give their `shares`")
        return Population(mixture).pooled(shares)
    return Population(mixture)


def _own_parts(solution: Solution, given: Sequence[CrossSection]) -> list[CrossSection]:
    """The cross-sections in the solution's periods, which must lead from each to the next, or from one to itself."""
    t = 0 if solution.model.horizon else solution.periods.last.scope.t
    with collecting_warnings():
        first = starting(periods_of(solution), t, given[0])
        path = follow(first, solution.model.horizon or 2)
    for one, other in zip(path, given, strict=True) if solution.model.horizon else [(path[1], first)]:
        if not _distance(one, other) <= STEADY:
            raise ValueError(
                "`steady` is not a steady state of this solution. Leave it out, or make it from this solution; to "
                "start from another's, use `transition`"
            )
    if solution.model.horizon:
        return path
    if first.income:
        first.trend = path[1].entered / first.entered
    return [first]


def _distance(one: CrossSection, other: CrossSection) -> float:
    """The share of their mass that differs, or infinity if they stand at other points."""
    distance = np.zeros(1)
    for (key, points, mass), (other_key, others, other_mass) in zip(one.entrants, other.entrants, strict=False):
        count = min(mass.shape[-1], other_mass.shape[-1]) if mass.ndim and other_mass.ndim else 0
        pairs = [
            (mass, other_mass),
            *((points[name], others[name]) for name in points.keys() & others.keys() - {MEMBER}),
        ]
        (x, y), *places = ([to_host(z)[..., :count] if z.ndim else to_host(z) for z in pair] for pair in pairs)
        if (
            key != other_key
            or x.shape != y.shape
            or not all(a.shape == b.shape and np.allclose(a, b) for a, b in places)
        ):
            return math.inf
        totals = [to_host(each.entered) for each in (one, other)]
        shares = [
            z.reshape(total.size, -1) / np.maximum(total, 1e-300) for z, total in zip((x, y), totals, strict=True)
        ]
        distance = distance + np.abs(shares[0] - shares[1]).sum(axis=1)
    return float(distance.max())


def each_type(solution: Solution, steady: Mixture) -> Iterator[tuple[Model, Mixture]]:
    """Each member of a batch as a model of its own, with its part of the steady state."""
    if not solution.batch:
        yield solution.model, steady
        return
    backend = solution.scope.backend
    for i in range(solution.scope.size or 0):
        model = solution.model.with_parameters(**{name: to_host(x[i]) for name, x in solution.batch.items()})
        with collecting_warnings():
            own = solve(model, backend.name, device=backend.device, verify=False)
            if model.horizon is None:
                parts = [stationary(own, permanent=steady.permanent).cross_section]
            else:
                parts = follow(_member(own, steady.parts[0][0], i), model.horizon)
        sizes = [
            backend.expand(x, (solution.scope.size or 1, 1))[i : i + 1, :] for _, x in steady.parts if x is not None
        ]
        yield model, Mixture(list(zip(parts, sizes, strict=True)))


def _member(solution: Solution, batch: CrossSection, i: int) -> CrossSection:
    """One member's entrants, in a solution of that member alone."""
    entrants = [
        Entrants(
            key,
            {k: x[min(i, x.shape[0] - 1), ...] if x.ndim == mass.ndim else x for k, x in at.items() if k != MEMBER},
            mass[i, ...],
        )
        for key, at, mass in batch.entrants
    ]
    income = batch.income and batch.income._replace(mean=batch.income.mean[i : i + 1, :])
    return CrossSection(periods_of(solution), batch.t, entrants, batch.on_grid, income)

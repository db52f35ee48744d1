"""The stationary population of an infinite horizon."""

from __future__ import annotations

import math

from ddsl_xp.backends import BoolArray, FloatArray
from ddsl_xp.errors import ConvergenceError, ModelError, Where, warn
from ddsl_xp.induction.infinite import adjoint_solver, max_iterations, tolerance
from ddsl_xp.induction.period import Period
from ddsl_xp.kernels.fixed_point import Convergence, fixed_point
from ddsl_xp.population.cross_section import CrossSection, Entrants
from ddsl_xp.population.law import PeriodLaw
from ddsl_xp.population.leaks import NEGLIGIBLE, Leaks
from ddsl_xp.population.push_forward import PushForward

STRIDE = 13
"""Periods in one iteration, since mixing costs more than a period. A prime, so that no short cycle looks still."""


def stationary_distribution(
    period: Period, start: CrossSection | None, where: Where
) -> tuple[CrossSection, Convergence, float]:
    """The distribution that one more period leaves as it is, how it converged, and the mass that still moves."""
    scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
    law = PeriodLaw(period)
    grids, shape = law.sources, (law.sources.members, law.sources.nodes)

    def step(flat: FloatArray, periods: int = STRIDE) -> FloatArray:
        moved = xp.reshape(flat, shape)
        for _ in range(periods):
            moved = law.forward(moved)
        return backend.flat(moved / xp.sum(moved, axis=1, keepdims=True))

    with backend.quiet(), backend.gradients(False):
        # A node worth -inf, such as no capital at all, may keep whoever is there, but nobody chooses it.
        values = {key: period.evaluate(period.entry(key), points)[0] for key, points in grids.starts()}
        feasible = grids.join(values) > -math.inf
        guess = backend.as_real(feasible) / xp.sum(backend.as_real(feasible), axis=1, keepdims=True)
        if start is not None and [x.mass.shape for x in start.entrants] == list(grids.shapes.values()):
            guess = backend.detach(grids.join({x.stage: x.mass for x in start.entrants}))
        if backend.any(xp.sum(law.forward(guess), axis=1) < 1 - 1e4 * backend.eps):
            raise ModelError(
                "households die and none are born, so no population is stationary; declare `newborns`", where
            )
        weights = backend.full((grids.members * grids.nodes,), grids.nodes**0.5)
        flat, convergence = fixed_point(
            backend,
            step,
            backend.flat(guess),
            lambda _: weights,
            tolerance(scope),
            max_iterations(scope),
            cautious=False,
        )
        if not convergence.converged:
            raise ConvergenceError(
                f"the stationary population {convergence}; raise the setting `max_iter` or `tol`", where
            )
        flat = step(xp.maximum(flat, 0.0), 1)
        residual = float(xp.max(xp.sum(xp.reshape(xp.abs(step(flat, 1) - flat), shape), axis=1)))
        if not _is_unique(law, xp.reshape(flat, shape), feasible):
            message = "the stationary population is not unique: this one depends on where the iteration started"
            warn(message)
    if scope.tracking:
        flat = backend.implicit(step, flat, adjoint_solver(scope))
    masses = grids.split(xp.reshape(flat, shape))
    entrants = [Entrants(key, points, masses[key]) for key, points in grids.starts()]
    population = CrossSection(period, scope.t, entrants, law.push)
    leaks = Leaks()
    leaks.note(population)
    for (kind, name), share in leaks.shares.items():
        if kind == "max" and share > NEGLIGIBLE and period.plan.demography is None and _grows(population, name):
            raise ConvergenceError(
                f"there is no stationary population: `{name}` grows without bound, and {share:.1%} of households "
                "are held only by the top of its grid. Are they too patient for this return?",
                where,
            )
    leaks.warn(population)
    return population, convergence, residual


def _is_unique(law: PeriodLaw, mass: FloatArray, feasible: BoolArray) -> bool:
    """Whether every feasible node can reach the one with the most mass, so that there is one closed class."""
    backend, xp = law.backend, law.backend.xp
    reach = backend.as_real(backend.arange(mass.shape[1]) == xp.argmax(mass, axis=1, keepdims=True))
    while backend.any(feasible & (reach == 0)):
        wider = reach
        for _ in range(8):
            wider = wider + law.back(wider)
        wider = backend.as_real(wider > 0)
        if not backend.any(wider > reach):
            return False
        reach = wider
    return True


def _grows(population: CrossSection, grid: str) -> bool:
    """Whether a variable's log drifts up for households far above its grid, where the policy is a straight line."""
    period, backend, xp = population.period, population.backend, population.backend.xp
    with backend.quiet(), backend.gradients(False):
        starts, far = [], 1e4 * float(xp.max(period.scope.grid(grid)))
        for key, points, _ in population.entrants:
            names = [v.symbol.name for v in period.plan.stages[key].prestates.values() if v.grid == grid]
            starts.append((key, {**points, **{name: points[name] * 0 + far for name in names}}))
        push = PushForward(period, starts)
        masses, drift = push.run([start.mass for start in population.entrants]), 0.0
        for key, _, points, distribution in push.leaving:
            for each in (v for v in period.plan.stages[key].prestates.values() if v.grid == grid):
                growth = xp.log(xp.maximum(points[each.symbol.name] / far, 1e-9))
                drift += float(xp.sum(xp.where(masses[distribution] > 0, growth * masses[distribution], 0.0)))
    return drift > 0

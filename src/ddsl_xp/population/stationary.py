"""The stationary population of an infinite horizon."""

from __future__ import annotations

import math

from ddsl_xp.backends import BoolArray, FloatArray
from ddsl_xp.errors import ConvergenceError, ModelError, Where, collecting_warnings, warn
from ddsl_xp.induction.convergence import Convergence, max_iterations, tolerance
from ddsl_xp.induction.infinite import adjoint_solver
from ddsl_xp.kernels.krylov import Linear, gmres
from ddsl_xp.population.cross_section import CrossSection, Entrants, Income, Periods
from ddsl_xp.population.law import PeriodLaw
from ddsl_xp.population.leaks import NEGLIGIBLE, Leaks
from ddsl_xp.population.permanent import weighted_by
from ddsl_xp.population.push_forward import PushForward

MOST_TRENDS = 50
"""Where some households pass by the growth of permanent income, its trend is found by so many rounds at most."""


def stationary_distribution(
    periods: Periods, t: int, permanent: str | None, start: CrossSection | None, where: Where
) -> tuple[CrossSection, Convergence, float]:
    """The distribution that one more period leaves as it is, how it converged, and the mass that still moves."""
    period = weighted_by(periods(t), permanent)
    scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
    law, trend = PeriodLaw(period), None
    grids, shape = law.sources, (law.sources.members, law.sources.nodes)

    def step(flat: FloatArray) -> FloatArray:
        moved = law.forward(xp.reshape(flat, shape))
        return backend.flat(moved / xp.sum(moved, axis=1, keepdims=True))

    with backend.quiet(), backend.gradients(False), backend.serial():
        # A node worth -inf, such as no capital at all, may keep whoever is there, but nobody chooses it.
        values = {key: period.evaluate(period.entry(key), points)[0] for key, points in grids.starts()}
        feasible = grids.join(values) > -math.inf
        guess = backend.as_real(feasible) / xp.sum(backend.as_real(feasible), axis=1, keepdims=True)
        if start is not None and [x.mass.shape for x in start.entrants] == list(grids.shapes.values()):
            guess = backend.detach(grids.join({x.stage: x.mass for x in start.entrants}))
            guess = guess / xp.sum(guess, axis=1, keepdims=True)
        if law.born is None and backend.any(_surviving(law, guess) < _growth(law, guess) * (1 - 1e4 * backend.eps)):
            raise ModelError(
                "households die and none are born, so no population is stationary; declare `newborns`", where
            )
        if permanent is not None:
            trend, guess = _trend(law, guess, feasible, where)
            with backend.gradients(scope.tracking):
                law = PeriodLaw(period, trend=trend)
        looking_back = law.sweeps()
        mass, convergence = _settled(law, looking_back, guess, feasible, where)
        flat = step(backend.flat(xp.maximum(mass, 0.0)))
        residual = float(xp.max(xp.sum(xp.reshape(xp.abs(step(flat) - flat), shape), axis=1)))
        trapped = float(xp.max(xp.sum(xp.where(feasible, 0.0, xp.reshape(flat, shape)), axis=1)))
    if trapped > 100 * NEGLIGIBLE:
        warn(f"{trapped:.2%} of the population is caught at nodes that are worth -inf; refine the grids there")
    if scope.tracking:
        flat = backend.implicit(step, flat, adjoint_solver(scope, lambda: (looking_back, backend.asarray(1.0))))
    mass, income = xp.reshape(flat, shape), None
    if permanent is not None and trend is not None:
        income = Income(permanent, _mean_income(law, mass, trend))
        mass = mass * income.mean
    masses = grids.split(mass)
    population = CrossSection(periods, t, [Entrants(key, at, masses[key]) for key, at in grids.starts()], True, income)
    population.push, population.is_stationary, population.trend = law.push, True, trend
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


def _settled(
    law: PeriodLaw, looking_back: Linear, guess: FloatArray, feasible: BoolArray, where: Where
) -> tuple[FloatArray, Convergence]:
    mass, convergence = _invariant(law, guess, law.sweeps(transposed=True))
    if convergence.converged and _is_unique(law, looking_back, mass, feasible):
        return mass, convergence
    # Without the sweeps, no mass passes between the classes that keep their households for ever.
    mass, convergence = _invariant(law, guess, lambda x: x)
    if not convergence.converged:
        raise ConvergenceError(f"the stationary population {convergence}; raise the setting `max_iter` or `tol`", where)
    if not _is_unique(law, looking_back, mass, feasible):
        warn("the stationary population is not unique: this one depends on where the iteration started")
    return mass, convergence


def _surviving(law: PeriodLaw, mass: FloatArray) -> FloatArray:
    return law.backend.xp.sum(law.survivors(mass), axis=1, keepdims=True)


def _growth(law: PeriodLaw, mass: FloatArray) -> FloatArray:
    """The mean growth factor of permanent income, among a mass of 1."""
    return 1 + law.push.gained(law.push.run(list(law.sources.split(mass).values())))


def _trend(law: PeriodLaw, guess: FloatArray, feasible: BoolArray, where: Where) -> tuple[FloatArray, FloatArray]:
    """The growth factor of a stationary population's total permanent income, and a better guess of its distribution.

    Newborns start with an income of 1. If deaths take more than growth adds, they hold the total steady.
    """
    backend, xp, period, trend = law.backend, law.backend.xp, law.push.period, _growth(law, guess)
    for _ in range(MOST_TRENDS):
        detrended = PeriodLaw(period, trend=trend)
        with collecting_warnings():
            guess = xp.maximum(_settled(detrended, detrended.sweeps(), guess, feasible, where)[0], 0.0)
        guess = guess / xp.sum(guess, axis=1, keepdims=True)
        trend, before = _growth(law, guess), trend
        if not backend.any(xp.abs(trend - before) > 1e3 * backend.eps):
            break
    if law.born is None:
        return trend, guess
    is_held = _surviving(law, guess) < 1
    if backend.any(~is_held & (trend > 1 + math.sqrt(backend.eps))):
        warn(
            "permanent income grows faster than households die, so newborns with an income of 1 would count for "
            "nothing; here they start with the mean income instead"
        )
    return xp.where(is_held, 1.0, trend), guess


def _mean_income(law: PeriodLaw, mass: FloatArray, trend: FloatArray) -> FloatArray:
    """The level at which newborns bring just what deaths take beyond growth. Along a trend it is taken as 1."""
    xp, surviving = law.backend.xp, _surviving(law, mass)
    is_held = (trend == 1) & (surviving < 1 - 1e4 * law.backend.eps)
    return xp.where(is_held, 1 - surviving / _growth(law, mass), 1.0) / xp.where(is_held, 1 - surviving, 1.0)


def _invariant(law: PeriodLaw, guess: FloatArray, precondition: Linear) -> tuple[FloatArray, Convergence]:
    """Solves `mass = forward(mass)`, with a term of rank one that holds each member's total at 1.

    The distance left is the residual times the factor by which the first correction exceeded its own.
    """
    backend, xp, scope = law.backend, law.backend.xp, law.sources.scope
    mass, anchor, count, amplification = guess, law.forward(guess) * 0.02, 0, 1e3

    def product(flat: FloatArray) -> FloatArray:
        nonlocal count
        change, count = backend.reshape(flat, guess.shape), count + 1
        return backend.flat(change - law.forward(change) + anchor * xp.sum(change, axis=1, keepdims=True))

    def size(x: FloatArray) -> float:
        return float(xp.max(xp.sum(xp.abs(backend.reshape(x, guess.shape)), axis=1)))

    before = math.inf
    while True:
        residual = backend.flat(law.forward(mass) - mass + anchor * (1 - xp.sum(mass, axis=1, keepdims=True)))
        error = size(residual)
        distance = 2 * error * amplification
        converged = distance <= tolerance(scope) or error <= 64 * backend.eps
        if converged or count >= max_iterations(scope) or not error < before:
            return mass, Convergence(converged, count, distance, tolerance(scope))
        reduction = max(tolerance(scope) / (200 * error if before == math.inf else 10 * distance), 10 * backend.eps)
        change, _ = gmres(backend, product, precondition, residual, reduction, max_iterations(scope) - count)
        amplification = max(size(change) / error, 1.0 if before == math.inf else amplification)
        mass, before = mass + backend.reshape(change, guess.shape), error


def _is_unique(law: PeriodLaw, sweeps: Linear, mass: FloatArray, feasible: BoolArray) -> bool:
    """Whether every feasible node can reach the one with the most mass, so that there is one closed class."""
    backend, xp = law.backend, law.backend.xp
    reach = backend.as_real(backend.arange(mass.shape[1]) == xp.argmax(mass, axis=1, keepdims=True))
    while backend.any(feasible & (reach == 0)):
        wider = reach
        for _ in range(3):
            wider = wider + backend.reshape(sweeps(backend.flat(law.back(wider))), mass.shape)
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

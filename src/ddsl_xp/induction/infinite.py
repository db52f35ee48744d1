"""The infinite horizon: a fixed point of the backward step, differentiated implicitly."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

from ddsl_xp.backends import FloatArray
from ddsl_xp.errors import ConvergenceError, ModelError, collecting_warnings
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.convergence import Convergence, max_iterations, tolerance
from ddsl_xp.induction.derivative import StepDerivative
from ddsl_xp.induction.iteration import (
    Goal,
    Iteration,
    Report,
    UndiscountedError,
    from_last_policy,
    same_nodes,
    step_back,
)
from ddsl_xp.induction.limits import with_settled_limits
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.plan import Plan
from ddsl_xp.induction.progress import GROWTH
from ddsl_xp.induction.stand_ins import cut_off_choice
from ddsl_xp.induction.successive import limit_of_finite_horizons
from ddsl_xp.induction.unknowns import Unknowns, joined, pieces
from ddsl_xp.kernels.krylov import Linear, gmres
from ddsl_xp.model.structure import Phase
from ddsl_xp.solvers.base import Role, UnsuitableError

COARSEST, REFINEMENT = 64, 20
"""The most nodes of the first grids, and the most by which each later grid multiplies them."""
FEWEST_NODES = 16
COARSE_GOAL = Goal(tolerance=0.3, max_steps=15)
"""A coarse grid's own error is about as large, and one that takes more steps is no good start."""


def solve_infinite(
    plan: Plan, scope: Scope, phase: Phase, report: Report | None, start: Period | None
) -> tuple[Period, Convergence]:
    """The period that repeats for ever. The iteration begins at `start` if that fits, else on coarse grids."""
    backend = scope.backend
    with backend.gradients(False):
        rough = scope.without_gradients()
        found = _by_newton(plan, rough, phase, report, start) if plan.only_maximises else None
        period, convergence = found or limit_of_finite_horizons(
            with_settled_limits(_from_terminal(plan, rough, phase)), report
        )
    return _with_gradient(period, scope) if scope.tracking else period, convergence


def _by_newton(
    plan: Plan, scope: Scope, phase: Phase, report: Report | None, start: Period | None
) -> tuple[Period, Convergence] | None:
    """None if the future turns out not to be discounted."""
    guess = _warm_start(plan, scope, phase, start) or _coarse_start(plan, scope, phase)
    first, horizon = (guess, math.inf) if guess else (_from_terminal(plan, scope, phase), _first_horizon(plan))
    iteration = Iteration(with_settled_limits(first), horizon, Goal(tolerance(scope), max_iterations(scope), report))
    try:
        convergence = iteration.run()
    except UndiscountedError:
        return None
    except ConvergenceError as error:
        # Values that have run wild no longer show a control that has no best level, but the first ones do.
        if (cut_off := cut_off_choice(Period(plan, scope).before(scope, phase))) and cut_off.endless:
            raise ConvergenceError(f"the infinite horizon does not converge. {cut_off.message}") from error
        raise
    return iteration.point, convergence


def _from_terminal(plan: Plan, scope: Scope, phase: Phase) -> Period:
    """The last period but one. The last leaves nothing for later, and so is no guide to Newton's method."""
    last = Unknowns(_before(Period(plan, scope), scope, phase))
    values = [block.masked(block.array) for block in last.blocks if block.role is Role.VALUE]
    if plan.is_linear or any(scope.backend.any(x != 0) for x in values):
        return _before(last.period, scope, phase)
    # Zero can be a fixed point of a nonlinear aggregator, as it is of Epstein-Zin's, but it is not the value.
    ones = [block.masked(block.array) * 0 + float(block.role is Role.VALUE) for block in last.blocks]
    return _before(last.with_vector(joined(scope.backend, ones)), scope, phase)


def _first_horizon(plan: Plan) -> float:
    """A search's first policies are too poor to be held for long."""
    return GROWTH if any(solver.searches for solver in plan.tabulating) else GROWTH**2


def _before(following: Period, scope: Scope, phase: Phase) -> Period:
    """One backward step onto the grids of `scope`, as a period that repeats for ever."""
    return following.before(scope, phase).followed_by(None)


def _refined(coarse: Period, scope: Scope, phase: Phase) -> Period:
    """The same from coarser grids, whose policy is a good start for a search."""
    return coarse.before(scope, phase, from_last_policy(coarse)).followed_by(None)


def _warm_start(plan: Plan, scope: Scope, phase: Phase, start: Period | None) -> Period | None:
    """One step back from an earlier solution, whose grids may differ, if its discrete states do not."""
    if (
        start is None
        or start.plan is not plan
        or repr(start.scope.backend) != repr(scope.backend)
        or start.phase is not phase
    ):
        return None
    sets = [axis for solver in start.states for axis in solver.layout.axes if axis.set]
    if start.scope.size != scope.size or any(axis.size(start.scope) != axis.size(scope) for axis in sets):
        return None
    earlier = Scope(scope.backend, start.scope.members, start.scope.size is not None).at(start.scope.t)
    return _before(start.afresh(earlier.without_gradients()), scope, phase)


def _coarse_start(plan: Plan, scope: Scope, phase: Phase) -> Period | None:
    """One step back from a rough solution on coarser grids, or None if they have none."""
    finest = max((grid.shape[0] for grid in scope.members[0].grids.values()), default=0)
    coarsest = min(COARSEST, finest // 3)
    if coarsest < FEWEST_NODES:
        return None
    levels = math.ceil(math.log(finest / coarsest, REFINEMENT))
    period = None
    try:
        with collecting_warnings():
            for level in range(levels):
                coarse = scope.coarser(round(coarsest * (finest / coarsest) ** (level / levels)))
                first = _refined(period, coarse, phase) if period else _from_terminal(plan, coarse, phase)
                iteration = Iteration(
                    with_settled_limits(first), math.inf if period else _first_horizon(plan), COARSE_GOAL
                )
                iteration.approach()
                if level:
                    iteration.polish()
                period = iteration.point
        assert period is not None
        return _refined(period, scope, phase)
    except (ModelError, UnsuitableError, UndiscountedError):
        return None


def _with_gradient(period: Period, scope: Scope) -> Period:
    """The fixed point, as a function of the parameters that require gradients."""
    backend, steps = scope.backend, same_nodes(period)
    recorded = Unknowns(step_back(period.afresh(scope), steps))

    def again(x: FloatArray) -> FloatArray:
        return Unknowns(step_back(recorded.with_vector(x), steps)).vector

    vector = backend.implicit(again, recorded.vector, adjoint_solver(scope, lambda: _transposed_inverse(period)))
    return step_back(recorded.with_vector(vector), steps).followed_by(None)


def _transposed_inverse(period: Period) -> tuple[Linear, FloatArray]:
    """An approximate solution of `x = b + J' x`, and the units in which it takes `b` and gives `x`."""
    backend, before = period.scope.backend, Unknowns(period)
    derivative = StepDerivative(before, Unknowns(step_back(period, same_nodes(period))))
    group = derivative.needed_by(derivative.outputs)
    system = derivative.solver(group, transposed=True) if group else None

    def inverse(b: FloatArray) -> FloatArray:
        parts = dict(enumerate(pieces(b, before.blocks)))
        if system is not None:
            solved = system(joined(backend, [parts[i] for i in group]), 1e-3)
            parts.update(zip(group, pieces(solved, [before.blocks[i] for i in group]), strict=True))
        return joined(backend, [*parts.values()])

    unit = joined(backend, [block.unit for block in before.blocks])
    return inverse, backend.xp.where(unit > 0, unit, 1.0)


def adjoint_solver(
    scope: Scope, preconditioner: Callable[[], tuple[Linear, FloatArray]]
) -> Callable[[Linear, FloatArray], FloatArray]:
    """Solves `x = gradient + pull_back(x)`, which carries a gradient back through a fixed point.

    `pull_back` is exact but dear, so a solve with the sparse operator does most of the work.
    """
    backend, prepared = scope.backend, cache(preconditioner)

    def solve(pull_back: Linear, gradient: FloatArray) -> FloatArray:
        with backend.quiet():
            inverse, unit = prepared()

            def product(x: FloatArray) -> FloatArray:
                return x - unit * pull_back(x / unit)

            adjoint, left = gmres(
                backend, product, inverse, gradient * unit, tolerance(scope) / 10, max_iterations(scope), flexible=True
            )
        if not left <= 100 * tolerance(scope):
            raise ConvergenceError(
                f"the gradient's linear system keeps {left:.1e} of its residual; raise the setting `max_iter` or `tol`"
            )
        return adjoint / unit

    return solve

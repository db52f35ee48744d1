"""The infinite horizon: a fixed point of the backward step, differentiated implicitly."""

from __future__ import annotations

from collections.abc import Callable

from ddsl_xp.backends import FloatArray
from ddsl_xp.errors import ConvergenceError
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.iteration import Iteration, same_nodes, step_back
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.plan import Plan
from ddsl_xp.induction.unknowns import Unknowns
from ddsl_xp.kernels.fixed_point import Convergence, fixed_point
from ddsl_xp.model.structure import Phase
from ddsl_xp.solvers.base import Role

MAX_ITERATIONS = 20_000


def tolerance(scope: Scope) -> float:
    return scope.setting("tol") or (1e-8 if scope.backend.precision == "float64" else 1e-3)


def max_iterations(scope: Scope) -> int:
    return int(scope.setting("max_iter") or MAX_ITERATIONS)


def solve_infinite(
    plan: Plan, scope: Scope, phase: Phase, report: Callable[[int, float], None] | None, start: Period | None
) -> tuple[Period, Convergence]:
    """The period that repeats for ever. The iteration begins at `start` if that fits, else at the terminal value."""
    backend, where = scope.backend, plan.stages[phase.stages[0]].where
    with backend.gradients(False):
        rough = scope.without_gradients()
        first = Period(plan, rough, phase, phase.links, Period(plan, rough)).solve()
        latest = Unknowns(first)
        if start is not None and start.plan is plan and start.scope.backend is backend:
            earlier = Unknowns(start.afresh(rough))
            latest = earlier if earlier.vector.shape == latest.vector.shape else latest
        iteration = Iteration(_off_zero(latest), tolerance(scope), max_iterations(scope), report, where)
        convergence = iteration.run()
    latest, vector = iteration.latest, iteration.vector
    period = latest.unpack(vector)
    if scope.tracking:
        steps = same_nodes(period)
        recorded = Unknowns(step_back(period.afresh(scope), steps))

        def again(x: FloatArray) -> FloatArray:
            return Unknowns(step_back(recorded.unpack(x), steps)).vector

        vector = backend.implicit(again, recorded.vector, adjoint_solver(scope, latest.weights(vector)))
        period = step_back(recorded.unpack(vector), steps).followed_by(None)
    return period, convergence


def _off_zero(start: Unknowns) -> Unknowns:
    """Zero can be a fixed point of a nonlinear aggregator, as it is of Epstein-Zin's, but it is not the value."""
    values = start.marks(Role.VALUE)
    if start.period.plan.is_linear or start.backend.any(start.vector * values != 0):
        return start
    return Unknowns(start.unpack(values))


def adjoint_solver(
    scope: Scope, weights: FloatArray | None = None
) -> Callable[[Callable[[FloatArray], FloatArray], FloatArray], FloatArray]:
    """Solves the linear fixed point that carries a gradient back. `weights` are those of the forward one."""
    backend, xp = scope.backend, scope.backend.xp

    def solve(step: Callable[[FloatArray], FloatArray], start: FloatArray) -> FloatArray:
        def weigh(x: FloatArray) -> FloatArray:
            scale = xp.ones_like(x) if weights is None else xp.where(weights > 0, 1 / weights, 0.0)
            size = xp.max(xp.abs(x) * scale)
            return scale / size if backend.any(size > 0) else xp.ones_like(x)

        with backend.quiet():
            adjoint, convergence = fixed_point(
                backend, step, start, weigh, 10 * tolerance(scope), max_iterations(scope), cautious=False
            )
        if not convergence.converged:
            raise ConvergenceError(f"the gradient's fixed point {convergence}; raise the setting `max_iter` or `tol`")
        return adjoint

    return solve

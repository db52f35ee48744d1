"""The infinite horizon: a fixed point of the backward step, differentiated implicitly."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

from ddsl_xp.backends import Backend, BoolArray, FloatArray
from ddsl_xp.errors import ConvergenceError, ModelError
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.plan import Plan
from ddsl_xp.kernels.fixed_point import Convergence, fixed_point
from ddsl_xp.model.structure import Phase
from ddsl_xp.solvers.base import Role, UnsuitableError

MAX_ITERATIONS = 20_000


def tolerance(scope: Scope) -> float:
    return scope.setting("tol") or (1e-8 if scope.backend.precision == "float64" else 1e-3)


def max_iterations(scope: Scope) -> int:
    return int(scope.setting("max_iter") or MAX_ITERATIONS)


class Unknowns:
    """What a period passes back to the one before, as one finite vector. The rest is taken from `period`."""

    def __init__(self, period: Period) -> None:
        self.period, self.backend = period, period.scope.backend
        backend, xp = self.backend, self.backend.xp
        self.parts = [part for stored in period.states.values() for part in stored.unknowns()]
        self.whole = xp.concat([backend.flat(part.array) for part in self.parts] or [backend.full((1,), 0.0)])
        self.finite: BoolArray | None = None
        self.vector = self.whole
        if not backend.all_finite(self.whole):
            masks = [
                xp.isfinite(x.array) & xp.isfinite(x.array if x.marginal is None else x.marginal) for x in self.parts
            ]
            self.finite = xp.concat([backend.flat(mask) for mask in masks])
            self.vector = xp.where(self.finite, self.whole, 0.0)

    def split(self, vector: FloatArray) -> list[FloatArray]:
        pieces, start = [], 0
        for part in self.parts:
            shape = part.array.shape
            pieces.append(self.backend.xp.reshape(vector[start : start + math.prod(shape)], shape))
            start += math.prod(shape)
        return pieces

    def unpack(self, vector: FloatArray) -> Period:
        """The period with these values, repeating for ever."""
        old = self.period
        period = Period(old.plan, old.scope, old.phase, old.links)
        pieces = iter(
            self.split(vector if self.finite is None else self.backend.xp.where(self.finite, vector, self.whole))
        )
        for solver, stored in old.states.items():
            period.states[solver] = stored.with_unknowns([next(pieces) for _ in stored.unknowns()])
        return period

    def weights(self, vector: FloatArray) -> FloatArray:
        """Values count relative to their size. Marginal values do too, unless a discrete choice makes them jump."""
        backend, xp, weights = self.backend, self.backend.xp, []
        for part, piece in zip(self.parts, self.split(xp.abs(vector)), strict=True):
            piece = backend.flat(piece)
            if part.role is Role.VALUE:
                sample = xp.sort(piece[:: piece.shape[0] // 500 + 1])
                piece = xp.maximum(piece, sample[sample.shape[0] * 3 // 4])
            counts = part.role is Role.VALUE or (part.role is Role.MARGINAL and self.period.regularity.is_smooth)
            weights.append(xp.where(piece > 0, 1 / piece, 1.0) if counts else piece * 0)
        return xp.concat(weights) if weights else vector + 1

    def marks(self, role: Role) -> FloatArray:
        """1 at each finite entry that has this role, and 0 elsewhere."""
        backend = self.backend
        parts = [backend.full((math.prod(part.array.shape),), float(part.role is role)) for part in self.parts]
        marks = backend.xp.concat(parts) if parts else self.vector
        return marks if self.finite is None else backend.xp.where(self.finite, marks, 0.0)


def step_back(following: Period) -> Period:
    """The period before, at the same parameters."""
    return Period(following.plan, following.scope, following.phase, following.links, following).solve()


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

        def step(vector: FloatArray) -> FloatArray | None:
            nonlocal latest
            mixed = vector is not latest.vector
            if mixed and backend.any((vector * latest.vector < 0) & (latest.whole > 0) & slopes):
                return None
            try:
                latest = Unknowns(step_back(latest.unpack(vector)))
            except (ModelError, UnsuitableError):
                if mixed:
                    return None
                raise
            return latest.vector

        slopes = latest.marks(Role.MARGINAL) > 0
        discount = cache(lambda: _discount(backend, latest))
        vector, convergence = fixed_point(
            backend,
            step,
            latest.vector,
            lambda x: latest.weights(x),
            tolerance(scope),
            max_iterations(scope),
            report,
            modulus=discount,
        )
        if not convergence.converged:
            raise ConvergenceError(
                f"the infinite horizon {convergence}. The value may be unbounded: is the discount factor below 1? "
                "If it only converges slowly, raise the setting `max_iter` or `tol`",
                where,
            )
        if discount() >= 1:
            raise ConvergenceError("the infinite horizon has no finite value: the future is not discounted", where)
    period = latest.unpack(vector)
    if scope.tracking:
        recorded = Unknowns(step_back(period.afresh(scope)))

        def again(x: FloatArray) -> FloatArray:
            return Unknowns(step_back(recorded.unpack(x))).vector

        vector = backend.implicit(again, recorded.vector, adjoint_solver(scope, latest.weights(vector)))
        period = step_back(recorded.unpack(vector)).followed_by(None)
    return period, convergence


def _discount(backend: Backend, unknowns: Unknowns) -> float:
    """The rate at which a constant added to every value dies away. It is 1 if it does not, or nothing is feasible."""
    xp, levels, point = backend.xp, unknowns.marks(Role.VALUE), unknowns.vector
    if not unknowns.parts or not backend.any(levels > 0):
        return float(bool(unknowns.parts))
    size = 0.1 * float(xp.min(xp.where(levels > 0, 1 / unknowns.weights(point), math.inf)))
    measured = (levels > 0) & (xp.abs(point) < size * backend.eps**-0.5)
    plain, raised = point, point + size * levels
    for steps in range(1, 200):
        plain, raised = (Unknowns(step_back(unknowns.unpack(x))).vector for x in (plain, raised))
        left = float(xp.max(xp.where(measured, raised - plain, 0.0))) / size
        if left < 1 - 1e-5:
            return max(left, 0.0) ** (1 / steps)
    return 1.0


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

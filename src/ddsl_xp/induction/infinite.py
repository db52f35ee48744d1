"""The infinite horizon: a fixed point of the backward step, differentiated implicitly."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

from ddsl_xp.backends import Array, Backend
from ddsl_xp.errors import ConvergenceError, ModelError
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.plan import Plan
from ddsl_xp.kernels.fixed_point import Convergence, fixed_point
from ddsl_xp.model.structure import Phase
from ddsl_xp.solvers.base import UnsuitableError

MAX_ITERATIONS = 20_000


def tolerance(scope: Scope) -> float:
    return scope.setting("tol") or (1e-8 if scope.backend.precision == "float64" else 1e-3)


def max_iterations(scope: Scope) -> int:
    return int(scope.setting("max_iter") or MAX_ITERATIONS)


class Unknowns:
    """What a period passes back to the one before, as one finite vector. The rest is taken from `period`."""

    def __init__(self, period: Period) -> None:
        self.period, self.backend = period, period.scope.backend
        xp, states = self.backend.xp, period.states
        self.parts = [
            (n, key) for n, state in states.items() for key in state if key.startswith(("value", "slope", "gradient"))
        ]
        self.whole = xp.concat(
            [self.backend.flat(states[node][key]) for node, key in self.parts] or [self.backend.full((1,), 0.0)]
        )
        self.finite, self.vector = None, self.whole
        if not self.backend.all_finite(self.whole):
            # Where the marginal value is infinite, the value is as good as infinite too, and only noise.
            masks = [
                xp.isfinite(states[n][key]) & xp.isfinite(states[n].get("slope", states[n][key]))
                for n, key in self.parts
            ]
            self.finite = xp.concat([self.backend.flat(mask) for mask in masks])
            self.vector = xp.where(self.finite, self.whole, 0.0)

    def split(self, vector: Array) -> list[Array]:
        pieces, start = [], 0
        for node, key in self.parts:
            shape = self.period.states[node][key].shape
            pieces.append(self.backend.xp.reshape(vector[start : start + math.prod(shape)], shape))
            start += math.prod(shape)
        return pieces

    def unpack(self, vector: Array) -> Period:
        """The period with these values, repeating for ever."""
        old = self.period
        period = Period(old.plan, old.scope, old.phase, old.links)
        period.states = {node: dict(state) for node, state in old.states.items()}
        vector = vector if self.finite is None else self.backend.xp.where(self.finite, vector, self.whole)
        for (node, key), piece in zip(self.parts, self.split(vector), strict=True):
            period.states[node][key] = piece
        return period

    def weights(self, vector: Array) -> Array:
        """Values count relative to their size. Marginal values do too, unless a discrete choice makes them jump."""
        backend, xp, period = self.backend, self.backend.xp, self.period
        jumpy = any(choice.is_hard(period.scope, every_member=False) for choice in period.plan.choices)
        weights = []
        for (_, key), piece in zip(self.parts, self.split(xp.abs(vector)), strict=True):
            piece = backend.flat(piece)
            if key == "value":
                sample = xp.sort(piece[:: piece.shape[0] // 500 + 1])
                piece = xp.maximum(piece, sample[sample.shape[0] * 3 // 4])
            counts = key == "value" or (key == "slope" and not jumpy and period.plan.is_smooth)
            weights.append(xp.where(piece > 0, 1 / piece, 1.0) if counts else piece * 0)
        return xp.concat(weights) if weights else vector + 1

    def levels(self) -> Array:
        """1 at each finite value, and 0 at each derivative."""
        backend = self.backend
        marks = [
            backend.full((math.prod(self.period.states[n][key].shape),), float(key == "value")) for n, key in self.parts
        ]
        levels = backend.xp.concat(marks) if marks else self.vector
        return levels if self.finite is None else backend.xp.where(self.finite, levels, 0.0)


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

        def step(vector: Array) -> Array | None:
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

        slopes = (
            backend.xp.concat(
                [
                    backend.flat(x) * 0 + float(key == "slope")
                    for (_, key), x in zip(latest.parts, latest.split(latest.vector), strict=True)
                ]
                or [latest.vector]
            )
            > 0
        )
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

        def again(x: Array) -> Array:
            return Unknowns(step_back(recorded.unpack(x))).vector

        vector = backend.implicit(again, recorded.vector, adjoint_solver(scope, latest.weights(vector)))
        period = step_back(recorded.unpack(vector)).followed_by(None)
    return period, convergence


def _discount(backend: Backend, packing: Unknowns) -> float:
    """The rate at which a constant added to every value dies away. It is 1 if it does not, or nothing is feasible."""
    xp, levels, point = backend.xp, packing.levels(), packing.vector
    if not packing.parts or not backend.any(levels > 0):
        return float(bool(packing.parts))
    size = 0.1 * float(xp.min(xp.where(levels > 0, 1 / packing.weights(point), math.inf)))
    measured = (levels > 0) & (xp.abs(point) < size * backend.eps**-0.5)
    plain, raised = point, point + size * levels
    for steps in range(1, 200):
        plain, raised = (Unknowns(step_back(packing.unpack(x))).vector for x in (plain, raised))
        left = float(xp.max(xp.where(measured, raised - plain, 0.0))) / size
        if left < 1 - 1e-5:
            return max(left, 0.0) ** (1 / steps)
    return 1.0


def adjoint_solver(scope: Scope, weights: Array | None = None) -> Callable[[Callable[[Array], Array], Array], Array]:
    """Solves the linear fixed point that carries a gradient back. `weights` are those of the forward one."""
    backend, xp = scope.backend, scope.backend.xp

    def solve(step: Callable[[Array], Array], start: Array) -> Array:
        def weigh(x: Array) -> Array:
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

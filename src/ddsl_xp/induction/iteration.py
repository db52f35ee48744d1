"""Iterating the backward step to its fixed point, and saying why if it has none."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial

from ddsl_xp.backends import BoolArray, FloatArray
from ddsl_xp.errors import ConvergenceError, ModelError, Where
from ddsl_xp.induction.period import Period, Steps
from ddsl_xp.induction.unknowns import Unknowns
from ddsl_xp.kernels.fixed_point import Convergence, fixed_point
from ddsl_xp.solvers.base import Role, UnsuitableError

Report = Callable[[int, float], None]

MAX_MENDS = 4
"""Each holds more of the slopes that keep flipping, and the last holds them all."""
SETTLING_STEPS, MAX_REGRIDDINGS = 20, 6
"""Breaks that still come and go so often after so many steps are barely breaks, and the nodes then stay as they are."""
PLAIN_STEPS = 3
"""Before any policy is held: the first ones, which leave nothing for later, are not worth valuing."""


def step_back(following: Period, steps: Steps | None = None) -> Period:
    """The period before, at the same parameters."""
    return Period(following.plan, following.scope, following.phase, following.links, following).solve(steps)


def same_nodes(period: Period) -> Steps:
    """Steps that look for no new breaks, so that every table keeps its shape."""
    return {solver: solver.on_same_nodes for solver in period.states}


class _NewNodesError(Exception):
    """A table gained or lost nodes, so the history of the iteration no longer fits it."""


class Iteration:
    """Value iteration with Anderson mixing, or where a stage is searched, modified policy iteration."""

    def __init__(self, start: Unknowns, tolerance: float, max_steps: int, report: Report | None, where: Where) -> None:
        self.latest, self.vector, self.backend = start, start.vector, start.backend
        self._tolerance, self._max_steps, self._report, self._where = tolerance, max_steps, report, where
        self._searches = any(solver.searches for solver in start.period.states)
        self._held: BoolArray | None = None
        self._count = self._mends = self._regriddings = 0

    def run(self) -> Convergence:
        """Leaves the fixed point in `vector`, or raises `ConvergenceError`."""
        distance = math.inf
        while self._count < self._max_steps:
            discount = cache(self._discount)
            try:
                distance = self._improve_policies(discount) if self._searches else self._mix_values(discount)
                if discount() >= 1:
                    raise self._error("has no finite value: the future is not discounted")
                if distance <= self._tolerance:
                    return Convergence(True, self._count, distance, self._tolerance)
                if self._count < self._max_steps:
                    self._mend(distance)
            except _NewNodesError:
                self.vector, self._held = self.latest.vector, None
                self._regriddings += self._searches or self._count > SETTLING_STEPS
        unfinished = Convergence(False, self._count, distance, self._tolerance)
        raise self._error(f"{unfinished}. Raise the setting `max_iter` or `tol`")

    def _error(self, problem: str) -> ConvergenceError:
        return ConvergenceError(f"the infinite horizon {problem}", self._where)

    def _step(self, vector: FloatArray, steps: Steps | None = None) -> FloatArray:
        before, self._count = self.latest, self._count + (steps is None)
        if steps is None and self._regriddings > MAX_REGRIDDINGS:
            steps = same_nodes(before.period)
        self.latest = Unknowns(step_back(before.unpack(vector), steps))
        if self.latest.vector.shape != vector.shape:
            raise _NewNodesError
        return (
            self.latest.vector if self._held is None else self.backend.xp.where(self._held, vector, self.latest.vector)
        )

    def _stepper(self, steps: Steps | None = None) -> Callable[[FloatArray], FloatArray | None]:
        """A step that refuses a mixed point which makes no sense, such as one with a negative marginal value."""
        backend, marginals, last = self.backend, self.latest.marks(Role.MARGINAL) > 0, self.vector

        def step(vector: FloatArray) -> FloatArray | None:
            nonlocal last
            mixed = vector is not last
            if mixed and backend.any((vector * last < 0) & (last > 0) & marginals):
                return None
            try:
                last = self._step(vector, steps)
            except (ModelError, UnsuitableError):
                if mixed:
                    return None
                raise
            return last

        return step

    def _weights(self, vector: FloatArray) -> FloatArray:
        return self.latest.weights(vector)

    def _size(self, change: FloatArray) -> float:
        return float(self.backend.xp.max(self.backend.xp.abs(change) * self._weights(self.vector)))

    def _mix_values(self, discount: Callable[[], float]) -> float:
        """Iterates until it converges or stalls, and gives the distance left."""

        def stalled(waited: int) -> bool:
            long = waited > max(60, 1.5 * (self._count - waited) if not self._mends else 0)
            return long and (discount() >= 1 or waited > 2 / (1 - discount()))

        self.vector, convergence = fixed_point(
            self.backend,
            self._stepper(),
            self.vector,
            self._weights,
            self._tolerance,
            self._max_steps - self._count,
            self._report,
            modulus=discount,
            stalled=stalled,
        )
        return min(convergence.distance, self._tolerance) if convergence.converged else convergence.distance

    def _improve_policies(self, discount: Callable[[], float]) -> float:
        """The same, with cheap steps that hold the policy between the searches (Puterman and Shin, 1978)."""
        best, waited, sweeps, error = math.inf, 0, 4, math.inf
        while self._count < self._max_steps and waited <= (4 if best < 1e-3 else 12):
            before, self.vector = self.vector, self._step(self.vector)
            error, earlier = self._size(self.vector - before), error
            if self._report:
                self._report(self._count, error)
            if error <= self._tolerance and (distance := 2 * error / max(1 - discount(), 1e-9)) <= self._tolerance:
                return distance
            if error <= 4 * self.backend.eps:
                return min(error, self._tolerance)
            best, waited = (error, 0) if error < best / 2 else (best, waited + 1)
            if self._count >= PLAIN_STEPS:
                # Many sweeps are wasted on a policy that the next search overturns.
                sweeps = min(2 * sweeps, 256) if error < 0.9 * earlier else max(sweeps // 2, 4)
                self._value_policy(before, sweeps, error)
        return max(error, 2 * self._tolerance)

    def _holding(self, following: FloatArray) -> Steps:
        """Steps that hold the latest policies, which were made against `following`."""
        period = self.latest.period.followed_by(self.latest.unpack(following))
        return {solver: solver.holding_policy(period) for solver in period.states}

    def _value_policy(self, following: FloatArray, sweeps: int, error: float) -> None:
        wanted = max(min(error / 10, error**1.5), self._tolerance / 100)
        step = self._stepper(self._holding(following))
        self.vector, _ = fixed_point(self.backend, step, self.vector, self._weights, wanted, sweeps, mix=error < 1e-2)

    def _mend(self, distance: float) -> None:
        """Watches a stalled iteration for a few plain steps. It may be slow, unbounded, or going round a cycle.

        A cycle comes from a node that lies at a switch between two choices of nearly equal value: its slope flips
        with the choice, and the next interpolation flips the choice back. Holding those slopes ends it.
        """
        xp = self.backend.xp
        start, values, moves = self.vector, self.latest.marks(Role.VALUE), []
        for _ in range(6 if self._searches else 20):
            before, self.vector = self.vector, self._step(self.vector)
            moves.append(xp.abs(self.vector - before))
        path, weights = sum(moves[1:], moves[0]), self._weights(self.vector) * values
        if (
            float(xp.sum(xp.abs(self.vector - start) * weights)) > 0.9 * float(xp.sum(path * weights))
            and distance > 1e-5
        ):
            if float(xp.sum(moves[-1] * weights)) >= float(xp.sum(moves[0] * weights)):
                raise self._error(
                    "has no finite value: it changes by more with every further period. Households are too patient "
                    "for the return or the growth in the model, so that putting consumption off always pays"
                )
            if not self._searches or self._mends:
                self._mends += self._searches
                if self._mends <= MAX_MENDS:
                    return
        self._mends += 1
        if self._mends > MAX_MENDS:
            raise self._error(
                f"goes round a cycle, in which its value changes by {distance:.1e}. Choices of nearly equal value keep "
                "swapping: refine the grids, add `taste_shocks`, or raise the setting `tol` above that change"
            )
        flips = xp.where((values == 0) & (path > 0), path / (xp.abs(self.vector) + xp.abs(start) + path), 0.0)
        flipping = (values == 0) & (flips >= (0.03 * xp.max(flips) if self._mends < MAX_MENDS - 1 else 0.0))
        self._held = flipping if self._held is None else self._held | flipping

    def _discount(self) -> float:
        """The rate at which a constant added to all values dies away: 1 if it does not, or nothing is feasible."""
        backend, xp, unknowns = self.backend, self.backend.xp, self.latest
        levels, point = unknowns.marks(Role.VALUE), unknowns.vector
        if not unknowns.parts or not backend.any(levels > 0):
            return float(bool(unknowns.parts))
        size = 0.1 * float(xp.min(xp.where(levels > 0, 1 / unknowns.weights(point), math.inf)))
        measured = (levels > 0) & (xp.abs(point) < size * backend.eps**-0.5)
        step = partial(step_back, steps=self._holding(point))
        plain, raised = point, point + size * levels
        for steps in range(1, 200):
            plain, raised = (Unknowns(step(unknowns.unpack(x))).vector for x in (plain, raised))
            left = float(xp.max(xp.where(measured, raised - plain, 0.0))) / size
            if left < 1 - 1e-5:
                return max(left, 0.0) ** (1 / steps)
        return 1.0

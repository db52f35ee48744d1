"""Iterating the backward step to its fixed point, and saying why if it has none."""

from __future__ import annotations

import math
import os
from collections.abc import Callable

from ddsl_xp.backends import BoolArray
from ddsl_xp.errors import ConvergenceError, ModelError, Where
from ddsl_xp.induction.convergence import Convergence
from ddsl_xp.induction.derivative import Group
from ddsl_xp.induction.newton import Residual
from ddsl_xp.induction.period import Period, Steps
from ddsl_xp.induction.stalls import Stall
from ddsl_xp.induction.unknowns import Unknowns
from ddsl_xp.solvers.base import UnsuitableError

Report = Callable[[int, float], None]

GROWTH, ENDLESS = 6, 200
"""The factor by which the horizon grows after a step that helped, and the horizon beyond which it is infinite."""
PATIENCE = 8
"""The steps after which the error must have halved."""
FLIPPING, FEW = 1e-5, 0.01
"""The error below which a step that gains nothing is put down to choices of nearly equal value, if only that
share of the slopes is moving."""
ASTRAY = 1e-3
"""The error above which a stall is put down to Newton's method itself."""
FAR = 0.1
"""The error above which the last policy is no guide to the next."""
AMPLIFICATION, MOST_AMPLIFICATION = 10.0, 1e4
MAX_MENDS = 4
"""Each holds more of the slopes that keep flipping, and the last holds them all."""
SETTLING_STEPS, MAX_REGRIDDINGS = 20, 6
"""Breaks that still come and go so often after so many steps are barely breaks, and the nodes then stay as they are."""


def step_back(following: Period, steps: Steps | None = None) -> Period:
    """The period before, at the same parameters."""
    return Period(following.plan, following.scope, following.phase, following.links, following).solve(steps)


def same_nodes(period: Period) -> Steps:
    """Steps that look for no new breaks, so that every table keeps its shape."""
    return {solver: solver.on_same_nodes for solver in period.states}


class Iteration:
    """Newton's method, damped so that each step goes about as far as `horizon` backward steps would.

    A horizon of 1 is value function iteration, which is safe, and an infinite one is Newton's method, which is
    fast (Bertsekas and Ioffe, 1996). It grows while the error falls, and shrinks when the error rises.
    """

    def __init__(
        self, start: Period, horizon: float, tolerance: float, max_steps: int, report: Report | None, where: Where
    ) -> None:
        self.point, self._horizon, self._eps = start, horizon, start.scope.backend.eps
        self._tolerance, self._max_steps, self._report, self._where = tolerance, max_steps, report, where
        self._searches = any(solver.searches for solver in start.states)
        self._guesses = self._searches and start.regularity.is_smooth
        """Whether a search may start from the last policy. With kinks, the best peak is too often another."""
        self._fallback: Period | None = None
        """Where the last plain step led, if Newton's step went elsewhere."""
        self._linearised: Residual | None = None
        """That from which the last of Newton's steps was made."""
        self._held: dict[int, BoolArray] = {}
        self._groups: list[Group] = []
        """The marginal values that can be solved for alone, then the other blocks."""
        self._amplification = AMPLIFICATION
        """The greatest ratio seen between a distance to the fixed point and the residual there."""
        self._count = self._mends = self._regriddings = 0
        self._patience = PATIENCE
        self._trusted = math.inf
        """The error above which only plain steps are made."""
        self._leapt = self._retried = False
        """Whether any other has been made since the last stall."""

    def run(self) -> Convergence:
        """Leaves the fixed point in `point`, or raises `ConvergenceError`."""
        distance = math.inf
        while self._count < self._max_steps:
            distance = self._until_stalled()
            if distance <= self._tolerance:
                return Convergence(True, self._count, distance, self._tolerance)
            if self._count < self._max_steps:
                self._mend(distance)
        unfinished = Convergence(False, self._count, distance, self._tolerance)
        raise self._error(f"{unfinished}. Raise the setting `max_iter` or `tol`")

    def approach(self) -> None:
        """Goes on only until an undamped step is shorter than the tolerance. The policy alone may be near by then."""
        if self._until_stalled(rough=True) > self._tolerance:
            raise self._error("did not converge on a coarse grid")

    def _error(self, problem: str) -> ConvergenceError:
        return ConvergenceError(f"the infinite horizon {problem}", self._where)

    def _until_stalled(self, rough: bool = False) -> float:
        """Iterates until it converges or stalls, and gives the distance left."""
        best, last, error, waited = math.inf, math.inf, math.inf, 0
        valuing, confirming, rescan = False, False, self._horizon < math.inf
        while self._count < self._max_steps and waited <= self._patience:
            residual, complete = self._step(rescan)
            self._groups = self._groups or [residual.derivative.policy_blocks]
            policy, target = self._groups[0], 0.0 if rough else self._tolerance / (2 * self._amplification)
            if not valuing and policy and _policy_needs_no_values(self.point):
                error = residual.error(policy)
                # The values join in once the next step is likely to be the last.
                if not rough and error * (min(error / last, 1) ** 2 if last < math.inf else 1) <= 30 * target:
                    valuing, best, last = True, math.inf, math.inf
            else:
                valuing = True
            if valuing and len(self._groups) == 1:
                self._groups.append(residual.derivative.other_blocks)
            groups = self._groups if valuing else [policy]
            error = max(map(residual.error, groups))
            if self._report:
                self._report(self._count, error)
            if os.environ.get("TRACE"):
                print(
                    self._count,
                    complete,
                    self._horizon,
                    groups,
                    [f"{residual.size((i,)):.1e}" for i in sum(groups, ())],
                    [x.array.shape for x in residual.after.blocks][:1],
                    round(self._amplification),
                )
            near = valuing and error <= max(target, 4 * self._eps)
            if near and complete and (distance := self._distance(residual, error)) <= self._tolerance:
                self.point = residual.stepped()
                return distance
            if confirming and not near:
                # The scan found choices that the guesses had missed, and would miss again.
                self._guesses, best, last = False, math.inf, math.inf
            best, waited = (error, 0) if error < best / 2 else (best, waited + 1)
            if error < FLIPPING and waited and waited % 2 == 0 and not self.point.regularity.is_smooth:
                flipping = Stall([residual]).flipping(0.1)
                if all(
                    int(residual.backend.xp.count_nonzero(x)) <= max(FEW * x.shape[0], 4) for x in flipping.values()
                ):
                    self._hold(flipping)
            if not error < max(10 * last, 1e-3) and self._retreat():
                continue
            if last < math.inf:
                self._adapt(error < max(last, FLIPPING) or self._horizon == 1 or last == 1)
            # A search starts from the last policy, and scans afresh only when that may be far off, or to confirm it.
            confirming = not complete and error <= target
            rescan, last = confirming or error > FAR, error
            self._horizon = self._horizon if error <= self._trusted else 1
            self._advance(residual, groups, target)
            if rough and self._horizon == math.inf and error * residual.amplification <= self._tolerance:
                return self._tolerance
        return max(error, 2 * self._tolerance)

    def _step(self, rescan: bool) -> tuple[Residual, bool]:
        """A backward step from the point, and whether it looked for everything that a step can find.

        It goes on until a step leaves the tables their shapes.
        """
        regridded = False
        while True:
            self._count += 1
            settled, quick = self._regriddings > MAX_REGRIDDINGS, self._guesses and not rescan
            steps = {x: x.from_last_policy for x in self.point.states} if quick else None
            try:
                after = Unknowns(step_back(self.point, same_nodes(self.point) if regridded or settled else steps))
            except (ModelError, UnsuitableError):
                if self._retreat():
                    continue
                raise
            if after.matches(before := Unknowns(self.point)):
                return Residual(before, after, self._held), settled or not (quick or regridded)
            self.point, self._fallback, self._held, regridded = after.period.followed_by(None), None, {}, True
            self._regriddings += self._count > SETTLING_STEPS

    def _distance(self, residual: Residual, error: float) -> float:
        """A small step proves little when the contraction is slow, so the error is scaled up by its slowness."""
        self._amplification = max(self._amplification, 1 / (1 - self._discount(self._linearised or residual)))
        distance = 2 * error * self._amplification
        return min(distance, self._tolerance) if error <= 4 * self._eps else distance

    def _discount(self, residual: Residual) -> float:
        if (discount := residual.derivative.discount) >= 1:
            raise self._error("has no finite value: the future is not discounted")
        return discount

    def _adapt(self, helped: bool) -> None:
        horizon = self._horizon * GROWTH if helped else max(min(self._horizon, ENDLESS) / GROWTH, 1)
        self._horizon = math.inf if horizon > ENDLESS else horizon

    def _advance(self, residual: Residual, groups: list[Group], target: float) -> None:
        self.point, self._fallback, self._linearised = residual.stepped(), None, None
        if self._horizon > 1:
            self._leapt = True
            self._linearised = residual if len(groups) > 1 else None
            self._fallback, self.point = self.point, residual.newton_step(groups, 1 - 1 / self._horizon, target)
            self._amplification = max(self._amplification, min(residual.amplification, MOST_AMPLIFICATION))

    def _retreat(self) -> bool:
        """Takes back the last of Newton's steps, if the point came from one."""
        if self._fallback is None:
            return False
        self.point, self._fallback = self._fallback, None
        self._adapt(False)
        self._adapt(False)
        return True

    def _mend(self, distance: float) -> None:
        """Watches a stalled iteration for some plain steps, and ends a cycle or says why it cannot go on."""
        self.point, self._fallback = self._fallback or self.point, None
        watched: list[Residual] = []
        end = self._count + (6 if self._searches else 20)
        while self._count < end or len(watched) < 2:
            residual, _ = self._step(rescan=True)
            self.point = residual.stepped()
            watched = [*watched, residual] if watched and watched[0].after.matches(residual.after) else [residual]
        self._discount(residual)
        stall = Stall(watched)
        if os.environ.get("TRACE"):
            print("mend", distance, stall.limit_is_moving, stall.is_steady, stall.is_slowing)
        if stall.limit_is_moving:
            self._patience *= 2
            return
        self._horizon, leapt, self._leapt = 1, self._leapt, False
        if leapt and (distance > ASTRAY or self.point.regularity.is_smooth and not self._retried):
            self._retried = True
            # Newton's method may be heading for a fixed point that repels, so plain steps must first come nearer.
            self._trusted = residual.error(range(len(residual.after.blocks))) / 5
            return
        if stall.is_steady and not stall.is_slowing and distance > 1e-5:
            raise self._error(
                "has no finite value: it changes by more with every further period. Households are too patient "
                "for the return or the growth in the model, so that putting consumption off always pays"
            )
        if stall.is_steady and stall.is_slowing and not (self._searches and leapt):
            return
        self._mends += 1
        if self._mends > MAX_MENDS:
            raise self._error(
                f"goes round a cycle, in which its value changes by {distance:.1e}. Choices of nearly equal value keep "
                "swapping: refine the grids, add `taste_shocks`, or raise the setting `tol` above that change"
            )
        if not _policy_needs_no_values(self.point):
            self._hold(stall.flipping(0.03 if self._mends < MAX_MENDS - 1 else 0.0))

    def _hold(self, flipping: dict[int, BoolArray]) -> None:
        self._held = {i: x | self._held[i] if i in self._held else x for i, x in flipping.items()}


def _policy_needs_no_values(period: Period) -> bool:
    return period.regularity.is_smooth and not any(solver.folds(period) for solver in period.states)

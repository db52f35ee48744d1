"""Iterating the backward step to its fixed point, and saying why if it has none."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

from ddsl_xp.backends import BoolArray
from ddsl_xp.errors import ConvergenceError, ModelError, Where
from ddsl_xp.induction.convergence import Convergence
from ddsl_xp.induction.derivative import Group
from ddsl_xp.induction.newton import Residual
from ddsl_xp.induction.period import Period, Steps
from ddsl_xp.induction.progress import Blocks, Horizon, Progress, policy_needs_no_values
from ddsl_xp.induction.stalls import Stall
from ddsl_xp.induction.unknowns import Unknowns
from ddsl_xp.solvers.base import UnsuitableError

Report = Callable[[int, float], None]

PATIENCE = 8
"""The steps after which the error must have halved."""
FLIPPING, NOISE = 1e-5, 1e-6
"""The errors below which a step that gains nothing is put down to a few slopes that flip, or to a few values."""
STILL = 1e-4
"""The error below which a step leaves the derivative as it was, but for a few digits."""
CORNER_STEPS = 2
FEW = 0.01
ASTRAY = 1e-3
"""The error above which a stall is put down to Newton's method itself."""
FAR = 0.1
"""The error above which the last policy is no guide to the next."""
AMPLIFICATION, MOST_AMPLIFICATION, RECENT = 10.0, 1e4, 5
"""The ratio of distance to error that is assumed at first, the most that is believed, and the steps that tell it."""
MAX_MENDS = 4
"""Each holds more of the slopes that keep flipping, and the last holds them all."""
SETTLING_STEPS, MAX_REGRIDDINGS = 20, 6
"""Breaks that still come and go so often after so many steps are barely breaks, and the nodes then stay as they are."""


class UndiscountedError(Exception):
    """A constant added to all values does not die away, so a fixed point need not be the value."""


def step_back(following: Period, steps: Steps | None = None) -> Period:
    """The period before, at the same parameters."""
    return Period(following.plan, following.scope, following.phase, following.links, following).solve(steps)


def same_nodes(period: Period) -> Steps:
    """Steps that look for no new breaks, so that every table keeps its shape."""
    return {solver: solver.on_same_nodes for solver in period.states}


def from_last_policy(period: Period) -> Steps:
    """Steps in which a search starts from this period's choices."""
    return {solver: solver.from_last_policy for solver in period.states}


class Iteration:
    """Newton's method, with a horizon that grows while the error falls and shrinks when it rises."""

    def __init__(
        self, start: Period, horizon: float, tolerance: float, max_steps: int, report: Report | None, where: Where
    ) -> None:
        self.point, self._horizon, self._eps = start, Horizon(horizon), start.scope.backend.eps
        self._tolerance, self._max_steps, self._report, self._where = tolerance, max_steps, report, where
        self._searches = any(solver.searches for solver in start.states)
        self._guesses = self._searches and start.regularity.is_smooth
        """Whether a search may start from the last policy. With kinks, the best peak is too often another."""
        self._fallback: Period | None = None
        """Where the last plain step led, if Newton's step went elsewhere."""
        self._linearised: Residual | None = None
        """That from which the last of Newton's steps was made."""
        self._held: dict[int, BoolArray] = {}
        self._blocks = Blocks()
        self._ratios = deque([AMPLIFICATION], RECENT)
        """Of the length of each recent step of Newton's to that of its residual."""
        self._slowness = 1.0
        """The same ratio for an error that is only discounted away, once it is known."""
        self._count = self._mends = self._regriddings = 0
        self._patience = PATIENCE
        self._grows = False
        """Whether the values were growing without bound at the last stall."""
        self._leapt = False
        """Whether any step since the last stall has been Newton's."""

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
        progress = Progress()
        while self._count < self._max_steps:
            residual, _ = self._step(rescan=progress.last > FAR and self._horizon.periods < math.inf)
            groups = self._blocks.groups(residual)
            error = max(map(residual.error, groups))
            advanced = self._advance(residual, groups, error, progress, 0.0)
            # A smooth policy follows the slopes, so they must have settled too.
            slopes = max(map(residual.size, groups)) if self.point.regularity.is_smooth else 0.0
            # A search with kinks moves each of them only a little in a step, so its first few are better made here.
            kinked = self._searches and not self.point.regularity.is_smooth and self._count < PATIENCE
            step = max(error * residual.amplification * (10 if kinked else 1), slopes)
            if advanced and self._horizon.damping == 1 and step <= self._tolerance:
                return
        raise self._error("did not converge on a coarse grid")

    def polish(self) -> None:
        """One more step, with the values. On a middling grid that is cheap, and spares the finest many digits."""
        self._blocks.with_values = True
        residual, _ = self._step(rescan=False)
        groups = self._blocks.groups(residual)
        self._advance(residual, groups, max(map(residual.error, groups)), Progress(), 0.0)

    def _error(self, problem: str) -> ConvergenceError:
        return ConvergenceError(f"the infinite horizon {problem}", self._where)

    def _until_stalled(self) -> float:
        """Iterates until it converges or stalls, and gives the distance left."""
        progress, error, confirming, rescan = Progress(), math.inf, False, self._horizon.periods < math.inf
        while self._count < self._max_steps and progress.waited <= self._patience:
            residual, complete = self._step(rescan)
            target, blocks = max(self._tolerance / (2 * self._amplification), 4 * self._eps), self._blocks
            groups = blocks.groups(residual)
            if not blocks.with_values and progress.after(residual.error(groups[0])) <= 30 * target:
                blocks.with_values, progress = True, Progress()
                groups = blocks.groups(residual)
            error = max(map(residual.error, groups))
            if self._report:
                self._report(self._count, error)
            if error <= target and complete and (distance := self._distance(residual, error)) <= self._tolerance:
                self.point = residual.stepped()
                return distance
            if confirming and error > target:
                # The scan found choices that the guesses had missed, and would miss again.
                self._guesses, progress = False, Progress()
            progress.note(error)
            if error < FLIPPING and progress.waited and not self.point.regularity.is_smooth:
                self._hold_if_few(Stall([residual]).flipping(0.1, values=progress.waited > 4 and error < NOISE))
            self._advance(residual, groups, error, progress, target)
            # A search starts from the last policy, and scans afresh only when that may be far off, or to confirm it.
            confirming = error <= target and not complete
            rescan = confirming or error > FAR
        return max(error, 2 * self._tolerance)

    def _step(self, rescan: bool) -> tuple[Residual, bool]:
        """A backward step from the point, and whether it looked for everything that a step can find.

        It goes on until a step leaves the tables their shapes.
        """
        regridded = False
        while True:
            self._count += 1
            settled, quick = self._regriddings > MAX_REGRIDDINGS, self._guesses and not rescan
            steps = from_last_policy(self.point) if quick else None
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

    @property
    def _amplification(self) -> float:
        return max(self._slowness, *self._ratios)

    def _distance(self, residual: Residual, error: float) -> float:
        """A small step proves little when the contraction is slow, so the error is scaled up by its slowness."""
        self._slowness = 1 / (1 - self._discount(self._linearised or residual))
        distance = 2 * error * self._amplification
        return min(distance, self._tolerance) if error <= 4 * self._eps else distance

    def _discount(self, residual: Residual) -> float:
        if (discount := residual.derivative.discount) >= 1:
            raise UndiscountedError
        return discount

    def _advance(
        self, residual: Residual, groups: list[Group], error: float, progress: Progress, target: float
    ) -> bool:
        """Moves the point on, and says so, unless the last step did such harm that it is taken back."""
        horizon, last = self._horizon, progress.last
        if not error < max(10 * last, ASTRAY) and self._retreat():
            return False
        # An error of exactly 1 says only that some entry became feasible, or ceased to be 0.
        if last < math.inf and (error < max(last, FLIPPING) or horizon.periods == 1 or last == 1):
            horizon.grow()
        elif last < math.inf:
            horizon.shrink()
        horizon.periods, progress.last = horizon.periods if error <= horizon.trusted else 1, error
        earlier = self._linearised if self._still_serves(residual, groups) else None
        self.point, self._fallback, self._linearised = residual.stepped(), None, None
        if horizon.periods > 1:
            self._leapt, self._linearised = True, earlier or residual if self._blocks.with_values else None
            self._fallback, self.point = self.point, residual.newton_step(groups, horizon.damping, target, earlier)
            if self._searches and error < ASTRAY and not (self._held or self.point.regularity.is_smooth):
                self._settle_corners()
            self._ratios.append(min(residual.amplification, MOST_AMPLIFICATION))
        return True

    def _settle_corners(self) -> None:
        """Where nobody acts, a kink passes from node to node, and Newton's method would follow it one node a step."""
        for _ in range(CORNER_STEPS):
            self.point = step_back(self.point, {x: x.at_corners for x in self.point.states}).followed_by(None)

    def _still_serves(self, residual: Residual, groups: list[Group]) -> bool:
        """Whether the last linearisation will do for one more step, since a smooth policy has all but stood still."""
        last = self._linearised
        if last is None or self._held or not (self.point.regularity.is_smooth and last.after.matches(residual.after)):
            return False
        policy = groups[0] or groups[1]
        return last.size(policy) < STILL and residual.size(sum(groups, ())) < last.size(policy) / 100

    def _retreat(self) -> bool:
        """Takes back the last of Newton's steps, if the point came from one."""
        if self._fallback is None:
            return False
        self.point, self._fallback = self._fallback, None
        self._horizon.shrink(2)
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
        if stall.limit_is_moving:
            self._patience *= 2
            return
        self._horizon.periods, leapt, self._leapt = 1, self._leapt, False
        if leapt and (distance > ASTRAY or (self.point.regularity.is_smooth and self._horizon.trusted == math.inf)):
            # Newton's method may be heading for a fixed point that repels, so plain steps must first come nearer.
            self._horizon.trusted = residual.error(range(len(residual.after.blocks))) / 5
            return
        grew, self._grows = self._grows, stall.is_steady and not stall.is_slowing and distance > 1e-5
        if self._grows and not (grew or self.point.regularity.is_smooth):
            return  # Part of a long cycle can look like growth, so it must be seen twice.
        if self._grows:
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
        if not policy_needs_no_values(self.point):
            self._hold(stall.flipping(0.03 if self._mends < MAX_MENDS - 1 else 0.0))

    def _hold(self, flipping: dict[int, BoolArray]) -> None:
        more = {i: x | self._held[i] if i in self._held else x for i, x in flipping.items()}
        self._held = {**self._held, **more}

    def _hold_if_few(self, flipping: dict[int, BoolArray]) -> None:
        count = self.point.scope.backend.xp.count_nonzero
        if all(int(count(x)) <= max(FEW * x.shape[0], 4) for x in flipping.values()):
            self._hold(flipping)

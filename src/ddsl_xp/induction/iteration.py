"""Iterating the backward step to its fixed point, and saying why if it has none."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ddsl_xp.errors import ConvergenceError, ModelError
from ddsl_xp.induction.convergence import Convergence
from ddsl_xp.induction.derivative import Group
from ddsl_xp.induction.newton import Residual
from ddsl_xp.induction.period import Period, Steps
from ddsl_xp.induction.progress import ASTRAY, RESTLESS, Blocks, Progress, StepControl, policy_needs_no_values
from ddsl_xp.induction.stalls import ENDLESS_GROWTH, Growth, Stall
from ddsl_xp.induction.unknowns import Unknowns
from ddsl_xp.solvers.base import UnsuitableError

Report = Callable[[int, float], None]

PATIENCE = 8
"""The steps after which the error must have halved."""
STILL = 1e-4
"""The error below which a step leaves the derivative as it was, but for a few digits."""
CORNER_STEPS = 2
"""The nodes that a kink may pass after each of Newton's steps."""
FAR = 0.1
"""The error above which the last policy is no guide to the next."""
NEARLY_KNOWN = 30
"""The values join in once the policy's next error is within this factor of its target."""
KINK_LAG = 10
"""A search moves a kink only a little in a step, so its first steps understate the distance by about this factor."""
WATCHED, WATCHED_SEARCHES, MAX_CYCLES = 20, 6, 4
"""The plain steps for which a stall is watched, fewer where they are dear, and how often a cycle doubles them."""
NEGLIGIBLE, NEGLIGIBLE_IN_SLOPES = 1e4, 0.01
"""Near ties end the iteration at once if values stay within so many tolerances, and no slope moves by this share."""
HARMLESS, USELESS = 3e-3, 0.05
"""The width of a cycle that is like the error of a usual grid beside a kink, and that at which no answer is given."""
SETTLING_STEPS, MAX_REGRIDDINGS = 20, 6
"""Breaks that still come and go so often after so many steps are barely breaks, and the nodes then stay as they are."""
CYCLE_REMEDY = "Refine the grids, add `taste_shocks`, or raise the setting `tol` above that distance"


class Goal(NamedTuple):
    tolerance: float
    max_steps: int
    report: Report | None = None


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

    def __init__(self, start: Period, horizon: float, goal: Goal) -> None:
        self.point, self._control, self._goal, self._blocks = start, StepControl(horizon), goal, Blocks()
        self._guesses = self._searches and start.regularity.is_smooth
        """Whether a search may start from the last policy. With kinks, the best peak is too often another."""
        self._fallback: Period | None = None
        """Where the last plain step led, if Newton's step went elsewhere."""
        self._linearised: Residual | None = None
        """That from which the last of Newton's steps was made."""
        self._count = self._cycles = self._regriddings = 0

    @property
    def _searches(self) -> bool:
        return any(solver.searches for solver in self.point.states)

    def run(self) -> Convergence:
        """Leaves the fixed point in `point`, or a point on a cycle among near ties, or raises `ConvergenceError`."""
        while not (outcome := self._until_stalled()).converged:
            if self._count >= self._goal.max_steps:
                raise self._error(f"{outcome}. Raise the setting `max_iter` or `tol`")
            if cycle := self._after_stall(outcome.distance):
                return cycle
        return outcome

    def approach(self) -> None:
        """Goes on only until an undamped step is shorter than the tolerance. The policy alone may be near by then."""
        progress, smooth = Progress(), self.point.regularity.is_smooth
        while self._count < self._goal.max_steps:
            residual, _ = self._step(rescan=progress.last > FAR and self._control.horizon < math.inf)
            groups = self._blocks.groups(residual)
            error = max(map(residual.error, groups))
            advanced = self._advance(residual, groups, error, progress, 0.0)
            # A smooth policy follows the slopes, so they must have settled too.
            slopes = max(map(residual.size, groups)) if smooth else 0.0
            lag = KINK_LAG if self._searches and not smooth and self._count < PATIENCE else 1
            step = max(error * residual.amplification * lag, slopes)
            if advanced and self._control.damping == 1 and step <= self._goal.tolerance:
                return
        raise self._error("did not converge on a coarse grid")

    def polish(self) -> None:
        """One more step, with the values. On a middling grid that is cheap, and spares the finest many digits."""
        self._blocks.with_values = True
        residual, _ = self._step(rescan=False)
        groups = self._blocks.groups(residual)
        self._advance(residual, groups, max(map(residual.error, groups)), Progress(), 0.0)

    def _error(self, problem: str) -> ConvergenceError:
        return ConvergenceError(f"the infinite horizon {problem}", self.point.where)

    def _outcome(self, converged: bool, distance: float, cycles: bool = False) -> Convergence:
        return Convergence(converged, self._count, distance, self._goal.tolerance, cycles)

    def _until_stalled(self) -> Convergence:
        (tolerance, max_steps, report), blocks = self._goal, self._blocks
        progress, error, confirming, rescan = Progress(), math.inf, False, self._control.horizon < math.inf
        rounding = 4 * self.point.scope.backend.eps
        while self._count < max_steps and progress.waited <= PATIENCE:
            residual, complete = self._step(rescan)
            target = max(tolerance / (2 * self._control.amplification), rounding)
            groups = blocks.groups(residual)
            if not blocks.with_values and progress.after(residual.error(groups[0])) <= NEARLY_KNOWN * target:
                blocks.with_values, progress = True, Progress()
                groups = blocks.groups(residual)
            error = max(map(residual.error, groups))
            if report:
                report(self._count, error)
            if error <= target and complete:
                self._measure_discount(self._linearised or residual)
                distance = 2 * error * self._control.amplification
                if distance <= tolerance or error <= rounding:
                    self.point = residual.stepped()
                    return self._outcome(True, min(distance, tolerance))
            if confirming and error > target:
                # The scan found choices that the guesses had missed, and would miss again.
                self._guesses, progress = False, Progress()
            progress.note(error)
            if progress.waited > 1 and error >= progress.last and complete and self._may_be_negligible(residual):
                if cycle := self._negligible_cycle(residual):
                    return cycle
                continue
            self._advance(residual, groups, error, progress, target)
            # A search starts from the last policy, and scans afresh only when that may be far off, or to confirm it.
            confirming = error <= target and not complete
            rescan = confirming or error > FAR
        return self._outcome(False, max(error, 2 * tolerance))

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
                return Residual(before, after), settled or not (quick or regridded)
            self.point, self._fallback, regridded = after.period.followed_by(None), None, True
            self._regriddings += self._count > SETTLING_STEPS

    def _measure_discount(self, residual: Residual) -> float:
        if (discount := residual.derivative.discount) >= 1:
            raise UndiscountedError
        self._control.discount = discount
        return discount

    def _advance(
        self, residual: Residual, groups: list[Group], error: float, progress: Progress, target: float
    ) -> bool:
        """Moves the point on, and says so, unless the last step did such harm that it is taken back."""
        control = self._control
        if control.is_setback(error, progress.last) and self._retreat():
            return False
        control.adapt(error, progress.last)
        progress.last = error
        earlier = self._linearised if self._still_serves(residual, groups) else None
        self.point, self._fallback, self._linearised = residual.stepped(), None, None
        if control.horizon > 1:
            self._linearised = earlier or residual if self._blocks.with_values else None
            self._fallback, self.point = self.point, residual.newton_step(groups, control.damping, target, earlier)
            if self._searches and RESTLESS < error < ASTRAY and not self.point.regularity.is_smooth:
                self._settle_corners()
            control.note_leap(residual.amplification)
        return True

    def _settle_corners(self) -> None:
        """Where nobody acts, a kink passes from node to node, and Newton's method would follow it one node a step."""
        for _ in range(CORNER_STEPS):
            self.point = step_back(self.point, {x: x.at_corners for x in self.point.states}).followed_by(None)

    def _still_serves(self, residual: Residual, groups: list[Group]) -> bool:
        """Whether the last linearisation will do for one more step, since a smooth policy has all but stood still."""
        last = self._linearised
        if last is None or not (self.point.regularity.is_smooth and last.after.matches(residual.after)):
            return False
        policy = groups[0] or groups[1]
        return last.size(policy) < STILL and residual.size(sum(groups, ())) < last.size(policy) / 100

    def _retreat(self) -> bool:
        """Takes back the last of Newton's steps, if the point came from one."""
        if self._fallback is None:
            return False
        self.point, self._fallback = self._fallback, None
        self._control.shorten(2)
        return True

    # Stalls

    @property
    def _negligible(self) -> float:
        return min(NEGLIGIBLE * self._goal.tolerance, HARMLESS)

    def _may_be_negligible(self, residual: Residual) -> bool:
        """Whether near ties may be all that keeps Newton's method from gaining, and matter to no value or slope."""
        every = tuple(range(len(residual.after.blocks)))
        return (
            self._fallback is not None
            and residual.error(every) * self._control.amplification <= self._negligible
            and residual.size(every) <= NEGLIGIBLE_IN_SLOPES
            and not policy_needs_no_values(self.point)
        )

    def _negligible_cycle(self, residual: Residual) -> Convergence | None:
        """Takes a second plain step, which shows what the first one's slopes do to the values."""
        discount = self._measure_discount(self._linearised or residual)
        self.point, self._fallback = residual.stepped(), None
        stall = self._watched(2, Stall(residual))
        distance = stall.distance(discount)
        return self._outcome(True, distance, cycles=True) if distance <= self._negligible else None

    def _watched(self, steps: int, stall: Stall | None = None) -> Stall:
        """Takes plain steps until so many in a row have had the same nodes."""
        while stall is None or len(stall) < steps:
            residual, _ = self._step(rescan=True)
            self.point = residual.stepped()
            if stall is not None and stall.last.after.matches(residual.after):
                stall.add(residual)
            else:
                stall = Stall(residual)
            if self._goal.report:
                self._goal.report(self._count, stall.errors[-1])
        return stall

    def _after_stall(self, error: float) -> Convergence | None:
        """Watches some plain steps. It ends the iteration if they go round a cycle or have no bound."""
        self.point, self._fallback = self._fallback or self.point, None
        control, steps = self._control, (WATCHED_SEARCHES if self._searches else WATCHED) * 2**self._cycles
        stall = self._watched(steps)
        discount = self._measure_discount(stall.last)
        if stall.limit_is_moving:
            return None
        leapt, distance = control.restart(), stall.distance(discount)
        may_tie = not (policy_needs_no_values(self.point) or stall.is_dying_away)
        if may_tie and distance <= (self._negligible * leapt if stall.is_steady else HARMLESS):
            return self._outcome(True, distance, cycles=True)
        untried = self.point.regularity.is_smooth and control.trusted == math.inf
        if leapt and (error > ASTRAY or untried or stall.is_steady or stall.is_dying_away):
            # Newton's method may be heading for a fixed point that repels, so plain steps must first come nearer.
            control.distrust(stall.errors[-1])
        elif stall.is_steady:
            self._follow_growth(stall)
        elif not stall.is_dying_away:
            self._cycles += 1
        if self._cycles <= MAX_CYCLES:
            return None
        if distance > max(USELESS, self._goal.tolerance):
            raise self._error(f"goes round a cycle, which moves its value by {distance:.1e}. {CYCLE_REMEDY}")
        return self._outcome(distance <= max(HARMLESS, self._goal.tolerance), distance, cycles=True)

    def _follow_growth(self, stall: Stall) -> None:
        """Takes plain steps for as long as each changes the values by more than the last. That may be only a phase."""
        growth = Growth()
        while growth.goes_on(stall) and self._count < self._goal.max_steps:
            if growth.is_endless:
                raise self._error(ENDLESS_GROWTH)
            stall = self._watched(WATCHED)

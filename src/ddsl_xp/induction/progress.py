"""The bookkeeping of an iteration: how its error falls, how far it steps, and which blocks it solves for."""

from __future__ import annotations

import math
from collections import deque

from ddsl_xp.induction.derivative import Group
from ddsl_xp.induction.newton import Residual
from ddsl_xp.induction.period import Period

GROWTH, ENDLESS = 6, 200
"""The factor by which the horizon grows after a step that helped, and the horizon beyond which it is infinite."""
SETBACK = 10
"""A step that multiplies the error by more is taken back."""
ASTRAY, RESTLESS = 1e-3, 1e-5
"""The error above which a setback is put down to Newton's method, and below which a rise is put down to ties."""
CAUTION = 5
"""Once Newton's method has stalled, plain steps must divide the error by this before it is tried again."""
AMPLIFICATION, MOST_AMPLIFICATION, RECENT = 10.0, 1e4, 5
"""The ratio of distance to error that is assumed at first, the most that is believed, and the steps that tell it."""


class Progress:
    """The errors of successive steps."""

    def __init__(self) -> None:
        self.best = self.last = math.inf
        self.waited = 0
        """The steps since the error last halved."""

    def note(self, error: float) -> None:
        self.best, self.waited = (error, 0) if error < self.best / 2 else (self.best, self.waited + 1)

    def after(self, error: float) -> float:
        """The error to expect of the next step, if convergence is quadratic."""
        return error if self.last == math.inf else error * min(error / self.last, 1) ** 2


class StepControl:
    """How far to step, and how far the fixed point may be.

    The `horizon` is about how many backward steps one of Newton's stands for (Bertsekas and Ioffe, 1996). At 1 it is
    value function iteration, which is safe, and at infinity Newton's method, which is fast.
    """

    def __init__(self, horizon: float) -> None:
        self.horizon = horizon
        self.trusted = math.inf
        """The error above which the horizon is 1."""
        self.discount = 0.0
        """The rate at which an error in the level of the values dies away, once it is known."""
        self.leapt = False
        """Whether any step since the last stall has been Newton's."""
        self._ratios = deque([AMPLIFICATION], RECENT)

    @property
    def damping(self) -> float:
        return 1 - 1 / self.horizon

    @property
    def amplification(self) -> float:
        """The ratio of distance to error. A small step proves little when the contraction is slow."""
        return max(1 / (1 - self.discount), *self._ratios)

    @staticmethod
    def is_setback(error: float, last: float) -> bool:
        return not error < max(SETBACK * last, ASTRAY)

    def adapt(self, error: float, last: float) -> None:
        """Lengthens the horizon if the error fell, and shortens it if the error rose."""
        # An error of exactly 1 says only that some entry became feasible, or ceased to be 0.
        if last < math.inf and (error < max(last, RESTLESS) or self.horizon == 1 or last == 1):
            self.horizon = math.inf if self.horizon * GROWTH > ENDLESS else self.horizon * GROWTH
        elif last < math.inf:
            self.shorten()
        if not error <= self.trusted:
            self.horizon = 1

    def shorten(self, times: int = 1) -> None:
        self.horizon = max(min(self.horizon, ENDLESS) / GROWTH**times, 1)

    def note_leap(self, amplification: float) -> None:
        """Takes the ratio of the length of one of Newton's steps to that of its residual."""
        self.leapt = True
        self._ratios.append(min(amplification, MOST_AMPLIFICATION))

    def restart(self) -> bool:
        """Goes back to plain steps after a stall, and says whether there had been any others."""
        self.horizon, leapt, self.leapt = 1, self.leapt, False
        return leapt

    def distrust(self, error: float) -> None:
        self.trusted = min(error, self.trusted) / CAUTION


class Blocks:
    """Where the policy follows from the marginal values alone, the values wait until it is nearly known."""

    def __init__(self) -> None:
        self.with_values = False
        self._policy: Group | None = None
        self._others: Group | None = None

    def groups(self, residual: Residual) -> list[Group]:
        """Those to solve for now, in order."""
        policy = self._policy = residual.derivative.policy_blocks if self._policy is None else self._policy
        self.with_values = self.with_values or not (policy and policy_needs_no_values(residual.before.period))
        if not self.with_values:
            return [policy]
        self._others = residual.derivative.other_blocks if self._others is None else self._others
        return [policy, self._others]


def policy_needs_no_values(period: Period) -> bool:
    return period.regularity.is_smooth and not any(solver.folds(period) for solver in period.states)

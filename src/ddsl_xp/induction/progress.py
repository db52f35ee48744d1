"""The bookkeeping of an iteration: how its error falls, how far it steps, and which blocks it solves for."""

from __future__ import annotations

import math

from ddsl_xp.induction.derivative import Group
from ddsl_xp.induction.newton import Residual
from ddsl_xp.induction.period import Period

GROWTH, ENDLESS = 6, 200
"""The factor by which the horizon grows after a step that helped, and the horizon beyond which it is infinite."""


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


class Horizon:
    """About how many backward steps one of Newton's stands for (Bertsekas and Ioffe, 1996).

    At 1 it is value function iteration, which is safe, and at infinity Newton's method, which is fast.
    """

    def __init__(self, periods: float) -> None:
        self.periods = periods
        self.trusted = math.inf
        """The error above which it is 1."""

    @property
    def damping(self) -> float:
        return 1 - 1 / self.periods

    def grow(self) -> None:
        self.periods = math.inf if self.periods * GROWTH > ENDLESS else self.periods * GROWTH

    def shrink(self, times: int = 1) -> None:
        self.periods = max(min(self.periods, ENDLESS) / GROWTH**times, 1)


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

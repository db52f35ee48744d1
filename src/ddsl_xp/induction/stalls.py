"""What a run of plain backward steps shows about an iteration that has stalled."""

from __future__ import annotations

import math
from collections.abc import Iterable
from statistics import fmean

from ddsl_xp.backends import FloatArray
from ddsl_xp.induction.newton import Residual
from ddsl_xp.induction.unknowns import node_shift
from ddsl_xp.solvers.base import Role

STRAIGHT = 0.9
"""The share of its path that a steady movement gains. One that goes round a cycle gains next to nothing."""
LEVEL = 1e-6
"""A change that shrinks or grows by less than this share in a period stays as it is: nobody discounts so little."""
FEWEST_PERIODS, LEAST_GROWTH, SUSTAINED = 200, 30.0, 0.8
"""Growth is geometric once it has lasted so long, has multiplied the change by so much, and keeps this share of its
rate while its length doubles. A finite value's change can grow too, but as a power of time, so that its rate halves."""
MOST_PERIODS, MOST_GROWTH = 2500, 1e12
"""Growth of any kind is endless once it has lasted so long, or has gone so far that the start is lost in rounding."""


class Stall:
    """Successive steps on the same nodes. The iteration may be slow, unbounded, or going round a cycle."""

    def __init__(self, first: Residual, later: Iterable[Residual] = ()) -> None:
        self._first = self.last = first
        self._backend, self._start = first.backend, first.before.blocks
        self._values = [i for i, block in enumerate(self._start) if block.role is Role.VALUE]
        self._paths = self._moves(first)
        self._node_path = node_shift(first.before.period, first.after.period)
        self.errors = [first.error(range(len(self._start)))]
        self._gaps = [self._gap()]
        for step in later:
            self.add(step)

    def add(self, step: Residual) -> None:
        self.last = step
        self._paths = [path + move for path, move in zip(self._paths, self._moves(step), strict=True)]
        self._node_path += node_shift(step.before.period, step.after.period)
        self.errors.append(step.error(range(len(self._start))))
        self._gaps.append(self._gap())

    def __len__(self) -> int:
        return len(self.errors)

    def _apart(self, a: FloatArray, b: FloatArray) -> FloatArray:
        return self._backend.xp.abs(self._backend.finite_or_zero(a - b))

    def _moves(self, step: Residual) -> list[FloatArray]:
        return [self._apart(step.before.blocks[i].array, step.after.blocks[i].array) for i in self._values]

    def _travelled(self) -> list[FloatArray]:
        return [self._apart(self._start[i].array, self.last.after.blocks[i].array) for i in self._values]

    def _gap(self) -> float:
        """The furthest that a value now is from where it started."""
        pairs = zip(self._values, self._travelled(), strict=True)
        return max((float(self._backend.xp.max(x * self._start[i].strict_weight)) for i, x in pairs), default=0.0)

    def _total(self, changes: list[FloatArray]) -> float:
        pairs = zip(self._values, changes, strict=True)
        return sum(float(self._backend.xp.sum(x * self.last.after.blocks[i].weight)) for i, x in pairs)

    @property
    def is_steady(self) -> bool:
        """Whether the values keep to one direction."""
        return self._total(self._travelled()) > STRAIGHT * self._total(self._paths)

    @property
    def rate(self) -> float:
        """At which the change in the values grows from one period to the next."""
        first, last = (self._total(self._moves(step)) for step in (self._first, self.last))
        return math.log(last / first) / (len(self) - 1) if first > 0 and last > 0 else -math.inf

    @property
    def is_dying_away(self) -> bool:
        """Whether the error has halved from the first half of the steps to the second, and still falls."""
        half = len(self) // 2
        return max(self.errors[half:]) < max(self.errors[:half]) / 2 and self.errors[-1] == min(self.errors)

    @property
    def limit_is_moving(self) -> bool:
        """Whether the edge of the feasible states is on its way, at a pace that Newton's method cannot quicken."""
        return node_shift(self._first.before.period, self.last.after.period) > STRAIGHT * self._node_path

    def distance(self, discount: float) -> float:
        """How far further steps can take the values: as far as these did, and as far as their drift adds up to.

        A gap after `n` steps adds up to `gap / (1 - discount^n)`. One step does not tell, since the slopes that it
        changes reach the values only in the next.
        """
        return max(self._gaps) + min(gap / (1 - discount**n) for n, gap in enumerate(self._gaps[1:], 2))


class Growth:
    """The evidence that the values have no bound: an unbroken run of periods, each of which adds more than the last."""

    def __init__(self) -> None:
        self._rates: list[float] = []

    def goes_on(self, stall: Stall) -> bool:
        """Takes note of the latest steps, and says whether the run has lasted through them."""
        lasts = stall.is_steady and stall.rate > -LEVEL
        self._rates = [*self._rates, *[stall.rate] * len(stall)] if lasts else []
        return lasts

    @property
    def is_level(self) -> bool:
        """Whether each period adds as much as the last did, as it does where nothing is discounted."""
        return len(self._rates) >= FEWEST_PERIODS and max(self._rates[-FEWEST_PERIODS // 2 :]) < LEVEL

    @property
    def is_endless(self) -> bool:
        periods, growth = len(self._rates), sum(self._rates)
        if periods >= MOST_PERIODS or growth > math.log(MOST_GROWTH):
            return True
        if periods < FEWEST_PERIODS or growth < math.log(LEAST_GROWTH):
            return False
        return fmean(self._rates[periods // 2 :]) >= SUSTAINED * fmean(self._rates[periods // 4 : periods // 2])


ENDLESS_GROWTH = (
    "has no finite value: it changes by more with every further period. Either the future is discounted too little "
    "for the return or the growth in the model, or choices lead far beyond a grid, where values are only extrapolated"
)

"""The solved periods of a model."""

from __future__ import annotations

import operator

from ddsl_xp.errors import suggestion
from ddsl_xp.induction.period import Period
from ddsl_xp.model.structure import Stage
from ddsl_xp.model.syntax import normal


class SolvedPeriods:
    """`kept` holds them by `t`. An infinite horizon's last one stands for all that follow."""

    def __init__(self, kept: dict[int, Period]) -> None:
        self.kept, self.first, self.last = kept, kept[min(kept)], kept[max(kept)]
        self.plan, self.scope = self.first.plan, self.first.scope

    def at(self, t: int) -> Period:
        """A negative `t` counts from the end."""
        t, lengths = operator.index(t), self.scope.lengths
        total = sum(length or 0 for length in lengths)
        if lengths[-1] is None:
            t = min(t, total) if t >= 0 else total
        elif not -total <= t < total:
            raise IndexError(f"there is no period {t}: the periods are 0 to {total - 1}")
        t = t + total if t < 0 else t
        if t not in self.kept:
            raise IndexError(f"period {t} was not kept; the solve kept {sorted(self.kept)}")
        return self.kept[t]

    def stage(self, key: str, t: int) -> tuple[Period, Stage]:
        period, key = self.at(t), normal(key)
        assert period.phase is not None
        if key not in period.phase.stages:
            raise KeyError(f"there is no stage `{key}` in period {t}{suggestion(key, period.phase.stages)}")
        return period, self.plan.stages[key]

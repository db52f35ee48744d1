"""Backward induction over the periods of a model."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.convergence import Convergence
from ddsl_xp.induction.infinite import solve_infinite
from ddsl_xp.induction.iteration import Report
from ddsl_xp.induction.period import Period, Tables
from ddsl_xp.induction.plan import Plan
from ddsl_xp.induction.size import check_memory
from ddsl_xp.model.structure import Phase


def schedule(plan: Plan, scope: Scope) -> Iterator[tuple[int, Phase, bool | None]]:
    """From the last period back: `t`, its phase, and whether it ends that phase, or None if it repeats for ever."""
    end = sum(length or 1 for length in scope.lengths)
    for phase, length in reversed(list(zip(plan.phases, scope.lengths, strict=True))):
        for back in range(length or 1):
            yield end - 1 - back, phase, None if length is None else back == 0
        end -= length or 1


def solve_periods(
    plan: Plan, scope: Scope, keep: Collection[int] | None, report: Report | None, start: Period | None
) -> tuple[dict[int, Period], Convergence | None]:
    """The solved periods in `keep`, or all. An infinite horizon's last one stands for all that follow."""
    check_memory(plan, scope, keep)
    tables, periods, convergence = Tables(), {}, None
    following = Period(plan, scope.at(sum(length or 0 for length in scope.lengths)))
    for count, (t, phase, last) in enumerate(schedule(plan, scope), 1):
        if last is None:
            period, convergence = solve_infinite(plan, scope.at(t), phase, report, start)
        else:
            period = Period(
                plan, scope.at(t), phase, phase.last_links if last else phase.links, following, tables
            ).solve()
            if report:
                report(count, math.nan)
        if keep is None or t in keep:
            periods[t] = following = period
        else:
            # The period before needs this one's tables, but nothing later.
            following = period if last is None else period.followed_by(None)
    return periods, convergence

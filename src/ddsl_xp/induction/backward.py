"""Backward induction over the periods of a model."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.infinite import solve_infinite
from ddsl_xp.induction.iteration import Report
from ddsl_xp.induction.period import Period, Tables
from ddsl_xp.induction.plan import Plan
from ddsl_xp.kernels.fixed_point import Convergence
from ddsl_xp.model.structure import Phase
from ddsl_xp.solvers.egm import Egm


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
    _check_memory(plan, scope, keep)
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


def _check_memory(plan: Plan, scope: Scope, keep: Collection[int] | None) -> None:
    """Refuses, before allocating, a solve that would not fit."""
    stored, working, largest = 0.0, 0.0, (0, "", plan.stages[plan.phases[0].stages[0]].where)
    for phase, length in zip(plan.phases, scope.lengths, strict=True):
        copies = 20 if length is None else length if keep is None else min(2 * len(keep) + 1, length)
        for node in plan.order(phase):
            axes = [*node.layout.axes, *([node.grid.axis] if isinstance(node, Egm) else [])]
            sizes = [axis.size(scope) for axis in axes]
            nodes = math.prod(sizes) * (scope.size or 1)
            stored += nodes * (2 + len(node.layout.continuous)) * copies * (15 if scope.tracking and length else 1)
            working += nodes * 24
            shape = " × ".join(f"{size:,} (`{axis.variable.name}`)" for size, axis in zip(sizes, axes, strict=True))
            largest = max(
                largest, (nodes, shape, axes[-1].variable.where if axes else node.stage.where), key=lambda x: x[0]
            )
    needed, limit = (
        (stored + working) * int(scope.backend.precision[5:]) / 8e9,
        scope.setting("max_memory_gb") or round(scope.backend.memory() / 1e9, 1),
    )
    if needed > limit:
        raise ModelError(
            f"this solve would need about {needed:,.1f} GB, above the limit of {limit:g} GB; its largest table is "
            f"{largest[1]}. Use smaller grids or `keep=`, or raise the setting `max_memory_gb`",
            largest[2],
        )

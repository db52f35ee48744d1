"""How much memory and work a solve will take, estimated before it starts."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from typing import cast

from ddsl_xp.errors import MemoryLimitError, Where
from ddsl_xp.evaluation.grids import Axis
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.plan import Plan
from ddsl_xp.solvers.base import GridSolver, Stored
from ddsl_xp.solvers.egm import Egm

NEWTON_STEPS = 15
"""About how many backward steps an infinite horizon takes."""
SMALL = 600_000
"""In look-ups, over all backward steps."""
OVERHEAD = {False: 10_000, True: 150_000}
"""The look-ups that take as long as the Python around one table's step does: for any other table, and for a search."""


def axes_of(solver: GridSolver) -> list[Axis]:
    return [*solver.layout.axes, *([solver.grid.axis] if isinstance(solver, Egm) else [])]


def is_small(plan: Plan, scope: Scope) -> bool:
    return sum(steps * solver.work(period) for steps, period, solver in _steps(plan, scope)) <= SMALL


def work(plan: Plan, scope: Scope) -> float:
    """About how long a solve takes, in look-ups. It is counted and not timed, so that it is always the same."""
    each = _steps(plan, scope)
    return sum(steps * (solver.work(period) + OVERHEAD[solver.searches]) for steps, period, solver in each)


def _steps(plan: Plan, scope: Scope) -> Iterator[tuple[int, Period, GridSolver]]:
    """Each table, with the number of its backward steps and a typical period, which is wired but not solved."""
    end = sum(length or 0 for length in scope.lengths)
    period = Period(plan, scope.at(end))
    for phase, length in reversed(list(zip(plan.phases, scope.lengths, strict=True))):
        end -= length or 0
        for links in [phase.links] if length is None else [phase.last_links, phase.links][:length]:
            period = Period(plan, scope.at(end), phase, links, None if length is None else period)
            period.pricing = True
            period.states = dict.fromkeys(plan.order(phase), cast(Stored, None))
        yield from ((length or NEWTON_STEPS, period, solver) for solver in period.states)


def check_memory(plan: Plan, scope: Scope, keep: Collection[int] | None) -> None:
    """Refuses, before allocating, a solve that would not fit."""
    stored, working, largest = 0.0, 0.0, (0, "", plan.stages[plan.phases[0].stages[0]].where)
    for phase, length in zip(plan.phases, scope.lengths, strict=True):
        copies = 40 if length is None else length if keep is None else min(2 * len(keep) + 1, length)
        for node in plan.order(phase):
            axes = axes_of(node)
            sizes = [axis.size(scope) for axis in axes]
            nodes = math.prod(sizes) * (scope.size or 1)
            stored += nodes * (2 + len(node.layout.continuous)) * copies * (15 if scope.tracking and length else 1)
            working += nodes * 24
            shape = " × ".join(f"{size:,} (`{axis.variable.name}`)" for size, axis in zip(sizes, axes, strict=True))
            largest = max(
                largest, (nodes, shape, axes[-1].variable.where if axes else node.stage.where), key=lambda x: x[0]
            )
    remedy = f"Its largest table is {largest[1]}. Use smaller grids or `keep=`"
    require_room(scope, stored + working, "this solve", remedy, largest[2])


def require_room(scope: Scope, numbers: float, job: str, remedy: str, where: Where | None = None) -> None:
    """Refuses a job that would hold more numbers than fit."""
    needed = numbers * int(scope.backend.precision[5:]) / 8e9
    if needed > (limit := scope.setting("max_memory_gb") or round(scope.backend.memory() / 1e9, 1)):
        amount = f"{needed:,.1f}" if needed >= 1 else f"{needed:.2g}"
        cause = f"{job} would need about {amount} GB, above the limit of {limit:g} GB"
        raise MemoryLimitError(f"{cause}. {remedy}, or raise the setting `max_memory_gb`", where)

"""How much memory and work a solve will take, estimated before it starts."""

from __future__ import annotations

import math
from collections.abc import Collection

from ddsl_xp.errors import MemoryLimitError, Where
from ddsl_xp.evaluation.grids import Axis
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.plan import Plan
from ddsl_xp.solvers.base import GridSolver
from ddsl_xp.solvers.egm import Egm
from ddsl_xp.solvers.search import Search

NEWTON_STEPS = 15
"""About how many backward steps an infinite horizon takes."""
SMALL = 300_000
"""In nodes or look-ups, over all backward steps."""


def axes_of(solver: GridSolver) -> list[Axis]:
    return [*solver.layout.axes, *([solver.grid.axis] if isinstance(solver, Egm) else [])]


def is_small(plan: Plan, scope: Scope) -> bool:
    nodes = sum(
        (length or NEWTON_STEPS) * math.prod(axis.size(scope) for axis in axes_of(solver))
        for phase, length in zip(plan.phases, scope.lengths, strict=True)
        for solver in plan.order(phase)
    )
    return nodes + search_work(plan, scope) <= SMALL


def search_work(plan: Plan, scope: Scope) -> float:
    """About how many look-ups a plan's searches make."""
    work = 0.0
    for phase, length in zip(plan.phases, scope.lengths, strict=True):
        period = Period(plan, scope, phase)
        for search in (solver for solver in plan.order(phase) if isinstance(solver, Search)):
            work += (length or NEWTON_STEPS) * math.prod(search.layout.shape(scope)) * search.maximum.trials(period)
    return work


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

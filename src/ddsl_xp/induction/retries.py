"""What is tried after a verification has failed: for each stage at fault, the remedy for its cause."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ddsl_xp.induction.plan import Plan
from ddsl_xp.induction.remedies import (
    ANY_EGM,
    EXACT_SLOPE,
    HALVED,
    USUAL_END,
    USUAL_GRID,
    USUAL_ROWS,
    USUAL_SAVINGS,
    USUAL_SCAN,
    USUAL_SLOPE,
    Rejected,
    rejecting,
)
from ddsl_xp.induction.verification import Failure, Problem

FURTHER = 4, 1
"""The widths by which a grid is lengthened; and instead, if the equations fail so far out."""


def retries(plan: Plan, problems: Sequence[Problem], keep_method: bool) -> Iterator[Rejected]:
    """The thorough one, and then one that asks less. With `keep_method`, tables only get finer or longer."""
    problems = [x for x in problems if x.kind is not Failure.NO_CHOICE]
    if short := [x for x in problems if x.kind is Failure.SHORT_GRID]:
        # The other errors may well come from the same extrapolation.
        yield from (_lengthened(plan, short, widths) for widths in FURTHER)
    elif plan.jagged:
        if problems and not keep_method:
            yield smoother(plan.jagged, plan.rejected, "it has more jumps than could be followed")
    else:
        for suffix in ("", HALVED):
            rejected = plan.rejected
            for problem in problems:
                if remedy := _remedy(plan, problem, suffix, keep_method):
                    rejected = rejecting(rejected, problem.stage, *remedy)
            yield rejected


def smoother(stages: Sequence[str], rejected: Rejected, reason: str) -> Rejected:
    for key in stages:
        method = USUAL_SLOPE if EXACT_SLOPE in rejected.get(key, {}) else EXACT_SLOPE
        rejected = rejecting(rejected, key, method, rejected.get(key, {}).get(method, reason))
    return rejected


def _lengthened(plan: Plan, problems: Sequence[Problem], widths: int) -> Rejected:
    """Every table on a grid goes on beyond the end that is passed, since each would extrapolate in its turn."""
    rejected = plan.rejected
    for problem in (x for x in problems if (x.grid, x.end) not in plan.lengthened):
        for stage in dict.fromkeys(solver.stage for solver in plan.tabulating):
            if any(v.grid == problem.grid for v in stage.variables()):
                reason = f"households pass the {problem.end} of the grid of `{problem.grid}`"
                rejected = rejecting(rejected, stage.key, f"{USUAL_END} {problem.end} {widths} {problem.grid}", reason)
    return rejected


def _remedy(plan: Plan, problem: Problem, suffix: str, keep_method: bool) -> tuple[str, str] | None:
    """The method that a stage is denied next, and why."""
    solvers, denied = plan.solvers[problem.stage], plan.rejected.get(problem.stage, {})
    searches = any(solver.searches for solver in solvers)
    if not solvers:
        return None
    if problem.grid:
        return f"{USUAL_ROWS} {problem.grid}", f"the value was off between the nodes of `{problem.grid}`"
    if searches and problem.kind is not Failure.VALUE and USUAL_SCAN not in denied:
        return USUAL_SCAN, "the usual scan missed a better choice"
    if searches and problem.kind is Failure.VALUE and not {USUAL_GRID, USUAL_GRID + HALVED} & denied.keys():
        return USUAL_GRID + suffix, "the value was off between the grid's nodes"
    is_inexact = problem.kind in (Failure.VALUE, Failure.SUBOPTIMAL)
    if not searches and is_inexact and not {USUAL_SAVINGS, USUAL_SAVINGS + HALVED} & denied.keys():
        return USUAL_SAVINGS + suffix, "the usual savings grid failed verification"
    if not keep_method and not all(solver.searches for solver in solvers):
        return ANY_EGM, "EGM's answer failed verification"
    return None

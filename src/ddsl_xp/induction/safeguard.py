"""Solving with the fastest methods that hold, and with safer ones where those fail."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from ddsl_xp.errors import ConvergenceError, ModelError, warn
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.backward import solve_periods
from ddsl_xp.induction.composition import cuts
from ddsl_xp.induction.convergence import Convergence
from ddsl_xp.induction.iteration import Report
from ddsl_xp.induction.methods import ANY_EGM, EXACT_SLOPE, USUAL_GRID, USUAL_SAVINGS, USUAL_SCAN, USUAL_SLOPE
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.plan import Plan, Rejected, plan_for
from ddsl_xp.induction.size import search_work
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.induction.verification import Failure, Verification, verify
from ddsl_xp.model.structure import Structure
from ddsl_xp.solvers.base import UnsuitableError

MAX_FALLBACKS = 3
MOST_EXACT_PERIODS, SMOOTHING_SHOWS = 10, 0.005
MOST_WORK = 1e8
"""In look-ups. Rather than wait longer for a safer method, the user is warned."""

Solve = Callable[[Plan], tuple[SolvedPeriods, Convergence | None]]


class Attempt(NamedTuple):
    periods: SolvedPeriods
    convergence: Convergence | None
    verification: Verification | None


def solve_safely(
    structure: Structure,
    scope: Scope,
    keep: Collection[int] | None,
    verified: bool = True,
    report: Report | None = None,
    start: Period | None = None,
) -> Attempt:
    """The first solution that passes the quick verification, or else the one with the smallest error."""

    def solve(plan: Plan) -> tuple[SolvedPeriods, Convergence | None]:
        kept, convergence = solve_periods(plan, scope, keep, report, start)
        periods = SolvedPeriods(kept)
        # A method's conditions are tested as its table is built, and nothing has needed the first period's yet.
        periods.first.prepare()
        return periods, convergence

    def attempt(rejected: Rejected) -> Attempt:
        with scope.backend.serial():
            return _attempt(structure, solve, rejected, verified)

    best = latest = attempt(_first_methods(plan_for(structure), scope))
    for _ in range(MAX_FALLBACKS):
        if latest.verification is None or latest.verification.ok:
            break
        rejected = _with_safer_methods(latest.periods.plan, latest.verification)
        if rejected == latest.periods.plan.rejected:
            break
        try:
            work = search_work(plan_for(structure, rejected), scope)
            if work > max(MOST_WORK, 10 * search_work(latest.periods.plan, scope)):
                break
            latest = attempt(rejected)
        except ModelError:
            # The safer method lacks something that the first did not need, such as a grid, so the first answer stands.
            break
        grid_is_at_fault = (
            not (work or latest.periods.plan.jagged) and _largest_error(latest) < _largest_error(best) / 1.5
        )
        best = min(best, latest, key=_largest_error)
        if grid_is_at_fault:
            # A finer grid cut EGM's error, so the method is sound, and only the user can give it more points.
            break
    _warn_if_smoothed(best)
    return best


def _first_methods(plan: Plan, scope: Scope) -> Rejected:
    rejected = cuts(plan, scope)
    if plan.jagged and sum(length or math.inf for length in scope.lengths) > MOST_EXACT_PERIODS:
        return _smoother(plan.jagged, rejected, "its jumps multiply over so many periods")
    return rejected


def _smoother(stages: Sequence[str], rejected: Rejected, reason: str) -> Rejected:
    for key in stages:
        method = USUAL_SLOPE if EXACT_SLOPE in rejected.get(key, {}) else EXACT_SLOPE
        rejected = _rejecting(rejected, key, method, rejected.get(key, {}).get(method, reason))
    return rejected


def _warn_if_smoothed(attempt: Attempt) -> None:
    """Continuous risk smooths the true policy too. Without any, the exact one keeps the jumps that were left out."""
    plan, scope, verification = attempt.periods.plan, attempt.periods.scope, attempt.verification
    smoothed = [key for key in plan.jagged if EXACT_SLOPE in plan.rejected.get(key, {})]
    if not (smoothed and verification and verification.ok and verification.policy_error > SMOOTHING_SHOWS):
        return
    shocks = [x for stage in plan.stages.values() for x in (*stage.arrival_shocks, *stage.decision_shocks)]
    if not any(map(scope.members[0].is_quadrature, shocks)):
        warn(
            f"{plan.stages[smoothed[0]].where}: with no continuous risk, the exact policy of `{smoothed[0]}` is a "
            "sawtooth with too many jumps to follow. This one is smoothed, and may be a tenth away from it"
        )


def _attempt(structure: Structure, solve: Solve, rejected: Rejected, verified: bool) -> Attempt:
    while True:
        try:
            periods, convergence = solve(plan_for(structure, rejected))
            return Attempt(periods, convergence, verify(periods, quick=True) if verified else None)
        except UnsuitableError as error:
            rejected = _rejecting(rejected, error.stage.key, error.method, str(error))
        except ConvergenceError:
            if rejected == (smoother := _smoother(plan_for(structure).jagged, rejected, "it did not converge")):
                raise
            rejected = smoother


def _rejecting(rejected: Rejected, stage: str, method: str, reason: str) -> Rejected:
    return {**rejected, stage: {**rejected.get(stage, {}), method: reason}}


def _with_safer_methods(plan: Plan, verification: Verification) -> Rejected:
    """EGM gets a finer grid, and then gives way to a search.

    A search gets a finer table if its value was off, or a denser scan if its choice was.
    """
    rejected = plan.rejected
    if plan.jagged and any(problem.kind is not Failure.FEW_NODES for problem in verification.problems):
        return _smoother(plan.jagged, rejected, "it has more jumps than could be followed")
    short = {problem.stage for problem in verification.problems if problem.kind is Failure.SHORT_GRID}
    for problem in verification.problems:
        solvers = plan.solvers[problem.stage]
        if problem.kind is Failure.FEW_NODES or problem.stage in short or not solvers:
            continue
        searches, denied = any(solver.searches for solver in solvers), plan.rejected.get(problem.stage, {})
        if not searches and problem.kind in (Failure.VALUE, Failure.SUBOPTIMAL) and USUAL_SAVINGS not in denied:
            rejected = _rejecting(rejected, problem.stage, USUAL_SAVINGS, "the usual savings grid failed verification")
        elif searches and problem.kind is Failure.VALUE and USUAL_GRID not in denied:
            rejected = _rejecting(rejected, problem.stage, USUAL_GRID, "the value was off between the grid's nodes")
        elif searches and problem.kind is not Failure.VALUE and USUAL_SCAN not in denied:
            rejected = _rejecting(rejected, problem.stage, USUAL_SCAN, "the usual scan missed a better choice")
        elif not all(solver.searches for solver in solvers):
            rejected = _rejecting(rejected, problem.stage, ANY_EGM, "EGM's answer failed verification")
    return rejected


def _largest_error(attempt: Attempt) -> float:
    assert attempt.verification is not None
    return max((x.size for x in attempt.verification.problems if x.kind is not Failure.FEW_NODES), default=0.0)

"""Solving with the fastest methods that hold, and with safer ones where those fail."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

from ddsl_xp.errors import ConvergenceError, ModelError, warn
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.backward import solve_periods
from ddsl_xp.induction.composition import cuts
from ddsl_xp.induction.convergence import Convergence
from ddsl_xp.induction.iteration import Report
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.plan import Plan, plan_for
from ddsl_xp.induction.remedies import EXACT_SLOPE, WIDE_SLOPE, Rejected, rejecting
from ddsl_xp.induction.retries import retries, smoother
from ddsl_xp.induction.size import work
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.induction.verification import Failure, Verification, policy_gap, verify
from ddsl_xp.model.structure import Structure
from ddsl_xp.solvers.base import UnsuitableError

RETRY_BUDGET = 2
"""What all retries together may cost, as a multiple of the first solve. Beyond that the user is told the remedy."""
SETUP, RETRY_SETUP = 3e6, 5e5
"""In look-ups: deriving a model's formulas and verifying its solution; and the part of that which a retry repeats."""
SPARE_STEPS = 40
"""Those that a retry may take beside its budget, since the first solve may have started from an earlier answer."""
BREAKS = 15
"""The factor by which placing breaks, one at a time, multiplies the work of a solve whose tables have any."""
HELPS = 1.5
"""The factor by which a finer grid must cut an error for the grid, and not the method, to be at fault."""
MOST_EXACT_PERIODS = 10
SMOOTHING_SHOWS = 0.02
"""The share of a control by which less smoothing may move it."""

Solve = Callable[[Plan], tuple[SolvedPeriods, Convergence | None]]


class Attempt(NamedTuple):
    periods: SolvedPeriods
    convergence: Convergence | None
    verification: Verification | None


class _Steps:
    """Counts the backward steps of each solve, and ends a retry that takes far more than the first solve did."""

    def __init__(self, report: Report | None) -> None:
        self._report, self.count, self.most = report, 0, math.inf

    def __call__(self, count: int, change: float) -> None:
        self.count += 1
        if self.count > self.most:
            raise ConvergenceError("a retry has taken more steps than it may")
        if self._report:
            self._report(count, change)


def solve_safely(
    structure: Structure,
    scope: Scope,
    keep: Collection[int] | None,
    verified: bool = True,
    report: Report | None = None,
    start: Period | None = None,
) -> Attempt:
    """The first solution that passes the quick verification, or else the one with the smallest error."""

    steps = _Steps(report)

    def solve(plan: Plan) -> tuple[SolvedPeriods, Convergence | None]:
        steps.count = 0
        kept, convergence = solve_periods(plan, scope, keep, steps, start)
        periods = SolvedPeriods(kept)
        # A method's conditions are tested as its table is built, and nothing has needed the first period's yet.
        periods.first.prepare()
        return periods, convergence

    with scope.backend.serial():
        best = _attempt(structure, solve, _first_methods(plan_for(structure), scope), verified)
        if verified:
            steps.most = RETRY_BUDGET * steps.count + SPARE_STEPS
            best = _with_retries(structure, solve, best)
            _warn_if_smoothed(structure, solve, best)
    return best


def _with_retries(structure: Structure, solve: Solve, first: Attempt) -> Attempt:
    best = latest = first
    scope, spent, helped = first.periods.scope, 0.0, False
    rough = BREAKS if any(x.breaks for period in first.periods.kept.values() for x in period.states.values()) else 1
    while (report := latest.verification) is not None and (report.problems or report.doubts):
        plan, serious = latest.periods.plan, [x for x in report.problems if x.kind is not Failure.FEW_NODES]
        # A doubt is worth only what is spent on setting up anyway, and never another method.
        budget = RETRY_BUDGET * (SETUP + (rough * work(first.periods.plan, scope) if serious else 0.0))
        options = retries(plan, serious or report.doubts, (helped and not plan.jagged) or not serious)
        before = latest
        for rejected in (x for x in options if x != plan.rejected):
            try:
                if spent + (cost := rough * work(plan_for(structure, rejected), scope) + RETRY_SETUP) <= budget:
                    latest, spent = _attempt(structure, solve, rejected, True), spent + cost
                    break
            except ConvergenceError:
                break
            except ModelError:
                # The remedy lacks something that the first solve did not need, such as a grid. That shows at once.
                spent += RETRY_SETUP
        if latest is before:
            break
        helped = helped or _largest_errors(latest)[0] < _largest_errors(best)[0] / HELPS
        best = min(best, latest, key=_largest_errors)
    return best


def _first_methods(plan: Plan, scope: Scope) -> Rejected:
    rejected = cuts(plan, scope)
    if plan.jagged and sum(length or math.inf for length in scope.lengths) > MOST_EXACT_PERIODS:
        return smoother(plan.jagged, rejected, "its jumps multiply over so many periods")
    return rejected


def _warn_if_smoothed(structure: Structure, solve: Solve, attempt: Attempt) -> None:
    """Risk may or may not smooth the true policy too. If it does, solving with less smoothing changes nothing."""
    plan = attempt.periods.plan
    smoothed = [key for key in plan.jagged if EXACT_SLOPE in plan.rejected.get(key, {})]
    if not (smoothed and attempt.verification and attempt.verification.ok):
        return
    rejected = plan.rejected
    for key in smoothed:
        rejected = rejecting(rejected, key, WIDE_SLOPE, "the cost of smoothing is being measured")
    try:
        sharper, _ = solve(plan_for(structure, rejected))
        gap, key = max((policy_gap(attempt.periods, sharper, plan.stages[key]), key) for key in smoothed)
        effect = f"moves by {gap:.0%}"
    except (ConvergenceError, UnsuitableError):
        gap, key, effect = math.inf, smoothed[0], "does not settle"
    if gap > SMOOTHING_SHOWS:
        warn(
            f"{plan.stages[key].where}: the exact policy of `{key}` is a sawtooth with too many jumps to follow. This "
            f"one is smoothed, and it {effect} if it is smoothed less. More risk, on more nodes, smooths the exact one"
        )


def _attempt(structure: Structure, solve: Solve, rejected: Rejected, verified: bool) -> Attempt:
    while True:
        try:
            periods, convergence = solve(plan_for(structure, rejected))
            return Attempt(periods, convergence, verify(periods, quick=True) if verified else None)
        except UnsuitableError as error:
            rejected = rejecting(rejected, error.stage.key, error.method, str(error))
        except ConvergenceError:
            if rejected == (smoothed := smoother(plan_for(structure).jagged, rejected, "it did not converge")):
                raise
            rejected = smoothed


def _largest_errors(attempt: Attempt) -> tuple[float, float]:
    """Among the problems that a retry could mend, and among the doubts."""
    assert attempt.verification is not None
    problems = (x.size for x in attempt.verification.problems if x.kind is not Failure.FEW_NODES)
    return max(problems, default=0.0), max((x.size for x in attempt.verification.doubts), default=0.0)

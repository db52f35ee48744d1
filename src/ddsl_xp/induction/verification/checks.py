"""The checks of each stage, and when an error is large enough to report."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.induction.verification import sampling
from ddsl_xp.induction.verification.decision import Errors, arrival_errors, decision_errors
from ddsl_xp.induction.verification.drift import drift
from ddsl_xp.induction.verification.periods import periods_to_verify, phases
from ddsl_xp.induction.verification.report import Failure, Problem, Verification
from ddsl_xp.induction.verification.sampling import End, SampleSize, Suspects
from ddsl_xp.induction.verification.screening import screen
from ddsl_xp.induction.verification.shocks import NODES_LIMIT, coarse_shocks, quadrature_errors
from ddsl_xp.model.structure import Interval, Shock, Stage, Variable
from ddsl_xp.model.symbols import VALUE
from ddsl_xp.solvers.watching import watching_grids

POLICY_LIMITS = 0.05, 0.008
"""The largest error and the mean error that pass, as shares of the control."""
VALUE_LIMIT = 0.008
CLOSE, CLOSER_LOOK = 0.4, 8
"""An error above this share of its limit may be the edge of a larger one, so that many times the states are tried."""
DOUBT = 0.002
"""An error in the value that passes, but would fail if it recurred in a few periods."""
SINGLE_CELL = 0.05
"""Any grid errs in the cell in which a policy jumps, so an error in the value there is a doubt up to this size."""
EXTRAPOLATED = 0.2
"""The share of look-ups beyond a grid at which the region beyond it is verified too."""
LOOK_AHEAD = 3
QUICK_STATES, FULL_STATES = 32, 160
MEMBERS_AT_ONCE = 64
INACCURATE = Failure.SUBOPTIMAL, Failure.VALUE


def verify(solved: SolvedPeriods, quick: bool = False) -> Verification:
    """The quick form takes few periods and states, and only the stages with a table."""
    backend, problems, doubts, checks = solved.scope.backend, list[Problem](), list[Problem](), list[_StageCheck]()
    with backend.quiet(), backend.gradients(False):
        for members in _groups_of_members(solved.scope):
            for period in periods_to_verify(solved, quick):
                for stage in _stages(period):
                    check, found = _check_stage(
                        period, stage, members, sampling.rough_cells(period, stage, members), quick
                    )
                    problems, doubts = problems + found, doubts + check.doubts
                    checks.append(check)
            for problem in _in_single_cells(solved, members):
                (problems if problem.kind is Failure.VALUE and problem.size > SINGLE_CELL else doubts).append(problem)
        passed = {end for check in checks for end in check.passed}
        for periods in phases(solved) if not problems else ():
            for members in _groups_of_members(solved.scope):
                certain, doubtful = drift(solved, periods[0], members, passed)
                problems, doubts = problems + certain, doubts + doubtful
    return Verification(
        _worst(problems),
        sum(check.states for check in checks),
        max(check.policy_error for check in checks),
        max(check.value_error for check in checks),
        _worst(doubts),
    )


def _worst(problems: list[Problem]) -> tuple[Problem, ...]:
    worst = {(x.stage, x.kind, x.end): x for x in sorted(problems, key=lambda problem: problem.size)}
    return tuple(reversed(worst.values()))


def _in_single_cells(solved: SolvedPeriods, members: range) -> Iterator[Problem]:
    """The errors at the worst states that screening finds."""
    for periods in phases(solved):
        for stage in _stages(periods[0]):
            if (found := screen(periods, stage, members)) and found.error > DOUBT:
                check = _StageCheck(found.period, stage, SampleSize(QUICK_STATES, members), [found.suspects], True)
                yield from (x for x in (*check.problems(), *check.doubts) if x.kind in INACCURATE)


def _stages(period: Period) -> list[Stage]:
    assert period.phase is not None
    return [period.plan.stages[key] for key in period.phase.stages]


def _groups_of_members(scope: Scope) -> Iterator[range]:
    members = range(scope.size or 1)
    return (members[i : i + MEMBERS_AT_ONCE] for i in members[::MEMBERS_AT_ONCE])


def _check_stage(
    period: Period, stage: Stage, members: range, suspects: list[Suspects], quick: bool
) -> tuple[_StageCheck, list[Problem]]:
    # A searched value with kinks is least even between nodes, and dear enough to pay for more states.
    rough = not period.regularity.is_smooth and any(x.searches for x in period.plan.solvers[stage.key])
    sample = SampleSize(FULL_STATES if rough or not quick else QUICK_STATES, members)
    check = _StageCheck(period, stage, sample, suspects, quick)
    found = check.problems()
    if not found and check.value_error > CLOSE * VALUE_LIMIT:
        sample = sample._replace(each=sample.each * CLOSER_LOOK)
        check = _StageCheck(period, stage, sample, suspects, quick)
        found = check.problems()
    if found and quick:
        # A searched policy was only interpolated, so the finding is confirmed before anyone acts on it.
        check = _StageCheck(period, stage, sample, suspects, False)
        found = check.problems()
    return check, found


class _StageCheck:
    def __init__(self, period: Period, stage: Stage, sample: SampleSize, suspects: list[Suspects], quick: bool) -> None:
        # A policy that is interpolated says nothing of a cell in which it jumps.
        self.period, self.suspects = period.interpolating() if quick and not suspects else period, suspects
        self.stage, self.sample, self.count, self.quick = stage, sample, sample.total, quick
        self.scope, self.backend = period.scope, period.scope.backend
        # An error of the usual size recurs in every period, so the more of them are left, the less of it passes.
        left = math.inf if None in self.scope.lengths else sum(filter(None, self.scope.lengths)) - self.scope.t
        self._value_limits = VALUE_LIMIT, VALUE_LIMIT / min(max(left, 4), 20)
        self.states, self.policy_error, self.value_error = 0, 0.0, 0.0
        self.doubts: list[Problem] = []
        self.passed: list[End] = []
        """The ends of grids beyond which many of its look-ups lie."""

    def problems(self) -> list[Problem]:
        plan, stage, found = self.period.plan, self.stage, []
        decides = bool(plan.solvers[stage.key]) or not self.quick
        arrives = plan.stored_entries.get((stage.key, VALUE)) in self.period.states or not self.quick
        arrives = arrives and (not self.quick or any(isinstance(v.space, Interval) for v in stage.prestates.values()))
        coarse = coarse_shocks(self.period, stage)
        if not (decides or arrives or coarse):
            return []
        before = sampling.prestates(self.period, stage, self.sample)
        states = sampling.states(self.scope, stage, before, self.count, len(self.sample.members))
        self.states = self.count
        if decides:
            found += self._decision(sampling.including(self.scope, states, self.suspects, self.sample.members))
        if arrives:
            found += self._arrival(before)
            found += [problem for name in stage.quantities for problem in self._quantity(name, before)]
        for shock in coarse:
            found += self._shock_nodes(shock, before, states)
        return found

    def _exceeds(self, errors: np.ndarray, limits: tuple[float, float]) -> bool:
        """For any member of a batch. The mean leaves out the worst few, which may have been picked for being so."""
        ranked = np.sort(self.sample.by_member(errors), axis=0)
        return bool(errors.max() > limits[0] or ranked[: -(self.sample.each // 25) - 1].mean(axis=0).max() > limits[1])

    def _problem(
        self, kind: Failure, sizes: np.ndarray, points: Points, variables: Mapping[str, Variable], remedy: str = ""
    ) -> Problem:
        state = sampling.described(self.scope, variables, points, self.count, int(sizes.argmax()))
        controls = [f"`{v.name}`" for v in self.stage.controls.values() if isinstance(v.space, Interval)]
        unit = " or ".join(controls) or "a period's payoff"
        remedy = remedy or self._finer_grids(sorted({v.grid for v in self.stage.variables() if v.grid}))
        return Problem(
            self.stage.key, self.scope.t, state, kind, float(sizes.max()), unit, remedy, str(self.stage.where)
        )

    def _finer_grids(self, grids: list[str]) -> str:
        names = " and ".join(f"`{name}`" for name in grids)
        if self.stage.key in self.period.plan.jagged:
            return f"such a policy is jagged unless risk smooths it, so refine the shocks or the grid of {names}"
        return (
            f"give the grid of {names} more points there" if grids else "rescale the model, so that no power overflows"
        )

    def _judged(self, errors: Errors, points: Points) -> list[Problem]:
        failed = [
            (Failure.INFEASIBLE, 1.0 * errors.infeasible, errors.infeasible.any()),
            (Failure.OVERLOOKED, 1.0 * errors.overlooked, errors.overlooked.any()),
            (Failure.SUBOPTIMAL, errors.policy, self._exceeds(errors.policy, POLICY_LIMITS)),
            (Failure.VALUE, errors.value, self._exceeds(errors.value, self._value_limits)),
        ]
        hopeless = self.sample.by_member(errors.hopeless).all(axis=0)
        if hopeless.any() and not errors.overlooked.any():
            remedy = "check the limits and the terminal value, and that the grids reach feasible states"
            sizes = np.tile(1.0 * hopeless, self.sample.each)
            return [self._problem(Failure.NO_CHOICE, sizes, points, self.stage.states, remedy)]
        return [self._problem(kind, x, points, self.stage.states) for kind, x, fails in failed if fails]

    def _decision(self, states: Points) -> list[Problem]:
        with watching_grids() as seen:
            errors = decision_errors(self.period, self.stage, states, self.count)
        beyond = sampling.shares_beyond(self.scope, seen, self.count)
        self.passed = [end for end, x in beyond.items() if self.sample.by_member(x).mean(axis=0).max() > EXTRAPOLATED]
        for shares in beyond.values() if not self.passed else ():
            # The few states beyond a table say nothing of its method, and a user who asks for them is warned.
            inside = shares == 0
            errors = errors._replace(
                policy=errors.policy * inside, value=errors.value * inside, loss=errors.loss * inside
            )
        self.policy_error, self.value_error = float(errors.policy.max()), float(errors.value.max())
        found = self._judged(errors, states)
        is_exact = not any(solver.searches for solver in self.period.plan.solvers[self.stage.key])
        if not found and (self.value_error > DOUBT or (is_exact and errors.loss.max() > DOUBT)):
            self.doubts.append(
                self._blaming_rows(
                    self._problem(Failure.VALUE, np.fmax(errors.value, errors.loss), states, self.stage.states), states
                )
            )
        if not self.quick:
            found = [self._blaming_rows(x, states) if x.kind in INACCURATE else x for x in found]
        return [*(problem for end in self.passed for problem in self._beyond(end)), *found]

    def _blaming_rows(self, problem: Problem, states: Points) -> Problem:
        """An error that goes when the states are moved onto a table's rows comes from blending between those."""
        for axis in (axis for solver in self.period.plan.solvers[self.stage.key] for axis in solver.rows_along):
            if axis.name in states and (grid := axis.variable.grid):
                errors = decision_errors(
                    self.period, self.stage, sampling.on_nodes(self.scope, axis, states), self.count
                )
                if (errors.value if problem.kind is Failure.VALUE else errors.policy).max() < problem.size / 2:
                    return replace(problem, grid=grid, remedy=self._finer_grids([grid]))
        return problem

    def _beyond(self, end: End) -> list[Problem]:
        """The worst error beyond a grid: in this period, or in the next ones, whose extrapolation it relies on."""
        period, stage = self.period, self.stage
        ends = [pair for pair in sampling.open_ends(stage) if pair[1] == end]
        for _ in range(LOOK_AHEAD):
            before = sampling.prestates(period, stage, self.sample, ends, reach=3.0)
            outside = sampling.states(period.scope, stage, before, self.count)
            try:
                errors = decision_errors(period, stage, outside, self.count)
            except ModelError:
                # So far out the model has no meaning. Whether that matters is left to the paths of households.
                break
            for x in self._judged(errors, outside):
                if x.kind in INACCURATE:
                    x = replace(x, period=period.scope.t, kind=Failure.SHORT_GRID, remedy=end.remedy(self.scope))
                    return [replace(x, grid=end.grid, end=end.side)]
            later = period.following
            if later is period or later.phase is not period.phase or (later.next is None and later.scope.lengths[-1]):
                break
            period = later
        return []

    def _arrival(self, points: Points) -> list[Problem]:
        errors = arrival_errors(self.period, self.stage, points, self.count)
        self.value_error = max(self.value_error, float(errors.max()))
        if not self._exceeds(errors, self._value_limits):
            return []
        return [self._problem(Failure.VALUE, errors, points, self.stage.prestates)]

    def _quantity(self, name: str, points: Points) -> list[Problem]:
        """Another recursive quantity on arrival against its line, as a share of its largest size."""
        period, stage = self.period, self.stage
        solvers = period.looked_up(stage.key, name), period.entry(stage.key, name)
        stored, wanted = (self.backend.to_host(period.evaluate(solver, points)[0]) for solver in solvers)
        gap = np.broadcast_to(np.abs(stored - wanted), (self.count,))
        errors = np.where(gap > 0, gap / np.maximum(np.abs(stored), np.abs(wanted)).max(), 0.0)
        if not self._exceeds(errors, POLICY_LIMITS):
            return []
        return [replace(self._problem(Failure.VALUE, errors, points, stage.prestates), unit=f"the largest `{name}`")]

    def _shock_nodes(self, shock: Shock, before: Points, states: Points) -> list[Problem]:
        stage = self.stage
        points, variables = (before, stage.prestates) if shock in stage.arrival_shocks else (states, stage.states)
        errors = quadrature_errors(self.period, stage, shock, points, self.count)
        if errors.max() <= NODES_LIMIT:
            return []
        more = "n=100, rule=tails" if len(shock.variables) == 1 else "n=4096, rule=sobol"
        remedy = f"a threshold falls between the nodes of `{shock.key}`, so give it more, as in `{more}`"
        problem = self._problem(Failure.FEW_NODES, errors, points, variables, remedy)
        return [replace(problem, unit="the shock's typical effect", where=str(shock.where))]

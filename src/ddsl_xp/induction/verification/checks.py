"""Which periods and stages are verified, and when an error is large enough to report."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from ddsl_xp.evaluation.points import describe
from ddsl_xp.evaluation.scope import MEMBER, Points
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.induction.verification import sampling
from ddsl_xp.induction.verification.decision import YIELD, Errors, decision_errors, least_flow, options_and_policy
from ddsl_xp.induction.verification.line import Line, arrival_line, decision_lines
from ddsl_xp.induction.verification.report import Failure, Problem, Verification
from ddsl_xp.kernels.contraction import joint_expectation
from ddsl_xp.model.structure import Interval, Shock, Stage, Variable
from ddsl_xp.model.symbols import VALUE
from ddsl_xp.solvers.extrapolation import watching_grids

POLICY_LIMITS = 0.05, 0.008
"""The largest error and the mean error that pass, as shares of the control."""
VALUE_LIMIT = 0.008
CLOSE, CLOSER_LOOK = 0.4, 8
"""An error above this share of its limit may be the edge of a larger one, so that many times the states are tried."""
NODES_LIMIT = 0.02
"""The change in an expectation that passes, as a share of the mean deviation of what it averages."""
EXTRAPOLATED = 0.2
"""The share of look-ups above a grid at which the region above it is verified too."""
MOST_NODES = 2_000_000
"""In the tables of the periods that are verified, since each has to be built again."""
LOOK_AHEAD = 3
QUICK_STATES, FULL_STATES = 32, 160
PERIODS_PER_QUICK_CHECK, MOST_PERIODS = 20, 60


def verify(solved: SolvedPeriods, quick: bool = False) -> Verification:
    """The quick form takes few periods and states, and only the stages with a table."""
    backend, problems, checks = solved.scope.backend, [], []
    with backend.quiet(), backend.gradients(False):
        for period in _periods(solved, quick):
            assert period.phase is not None
            for stage in map(solved.plan.stages.__getitem__, period.phase.stages):
                # A searched value with kinks is least even between nodes, and dear enough to pay for more states.
                rough = not period.regularity.is_smooth and any(x.searches for x in solved.plan.solvers[stage.key])
                count = max(FULL_STATES if rough or not quick else QUICK_STATES, 4 * (solved.scope.size or 0))
                check = _StageCheck(period, stage, count, quick)
                found = check.problems()
                if not found and check.value_error > CLOSE * VALUE_LIMIT:
                    count *= CLOSER_LOOK
                    check = _StageCheck(period, stage, count, quick)
                    found = check.problems()
                if found and quick:
                    # A searched policy was only interpolated, so the finding is confirmed before anyone acts on it.
                    check = _StageCheck(period, stage, count, False)
                    found = check.problems()
                problems += found
                checks.append(check)
    worst = {(x.stage, x.kind): x for x in sorted(problems, key=lambda problem: problem.size)}
    return Verification(
        tuple(reversed(worst.values())),
        sum(check.states for check in checks),
        max(check.policy_error for check in checks),
        max(check.value_error for check in checks),
    )


def _periods(solved: SolvedPeriods, quick: bool) -> Iterator[Period]:
    """Evenly spaced ones of each phase, from its first."""
    for _, group in groupby((solved.kept[t] for t in sorted(solved.kept)), key=lambda period: period.phase):
        periods = list(group)
        nodes = sum(math.prod(stored.value.shape) for stored in periods[0].states.values())
        most = min(MOST_PERIODS, max(MOST_NODES // max(nodes, 1), 2))
        yield from periods[:: PERIODS_PER_QUICK_CHECK if quick else math.ceil(len(periods) / most)]


class _StageCheck:
    def __init__(self, period: Period, stage: Stage, count: int, quick: bool) -> None:
        self.period, self.stage, self.count, self.quick = (
            period.interpolating() if quick else period,
            stage,
            count,
            quick,
        )
        self.scope, self.backend = period.scope, period.scope.backend
        # An error of the usual size recurs in every period, so the more of them are left, the less of it passes.
        left = math.inf if None in self.scope.lengths else sum(filter(None, self.scope.lengths)) - self.scope.t
        self._value_limits = VALUE_LIMIT, VALUE_LIMIT / min(max(left, 4), 20)
        self.states, self.policy_error, self.value_error = 0, 0.0, 0.0

    def problems(self) -> list[Problem]:
        plan, stage, found = self.period.plan, self.stage, []
        decides = bool(plan.solvers[stage.key]) or not self.quick
        arrives = plan.stored_entries.get((stage.key, VALUE)) in self.period.states or not self.quick
        arrives = arrives and (not self.quick or any(isinstance(v.space, Interval) for v in stage.prestates.values()))
        coarse = self._coarse_shocks()
        if not (decides or arrives or coarse):
            return []
        before = sampling.prestates(self.period, stage, self.count)
        states = sampling.states(self.scope, stage, before, self.count)
        self.states = self.count
        if decides:
            found += self._decision(sampling.with_rough_cells(self.period, stage, states))
        if arrives:
            found += self._arrival(before)
            found += [problem for name in stage.quantities for problem in self._quantity(name, before)]
        for shock in coarse:
            found += self._shock_nodes(shock, before, states)
        return found

    def _problem(
        self, kind: Failure, sizes: np.ndarray, points: Points, variables: Iterable[Variable], remedy: str
    ) -> Problem:
        worst = self.backend.arange(self.count) == int(sizes.argmax())
        state = describe(self.scope, variables, points, worst)
        if MEMBER in points:
            state += f" (member {self.backend.to_host(points[MEMBER])[sizes.argmax()]} of the batch)"
        controls = [f"`{v.name}`" for v in self.stage.controls.values() if isinstance(v.space, Interval)]
        unit = " or ".join(controls) or "a period's payoff"
        return Problem(
            self.stage.key, self.scope.t, state, kind, float(sizes.max()), unit, remedy, str(self.stage.where)
        )

    def _finer_grids(self) -> str:
        grids = sorted({v.grid for v in self.stage.variables() if v.grid})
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
            (Failure.SUBOPTIMAL, errors.policy, _exceeds(errors.policy, POLICY_LIMITS)),
            (Failure.VALUE, errors.value, _exceeds(errors.value, self._value_limits)),
        ]
        variables = self.stage.states.values()
        if errors.hopeless.all() and not errors.overlooked.any():
            remedy = "check the limits and the terminal value, and that the grids reach feasible states"
            return [self._problem(Failure.NO_CHOICE, 1.0 * errors.hopeless, points, variables, remedy)]
        return [self._problem(kind, x, points, variables, self._finer_grids()) for kind, x, fails in failed if fails]

    def _decision(self, states: Points) -> list[Problem]:
        with watching_grids() as seen:
            errors = decision_errors(self.period, self.stage, states, self.count)
        masks = [(v.grid, self.backend.to_host(mask)) for v, mask in seen if v.grid]
        short = sorted({grid for grid, mask in masks if mask.mean() > EXTRAPOLATED})
        for mask in (mask for _, mask in masks if not short and mask.shape[-1:] == (self.count,)):
            # The few states above a table say nothing of its method, and a user who asks for them is warned.
            within = ~mask.reshape(-1, self.count).any(axis=0)
            errors = errors._replace(policy=errors.policy * within, value=errors.value * within)
        self.policy_error, self.value_error = float(errors.policy.max()), float(errors.value.max())
        found = self._judged(errors, states)
        if not short:
            return found
        far = self._above_grids(short)
        remedy = (
            f"the grid of `{short[0]}` is too short, so raise {self.scope.members[0].grid_setting(short[0], 'max')}"
        )
        return [replace(far[0], kind=Failure.SHORT_GRID, remedy=remedy), *found] if far else found

    def _above_grids(self, grids: Sequence[str]) -> list[Problem]:
        """The errors above the grids: in this period, and in the next ones, whose extrapolation it relies on."""
        period, stage = self.period, self.stage
        for _ in range(LOOK_AHEAD):
            before = sampling.prestates(period, stage, self.count, grids)
            above = sampling.states(period.scope, stage, before, self.count)
            found = self._judged(decision_errors(period, stage, above, self.count), above)
            if found := [x for x in found if x.kind in (Failure.SUBOPTIMAL, Failure.VALUE)]:
                return [replace(x, period=period.scope.t) for x in found]
            later = period.following
            if later is period or later.phase is not period.phase or (later.next is None and later.scope.lengths[-1]):
                break
            period = later
        return []

    def _arrival(self, points: Points) -> list[Problem]:
        """The value that the period before looks up, against the arrival's line."""
        period, stage, host, line = self.period, self.stage, self.backend.to_host, arrival_line(self.stage)
        continuous = [v for v in stage.prestates.values() if isinstance(v.space, Interval)]
        wrt = tuple(v.symbol.name for v in continuous)
        stored, *slopes = map(host, period.evaluate(period.looked_up(stage.key), points, wrt))
        wanted = np.broadcast_to(host(line.value(self.scope, line.inputs(period, points))), (self.count,))
        flow = np.zeros(self.count)
        for variable, slope in zip(continuous, slopes, strict=True):
            size = np.abs(host(points[variable.symbol.name])) + (self.scope.span(variable.grid) if variable.grid else 0)
            flow = np.fmax(flow, YIELD * size * np.abs(slope))
        flow = np.fmax(np.fmax(flow, 1e-3 * np.abs(wanted)), least_flow(period, wanted))
        gap = np.abs(stored - wanted) - max(1e3 * self.backend.eps, self.scope.setting("tol") or 0.0) * np.abs(wanted)
        errors = np.where(np.isfinite(stored + wanted) & (gap > 0), gap / flow, 0.0)
        self.value_error = max(self.value_error, float(errors.max()))
        if not _exceeds(errors, self._value_limits):
            return []
        return [self._problem(Failure.VALUE, errors, points, stage.prestates.values(), self._finer_grids())]

    def _quantity(self, name: str, points: Points) -> list[Problem]:
        """The same for another recursive quantity, as a share of its largest size."""
        period, stage = self.period, self.stage
        solvers = period.looked_up(stage.key, name), period.entry(stage.key, name)
        stored, wanted = (self.backend.to_host(period.evaluate(solver, points)[0]) for solver in solvers)
        gap = np.broadcast_to(np.abs(stored - wanted), (self.count,))
        errors = np.where(gap > 0, gap / np.maximum(np.abs(stored), np.abs(wanted)).max(), 0.0)
        if not _exceeds(errors, POLICY_LIMITS):
            return []
        problem = self._problem(Failure.VALUE, errors, points, stage.prestates.values(), self._finer_grids())
        return [replace(problem, unit=f"the largest `{name}`")]

    def _coarse_shocks(self) -> list[Shock]:
        """The shocks that quadrature stands in for, where a threshold can make it inaccurate."""
        period, regularity = self.period, self.period.regularity
        if not (regularity.kinks or any(x.is_hard(self.scope, every_member=False) for x in period.plan.choices)):
            return []
        shocks = (*self.stage.arrival_shocks, *self.stage.decision_shocks)
        return [shock for shock in shocks if self.scope.members[0].can_refine(shock, self.scope.t)]

    def _shock_nodes(self, shock: Shock, before: Points, states: Points) -> list[Problem]:
        """Takes the expectations over this shock again, on more nodes."""
        period, stage, host = self.period, self.stage, self.backend.to_host
        finer, errors = period.with_scope(self.scope.with_more_nodes(shock)), np.zeros(self.count)
        arriving = shock in stage.arrival_shocks
        lines: Sequence[Line] = [arrival_line(stage)] if arriving else decision_lines(stage)
        for i, line in enumerate(lines):
            points = before if arriving else options_and_policy(period, decision_lines(stage)[i], i, states)
            usual, more = line.inputs(period, points), line.inputs(finer, points)
            change = host(line.value(finer.scope, more) - line.value(self.scope, usual))
            deviation = np.zeros(self.count)
            for x in (more.known[name] for name in line.values):
                centred = x - joint_expectation(self.backend, more.weights, x)
                deviation = deviation + host(
                    joint_expectation(self.backend, more.weights, self.backend.xp.abs(centred))
                )
            # Far out in a tail, a large relative change is still a small one.
            typical = np.where(np.isfinite(deviation), deviation, 0.0)
            share = np.abs(change) / np.maximum(
                deviation, np.median(typical) + 1e-6 * np.abs(host(line.value(self.scope, usual)))
            )
            share = np.where(np.isfinite(share) & (typical > 0), share, 0.0)
            errors = np.maximum(
                errors, np.broadcast_to(share, np.broadcast_shapes(share.shape, (1, self.count))).max(axis=0)
            )
        if errors.max() <= NODES_LIMIT:
            return []
        remedy = (
            f"a threshold falls between the nodes of `{shock.key}`, so give it more, as in `n=100, rule=equiprobable`"
        )
        points, variables = (before, stage.prestates) if arriving else (states, stage.states)
        problem = self._problem(Failure.FEW_NODES, errors, points, variables.values(), remedy)
        return [replace(problem, unit="the shock's typical effect", where=str(shock.where))]


def _exceeds(errors: np.ndarray, limits: tuple[float, float]) -> bool:
    """The mean leaves out the worst few, which may have been picked for being so."""
    return bool(errors.max() > limits[0] or np.sort(errors)[: -(errors.size // 25) - 1].mean() > limits[1])

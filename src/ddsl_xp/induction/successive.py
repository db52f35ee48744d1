"""The infinite horizon as the limit of ever longer finite ones, by plain backward steps.

Newton's method finds a fixed point, and that is the answer only where there is just one. There may be several where
nothing is discounted, or where a line is taken at a choice that does not maximise it.
"""

from __future__ import annotations

import math

from ddsl_xp.errors import ConvergenceError
from ddsl_xp.induction.convergence import Convergence, max_iterations, tolerance
from ddsl_xp.induction.iteration import MAX_REGRIDDINGS, SETTLING_STEPS, Report, same_nodes, step_back
from ddsl_xp.induction.newton import Residual
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.stalls import ENDLESS_GROWTH, Growth, Stall
from ddsl_xp.induction.unknowns import Unknowns, joined
from ddsl_xp.solvers.base import Role

WINDOW = 10
"""The steps over which the rate of convergence is measured."""
PATIENCE = 100
"""The steps after which the error must have fallen by a tenth."""
RELAXATIONS = 1.0, 0.5, 0.1
"""The shares of each step that are taken, in turn, where whole ones go round a cycle."""


def limit_of_finite_horizons(point: Period, report: Report | None) -> tuple[Period, Convergence]:
    wanted, most, floor = tolerance(point.scope), max_iterations(point.scope), 4 * point.scope.backend.eps
    relaxations, errors, recent = list(RELAXATIONS), list[float](), list[Residual]()
    growth, where = Growth(), point.where
    regriddings, distance, mark, slowest = 0, math.inf, math.inf, 0.0
    for count in range(1, most + 1):
        before = Unknowns(point)
        after = Unknowns(step_back(point, same_nodes(point) if regriddings > MAX_REGRIDDINGS else None))
        if not after.matches(before):
            point, errors, recent = after.period.followed_by(None), [], []
            regriddings += count > SETTLING_STEPS
            continue
        residual = Residual(before, after)
        errors.append(residual.error(range(len(after.blocks))))
        if report:
            report(count, errors[-1])
        distance = 0.0 if errors[-1] <= floor else _distance(errors, slowest)
        if distance <= wanted and not _is_feasible(after):
            raise ConvergenceError("the infinite horizon has no finite value: no state is feasible for ever", where)
        if distance <= wanted:
            return residual.stepped(), Convergence(True, count, distance, wanted)
        point, recent = _relaxed(residual, relaxations[0]), [*recent[1 - WINDOW :], residual]
        if (
            len(errors) > 2 * WINDOW
            and relaxations[0] == 1
            and count % WINDOW == 0
            and (rate := _sole_rate(*recent[-2:]))
        ):
            point, errors, slowest = _relaxed(residual, 1 / (1 - rate)), [], max(rate, slowest)
        if not errors or len(errors) % WINDOW:
            continue
        stall = Stall(recent[0], recent[1:])
        # The way to a goal may be long, and until it is reached every period adds its cost.
        if growth.goes_on(stall) and (_nothing_rests(residual) or count > _longest_path(point)):
            if growth.is_level:
                raise ConvergenceError("the infinite horizon has no finite value: the future is not discounted", where)
            if growth.is_endless:
                raise ConvergenceError(f"the infinite horizon {ENDLESS_GROWTH}", where)
        if len(errors) % PATIENCE:
            continue
        error = max(errors[-WINDOW:])
        if error > 0.9 * mark and not stall.is_steady:
            del relaxations[0]
            if not relaxations:
                raise ConvergenceError(
                    f"the infinite horizon goes round a cycle, in which it changes by {error:.1e}, so there may be no "
                    "stationary equilibrium in pure strategies. Add `taste_shocks` or more risk, take a long finite "
                    "horizon, or raise the setting `tol` above that change",
                    where,
                )
            error = math.inf
        mark = error
    unfinished = Convergence(False, most, distance, wanted)
    raise ConvergenceError(f"the infinite horizon {unfinished}. Raise the setting `max_iter` or `tol`", where)


def _distance(errors: list[float], slowest: float) -> float:
    """The sum of all later steps, if they go on shrinking as slowly as any recent one did."""
    if len(errors) <= 2 * WINDOW:
        return math.inf
    now, earlier = max(errors[-WINDOW:]), max(errors[-2 * WINDOW : -WINDOW])
    rate = max((now / earlier) ** (1 / WINDOW), (errors[-1] / errors[-1 - WINDOW]) ** (1 / WINDOW), slowest)
    return 2 * now / (1 - rate) if rate < 1 else math.inf


def _sole_rate(earlier: Residual, later: Residual) -> float | None:
    """The rate at which every change shrinks, if they all shrink alike. The rest of the way is then a geometric sum."""
    backend, xp, blocks = later.backend, later.backend.xp, later.after.blocks
    first, second = (
        joined(
            backend,
            [
                backend.finite_or_zero(new.array - old.array) * x.weight
                for old, new, x in zip(step.before.blocks, step.after.blocks, blocks, strict=True)
            ],
        )
        for step in (earlier, later)
    )
    rate = float(xp.sum(first * second) / xp.sum(first * first))
    misfit = float(xp.max(xp.abs(second - rate * first)) / xp.max(xp.abs(second)))
    return rate if 0 < rate < 0.9999 and misfit < (1 - rate) / 50 else None


def _relaxed(residual: Residual, share: float) -> Period:
    if share == 1:
        return residual.stepped()
    backend, pairs = residual.backend, zip(residual.before.blocks, residual.after.blocks, strict=True)
    return residual.after.with_arrays(
        [new.array + (1 - share) * backend.finite_or_zero(old.array - new.array) for old, new in pairs]
    )


def _is_feasible(unknowns: Unknowns) -> bool:
    values = [block for block in unknowns.blocks if block.role is Role.VALUE]
    return not values or any(unknowns.backend.any(block.unit > 0) for block in values)


def _nothing_rests(residual: Residual) -> bool:
    """Whether every feasible value moves, so that there is no goal at which all ends."""
    blocks = [(i, block) for i, block in enumerate(residual.after.blocks) if block.role is Role.VALUE]
    return not any(residual.backend.any((residual.of_block(i) == 0) & (block.unit > 0)) for i, block in blocks)


def _longest_path(point: Period) -> int:
    """The periods that the way to a goal may take: it could pass through every finite state."""
    finite = [[axis.size(point.scope) for axis in solver.layout.axes if axis.set] for solver in point.states]
    return 5 * PATIENCE + 2 * sum(map(math.prod, finite))

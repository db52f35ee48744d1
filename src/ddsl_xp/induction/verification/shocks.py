"""Whether a quadrature has enough nodes for the thresholds that fall between them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddsl_xp.evaluation.scope import Points
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.verification.decision import options_and_policy, value_and_flow
from ddsl_xp.induction.verification.line import Line, arrival_line, decision_lines
from ddsl_xp.kernels.contraction import joint_expectation
from ddsl_xp.model.numbers import has_many_bins
from ddsl_xp.model.structure import Shock, Stage

NODES_LIMIT = 0.02
"""The change in an expectation that passes, as a share of the mean deviation of what it averages."""
TAIL_LIMIT = 0.008
"""With many bins, a change counts only where it is also worth this share of a period's flow."""


def coarse_shocks(period: Period, stage: Stage) -> list[Shock]:
    """The shocks that quadrature stands in for, where a threshold can make it inaccurate."""
    scope = period.scope
    if not (period.regularity.kinks or any(x.is_hard(scope, every_member=False) for x in period.plan.choices)):
        return []
    return [x for x in (*stage.arrival_shocks, *stage.decision_shocks) if scope.members[0].can_refine(x, scope.t)]


def quadrature_errors(period: Period, stage: Stage, shock: Shock, points: Points, count: int) -> np.ndarray:
    """How far the expectations over a shock move with more nodes. The points are those before it is drawn."""
    scope, backend, host = period.scope, period.scope.backend, period.scope.backend.to_host
    finer, errors = period.with_scope(scope.with_more_nodes(shock)), np.zeros(count)
    arriving = shock in stage.arrival_shocks
    lines: Sequence[Line] = [arrival_line(stage)] if arriving else decision_lines(stage)
    least: np.ndarray | float = 0.0
    if len(shock.variables) == 1 and has_many_bins(scope.members[0].rule(shock, scope.t)):
        solver = period.entry(stage.key) if arriving else period.plan.decisions[stage.key]
        least = TAIL_LIMIT * value_and_flow(period, solver, stage.prestates if arriving else stage.states, points)[1]
    for i, line in enumerate(lines):
        given = points if arriving else options_and_policy(period, decision_lines(stage)[i], i, points)
        more, usual = line.inputs(finer, given), host(line.value(scope, line.inputs(period, given)))
        change, deviation = host(line.value(finer.scope, more)) - usual, np.zeros(count)
        for x in (more.known[name] for name in line.values):
            centred = x - joint_expectation(backend, more.weights, x)
            deviation = deviation + host(joint_expectation(backend, more.weights, backend.xp.abs(centred)))
        # Far out in a tail, a large relative change is still a small one.
        typical = np.where(np.isfinite(deviation), deviation, 0.0)
        share = np.abs(change) / np.maximum(deviation, np.median(typical) + 1e-6 * np.abs(usual))
        share = np.where(np.isfinite(share) & (typical > 0) & (np.abs(change) > least), share, 0.0)
        errors = np.maximum(errors, np.broadcast_to(share, np.broadcast_shapes(share.shape, (1, count))).max(axis=0))
    return errors

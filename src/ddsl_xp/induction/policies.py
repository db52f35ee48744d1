"""A solved period's policies at any points, and their slopes."""

from __future__ import annotations

import math
from functools import partial, reduce

from ddsl_xp.backends import BoolArray, FloatArray
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.points import steps_around
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.evaluation.transition import level
from ddsl_xp.induction.period import Period
from ddsl_xp.kernels.differences import limited_slope
from ddsl_xp.model.structure import Interval, Stage
from ddsl_xp.solvers.base import FEASIBLE
from ddsl_xp.solvers.extrapolation import ignoring_grids

STEP = 1e-4
"""The share of a state over which a slope is taken."""


def policy_at(period: Period, stage: Stage, name: str, points: Points) -> FloatArray:
    """A control or a poststate. It is NaN where no choice is feasible."""
    scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
    known = {**points, **period.plan.decisions[stage.key].choose(period, points)}
    if name == stage.branch_control:
        result = backend.as_real(known[name])
    elif name in stage.controls:
        result = level(scope, stage.controls[name], known, known[name])
    else:
        result = backend.asarray(math.nan)
        for i, branch in enumerate(stage.branches.values()):
            if name in branch.transition:
                formula = scope.keep((branch, name), partial(Formula, [branch.transition[name]], stage.finite()))
                after = backend.asarray(formula(scope, known)[0])
                result = xp.where(known[stage.branch_control] == i, after, result) if stage.branch_control else after
    return xp.where(known[FEASIBLE] & ~_undefined(scope, stage, points), result, math.nan)


def _undefined(scope: Scope, stage: Stage, points: Points) -> BoolArray:
    xp = scope.backend.xp
    masks = [xp.isnan(points[v.symbol.name]) for v in stage.states.values() if isinstance(v.space, Interval)]
    return reduce(xp.logical_or, masks, scope.backend.asarray(0.0) > 1)


def policy_slope_at(period: Period, stage: Stage, name: str, state: str, points: Points) -> FloatArray:
    """The derivative of a policy in a continuous state. At a jump it is that of the policy beside the jump."""
    backend, steps = period.scope.backend, steps_around(period.scope, stage.states[state], points, STEP)
    here = policy_at(period, stage, name, points)
    with ignoring_grids():
        changes = policy_at(period, stage, name, {**points, state: points[state] + steps}) - here
    slope = limited_slope(backend, changes, steps, backend.xp.isfinite(changes))
    return backend.xp.where(backend.xp.isnan(here), math.nan, slope)

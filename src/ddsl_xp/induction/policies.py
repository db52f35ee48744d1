"""A solved period's policies at any points, and their slopes."""

from __future__ import annotations

import math
from functools import partial, reduce

from ddsl_xp.backends import BoolArray, FloatArray
from ddsl_xp.calculus.algebra import variables_in
from ddsl_xp.errors import suggestion
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.points import steps_around
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.evaluation.transition import Transition, level, linked
from ddsl_xp.induction.period import Period
from ddsl_xp.kernels.differences import central_slope, limited_slope
from ddsl_xp.model.structure import Interval, Stage, sets_of
from ddsl_xp.model.symbols import VALUE, continuation
from ddsl_xp.solvers.base import FEASIBLE
from ddsl_xp.solvers.watching import ignoring_grids

STEP = 1e-4
"""The share of a state over which a slope is taken."""


def require_policy(stage: Stage, name: str) -> None:
    """A local definition counts too, if it follows from the states and the choice."""
    if name in stage.policies():
        return
    if name not in stage.words.local:
        raise KeyError(f"the stage `{stage.key}` has no policy `{name}`{suggestion(name, stage.policies())}")
    known = {*stage.states, *stage.policies(), *(f"{each}[>]" for each in stage.policies())}
    known |= {k for k, (label, _) in following(stage).items() if set(stage.branches[label].poststates) <= known}
    for unknown in sorted({x.name for x in variables_in(stage.read(name))} - known):
        raise KeyError(f"`{name}` depends on `{unknown}`, and not on the states and the choice alone")


def policy_at(period: Period, stage: Stage, name: str, points: Points) -> FloatArray:
    """A control, a poststate or a local definition. It is NaN where no choice is feasible."""
    scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
    known = {**points, **period.plan.decisions[stage.key].choose(period, points)}
    if name == stage.branch_control:
        result = backend.as_real(known[name])
    elif name in stage.controls:
        result = level(scope, stage.controls[name], known, known[name])
    elif name not in stage.policies():
        result = _definition_at(period, stage, name, points, known)
    else:
        result = backend.asarray(math.nan)
        for i, branch in enumerate(stage.branches.values()):
            if name in branch.transition:
                formula = scope.keep((branch, name), partial(Formula, [branch.transition[name]], stage.finite()))
                after = backend.asarray(formula(scope, known)[0])
                result = xp.where(known[stage.branch_control] == i, after, result) if stage.branch_control else after
    return xp.where(known[FEASIBLE] & ~_undefined(scope, stage, points), result, math.nan)


def _definition_at(period: Period, stage: Stage, name: str, points: Points, chosen: Points) -> FloatArray:
    scope, known, later = period.scope, dict(chosen), following(stage)
    for each in (x.name for x in variables_in(stage.read(name))):
        if each in later:
            known[each] = continuation_at(period, stage, *later[each], chosen)
        elif each not in chosen or each == stage.branch_control:
            known[each] = policy_at(period, stage, each.removesuffix("[>]"), points)
    finite = sets_of([*stage.states.values(), *stage.controls.values()])
    return scope.backend.asarray(
        scope.keep((stage, name), partial(Formula, [stage.read(name)], finite))(scope, known)[0]
    )


def following(stage: Stage) -> dict[str, tuple[str, str]]:
    """The branch and the quantity for which each of `V[>]` and its like stands."""
    return {
        continuation(label, name).name: (label, name) for label in stage.branches for name in (VALUE, *stage.quantities)
    }


def continuation_at(period: Period, stage: Stage, label: str, quantity: str, points: Points) -> FloatArray:
    """A recursive quantity after a branch, from the states, the controls and any shocks that lead there."""
    scope, branch = period.scope, stage.branches[label]
    move = scope.keep(
        branch,
        partial(
            Transition,
            branch.poststates,
            branch.transition,
            stage.finite(),
            chosen=[v.symbol for v in stage.controls.values()],
        ),
        False,
    )
    link, after, solver = period.after(stage, label, quantity)
    return after.evaluate(
        solver, linked(scope, branch.poststates, link, solver.stage, move.apply(scope, points)[0])[0]
    )[0]


def _undefined(scope: Scope, stage: Stage, points: Points) -> BoolArray:
    xp = scope.backend.xp
    masks = [xp.isnan(points[v.symbol.name]) for v in stage.states.values() if isinstance(v.space, Interval)]
    return reduce(xp.logical_or, masks, scope.backend.asarray(0.0) > 1)


def policy_slope_at(
    period: Period, stage: Stage, name: str, state: str, points: Points, window: FloatArray | float = 0.0
) -> FloatArray:
    """The derivative of a policy in a continuous state. At a jump it is that of the policy beside the jump.

    Its gradient is that of the `mean_policy_slope_at`.
    """
    backend, steps = period.scope.backend, steps_around(period.scope, stage.states[state], points, STEP)
    with backend.gradients(False):
        slope = _slope_over(period, stage, name, state, points, steps, True)
    if not (backend.recording() and (period.scope.tracking or backend.tracks(*points.values()))):
        return slope
    mean = backend.finite_or_zero(mean_policy_slope_at(period, stage, name, state, points, window))
    return slope + (mean - backend.detach(mean))


def mean_policy_slope_at(
    period: Period, stage: Stage, name: str, state: str, points: Points, window: FloatArray | float = 0.0
) -> FloatArray:
    """The mean of that derivative over a cell of the state's grid on each side, or over a `window` that is wider.

    A policy is straight between its nodes, so its slope moves in steps as they or a kink pass a point. This one
    moves smoothly, and so its derivatives count the households whom they pass.
    """
    scope, backend, variable = period.scope, period.scope.backend, stage.states[state]
    steps = steps_around(scope, variable, points, STEP)
    if variable.grid is not None:
        (axis,) = period.plan.layout({state: variable}).axes
        _, width, along = axis.grid(scope).bracket(points, points[state])
        # The widths of the cells around are blended in, so that the steps do not jump at a node.
        beside = axis.grid(scope).bracket(points, points[state] + width * backend.xp.sign(along - 0.5))[1]
        width = width + (beside - width) * backend.clip(backend.xp.abs(along - 0.5), 0.0, 0.5)
        steps = backend.xp.sign(steps) * backend.xp.maximum(backend.detach(width), window)
    hard = any(choice.is_hard(scope, every_member=False) for choice in period.plan.choices)
    return _slope_over(period, stage, name, state, points, steps, hard or period.regularity.may_jump)


def _slope_over(
    period: Period, stage: Stage, name: str, state: str, points: Points, steps: FloatArray, may_jump: bool
) -> FloatArray:
    backend, xp, here = period.scope.backend, period.scope.backend.xp, policy_at(period, stage, name, points)
    with ignoring_grids():
        changes = policy_at(period, stage, name, {**points, state: points[state] + steps}) - here
    known = xp.isfinite(changes)
    slope = (limited_slope if may_jump else central_slope)(backend, changes, steps, known)
    return xp.where(xp.isnan(here), math.nan, slope)

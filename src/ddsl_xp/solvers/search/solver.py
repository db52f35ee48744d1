"""Value function iteration: the best controls at each node of the states' grid, found by comparing values."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

from typing_extensions import override

from ddsl_xp.backends import Array, Backend, BoolArray, FloatArray, joint_shape
from ddsl_xp.evaluation.bounds import within
from ddsl_xp.evaluation.grids import blend
from ddsl_xp.evaluation.points import taken
from ddsl_xp.evaluation.scope import Points
from ddsl_xp.model.structure import Variable
from ddsl_xp.solvers.base import DOUBTFUL, Households, Names, PeriodView
from ddsl_xp.solvers.interpolated import GridValues, InterpolatedValue, NodeValues
from ddsl_xp.solvers.search.maximum import Maximum


class Search(InterpolatedValue):
    """The Bellman operator on a grid, with the shape-preserving interpolation of Cai and Judd (2012).

    Its arrays have one entry for each node of the states' grid. `maximum` tries levels of the controls along a new
    leading axis.
    """

    searches = True

    def __init__(self, variables: Iterable[Variable], maximum: Maximum, parts: int) -> None:
        super().__init__(maximum.stage, variables, parts)
        self.maximum = maximum
        # Narrowing down a jump repeats the search many times, which costs too much where searches are nested.
        self.seeks_jumps = not isinstance(maximum.child, Maximum)

    @override
    def at_nodes(self, period: PeriodView, points: Points, wrt: Names) -> NodeValues:
        control, value, *slopes = period.blockwise(
            lambda part: self.maximum.solve(period, part, wrt), points, self.maximum.fan_out(period)
        )
        return NodeValues(value, slopes, control)

    @override
    def explain_nan(self, period: PeriodView, points: Points, found: NodeValues) -> None:
        period.diagnose(lambda: self.maximum.objective(period, {**points, self.maximum.name: found.control}))

    @override
    def holding_policy(self, period: PeriodView) -> Callable[[PeriodView], GridValues]:
        """Howard's improvement: the stored controls are valued against another continuation.

        The slopes change as those of that policy's value do, so the fixed point is the same.
        """
        scope, backend, xp, stored = period.scope, period.scope.backend, period.scope.backend.xp, period.stored(self)
        mesh = self.stored_mesh(scope, stored)
        shape = joint_shape(*mesh.values())
        assert stored.control is not None
        held, innermost = {self.maximum.name: xp.reshape(stored.control, shape)}, self.maximum
        while isinstance(innermost.child, Maximum):
            innermost = innermost.child
            held[innermost.name] = innermost.best(period, {**mesh, **held})[0]
        axes = {name: i - len(self.continuous) for i, name in enumerate(self.continuous)}
        moves = {name: [_policy_slope(backend, mesh[name], x, i) for x in held.values()] for name, i in axes.items()}

        def valued(when: PeriodView) -> list[FloatArray]:
            value, *slopes = innermost.objective(when, {**mesh, **held}, (*self.continuous, *held))
            gains = [xp.where(xp.isfinite(x), x, 0.0) for x in slopes[len(axes) :]]
            totals = [x + sum(map(operator.mul, gains, moves[name])) for name, x in zip(axes, slopes, strict=False)]
            return [backend.flat(x, shape) for x in (value, *totals)]

        before = valued(period)

        def step(when: PeriodView) -> GridValues:
            changes = [new - old for new, old in zip(valued(when), before, strict=True)]
            pairs = zip(stored.unknowns(), changes, strict=True)
            return stored.with_unknowns([x.array + xp.where(xp.isfinite(change), change, 0.0) for x, change in pairs])

        return step

    @override
    def choose(self, period: PeriodView, points: Points) -> dict[str, Array]:
        """Searches afresh at the points asked for, so corners and jumps are where they belong."""
        if not period.interpolates or period.stored(self).nodes is not None:
            return self.maximum.choose(period, points)
        control, doubtful = self._between_nodes(period, points)
        chosen = self.maximum.choose(period, {**points, self.maximum.name: control})
        return {self.maximum.name: control, **chosen, DOUBTFUL: doubtful}

    @override
    def forward(self, period: PeriodView, points: Points, flow: Any, households: Households) -> None:
        if period.regularity.may_jump or period.stored(self).nodes is not None:
            self.maximum.forward(period, points, flow, households)
            return
        feasible = self.evaluate(period, points)[0] > -math.inf
        self.maximum.take(period, points, self._control(period, points), feasible, flow, households)

    def _between_nodes(self, period: PeriodView, points: Points) -> tuple[FloatArray, BoolArray]:
        """The outermost control, interpolated, and where that may be a poor guess."""
        scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
        corners, controls = self.layout.corners(scope, points), period.stored(self).control
        assert controls is not None
        stored = [backend.gather(controls, corner.row) for corner in corners]
        between = within(backend, blend(scope, corners, stored), *self.maximum.bounds(scope, points))
        doubtful = between < -math.inf
        for _, beyond in corners[0].gaps.values():
            doubtful = doubtful | (beyond != 0)
        # The nodes around a point may be on two sides of a jump in the policy, or infeasible.
        spread = xp.max(xp.stack([xp.abs(x - between) for x in stored]), axis=0)
        doubtful = doubtful | (spread > (0.2 if period.regularity.is_smooth else 0.05) * xp.abs(between))
        return between, doubtful

    def _control(self, period: PeriodView, points: Points) -> FloatArray:
        """The outermost control: interpolated where that is safe, and searched for elsewhere."""
        backend, xp, (between, doubtful) = (
            period.scope.backend,
            period.scope.backend.xp,
            self._between_nodes(period, points),
        )
        shape = joint_shape(between, *points.values())
        places = backend.positions(backend.expand(doubtful, shape))
        if not places.shape[0]:
            return between
        some = taken(backend, {name: backend.flat(x, shape) for name, x in points.items()}, places)
        return xp.reshape(
            backend.put(backend.flat(between, shape) * 1, places, self.maximum.best(period, some)[0]), shape
        )


def _policy_slope(backend: Backend, nodes: FloatArray, policy: FloatArray, axis: int) -> FloatArray:
    """The gentler of the secants on the two sides of each node, so that a jump in the policy does not count."""
    xp = backend.xp
    nodes, policy = (xp.moveaxis(backend.expand(x, policy.shape), axis, -1) for x in (nodes, policy))
    secants = (policy[..., 1:] - policy[..., :-1]) / (nodes[..., 1:] - nodes[..., :-1])
    secants = xp.where(xp.isfinite(secants), secants, 0.0)
    left, right = xp.concat([secants[..., :1], secants], axis=-1), xp.concat([secants, secants[..., -1:]], axis=-1)
    return xp.moveaxis(xp.where(xp.abs(left) < xp.abs(right), left, right), -1, axis)

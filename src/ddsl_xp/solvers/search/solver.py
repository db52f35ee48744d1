"""Value function iteration: the best controls at each node of the states' grid, found by comparing values."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

from typing_extensions import override

from ddsl_xp.backends import Array, BoolArray, FloatArray, joint_shape
from ddsl_xp.evaluation.bounds import within
from ddsl_xp.evaluation.grids import Detail, blend, blended
from ddsl_xp.evaluation.points import taken
from ddsl_xp.evaluation.scope import Points
from ddsl_xp.kernels.differential import Differential
from ddsl_xp.model.structure import Variable
from ddsl_xp.solvers.base import DOUBTFUL, Households, Names, PeriodView
from ddsl_xp.solvers.interpolated import GridValues, InterpolatedValue, NodeValues
from ddsl_xp.solvers.search.maximum import GUESS, Maximum


class Search(InterpolatedValue):
    """The Bellman operator on a grid, with the shape-preserving interpolation of Cai and Judd (2012).

    Its arrays have one entry for each node of the states' grid. `maximum` tries levels of the controls along a new
    leading axis.
    """

    searches = True

    def __init__(self, variables: Iterable[Variable], maximum: Maximum, detail: Detail) -> None:
        super().__init__(maximum.stage, variables, detail)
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
    def tabulate(self, period: PeriodView) -> GridValues:
        """Where the objective is shown to be concave, the next period's policy leads straight to its one peak."""
        guess, mesh = self._last_policy(period), self.layout.flat_mesh(period.scope)
        if guess is None or not self.maximum.is_concave(period, mesh, math.prod(guess.shape)):
            return super().tabulate(period)
        return self._with_new_breaks(period, self._on_grid(period, None, {GUESS: guess}))

    @override
    def from_last_policy(self, period: PeriodView) -> GridValues:
        guess = self._last_policy(period)
        if guess is None and period.following.scope.is_coarse and period.regularity.is_smooth:
            guess = self._from_coarser_grid(period)
        return super().tabulate(period) if guess is None else self._on_grid(period, None, {GUESS: guess})

    @override
    def at_corners(self, period: PeriodView) -> GridValues:
        backend, later = period.scope.backend, super().at_corners(period)
        if later.control is None or isinstance(self.maximum.child, Maximum):
            return later
        shape, mesh = self.node_shape(period.scope, later), self.stored_mesh(period.scope, later)
        points = {**{name: backend.flat(x, shape) for name, x in mesh.items()}, self.maximum.name: later.control}
        places = backend.positions(self.maximum.is_stuck(period, points, self.continuous) & (later.value > -math.inf))
        if not places.shape[0]:
            return later
        found = self.maximum.objective(period, taken(backend, points, places), self.continuous)
        arrays = []
        for old, new in zip((x.array for x in later.unknowns()), found, strict=True):
            new = backend.xp.where(backend.xp.isfinite(new), new, backend.gather(old, places))
            arrays.append(backend.put(old * 1, places, new))
        return later.with_unknowns(arrays)

    def _last_policy(self, period: PeriodView) -> FloatArray | None:
        """The following period's outermost control, if the model is smooth and its nodes were the same."""
        backend, later, shape = period.scope.backend, period.later(self), self.layout.shape(period.scope)
        if later is None or later.control is None or later.nodes is not None or not period.regularity.is_smooth:
            return None
        fits = later.control.shape == (math.prod(shape),)
        return backend.reshape(backend.detach(later.control), shape) if fits else None

    def _from_coarser_grid(self, period: PeriodView) -> FloatArray | None:
        """The following period's outermost control, interpolated onto this period's nodes."""
        later = period.later(self)
        if later is None or later.control is None or later.nodes is not None:
            return None
        return self._between_nodes(period.following, self.layout.mesh(period.scope))[0]

    @override
    def meet_comparisons(self, period: PeriodView, points: Points) -> None:
        self.maximum.meet_comparisons(period, points)

    @override
    def fan_in(self, period: PeriodView) -> int:
        return self.maximum.width(period)

    @override
    def work(self, period: PeriodView) -> float:
        return math.prod(self.layout.shape(period.scope)) * self.maximum.trials(period)

    @override
    def explain_nan(self, period: PeriodView, points: Points, found: NodeValues) -> None:
        period.diagnose(lambda: self.maximum.objective(period, {**points, self.maximum.name: found.control}))

    @override
    def differentiate_step(self, period: PeriodView) -> list[Differential]:
        return self.maximum.differentiate(period, self._nodes_with_control(period), self.continuous)

    def _nodes_with_control(self, period: PeriodView) -> Points:
        stored = period.stored(self)
        assert stored.control is not None
        control = period.scope.backend.reshape(stored.control, self.node_shape(period.scope, stored))
        return {**self.stored_mesh(period.scope, stored), self.maximum.name: control}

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
        control = self._control(period, points)
        change = partial(self._control_change, period, points, control)
        self.maximum.take(period, points, control, feasible, flow, households, change)

    def _control_change(self, period: PeriodView, points: Points, control: FloatArray) -> Differential:
        """The differential of `_control`."""
        scope, backend, doubtful = period.scope, period.scope.backend, self._between_nodes(period, points)[1]
        on_nodes = self.maximum.control_change(period, self._nodes_with_control(period))
        on_nodes = Differential.of(backend, on_nodes.held(self.layout.shape(scope)))
        corners = self.layout.corners(scope, points)
        between = blended(backend, corners, [on_nodes.at(x.row) for x in corners]) * backend.as_real(~doubtful)
        if not backend.any(doubtful):
            return between
        return between + self.maximum.control_change(period, {**points, self.maximum.name: control}) * backend.as_real(
            doubtful
        )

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
        if period.interpolates or not places.shape[0]:
            return between
        some = taken(backend, {name: backend.flat(x, shape) for name, x in points.items()}, places)
        return xp.reshape(
            backend.put(backend.flat(between, shape) * 1, places, self.maximum.best(period, some)[0]), shape
        )

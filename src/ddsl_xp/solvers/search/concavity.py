"""Whether a searched objective is concave in its control, and so has only one peak."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ddsl_xp.backends import FloatArray, IndexArray
from ddsl_xp.calculus.algebra import derivative, split_expectations, variables_in
from ddsl_xp.calculus.choice import Choice, shocks_of
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.grids import Axis, TensorGrid
from ddsl_xp.evaluation.points import taken, with_shocks
from ddsl_xp.evaluation.scope import Points
from ddsl_xp.evaluation.transition import linked
from ddsl_xp.kernels.cells import Sample, sample
from ddsl_xp.model.structure import Interval, Stage, Variable
from ddsl_xp.model.symbols import Expect, continuation
from ddsl_xp.solvers.base import PeriodView
from ddsl_xp.solvers.cliffs import stated_cliffs
from ddsl_xp.solvers.watching import ignoring_grids

BULGE = 1e-4
"""A slope that rises by less than this share of its size leaves peaks whose values differ by about its square."""


class Shape(NamedTuple):
    concave: bool
    rising: bool


class Following:
    """The value that follows one branch, along the poststate that a control moves."""

    def __init__(self, stage: Stage, label: str, moved: Variable) -> None:
        self._stage, self._label, self._poststates = stage, label, stage.branches[label].poststates
        self._axis = Axis(moved, inside=True)
        self._rows = TensorGrid(Axis(v, covers=False, inside=True) for v in self._poststates.values() if v is not moved)

    def _evaluation(self, period: PeriodView, with_slope: bool) -> Callable[[Points], list[FloatArray]]:
        link, after, solver = period.after(self._stage, self._label)

        def evaluate(points: Points) -> list[FloatArray]:
            arriving, renames = linked(period.scope, self._poststates, link, solver.stage, points)
            wrt = tuple(name for name, source in renames.items() if source == self._axis.name and with_slope)
            value, *slopes = solver.evaluate(after, arriving, wrt)
            return [value, sum(slopes, 0 * period.scope.backend.finite_or_zero(value))]

        return evaluate

    def _width(self, period: PeriodView) -> int:
        _, after, solver = period.after(self._stage, self._label)
        return solver.fan_out(after)

    def shape(self, period: PeriodView) -> Shape:
        """As the nodes of the poststates' grids show it."""
        backend, xp = period.scope.backend, period.scope.backend.xp
        mesh = TensorGrid([*self._rows.axes, self._axis]).mesh(period.scope)
        with backend.gradients(False), ignoring_grids():
            value, slope = period.blockwise(self._evaluation(period, True), mesh, self._width(period))
        x = mesh[self._axis.name]
        secant = (value[..., 1:] - value[..., :-1]) / (x[..., 1:] - x[..., :-1])
        rounding = 1e3 * backend.eps * xp.abs(value[..., 1:]) / (x[..., 1:] - x[..., :-1])
        slack = BULGE * xp.abs(secant) + rounding
        bulges = xp.isfinite(secant) & ((secant > slope[..., :-1] + slack) | (secant < slope[..., 1:] - slack))
        feasible = value > -math.inf
        gaps = (
            xp.count_nonzero(feasible[..., 1:] & ~feasible[..., :-1], axis=-1) + backend.as_index(feasible[..., 0]) > 1
        )
        return Shape(not (backend.any(bulges) or backend.any(gaps)), not backend.any(feasible & (slope < 0)))

    def cliffs(self, period: PeriodView) -> FloatArray | None:
        """The levels of the poststate on both sides of each cliff that the equations state, in any row."""
        scope, backend, rows = period.scope, period.scope.backend, self._rows.flat_mesh(period.scope)
        count, width = math.prod(self._rows.shape(scope)), self._width(period) * period.markov_states
        mesh = self._rows.mesh(scope, 1)
        nodes = self._axis.grid(scope).at(mesh, backend.arange(self._axis.size(scope)))
        knots = backend.reshape(backend.expand(nodes, (*self._rows.shape(scope), nodes.shape[-1])), (count, -1))

        def along_rows(row: IndexArray, x: FloatArray) -> Sample:
            points = {**taken(backend, rows, row), self._axis.name: x}
            return sample(backend, x, *period.blockwise(self._evaluation(period, True), points, width))

        with ignoring_grids():
            found = stated_cliffs(
                period, self._evaluation(period, False), rows, self._axis.name, knots, width, along_rows
            )
        return None if found is None else backend.xp.unique_values(backend.xp.concat([found.left, found.right]))


class Concavity:
    """It is concave if its reward is, and each value that follows is concave in a poststate that is so in the control.

    A poststate that curves also needs a value that rises with it. Nothing is claimed where the control moves two
    poststates of a branch, or the weight of a value.
    """

    def __init__(self, stage: Stage, choice: Choice, control: Variable) -> None:
        symbol, line = control.symbol, choice.objective.replace(Expect, lambda inside: inside)
        self._name, self._shocks = symbol.name, shocks_of(stage, choice)
        self.following: dict[str, Following] = {}
        """By branch, where the control moves just one poststate, which has a grid."""
        self._curved: list[Following] = []
        self._provable = not choice.following
        weights = [derivative(line, continuation(label)) for label in choice.branches]
        self._provable &= not any(x.has(symbol, *choice.values) for x in weights)
        outer, means = split_expectations(choice.objective)
        self._provable &= not any(derivative(outer, mean).has(symbol, *means) for mean in means)
        bends = [*(-x for x in weights), derivative(derivative(line, symbol), symbol)]
        for label, branch in choice.branches.items():
            moved = [(branch.poststates[name], x) for name, x in branch.transition.items() if x.has(symbol)]
            gridded = all(v.grid or not isinstance(v.space, Interval) for v in branch.poststates.values())
            if len(moved) == 1 and gridded and isinstance(moved[0][0].space, Interval):
                self.following[label] = Following(stage, label, moved[0][0])
                bends.append(derivative(derivative(moved[0][1], symbol), symbol))
                self._curved += [self.following[label]] if bends[-1] != 0 else []
            elif moved:
                self._provable = False
        self._reads_control = symbol in variables_in(*bends)
        self._bends = Formula(bends, stage.finite()) if self._provable else None

    def _shape(self, period: PeriodView, following: Following) -> Shape:
        return period.remembered((following, "shape"), lambda: following.shape(period))

    def is_refuted(self, period: PeriodView) -> bool:
        """Whether a value that follows is seen not to be concave."""
        return not all(self._shape(period, each).concave for each in self.following.values())

    def holds(self, period: PeriodView, points: Points, levels: Callable[[], FloatArray]) -> bool:
        """Whether it is shown at the points, for the `levels` of the control that a scan would try."""
        if (
            self._bends is None
            or self.is_refuted(period)
            or not all(self._shape(period, x).rising for x in self._curved)
        ):
            return False
        scope, backend = period.scope, period.scope.backend

        def convex(part: Points) -> list[FloatArray]:
            assert self._bends is not None
            bends = self._bends(scope, with_shocks(scope, self._shocks, part, nominal=True)[0])
            return [backend.asarray(float(any(backend.any(x > 0) for x in bends)))]

        with backend.gradients(False):
            tried = {**points, self._name: levels()} if self._reads_control else points
            width = math.prod(scope.draws(shock)[0].shape[-1] for shock in self._shocks)
            return not backend.any(period.blockwise(convex, tried, width)[0] > 0)

"""Discrete choice: among the members of a finite set, or among branches, with or without taste shocks."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from typing_extensions import override

from ddsl_xp.backends import Array, BoolArray, FloatArray, IndexArray, joint_shape
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.grids import Axis, TensorGrid
from ddsl_xp.evaluation.points import depth
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.kernels.differential import Differential
from ddsl_xp.model.structure import Interval, Stage
from ddsl_xp.solvers.base import FEASIBLE, Decision, Households, Names, PeriodView, Solver, TableLookUp
from ddsl_xp.solvers.ranking import FEWEST_BRANCHED, FEWEST_POINTS, in_one_pass

LARGER_BLOCKS = 40
"""The factor by which the blocks of a problem on finite sets may outgrow the cache. Most of its terms vary with only a
few of its variables, and each block has to work those out again."""


def logit(scope: Scope, values: FloatArray, scale: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The expected maximum and the choice probabilities under extreme-value taste shocks (McFadden, 1974).

    `values` and the probabilities have shape (options, ...), and the maximum has shape (...). Where the scale is 0,
    the best option is taken for certain.
    """
    xp = scope.backend.xp
    top, certain = _best_for_certain(scope, values)
    soft, possible = (scale > 0) & xp.isfinite(top), values > -math.inf
    # Measured from the best option, no exponential overflows.
    gaps = xp.where(possible, values, 0.0) - xp.where(xp.isfinite(top), top, 0.0)
    weights = xp.exp(xp.where(possible & soft, gaps, 0.0) / xp.where(scale > 0, scale, 1.0))
    weights = xp.where(soft, xp.where(possible, weights, 0.0), certain)
    total = xp.sum(weights, axis=0)
    hard = xp.sum(xp.where(certain > 0, values, 0.0), axis=0)
    return xp.where(soft, top + scale * xp.log(total), hard), weights / total


def _best_for_certain(scope: Scope, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The highest value without its gradient, and a probability of 1 on the first option that has it."""
    top, first = scope.backend.best(scope.backend.detach(values))
    return top, scope.backend.as_real(first == scope.counting(values.shape[0], values.ndim - 1))


def stacked(scope: Scope, points: Points, results: Sequence[Sequence[FloatArray]]) -> list[FloatArray]:
    """The results of several branches, with the branches on a new leading axis."""
    backend, shape = scope.backend, joint_shape(*(x for each in results for x in each))
    shape = (1,) * (depth(points) - len(shape)) + shape
    return [backend.xp.stack([backend.expand(x, shape) for x in each]) for each in zip(*results, strict=True)]


class DiscreteChoice(Solver):
    """The best of several options, or with taste shocks of scale `s`, `s * log(sum(exp(V / s)))`."""

    def __init__(self, stage: Stage, control: str) -> None:
        self.stage, self.control = stage, control
        self._continuous = {v.symbol.name for v in stage.states.values() if isinstance(v.space, Interval)}
        self._layouts: dict[Names, TensorGrid] = {}
        self._scale = None if stage.taste_scale is None else Formula([stage.taste_scale], {})

    @abstractmethod
    def options(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        """The value of each option, and its derivatives, with the options on a new leading axis."""

    @abstractmethod
    def given(self, option: int) -> Solver:
        """What is decided once this option is taken."""

    @abstractmethod
    def weighted_changes(
        self, period: PeriodView, points: Points, wrt: Names
    ) -> Callable[[int, FloatArray], Differential]:
        """A function of a position among the results of `evaluate`, and of weights with the options on a leading axis.

        It gives the weighted sum of the options' differentials.
        """

    @override
    def differentiate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[Differential]:
        """Each option counts by its probability. With taste shocks, a change in value moves those probabilities."""
        scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
        hard, weighted = self.is_hard(scope), self.weighted_changes(period, points, wrt)
        values, *slopes = self.options(period, points, () if hard else wrt)
        _, probabilities = self.smoothed(scope, points, values)
        changes = [weighted(i, probabilities) for i in range(1 + len(wrt))]
        for i, slope in enumerate(map(backend.finite_or_zero, slopes), 1):
            excess = slope - xp.sum(probabilities * slope, axis=0)
            changes[i] = changes[i] + weighted(0, probabilities * excess * self.sensitivity(scope, points))
        return changes

    def sensitivity(self, scope: Scope, points: Points) -> FloatArray:
        """The change in the log odds of an option for each unit of its value: 0 where the choice is hard."""
        assert self._scale is not None
        return scope.backend.finite_or_zero(1 / scope.backend.asarray(self._scale(scope, points)[0]))

    def is_hard(self, scope: Scope, every_member: bool = True) -> bool:
        """Whether the choice has no taste shocks in this period: for every member of a batch, or for any."""
        if self._scale is None:
            return True
        formula = self._scale

        def decide() -> bool:
            (scale,) = formula(scope, scope.members_axis(0))
            return not scope.backend.any(scale > 0) if every_member else scope.backend.any(scale <= 0)

        return scope.keep((self, scope.t, every_member), decide)

    def smoothed(self, scope: Scope, points: Points, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The expected maximum of the options' values, and the probability of each."""
        if self._scale is None or self.is_hard(scope):
            return _best_for_certain(scope, values)
        return logit(scope, values, self._scale(scope, points)[0])

    def probabilities(self, period: PeriodView, points: Points) -> tuple[FloatArray, BoolArray]:
        """The probability of each option, on a new leading axis, and where any option is feasible."""
        value, probabilities = self._once_for_each_state(
            period, points, lambda some: list(self.smoothed(period.scope, some, self.options(period, some)[0]))
        )
        return probabilities, value > -math.inf

    def log_probabilities(self, period: PeriodView, points: Points) -> tuple[FloatArray, BoolArray]:
        """Their logs, under taste shocks."""
        scope, xp = period.scope, period.scope.backend.xp

        def logs(some: Points) -> list[Array]:
            values = self.options(period, some)[0]
            best = self.smoothed(scope, some, values)[0]
            gaps = scope.backend.multiply(values - best, self.sensitivity(scope, some))
            return [best, xp.where(values > -math.inf, gaps, -math.inf)]

        best, found = self._once_for_each_state(period, points, logs)
        return found, best > -math.inf

    def _grid_variable(self, period: PeriodView, points: Points) -> str | None:
        """The one continuous state that rises along the last axis, if that is long enough to make use of."""
        along = [name for name, x in points.items() if x.ndim and x.shape[-1] > 1]
        backend = period.scope.backend
        if len(along) != 1 or along[0] not in self._continuous or not backend.sparing or period.diagnosing:
            return None
        x = points[along[0]]
        return None if x.shape[-1] < FEWEST_POINTS or backend.any(x[..., 1:] < x[..., :-1]) else along[0]

    def _in_one_pass(
        self, period: PeriodView, points: Points, wrt: Names, name: str, solvers: Sequence[Solver]
    ) -> list[FloatArray] | None:
        """The best of the solvers' values, if each is a look-up that the backend can rank without temporaries."""
        backend, x, ndim = period.scope.backend, points[name], depth(points)
        if not backend.has_loops or wrt not in ((), (name,)):
            return None
        ends, look_ups = {**points, name: x[..., :: x.shape[-1] - 1]}, []
        for solver in solvers:
            if (look_up := solver.as_look_up(period, ends, (name,), ndim)) is None:
                return None
            look_ups.append(look_up)
        return in_one_pass(backend, look_ups, x, ndim, bool(wrt))

    def _expected(self, period: PeriodView, points: Points, wrt: Names) -> list[FloatArray]:
        backend = period.scope.backend
        values, *slopes = self.options(period, points, wrt)
        value, probabilities = self.smoothed(period.scope, points, values)
        weighted = [
            backend.xp.where(probabilities > 0, backend.multiply(probabilities, slope), 0.0) for slope in slopes
        ]
        return [value, *(backend.xp.sum(each, axis=0) for each in weighted)]

    def _best(self, period: PeriodView, points: Points) -> tuple[FloatArray, IndexArray]:
        """The highest value and the first option that has it, without a gradient."""
        backend = period.scope.backend
        with backend.gradients(False):
            return backend.best(self.options(period, points)[0])

    def _best_in_blocks(self, period: PeriodView, points: Points) -> tuple[IndexArray, BoolArray]:
        """The best option at many points, and where it is feasible."""
        value, option = self._once_for_each_state(
            period,
            points,
            lambda some: period.blockwise(lambda x: list(self._best(period, x)), some, self.fan_out(period)),
        )
        return option, value > -math.inf

    def _once_for_each_state(
        self, period: PeriodView, points: Points, function: Callable[[Points], list[Array]]
    ) -> list[Array]:
        """Where all states are finite and many points share each, the results are looked up in a table.

        They may have leading axes of their own.
        """
        scope, backend = period.scope, period.scope.backend
        variables = [v for v in (*self.stage.states.values(), *self.stage.controls.values()) if v.symbol.name in points]
        if any(isinstance(v.space, Interval) for v in variables):
            return function(points)
        names = tuple(v.symbol.name for v in variables)
        layout = self._layouts.get(names) or self._layouts.setdefault(names, TensorGrid(map(Axis, variables)))
        shape, count = joint_shape(*points.values()), math.prod(layout.shape(scope))
        if not names or 2 * count > math.prod(shape):
            return function(points)
        row = backend.flat(layout.corners(scope, points)[0].row, shape)
        tables = [backend.expand(x, (*x.shape[:-1], count)) for x in function(layout.flat_mesh(scope))]
        return [backend.reshape(backend.xp.take(x, row, axis=-1), (*x.shape[:-1], *shape)) for x in tables]


class FiniteChoice(DiscreteChoice):
    """A control in a finite set. All options are ranked at once, and only the winner is differentiated."""

    def __init__(self, stage: Stage, control: str, members: str, child: Solver) -> None:
        super().__init__(stage, control)
        self.members, self.child = members, child
        self._gridded = any(v.grid and isinstance(v.space, Interval) for v in stage.states.values())

    @override
    def given(self, option: int) -> Solver:
        return self.child

    @override
    def options(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        every = self.with_options(period.scope, points)
        results = self.child.evaluate(period, every, wrt)
        return [period.scope.backend.expand(x, joint_shape(x, every[self.control])) for x in results]

    def with_options(self, scope: Scope, points: Points) -> Points:
        """The points with every option on a new leading axis."""
        return {**points, self.control: scope.counting(scope.set(self.members).shape[0], depth(points))}

    @override
    def evaluate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        if not self.is_hard(period.scope):
            return self._expected(period, points, wrt)
        if (name := self._grid_variable(period, points)) is not None:
            if (results := self._in_one_pass(period, points, wrt, name, [self])) is not None:
                return results
        if not self._may_take_one_pass(period):
            return self._ranked(period, points, wrt)
        # The caller's blocks are as large as one pass allows, and the options now need an axis after all.
        width = period.scope.set(self.members).shape[0] * self.child.fan_out(period)
        return period.blockwise(lambda part: self._ranked(period, part, wrt), points, width)

    @override
    def as_look_up(self, period: PeriodView, points: Points, moving: Names, ndim: int) -> TableLookUp | None:
        if not self.is_hard(period.scope):
            return None
        options = period.scope.counting(period.scope.set(self.members).shape[0], ndim)
        return self.child.as_look_up(period, {**points, self.control: options}, moving, ndim + 1)

    def _may_take_one_pass(self, period: PeriodView) -> bool:
        """It runs along a grid, and so never where the only continuous states are shocks."""
        return period.scope.backend.has_loops and self._gridded and self.is_hard(period.scope)

    def _ranked(self, period: PeriodView, points: Points, wrt: Names) -> list[FloatArray]:
        value, option = self._best(period, points)
        if not wrt and not period.scope.tracking:
            return [value]
        return self.child.evaluate(period, {**points, self.control: option}, wrt)

    @override
    def weighted_changes(
        self, period: PeriodView, points: Points, wrt: Names
    ) -> Callable[[int, FloatArray], Differential]:
        changes = self.child.differentiate(period, self.with_options(period.scope, points), wrt)
        return lambda i, weights: changes[i].summed(weights, depth(points))

    @override
    def differentiate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[Differential]:
        if not self.is_hard(period.scope):
            return super().differentiate(period, points, wrt)
        return self.child.differentiate(period, {**points, self.control: self._best_in_blocks(period, points)[0]}, wrt)

    @override
    def choose(self, period: PeriodView, points: Points) -> dict[str, Array]:
        option = points[self.control] if self.control in points else self._best(period, points)[1]
        return {self.control: option, **self.child.choose(period, {**points, self.control: option})}

    @override
    def forward(self, period: PeriodView, points: Points, flow: Any, households: Households) -> None:
        if self.is_hard(period.scope):
            option, feasible = self._best_in_blocks(period, points)
        else:
            probabilities, feasible = self.probabilities(period, points)
            if (nudge := households.nudge(partial(self._probabilities, period, points, probabilities))) is not None:
                probabilities = probabilities + nudge
            option, flow = households.draw(points, flow, probabilities, f"{self.stage.key}.{self.control}")
        self.child.forward(period, {**points, self.control: option, FEASIBLE: feasible}, flow, households)

    def _probabilities(self, period: PeriodView, points: Points, probabilities: FloatArray) -> Decision:
        """Those of all options, under taste shocks."""
        (values,) = self.child.differentiate(period, self.with_options(period.scope, points))
        rate = probabilities * self.sensitivity(period.scope, points)
        return Decision(values * rate + values.summed(probabilities, depth(points)) * -rate, probabilities * 0 + 1)

    @override
    def fan_out(self, period: PeriodView) -> int:
        if period.pricing:
            return period.scope.set(self.members).shape[0] * self.child.fan_out(period)
        options = 1 if self._may_take_one_pass(period) else period.scope.set(self.members).shape[0]
        if period.scope.backend.sparing and not self._gridded and not isinstance(self.child, FiniteChoice):
            options = math.ceil(options / LARGER_BLOCKS)
        return options * self.child.fan_out(period)


class BranchChoice(DiscreteChoice):
    """The agent's choice of a branch."""

    def __init__(self, stage: Stage, control: str, children: Sequence[Solver]) -> None:
        super().__init__(stage, control)
        self.children = children

    @override
    def given(self, option: int) -> Solver:
        return self.children[option]

    @override
    def options(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        return stacked(period.scope, points, [child.evaluate(period, points, wrt) for child in self.children])

    @override
    def evaluate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        if not self.is_hard(period.scope):
            return self._expected(period, points, wrt)
        name = (
            self._grid_variable(period, points) if math.prod(joint_shape(*points.values())) > FEWEST_BRANCHED else None
        )
        if name and (results := self._in_one_pass(period, points, wrt, name, self.children)) is not None:
            return results
        xp = period.scope.backend.xp
        best = self.children[0].evaluate(period, points, wrt)
        for child in self.children[1:]:
            other = child.evaluate(period, points, wrt)
            better = (other[0] > best[0]) | xp.isnan(other[0])
            best = [xp.where(better, new, old) for new, old in zip(other, best, strict=True)]
        return best

    @override
    def weighted_changes(
        self, period: PeriodView, points: Points, wrt: Names
    ) -> Callable[[int, FloatArray], Differential]:
        backend, changes = period.scope.backend, [child.differentiate(period, points, wrt) for child in self.children]
        return lambda i, weights: Differential.total(backend, [x[i] * weights[k, ...] for k, x in enumerate(changes)])

    @override
    def choose(self, period: PeriodView, points: Points) -> dict[str, Array]:
        xp = period.scope.backend.xp
        branch = points[self.control] if self.control in points else self._best(period, points)[1]
        chosen: dict[str, Array] = {}
        for i, child in enumerate(self.children):
            for name, x in child.choose(period, points).items():
                chosen[name] = xp.where(branch == i, x, chosen.get(name, xp.zeros_like(x)))
        return {self.control: branch, **chosen}

    @override
    def forward(self, period: PeriodView, points: Points, flow: Any, households: Households) -> None:
        scope = period.scope
        if self.is_hard(scope):
            branch, feasible = self._best_in_blocks(period, points)
            shares = [scope.backend.as_real(branch == i) for i in range(len(self.children))]
        else:
            probabilities, feasible = self.probabilities(period, points)
            shares = [probabilities[i, ...] for i in range(len(self.children))]
            nudges = [
                households.nudge(partial(self._probability, period, points, probabilities, i))
                for i in range(len(shares))
            ]
            shares = [share if nudge is None else share + nudge for share, nudge in zip(shares, nudges, strict=True)]
        parts = households.split({**points, FEASIBLE: feasible}, flow, shares, f"{self.stage.key}.{self.control}")
        for i, (child, (own, part)) in enumerate(zip(self.children, parts, strict=True)):
            if part is not None:
                child.forward(period, {**own, self.control: scope.backend.indices(i)}, part, households)

    def _probability(self, period: PeriodView, points: Points, probabilities: FloatArray, option: int) -> Decision:
        """That of one option, under taste shocks."""
        scope = period.scope
        own = scope.backend.as_real(scope.counting(probabilities.shape[0], probabilities.ndim - 1) == option)
        rates = probabilities[option, ...] * (own - probabilities) * self.sensitivity(scope, points)
        return Decision(self.weighted_changes(period, points, ())(0, rates), probabilities[option, ...] * 0 + 1)

    @override
    def fan_out(self, period: PeriodView) -> int:
        return max(child.fan_out(period) for child in self.children)

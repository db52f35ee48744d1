"""Discrete choice: among the members of a finite set, or among branches, with or without taste shocks."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from typing_extensions import override

from ddsl_xp.backends import Array, BoolArray, FloatArray, IndexArray, joint_shape
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.points import depth
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.model.structure import Stage
from ddsl_xp.solvers.base import FEASIBLE, Households, Names, PeriodView, Solver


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


class DiscreteChoice(Solver):
    """The best of several options, or with taste shocks of scale `s`, `s * log(sum(exp(V / s)))`."""

    def __init__(self, stage: Stage, control: str) -> None:
        self.stage, self.control = stage, control
        self._scale = None if stage.taste_scale is None else Formula([stage.taste_scale], {})

    @abstractmethod
    def options(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        """The value of each option, and its derivatives, with the options on a new leading axis."""

    @abstractmethod
    def given(self, option: int) -> Solver:
        """What is decided once this option is taken."""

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
        value, probabilities = self.smoothed(period.scope, points, self.options(period, points)[0])
        return probabilities, value > -math.inf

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
        value, option = period.blockwise(lambda part: list(self._best(period, part)), points, self.fan_out(period))
        return option, value > -math.inf


class FiniteChoice(DiscreteChoice):
    """A control in a finite set. All options are ranked at once, and only the winner is differentiated."""

    def __init__(self, stage: Stage, control: str, members: str, child: Solver) -> None:
        super().__init__(stage, control)
        self.members, self.child = members, child

    @override
    def given(self, option: int) -> Solver:
        return self.child

    @override
    def options(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        scope = period.scope
        each = scope.counting(scope.set(self.members).shape[0], depth(points))
        results = self.child.evaluate(period, {**points, self.control: each}, wrt)
        return [scope.backend.expand(x, joint_shape(x, each)) for x in results]

    @override
    def evaluate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        if not self.is_hard(period.scope):
            return self._expected(period, points, wrt)
        value, option = self._best(period, points)
        if not wrt and not period.scope.tracking:
            return [value]
        return self.child.evaluate(period, {**points, self.control: option}, wrt)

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
            option, flow = households.draw(points, flow, probabilities, f"{self.stage.key}.{self.control}")
        self.child.forward(period, {**points, self.control: option, FEASIBLE: feasible}, flow, households)

    @override
    def fan_out(self, period: PeriodView) -> int:
        return period.scope.set(self.members).shape[0] * self.child.fan_out(period)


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
        backend = period.scope.backend
        results = [child.evaluate(period, points, wrt) for child in self.children]
        shape = joint_shape(*(x for each in results for x in each))
        shape = (1,) * (depth(points) - len(shape)) + shape
        return [backend.xp.stack([backend.expand(x, shape) for x in each]) for each in zip(*results, strict=True)]

    @override
    def evaluate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        if not self.is_hard(period.scope):
            return self._expected(period, points, wrt)
        xp = period.scope.backend.xp
        best = self.children[0].evaluate(period, points, wrt)
        for child in self.children[1:]:
            other = child.evaluate(period, points, wrt)
            better = (other[0] > best[0]) | xp.isnan(other[0])
            best = [xp.where(better, new, old) for new, old in zip(other, best, strict=True)]
        return best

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
        parts = households.split({**points, FEASIBLE: feasible}, flow, shares, f"{self.stage.key}.{self.control}")
        for i, (child, (own, part)) in enumerate(zip(self.children, parts, strict=True)):
            if part is not None:
                child.forward(period, {**own, self.control: scope.backend.indices(i)}, part, households)

    @override
    def fan_out(self, period: PeriodView) -> int:
        return max(child.fan_out(period) for child in self.children)

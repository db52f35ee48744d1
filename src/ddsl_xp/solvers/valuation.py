"""A line that is taken at the choice that another line makes: the value under present bias, or a bond price.

The envelope theorem does not hold for it, so its derivatives follow the policy's own slope. For present bias that
gives the generalised Euler equation of Harris and Laibson (2001).
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any

from typing_extensions import override

from ddsl_xp.backends import Array, FloatArray
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.points import depth, steps_around
from ddsl_xp.evaluation.scope import Points
from ddsl_xp.kernels.differences import limited_slope
from ddsl_xp.kernels.differential import Differential
from ddsl_xp.solvers.base import FEASIBLE, Households, Names, PeriodView, Solver
from ddsl_xp.solvers.discrete import DiscreteChoice, FiniteChoice, stacked
from ddsl_xp.solvers.watching import ignoring_grids


class Valuation(Solver):
    """`chooser` makes the choice. Where none is feasible, the value is -inf and any other quantity is 0."""

    def __init__(self, chooser: Solver, is_value: bool) -> None:
        self.stage, self.chooser, self.is_value = chooser.stage, chooser, is_value
        self._states = {v.symbol.name: v for v in self.stage.states.values()}

    @override
    def choose(self, period: PeriodView, points: Points) -> dict[str, Array]:
        return self.chooser.choose(period, points)

    @override
    def forward(self, period: PeriodView, points: Points, flow: Any, households: Households) -> None:
        self.chooser.forward(period, points, flow, households)


class AtControls(Valuation):
    """A line at the best levels of the continuous `controls`, of which there may be none.

    If a `multiple` is given, so many times the chooser's own maximum are added to it. A policy's slope is taken over
    the share `reach` of the state, on each side.
    """

    def __init__(
        self,
        chooser: Solver,
        is_value: bool,
        line: Solver,
        controls: Names,
        reach: float,
        multiple: Formula | None = None,
    ) -> None:
        super().__init__(chooser, is_value)
        self.line, self.controls, self.reach, self.multiple = line, controls, reach, multiple

    @override
    def evaluate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        backend, xp, chosen = (
            period.scope.backend,
            period.scope.backend.xp,
            self.chooser.choose(period.choosing, points),
        )
        known = {**points, **{name: chosen[name] for name in self.controls}}
        value, *slopes = self.line.evaluate(period, known, (*wrt, *self.controls) if wrt else ())
        slopes, gains = slopes[: len(wrt)], slopes[len(wrt) :]
        for i, name in enumerate(wrt):
            if gains and name in self._states:
                for gain, rate in zip(gains, self._policy_slopes(period, points, chosen, name), strict=True):
                    slopes[i] = slopes[i] + xp.where(rate == 0, 0.0, backend.multiply(gain, rate))
        if self.multiple is not None:
            (multiple,), maximum = self.multiple(period.scope, points), self.chooser.evaluate(period, points, wrt)
            value = xp.where(maximum[0] > -math.inf, value + backend.multiply(multiple, maximum[0]), -math.inf)
            slopes = [
                xp.where(xp.isfinite(x), own + backend.multiply(multiple, x), x)
                for own, x in zip(slopes, maximum[1:], strict=True)
            ]
        if self.is_value:
            return [xp.where(chosen[FEASIBLE], value, -math.inf), *slopes]
        return [xp.where(chosen[FEASIBLE] & (value > -math.inf), x, 0.0) for x in (value, *slopes)]

    def _policy_slopes(self, period: PeriodView, points: Points, chosen: Points, state: str) -> list[FloatArray]:
        steps = steps_around(period.scope, self._states[state], points, self.reach)
        with ignoring_grids():
            beside = self.chooser.choose(period.choosing, {**points, state: points[state] + steps})
        known = beside[FEASIBLE] & chosen[FEASIBLE]
        return [
            limited_slope(period.scope.backend, beside[name] - chosen[name], steps, known) for name in self.controls
        ]

    @override
    def differentiate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[Differential]:
        """With the policy held. That is exact where a given policy is valued, and elsewhere preconditions gradients."""
        backend = period.scope.backend
        if self.multiple is not None:
            (multiple,) = self.multiple(period.scope, points)
            return [x * backend.asarray(multiple) for x in self.chooser.differentiate(period, points, wrt)]
        chosen = self.chooser.choose(period.choosing, points)
        known = {**points, **{name: chosen[name] for name in self.controls}}
        changes = self.line.differentiate(period, known, (*wrt, *self.controls) if wrt else ())
        changes, gains = changes[: 1 + len(wrt)], changes[1 + len(wrt) :]
        for i, name in enumerate(wrt, 1):
            if gains and name in self._states:
                rates = self._policy_slopes(period, points, chosen, name)
                changes[i] = Differential.total(backend, [changes[i], *map(operator.mul, gains, rates)])
        return changes

    @override
    def fan_out(self, period: PeriodView) -> int:
        return max(2 * self.chooser.fan_out(period.choosing), self.line.fan_out(period))


class AtOptions(Valuation):
    """The mean of the options' lines by their probabilities. The value also counts the taste shock that is enjoyed.

    `children` has one valuation for each branch, or one for all the members of a finite set.
    """

    def __init__(self, choice: DiscreteChoice, is_value: bool, children: Sequence[Valuation]) -> None:
        super().__init__(choice, is_value)
        self.choice, self.children = choice, children

    def _options(self, period: PeriodView, points: Points, wrt: Names) -> list[FloatArray]:
        if isinstance(self.choice, FiniteChoice):
            return self.children[0].evaluate(period, self.choice.with_options(period.scope, points), wrt)
        return stacked(period.scope, points, [child.evaluate(period, points, wrt) for child in self.children])

    @override
    def evaluate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
        moving = () if self.choice.is_hard(scope) else tuple(name for name in wrt if name in self._states)
        objectives, *rates = self.choice.options(period.choosing, points, moving)
        best, probabilities = self.choice.smoothed(scope, points, objectives)

        def taken(x: FloatArray) -> FloatArray:
            return xp.where(probabilities > 0, x, 0.0)

        def mean(x: FloatArray) -> FloatArray:
            return xp.sum(backend.multiply(probabilities, taken(x)), axis=0)

        lines, *slopes = self._options(period, points, wrt)
        if self.is_value and not self.choice.is_hard(scope):
            lines = taken(lines) + taken(best - objectives)
        results = [mean(x) for x in (lines, *slopes)]
        for name, rate in zip(moving, map(backend.finite_or_zero, rates), strict=True):
            # The state moves the probabilities. The mean taste shock moves with them, and `lines` holds that.
            shift = (rate - mean(rate)) * self.choice.sensitivity(scope, points)
            results[1 + wrt.index(name)] = results[1 + wrt.index(name)] + mean(shift * backend.finite_or_zero(lines))
        if self.is_value:
            results[0] = xp.where(best > -math.inf, results[0], -math.inf)
        return results

    @override
    def differentiate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[Differential]:
        scope, (probabilities, _) = period.scope, self.choice.probabilities(period.choosing, points)
        if isinstance(self.choice, FiniteChoice):
            changes = self.children[0].differentiate(period, self.choice.with_options(scope, points), wrt)
            return [change.summed(probabilities, depth(points)) for change in changes]
        by_branch = [child.differentiate(period, points, wrt) for child in self.children]
        return [
            Differential.total(scope.backend, [x * probabilities[i, ...] for i, x in enumerate(changes)])
            for changes in zip(*by_branch, strict=True)
        ]

    @override
    def fan_out(self, period: PeriodView) -> int:
        options = period.scope.set(self.choice.members).shape[0] if isinstance(self.choice, FiniteChoice) else 1
        return options * sum(child.fan_out(period) for child in self.children)

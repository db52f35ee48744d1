"""A Bellman line, evaluated as it is written. It takes nothing from a solver but the values that follow."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import sympy as sp
from typing_extensions import override

from ddsl_xp.backends import Array, BoolArray, FloatArray, joint_shape
from ddsl_xp.calculus.algebra import affine, split_expectations, variables_in
from ddsl_xp.calculus.choice import Choice, choices_of, open_ends, poststate_conditions, shocks_of
from ddsl_xp.calculus.powers import weighted, with_log_limits
from ddsl_xp.calculus.regularity import is_linear
from ddsl_xp.evaluation.bounds import Bounds
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.points import with_shocks
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.evaluation.transition import Transition, linked
from ddsl_xp.induction.period import Period
from ddsl_xp.kernels.contraction import joint_expectation
from ddsl_xp.model.structure import Shock, Stage
from ddsl_xp.model.symbols import DECISION_VALUE, at_decision, continuation
from ddsl_xp.solvers.base import PeriodView, Solver


class Inputs(NamedTuple):
    """What a line is evaluated on."""

    known: dict[str, Array]
    """The points, with each shock's nodes on a leading axis, and the values that follow."""
    weights: list[FloatArray]
    infeasible: list[BoolArray]


class Line(ABC):
    """The right side of a mover, without its maximum."""

    def __init__(self, stage: Stage, expression: sp.Expr, shocks: Sequence[Shock], values: Sequence[sp.Symbol]) -> None:
        self.stage, self.shocks, self.values = stage, shocks, [value.name for value in values]
        outer, integrands = split_expectations(expression)
        following, finite = {*values, *integrands}, stage.finite()
        self._means, self._linear = [mean.name for mean in integrands], is_linear(stage)
        self._inner = Formula([_weighted(x, following) for x in integrands.values()], finite, simplify=False)
        self._outer = Formula([_weighted(outer, following)], finite, simplify=False)

    @abstractmethod
    def inputs(self, period: Period, points: Points) -> Inputs:
        """Draws the shocks, and looks up the values that follow."""

    def value(self, scope: Scope, inputs: Inputs) -> FloatArray:
        """-inf where the choice is infeasible."""
        backend, xp, (known, weights, infeasible) = scope.backend, scope.backend.xp, inputs
        means = (
            [joint_expectation(backend, weights, backend.asarray(x)) for x in self._inner(scope, known)]
            if self._means
            else []
        )
        value = backend.asarray(self._outer(scope, {**known, **dict(zip(self._means, means, strict=True))})[0])
        if not self._linear:
            infeasible = [*infeasible, *(known[name] == -math.inf for name in self.values)]
        if not infeasible:
            return value
        mask = reduce(xp.logical_or, infeasible)
        return xp.where(
            joint_expectation(backend, weights, backend.as_real(mask)) > 0 if weights else mask, -math.inf, value
        )


def _weighted(expression: sp.Expr, following: set[sp.Symbol]) -> sp.Expr:
    """With a weight of 0 on a value of -inf counting as 0."""
    if expression.is_Atom or not expression.free_symbols & following:
        return expression
    arguments = [_weighted(each, following) for each in expression.args]
    weight = sp.Mul(*(x for x in arguments if not x.free_symbols & following))
    if not expression.is_Mul or weight.is_number:
        return expression.func(*arguments)
    return weighted(weight, sp.Mul(*(x for x in arguments if x.free_symbols & following)))


class ArrivalLine(Line):
    def __init__(self, stage: Stage) -> None:
        read = [at_decision(name) for name in stage.quantities if stage.arrival_value.has(at_decision(name))]
        super().__init__(stage, with_log_limits(stage.arrival_value), stage.arrival_shocks, [DECISION_VALUE, *read])
        self.transition = Transition(stage.states, stage.arrival, stage.finite(), simplify=False)

    @override
    def inputs(self, period: Period, points: Points) -> Inputs:
        known, weights = with_shocks(period.scope, self.shocks, points)
        states, _ = self.transition.apply(period.scope, known)
        known.update(
            {name: period.plan.values[self.stage.key, name].evaluate(period, states)[0] for name in self.values}
        )
        return Inputs(known, weights, [])


def _looked_up(period: PeriodView, solver: Solver, points: Points) -> FloatArray:
    """In blocks. Scattered points share no look-up among the Markov states that may follow them."""
    width = solver.fan_out(period) * period.markov_states
    if math.prod(joint_shape(*points.values())) * width <= period.scope.backend.block_size:
        return solver.evaluate(period, points)[0]
    return period.blockwise(lambda part: solver.evaluate(period, part), points, width)[0]


class DecisionLine(Line):
    """For one branch, if the agent picks the branch."""

    def __init__(self, stage: Stage, choice: Choice) -> None:
        super().__init__(stage, choice.objective, shocks_of(stage, choice), choice.values)
        self.choice, chosen, finite = choice, [v.symbol for v in stage.controls.values()], stage.finite()
        self._conditions = Formula([*choice.conditions, *choice.late_conditions], finite, simplify=False)
        self._probabilities = {
            label: Formula([b.probability], finite) for label, b in choice.branches.items() if b.probability is not None
        }
        self._transitions = {}
        strict = bool(stage.controls or stage.branch_control) and not choice.continuous_controls
        for label, branch in choice.branches.items():
            pairs = zip(poststate_conditions(branch), open_ends(branch.poststates), strict=True)
            limits = [(x, is_open and strict) for x, is_open in pairs]
            self._transitions[label] = Transition(branch.poststates, branch.transition, finite, limits, chosen, False)
        certain = [x for x in choice.certain_conditions() if not variables_in(x) & choice.shocks]
        self.bounds: Mapping[str, Bounds] = {
            v.name: Bounds([x for x in certain if (line := affine(x, v.symbol)) and line[1] != 0], v.symbol, finite)
            for v in choice.continuous_controls
        }
        """Of each continuous control, given the others."""

    @override
    def inputs(self, period: Period, points: Points) -> Inputs:
        scope = period.scope
        known, weights = with_shocks(scope, self.shocks, points)
        infeasible: list[BoolArray] = []
        for label, transition in self._transitions.items():
            reached, outside = transition.apply(scope, known)
            if label in self._probabilities:
                outside = [mask & (self._probabilities[label](scope, known)[0] > 0) for mask in outside]
            link, after, solver = period.after(self.stage, label)
            arriving, _ = linked(scope, transition.targets, link, solver.stage, reached)
            known[continuation(label).name] = _looked_up(after, solver, arriving)
            for symbol, (branch, name) in self.choice.following.items():
                if branch == label:
                    known[symbol.name] = _looked_up(after, period.after(self.stage, label, name).solver, arriving)
            infeasible += outside
        return Inputs(known, weights, [*(x < 0 for x in self._conditions(scope, known)), *infeasible])


arrival_line = lru_cache(maxsize=256)(ArrivalLine)


@lru_cache(maxsize=256)
def decision_lines(stage: Stage) -> list[DecisionLine]:
    return [DecisionLine(stage, choice) for choice in choices_of(stage)]

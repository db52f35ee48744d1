"""A step with no choice in it: shocks, a transition, and an expression in the values that follow.

Arrivals, stages with no choice, and the objective behind every choice are all expectations. None is tabulated:
each is composed with what follows at the points asked for, and its derivatives come from the chain rule.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import sympy as sp
from typing_extensions import override

from ddsl_xp.backends import Array, BoolArray, FloatArray
from ddsl_xp.calculus.algebra import affine, derivative, is_straight, split_expectations, variables_in
from ddsl_xp.calculus.choice import space_conditions
from ddsl_xp.calculus.powers import weighted
from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.points import depth, describe, refuse_nan, with_shocks
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.evaluation.transition import Transition, linked, shock_probabilities
from ddsl_xp.kernels.contraction import joint_expectation
from ddsl_xp.kernels.differential import Differential
from ddsl_xp.model.structure import Shock, Stage
from ddsl_xp.model.symbols import VALUE
from ddsl_xp.solvers.base import FEASIBLE, Households, Names, PeriodView, Solver, TableLookUp
from ddsl_xp.solvers.cliffs import Comparisons


@dataclass(eq=False)
class Successor:
    """What follows an expectation: the stage's own decision, or the stage that a branch leads to."""

    value: sp.Symbol
    transition: Transition
    label: str = ""
    decision: Solver | None = None
    probability: sp.Expr | None = None
    quantity: str = VALUE
    """The recursive quantity that is read. Households follow the value's successors alone."""


class _Chain(NamedTuple):
    """The chain rule for one choice of variables to differentiate by."""

    wanted: list[Names]
    """For each successor, the variables whose marginal values are needed."""
    integrands: Formula
    means: Names
    outer: Formula
    expressions: Mapping[sp.Symbol, sp.Expr]
    """Those of the integrands by their means, then those of the results."""


class _Partials(NamedTuple):
    """The derivatives of a chain's expressions in the values, marginal values and means that they hold."""

    pairs: list[tuple[str, str]]
    """The name of the expression and of the symbol, for each derivative that is not zero."""
    formula: Formula
    linear: bool
    """Whether the derivatives hold none of those symbols themselves."""


class _LookUp(NamedTuple):
    """What a successor asks of the solver that follows it."""

    solver: Solver
    period: PeriodView
    points: Points
    wrt: Names
    sources: Names
    """For each variable of `wrt`, the successor's own name for it."""


@dataclass(eq=False)
class Expectation(Solver):
    stage: Stage
    shocks: Sequence[Shock]
    successors: Sequence[Successor]
    objective: sp.Expr
    finite: Mapping[str, str]
    conditions: Sequence[sp.Expr] = ()
    """What must not be negative, beside the spaces of the poststates."""
    arrives: bool = False
    late_conditions: Sequence[sp.Expr] = ()
    """The same, in what follows."""
    _chains: dict[Names, _Chain] = field(default_factory=dict)
    _partials: dict[Names, _Partials] = field(default_factory=dict)
    _lines: dict[Names, Formula | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._outer, self._integrands = split_expectations(self.objective)
        self._conditions = Formula(self.conditions, self.finite)
        self._late_conditions = Formula(self.late_conditions, self.finite) if self.late_conditions else None
        self._probabilities = Formula(
            [successor.probability for successor in self.successors if successor.probability is not None], self.finite
        )
        moves = [
            x for each in self.successors for x in (*each.transition.continuous.values(), *each.transition.snapped)
        ]
        written, drawn = [self.objective, *moves], {v.symbol for shock in self.shocks for v in shock.variables}
        read = {successor.value for successor in self.successors}
        continuous = {x for x in variables_in(*written) - drawn - read if x.name not in self.finite}
        self._comparisons = Comparisons(written, continuous, self.finite)
        values = [*(successor.value for successor in self.successors), *self._integrands]
        # A power of -inf may be finite, so a nonlinear aggregator is told where it stands on -inf.
        self._linear = all(affine(e, v) for e in (self._outer, *self._integrands.values()) for v in values)

    @override
    def evaluate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        scope, xp, chain = period.scope, period.scope.backend.xp, self._chain(wrt)
        known, weights, ruled_out = self._inputs(period, points, chain)
        results = chain.outer(scope, known)
        if ruled_out:
            mask = reduce(xp.logical_or, ruled_out)
            if not scope.backend.sparing or scope.backend.any(mask):
                mask = joint_expectation(scope.backend, weights, scope.backend.as_real(mask)) > 0 if weights else mask
                results[0] = xp.where(mask, -math.inf, results[0])
        if period.diagnosing:
            refuse_nan(scope, self.stage, self.stage.variables(), points, results[0])
        return results

    def _inputs(
        self, period: PeriodView, points: Points, chain: _Chain
    ) -> tuple[dict[str, Array], list[FloatArray], list[BoolArray]]:
        """The points with the shocks, the values that follow and their means; the probabilities; the infeasible."""
        scope = period.scope
        known, weights = with_shocks(scope, self.shocks, points)
        ruled_out = [x < 0 for x in self._conditions(scope, known)] if self.conditions else []
        for shock, weight in zip(self.shocks, weights, strict=True):
            if shock.probability is not None:
                each = [weight[i, ...] for i in range(weight.shape[0])]
                self._require_distribution(scope, known, each, ruled_out, f"the probabilities of `{shock.key}`")
        probabilities = (
            self._checked_probabilities(scope, known, ruled_out)
            if self.successors and self.successors[0].probability is not None
            else None
        )
        for i, (successor, wanted) in enumerate(zip(self.successors, chain.wanted, strict=True)):
            reached, outside = successor.transition.apply(scope, known)
            onward = self._onward(period, successor, reached, wanted)
            value, *slopes = onward.solver.evaluate(onward.period, onward.points, onward.wrt)
            known[successor.value.name] = value
            for name in wanted:
                part = [x for x, source in zip(slopes, onward.sources, strict=True) if source == name]
                known[f"d{name}{successor.value.name}"] = sum(part[1:], part[0]) if part else scope.backend.asarray(0.0)
            if not self._linear:
                outside = [*outside, value == -math.inf]
            if successor.quantity == VALUE:
                ruled_out += outside if probabilities is None else [mask & (probabilities[i] > 0) for mask in outside]
        self._comparisons.report(scope, known)
        if self._late_conditions:
            ruled_out += [x < 0 for x in self._late_conditions(scope, known)]
        if weights:
            means = [joint_expectation(scope.backend, weights, x) for x in chain.integrands(scope, known)]
            known.update(zip(chain.means, means, strict=True))
        return known, weights, ruled_out

    def _onward(self, period: PeriodView, successor: Successor, reached: Points, wanted: Names) -> _LookUp:
        if successor.decision is not None:
            return _LookUp(successor.decision, period, reached, wanted, wanted)
        link, after, solver = period.after(self.stage, successor.label, successor.quantity)
        points, renames = linked(period.scope, successor.transition.targets, link, solver.stage, reached)
        through = {name: source for name, source in renames.items() if source in wanted}
        return _LookUp(solver, after, points, tuple(through), tuple(through.values()))

    @override
    def as_look_up(self, period: PeriodView, points: Points, moving: Names, ndim: int) -> TableLookUp | None:
        if moving not in self._lines:
            self._lines[moving] = self._line_in_value(moving)
        if (line := self._lines[moving]) is None:
            return None
        scope, backend, (successor,) = period.scope, period.scope.backend, self.successors
        reached, missed, amounts = successor.transition.apply_with_amounts(scope, points)
        onward = self._onward(period, successor, reached, self._chain(moving).wanted[0])
        if (inner := onward.solver.as_look_up(onward.period, onward.points, onward.wrt, ndim)) is None:
            return None
        amounts += [(-backend.as_real(mask), False) for mask in missed]
        amounts += [(x, False) for x in self._conditions(scope, points)]
        bonus, scale = line(scope, points)
        return inner._replace(
            bonus=bonus + scale * inner.bonus, scale=scale * inner.scale, conditions=[*amounts, *inner.conditions]
        )

    def _line_in_value(self, moving: Names) -> Formula | None:
        """The objective's intercept and slope in the one value that follows, if `as_look_up` can use them."""
        if self.shocks or self._integrands or len(self.successors) != 1 or self.successors[0].probability is not None:
            return None
        transition, line = self.successors[0].transition, affine(self.objective, self.successors[0].value)
        if line is None:
            return None
        straight = [*transition.continuous.values(), *(x for x, _ in transition.conditions), *self.conditions]
        still = [*line, *transition.snapped]
        symbols = {symbol for symbol in variables_in(*straight, *still) if symbol.name in moving}
        if variables_in(*still) & symbols or not all(is_straight(x, symbols) for x in straight):
            return None
        return Formula(line, self.finite, self.stage.where)

    @override
    def differentiate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[Differential]:
        """By the chain rule, so a nonlinear aggregator gives weights that depend on the values."""
        scope, backend, chain = period.scope, period.scope.backend, self._chain(wrt)
        partials = self._partials.get(wrt) or self._partials.setdefault(wrt, self._partial_derivatives(chain))
        known, weights = (
            with_shocks(scope, self.shocks, points) if partials.linear else self._inputs(period, points, chain)[:2]
        )
        changes: dict[str, Differential] = {}
        for successor, wanted in zip(self.successors, chain.wanted, strict=True):
            onward = self._onward(period, successor, successor.transition.apply(scope, known)[0], wanted)
            changes[successor.value.name], *slopes = onward.solver.differentiate(
                onward.period, onward.points, onward.wrt
            )
            for name in wanted:
                part = [x for x, source in zip(slopes, onward.sources, strict=True) if source == name]
                changes[f"d{name}{successor.value.name}"] = Differential.total(backend, part)
        rates = list(zip(partials.pairs, partials.formula(scope, known), strict=True))
        for name in (symbol.name for symbol in chain.expressions):
            parts = [changes[of] * backend.asarray(rate) for (own, of), rate in rates if own == name]
            changes[name] = Differential.total(backend, parts)
            for weight in reversed(weights) if name in chain.means else ():
                changes[name] = changes[name].mean(weight)
        return [changes[symbol.name] for symbol in chain.expressions if symbol.name not in chain.means]

    def _partial_derivatives(self, chain: _Chain) -> _Partials:
        names = set(chain.means)
        for successor, wanted in zip(self.successors, chain.wanted, strict=True):
            names |= {successor.value.name, *(f"d{name}{successor.value.name}" for name in wanted)}
        rates = {
            (own.name, symbol.name): derivative(expression, symbol)
            for own, expression in chain.expressions.items()
            for symbol in sorted(variables_in(expression), key=str)
            if symbol.name in names
        }
        linear = not any(symbol.name in names for symbol in variables_in(*rates.values()))
        return _Partials(list(rates), Formula(rates.values(), self.finite, self.stage.where), linear)

    def _chain(self, wrt: Names) -> _Chain:
        return self._chains.get(wrt) or self._chains.setdefault(wrt, self._chain_rule(wrt))

    def _chain_rule(self, wrt: Names) -> _Chain:
        every = variables_in(
            self.objective, *(e for successor in self.successors for e in successor.transition.continuous.values())
        )
        symbols = [next((s for s in every if s.name == name), sp.Dummy()) for name in wrt]
        wanted = [
            tuple(
                name
                for name, e in successor.transition.continuous.items()
                if any(derivative(e, s) != 0 for s in symbols)
            )
            for successor in self.successors
        ]

        def total(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
            result = derivative(expression, symbol)
            for successor, names in zip(self.successors, wanted, strict=True):
                for name in names:
                    rate = derivative(expression, successor.value) * derivative(
                        successor.transition.continuous[name], symbol
                    )
                    result += weighted(rate, sp.Symbol(f"d{name}{successor.value.name}"))
            return result

        def safe(expression: sp.Expr) -> sp.Expr:
            """With a weight of 0 on a value of -inf counting as 0."""
            if not self._linear:
                return expression
            values = [
                v for v in (*(successor.value for successor in self.successors), *self._integrands) if expression.has(v)
            ]
            rest = expression.xreplace(dict.fromkeys(values, sp.S.Zero))
            return rest + sp.Add(*(weighted(derivative(expression, v), v) for v in values))

        integrands = {mean: safe(integrand) for mean, integrand in self._integrands.items()}
        outer = [safe(self._outer)]
        for i, symbol in enumerate(symbols):
            outer.append(total(self._outer, symbol))
            for mean, integrand in self._integrands.items():
                integrands[slope := sp.Symbol(f"d{i}{mean}")] = total(integrand, symbol)
                outer[-1] += weighted(derivative(self._outer, mean), slope)
        where = self.stage.where
        return _Chain(
            wanted,
            Formula(integrands.values(), self.finite, where),
            tuple(each.name for each in integrands),
            Formula(outer, self.finite, where),
            {**integrands, **{sp.Symbol(f"result[{i}]"): x for i, x in enumerate(outer)}},
        )

    def _checked_probabilities(
        self, scope: Scope, points: Points, ruled_out: Sequence[BoolArray] = ()
    ) -> list[FloatArray]:
        probabilities = self._probabilities(scope, points)
        self._require_distribution(scope, points, probabilities, ruled_out, "the branches' probabilities")
        return probabilities

    def _require_distribution(
        self,
        scope: Scope,
        points: Points,
        probabilities: Sequence[FloatArray],
        ruled_out: Sequence[BoolArray],
        what: str,
    ) -> None:
        backend = scope.backend
        total, slack = sum(probabilities[1:], probabilities[0]), math.sqrt(backend.eps)
        wrong = reduce(backend.xp.logical_or, [x < -slack for x in probabilities], backend.xp.abs(total - 1) > slack)
        for mask in ruled_out:
            wrong = wrong & ~mask
        if backend.any(wrong):
            # An earlier stage tries choices that it rules out itself, and they lead outside this stage's spaces.
            states = [v for v in self.stage.states.values() if v.symbol.name in points]
            for amount in Formula([x for v in states for x in space_conditions(v, v.symbol)], self.finite)(
                scope, points
            ):
                wrong = wrong & (amount >= 0)
        if backend.any(wrong):
            raise ModelError(
                f"in stage `{self.stage.key}`, period {scope.t}, {what} are negative or do not "
                f"sum to 1 at {describe(scope, self.stage.variables(), points, wrong)}",
                self.stage.where,
            )

    @override
    def choose(self, period: PeriodView, points: Points) -> dict[str, Array]:
        return {FEASIBLE: self.evaluate(period, points)[0] > -math.inf}

    @override
    def forward(self, period: PeriodView, points: Points, flow: Any, households: Households) -> None:
        flow = households.record(self.stage, "arrival" if self.arrives else "decision", points, flow)
        self.advance(period, points, flow, households)

    def advance(self, period: PeriodView, points: Points, flow: Any, households: Households) -> None:
        """Move households on from a perch at which they have been recorded."""
        scope, points = period.scope, dict(points)
        for shock in self.shocks:
            probabilities = shock_probabilities(scope, shock, points, depth(points))
            permanent = scope.permanent
            growth = permanent.factors(scope, points, probabilities) if permanent and permanent.shock is shock else None
            node, flow = households.draw(points, flow, probabilities, f"{self.stage.key}.{shock.key}", growth)
            points.update({name: nodes.at(points, node) for name, nodes in scope.draws(shock)[1].items()})
        successors = [each for each in self.successors if each.quantity == VALUE]
        parts: Sequence[tuple[Points, Any]] = [(points, flow)] * len(successors)
        if self.successors and self.successors[0].probability is not None:
            parts = households.split(
                points, flow, self._checked_probabilities(scope, points), f"{self.stage.key}.nature"
            )
        for successor, (own, part) in zip(successors, parts, strict=True):
            if part is None:
                continue
            reached = {name: own[name] for name in households.kept(self.stage) if name in own}
            reached.update(successor.transition.apply(scope, own)[0])
            if successor.decision is not None:
                successor.decision.forward(
                    period, reached, households.record(self.stage, "states", reached, part), households
                )
                continue
            part = households.record(self.stage, f"continuation:{successor.label}", reached, part)
            if part is None:
                continue
            link, _, solver = period.after(self.stage, successor.label)
            arriving, _ = linked(scope, successor.transition.targets, link, solver.stage, reached)
            if link.next_period:
                households.leave(link.stage, arriving, part)
            elif period.gathers(link.stage):
                households.wait(link.stage, arriving, part)
            else:
                solver.forward(period, arriving, part, households)

    @override
    def fan_out(self, period: PeriodView) -> int:
        # A Markov shock takes the place of the state that it is drawn from, and so adds nothing.
        own = math.prod(period.scope.draws(s)[0].shape[0] for s in self.shocks if s.given is None)
        onward = [
            (period, each.decision) if each.decision else period.after(self.stage, each.label, each.quantity)[1:]
            for each in self.successors
        ]
        return own * max((solver.fan_out(after) for after, solver in onward), default=1)

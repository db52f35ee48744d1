"""Costs that are minimised. A model holds them as values, with the other sign, so that every solver maximises."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from ddsl_xp.model.structure import Quantity, Stage
from ddsl_xp.model.symbols import VALUE, Expect

_VALUE_NAME = re.compile(rf"{VALUE}(\[[<>]\].*)?")


def _values_in(expression: sp.Expr) -> list[sp.Symbol]:
    """The value at any perch. A parameter or a variable may share its name, but is real, and so never infinite."""
    return [x for x in expression.free_symbols if _VALUE_NAME.fullmatch(x.name) and not x.is_real]


def with_values_negated(expression: sp.Expr) -> sp.Expr:
    return expression.xreplace({x: -x for x in _values_in(expression)})


def opposite(line: sp.Expr) -> sp.Expr:
    """The line that gives a value from values, for one that gives a cost from costs, and the other way round."""
    return _negated(with_values_negated(sp.S(line)))


def _negated(expression: sp.Expr) -> sp.Expr:
    """The sign goes inside sums and expectations, where it cancels and leaves the form that a maximum would have."""
    if expression.is_Add or isinstance(expression, Expect):
        return expression.func(*map(_negated, expression.args))
    if expression.is_Mul and not expression.as_coeff_Mul()[0].is_negative:
        holding = [x for x in expression.args if _values_in(x)]
        if len(holding) == 1:
            return sp.Mul(*(_negated(x) if x is holding[0] else x for x in expression.args))
    return -expression


def as_maximum(stage: Stage) -> Stage:
    """A stage that was read as it is written, in a model of costs. Its declared lines stay as they are."""
    words = stage.words

    def raised(name: str, factor: sp.Expr) -> Sequence[sp.Expr]:
        return tuple(map(opposite, words.raised(name, factor)))

    return replace(
        stage,
        minimises=True,
        arrival_value=opposite(stage.arrival_value),
        objectives=tuple(map(opposite, stage.objectives)),
        value_lines=tuple(map(opposite, stage.value_lines)),
        quantities={name: _reading_costs(quantity) for name, quantity in stage.quantities.items()},
        wording=replace(words, raised=raised, read=lambda text: with_values_negated(words.read(text))),
    )


def _reading_costs(quantity: Quantity) -> Quantity:
    return Quantity(
        with_values_negated(quantity.arrival),
        tuple(map(with_values_negated, quantity.lines)),
        {symbol: tuple(map(with_values_negated, lines)) for symbol, lines in quantity.outcomes.items()},
    )


def as_written(stage: Stage, line: sp.Expr) -> sp.Expr:
    """One of a stage's lines for the value, in its author's sign."""
    return opposite(line) if stage.minimises else line

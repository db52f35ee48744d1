"""A stage's shocks, and the movers in which they are drawn.

A shock whose distribution depends on variables is written in terms of one that does not. A normal shock becomes a
function of a standard one. A discrete shock becomes a function of the position of its node, whose
probability is an expression.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import sympy as sp

from ddsl_xp.errors import ModelError, Where, suggestion
from ddsl_xp.model.numbers import Distribution, Recipe
from ddsl_xp.model.quadrature import CONTINUOUS
from ddsl_xp.model.structure import FiniteSet, Interval, Shock, Variable
from ddsl_xp.model.symbols import Expect, Weight, variable
from ddsl_xp.model.syntax import Line, Tree
from ddsl_xp.reading import hints
from ddsl_xp.reading.bellman import expectations
from ddsl_xp.reading.documents import Node
from ddsl_xp.reading.equations import Context, known_as
from ddsl_xp.reading.spaces import INDEX, Declaration, Spaces, index_key, index_set, number, outcomes


class _Draw(NamedTuple):
    distribution: Distribution
    given: list[str]
    """The names after the bar in `E_{y|y_pre}`."""
    where: Where


class Exogenous:
    """`others` are the names of the stage's variables that a distribution may use, beside its shocks."""

    def __init__(
        self, stage: str, node: Node, others: Collection[str], spaces: Spaces, context: Context, recipe: Recipe
    ) -> None:
        self._stage, self._others, self._context, self._recipe = stage, others, context, recipe
        self.variables: dict[str, Variable] = {}
        self._declarations: dict[tuple[str, ...], Declaration] = {}
        for key, each in node.entries("`exogenous`").items():
            names, declaration = tuple(re.findall(r"\w+", key)), spaces.declaration(key, each)
            kind = declaration.distribution.kind if declaration.distribution else None
            if not names or (len(names) > 1 and kind not in ("Normal", "LogNormal")):
                raise ModelError("only Normal and LogNormal draw several variables jointly", each.where)
            self._declarations[names] = declaration
            for name in names:
                if name in self.variables or name == "t":
                    raise ModelError(f"`{name}` is the period, or a shock declared already", each.where)
                space, is_index = spaces.space(declaration, context), kind in ("DiscreteMarkov", "Categorical")
                if declaration.distribution and is_index and (space == INDEX or not declaration.space):
                    space = index_set(recipe, outcomes(declaration.distribution.arguments[0]), f"{stage}.{name}")
                elif space == INDEX or kind in CONTINUOUS:
                    space = Interval()
                elif is_index and not isinstance(space, FiniteSet):
                    cause = f"`{name}` is drawn as an index, so its space must be {{0, ..., n - 1}}"
                    raise ModelError(cause, each.where)
                self.variables[name] = Variable(name, variable(name, "~"), space, each.where)

    def _used_by(self, distribution: Distribution) -> set[str]:
        """The variables among a distribution's arguments. A name of the calibration is none."""
        used = {name for argument in distribution.arguments for name in argument.tree.names()}
        return (used & {*self.variables, *self._others}) - self._recipe.entries.keys()

    def arguments(self, mover: Sequence[Line]) -> set[str]:
        """The variables on which the distributions of a mover's shocks depend."""
        return {name for draw in self._averaged(mover).values() for name in self._used_by(draw.distribution)}

    def drawn_in(self, mover: Sequence[Line]) -> list[str]:
        return [name for names in self._averaged(mover) for name in names]

    def _averaged(self, mover: Sequence[Line]) -> dict[tuple[str, ...], _Draw]:
        """The shocks that a mover averages over, each after those that it depends on."""
        found: dict[tuple[str, ...], _Draw] = {}
        for line in mover:
            for name, given in expectations(line.tree, self._context).items():
                names = next((names for names in self._declarations if name in names), None)
                if names is None:
                    hint = f"; {hints.EXPECTATION}" if name == "t" else suggestion(name, self.variables)
                    raise ModelError(f"`{name}` is not under `exogenous`{hint}", line.where)
                _, distribution, where = self._declarations[names]
                if distribution is None:
                    raise ModelError(f'the shock `{name}` has no distribution; give it one with "@dist ..."', where)
                found.setdefault(names, _Draw(distribution, given, line.where))
        needs = {key: [x for x in found if x != key and self._used_by(found[key][0]) & set(x)] for key in found}
        try:
            order = TopologicalSorter(needs).static_order() if any(needs.values()) else found
            return {key: found[key] for key in order}
        except CycleError as error:
            listed = " and ".join(f"`{key[0]}`" for key in error.args[1][1:])
            raise ModelError(f"the distributions of {listed} depend on one another", mover[0].where) from None

    def drawn(
        self, mover: Sequence[Line], givens: Mapping[str, Variable], context: Context
    ) -> tuple[tuple[Shock, ...], dict[str, sp.Expr]]:
        """The shocks that a mover takes its expectation over, and what each of their names stands for."""
        shocks, meanings = list[Shock](), dict[str, sp.Expr]()
        for names, draw in self._averaged(mover).items():
            variables, where = tuple(self.variables[name] for name in names), self._declarations[names].where
            draw = _as_chain(draw, givens, self._used_by(draw.distribution))
            distribution, used = draw.distribution, self._used_by(draw.distribution)
            last = _last_state(variables[0], draw, givens) if distribution.kind == "DiscreteMarkov" else None
            if not used:
                shocks.append(Shock(", ".join(names), variables, where, last))
                meanings.update({each.name: each.symbol for each in variables})
                if distribution.kind == "Categorical":
                    (probabilities,) = distribution.arguments
                    distribution = Distribution("Discrete", (outcomes(probabilities), probabilities))
            elif len(names) > 1:
                raise ModelError("a joint distribution cannot depend on a variable; scale it in the transition", where)
            else:
                for name in sorted(used - {*meanings, *givens}):
                    raise ModelError(f"`{name}` is not known yet when `{names[0]}` is drawn", where)
                known = {**{(name, ""): x for name, x in meanings.items()}, **known_as(givens, "", "<")}
                node, distribution, meanings[names[0]], probability = _dependent(
                    variables[0], distribution, last, replace(context, variables=known), self._recipe, self._stage
                )
                earlier = (*givens.values(), *(v for shock in shocks for v in shock.variables))
                shocks.append(Shock(names[0], (node,), where, None, probability, (*earlier, node)))
            self._recipe.distributions[shocks[-1]] = distribution
        return tuple(shocks), meanings


def weighted(expression: sp.Expr, shocks: Iterable[Shock]) -> sp.Expr:
    """With each expectation told of the probabilities that depend on variables."""
    weight = sp.Mul(*(Weight(shock.probability) for shock in shocks if shock.probability is not None))
    return expression if weight == 1 else expression.replace(Expect, lambda x: Expect(weight * x))


def _last_state(drawn: Variable, draw: _Draw, givens: Mapping[str, Variable]) -> Variable:
    """The variable that picks the row of a Markov matrix."""
    finite = {name: each for name, each in givens.items() if isinstance(each.space, FiniteSet)}
    found = [finite[name] for name in draw.given if name in finite]
    if len(found) != 1:
        found = [x for x in found or ([] if draw.given else finite.values()) if x.space in (drawn.space, INDEX)]
    if len(found) != 1:
        raise ModelError(
            f"the Markov shock `{drawn.name}` needs its last value: carry that from period to period as a finite "
            f"state, and name it as in `E_{{{drawn.name}|{drawn.name}_pre}}`",
            draw.where,
        )
    if found[0].space == INDEX:
        found[0].space = drawn.space
    return found[0]


def _as_chain(draw: _Draw, givens: Mapping[str, Variable], used: set[str]) -> _Draw:
    """`Categorical(P[h])` as the chain `DiscreteMarkov(P)` from `h`, whose expectation is one matrix product."""
    tree, where = draw.distribution.arguments[0]
    if draw.distribution.kind != "Categorical" or tree.kind != "index" or len(tree.children) != 2 or len(used) != 1:
        return draw
    matrix, row = tree.children
    is_state = row.kind == "name" and row.value in givens and isinstance(givens[row.value].space, FiniteSet)
    if not is_state or used & set(matrix.names()):
        return draw
    return _Draw(Distribution("DiscreteMarkov", (Line(matrix, where),)), [row.value], draw.where)


class Dependent(NamedTuple):
    node: Variable
    """What is drawn in place of the shock."""
    distribution: Distribution
    """That of the node, but for `probability`."""
    value: sp.Expr
    probability: sp.Expr | None


def _dependent(
    drawn: Variable, distribution: Distribution, given: Variable | None, context: Context, recipe: Recipe, stage: str
) -> Dependent:
    """`given` is the last state of a Markov chain. `context` knows the variables that the arguments may use."""
    name, where, (first, *others) = f"{drawn.name}_node", drawn.where, distribution.arguments
    symbol = variable(name, "~")
    if distribution.kind == "Uniform":
        low, high = context.translate(first), context.translate(others[0])
        standard = distribution._replace(arguments=(number(0.0, where), number(1.0, where)))
        return Dependent(Variable(name, symbol, Interval(), where), standard, low + (high - low) * symbol, None)
    if distribution.kind == "Beta":
        raise ModelError("the shapes of a Beta may use parameters and `t`, but no variable", where)
    if "Mixture" in distribution.kind:
        raise ModelError(
            "a mixture cannot depend on a variable; draw its component as a shock `j` from `Categorical(probs)`, and "
            f"`{drawn.name}` from `{distribution.kind.removesuffix('Mixture')}(means[j], sds[j])`",
            where,
        )
    if "Normal" in distribution.kind:
        level = context.translate(first) + context.translate(others[0]) * symbol
        standard = distribution._replace(kind="Normal", arguments=(number(0.0, where), number(1.0, where)))
        value = sp.exp(level) if distribution.kind == "LogNormal" else level
        return Dependent(Variable(name, symbol, Interval(), where), standard, value, None)
    probabilities = others[0] if distribution.kind == "Discrete" else first
    rows = [given.symbol] if given else []
    probability = _entry(probabilities, context, *rows, symbol)
    positions = _positions(probabilities, context)
    # Only now is the length known of arithmetic on arrays, for a shock that has no space of its own.
    if drawn.space == FiniteSet(index_key(f"{stage}.{drawn.name}")):
        index_set(recipe, positions, f"{stage}.{drawn.name}")
    share = Tree("product", ("/",), (Tree("number", 1.0), Tree("call", "sum", (_ones(positions.tree),))))
    even = Line(Tree("product", ("*",), (_ones(positions.tree), share)), where)
    return Dependent(
        Variable(name, symbol, index_set(recipe, positions, f"{stage}.{name}"), where),
        Distribution("Discrete", (positions, even)),
        _entry(first, context, symbol) if distribution.kind == "Discrete" else symbol,
        probability,
    )


def _ones(positions: Tree) -> Tree:
    return Tree("compare", (">=",), (positions, Tree("number", 0.0)))


def _entry(array: Line, context: Context, *indices: sp.Expr) -> sp.Expr:
    """An entry of a list, of an array of the calibration or a part of one, or of arithmetic on those."""
    found = context.translate(array, lists=True)
    if (axes := context.arrays.axes(found)) != len(indices):
        wanted = "a matrix" if len(indices) > 1 else "a list or an array such as `P[h]`"
        cause = f"where a distribution depends on a variable, give it {wanted}; this has {axes} axes"
        raise ModelError(cause, array.where)
    return context.arrays.entry(found, indices)


def _positions(array: Line, context: Context) -> Line:
    """0, ..., n - 1 along its last axis. Working it out fails if the arrays in it differ in length."""
    each = [
        Tree("call", "states", (Tree("name", x, ("",)),))
        if isinstance(x, str)
        else Tree("list", None, tuple(Tree("number", float(i)) for i in range(x)))
        for x in dict.fromkeys(context.arrays.lengths(context.translate(array, lists=True)))
    ]
    return Line(each[0] if len(each) == 1 else Tree("call", "max", tuple(each)), array.where)

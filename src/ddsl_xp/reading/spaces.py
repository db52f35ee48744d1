"""The declarations `@def`, `@in` and `@dist`."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import sympy as sp

from ddsl_xp.errors import ModelError, Where, suggestion
from ddsl_xp.model.numbers import Distribution, Domain, Recipe
from ddsl_xp.model.quadrature import CONTINUOUS
from ddsl_xp.model.rules import RULES, WITH_TAILS
from ddsl_xp.model.structure import FiniteSet, Interval
from ddsl_xp.model.syntax import Line, Tree
from ddsl_xp.reading.documents import Node
from ddsl_xp.reading.equations import Context
from ddsl_xp.reading.grammar import expression, parse, plain

INDEX = FiniteSet("Z+")
"""The states of a Markov chain, until the connections show which chain."""
_STANDARD = {
    "R": "(-inf, inf)",
    "R+": "[0, inf)",
    "R++": "(0, inf)",
    "Z": "(-inf, inf)",
    "Z+": "[0, inf)",
    "Z++": "(0, inf)",
}
_ARGUMENTS = {
    "Normal": (2,),
    "LogNormal": (2,),
    "Uniform": (2,),
    "Beta": (2,),
    "NormalMixture": (3,),
    "LogNormalMixture": (3,),
    "Discrete": (2,),
    "DiscreteMarkov": (1, 2),
    "Bernoulli": (1,),
    "Categorical": (1,),
}

_POSITIONS = {
    **dict.fromkeys(("Μ", "μ", "mu", "mean", "values"), 0),
    **dict.fromkeys(("Σ", "σ", "sigma", "sd", "cov", "probs"), 1),
}


class Declaration(NamedTuple):
    space: str | None
    distribution: Distribution | None
    where: Where


def number(x: float, where: Where) -> Line:
    return Line(Tree("number", x), where)


class Spaces:
    """One stage's named spaces. A set of names holds labels, unless they are parameters and not its branches."""

    def __init__(self, node: Node, recipe: Recipe, parameters: Collection[str], branches: Collection[str]) -> None:
        self._recipe, self._declared, self._branches = recipe, parameters, set(branches)
        self._named = {
            name: Declaration(
                plain(each.text(f"the space `{name}`")).strip().removeprefix("@def").strip(), None, each.where
            )
            for name, each in node.entries("`spaces`").items()
        }

    def declaration(self, name: str, node: Node) -> Declaration:
        if isinstance(node.value, dict):
            parts = dict(node.value)
            kind = parts.pop("@dist", Node("", node.where)).word("`@dist`")
            if kind in CONTINUOUS and kind not in ("Normal", "LogNormal"):
                raise ModelError(f'write this distribution as a call: "@dist {kind}(...)"', node.where)
            return Declaration(
                None, _distribution(kind, _by_key(parts, "," in name, node.where), node.where), node.where
            )
        space = distribution = None
        for each in node.value if isinstance(node.value, list) else [node]:
            text = plain(each.text(f"the declaration of `{name}`")).strip()
            if (space, distribution)[text.startswith("@dist")] is not None:
                raise ModelError(f"`{name}` has two spaces or two distributions", each.where)
            if text.startswith("@in"):
                space = text[3:].strip()
            elif text.startswith("@dist"):
                distribution = _called(Line(parse(text[5:], each.where), each.where))
            else:
                raise ModelError(f'declare `{name}` as "@in SPACE" or, for a shock, "@dist ..."', each.where)
        return Declaration(space, distribution, node.where)

    def _resolved(self, declaration: Declaration) -> tuple[str, Where]:
        text, where, seen = declaration.space or "R", declaration.where, set()
        while text in self._named and text not in seen:
            seen.add(text)
            text, where = self._named[text].space or "", self._named[text].where
        return text, where

    def _ends(self, text: str, where: Where) -> Domain | None:
        whole, text = text in ("Z", "Z+", "Z++"), _STANDARD.get(text.replace("_", ""), text)
        if not re.fullmatch(r"[\[(].*[\])]", text, re.DOTALL):
            return None
        ends = parse(f"[{text[1:-1]}]", where)
        if ends.kind != "list" or len(ends.children) != 2:
            raise ModelError(f"the interval {text} needs two ends; write a finite set in braces", where)
        return Domain(
            Line(ends.children[0], where), Line(ends.children[1], where), text[0] == "(", text[-1] == ")", whole
        )

    def domain(self, declaration: Declaration, context: Context) -> Domain:
        text, where = self._resolved(declaration)
        if power := re.fullmatch(r"(.*[\w+\])}])\s*\^\s*(\w+|[({][^()]*[)}])", text):
            sizes = parse(f"[{power[2].strip('(){}')}]", where).children
            each = self.domain(Declaration(power[1], None, where), context) if self._is_space(power[1]) else None
            if each is not None:
                return each._replace(shape=tuple(Line(size, where) for size in sizes))
        if ends := self._ends(text, where):
            return ends
        return Domain(
            number(-math.inf, where),
            number(math.inf, where),
            False,
            False,
            members=self._finite(text, where, context).key,
        )

    def _is_space(self, text: str) -> bool:
        return text in self._named or text.replace("_", "") in _STANDARD or text[0] in "[({"

    def space(self, declaration: Declaration, context: Context) -> Interval | FiniteSet:
        text, where = self._resolved(declaration)
        if ends := self._ends(text, where):
            if ends.whole:
                return INDEX
            low, high = context.translate(ends.low), context.translate(ends.high)
            if low.is_Number and high.is_Number and low >= high:
                raise ModelError(f"the interval {text} is empty", where)
            return Interval(
                None if low == -sp.oo else low, None if high == sp.oo else high, ends.low_open, ends.high_open
            )
        return self._finite(text, where, context)

    def _finite(self, text: str, where: Where, context: Context) -> FiniteSet:
        key, labels = re.sub(r"\s+", "", text), ()
        if text.startswith("{") and text.endswith("}"):
            tree = parse(f"[{text[1:-1]}]", where)
            members = tree.children
            names = [x.value for x in members if x.kind == "name"]
            numeric = [name for name in names if name in context.parameters or name in self._declared]
            if names and len(names) == len(members) and (not numeric or set(names) == self._branches):
                labels = tuple(names)
                if len(set(labels)) < len(labels):
                    raise ModelError(f"the set {text} names a member twice", where)
                tree = Tree("list", None, tuple(Tree("number", float(i)) for i in range(len(members))))
            lines: tuple[Tree, ...] = (tree,)
            if len(members) in (3, 4) and members[-2].kind == "ellipsis":
                second = members[1] if len(members) == 4 else Tree("sum", ("+",), (members[0], Tree("number", 1.0)))
                lines = (members[0], second, members[-1])
        else:
            lines = (parse(text, where),)
            if lines[0].kind == "name" and text not in context.parameters:
                raise ModelError(f"unknown space `{text}`{suggestion(text, [*self._named, *_STANDARD])}", where)
        self._recipe.sets.setdefault(key, tuple(Line(each, where) for each in lines))
        return FiniteSet(key, labels)


def index_key(name: str) -> str:
    return f"{{states of {name}}}"


def index_set(recipe: Recipe, positions: Line, name: str) -> FiniteSet:
    """The set {0, ..., n - 1} of a shock whose space is not stated."""
    recipe.sets[index_key(name)] = (positions,)
    return FiniteSet(index_key(name))


def outcomes(probabilities: Line) -> Line:
    """0, ..., n - 1 for the last axis of an array, whichever part of it a period or a variable picks."""
    tree = probabilities.tree
    while tree.kind == "list" and tree.children and tree.children[0].kind == "list":
        tree = tree.children[0]
    if tree.kind == "list":
        tree = Tree("list", None, tuple(Tree("number", float(i)) for i in range(len(tree.children))))
        return Line(tree, probabilities.where)
    while tree.kind == "index" and all(each.kind != "slice" for each in tree.children[1:]):
        tree = tree.children[0]
    return Line(Tree("call", "states", (_at_start(tree),)), probabilities.where)


def _at_start(tree: Tree) -> Tree:
    if tree.kind == "name":
        return Tree("number", 0.0) if tree.value == "t" else tree
    return tree._replace(children=tuple(_at_start(x) if isinstance(x, Tree) else x for x in tree.children))


def _called(line: Line) -> Distribution:
    tree, where = line
    if tree.kind != "call":
        raise ModelError("write a distribution as `Normal(mean, sd)`", where)
    named: Mapping[str, Tree] = {x.children[0].value: x.children[1] for x in tree.children if x.kind == "equation"}
    found = _distribution(tree.value, tuple(Line(x, where) for x in tree.children if x.kind != "equation"), where)
    for key in named:
        if key not in ("n", "rule") or found.kind not in CONTINUOUS:
            raise ModelError(f"{found.kind} has no option `{key}`; continuous ones take `n` and `rule`", where)
    rule = str(named["rule"].value) if "rule" in named else None
    if rule is not None and rule not in (*RULES, WITH_TAILS):
        raise ModelError(f"unknown rule `{rule}`{suggestion(rule, (*RULES, WITH_TAILS))}", where)
    return found._replace(nodes=Line(named["n"], where) if "n" in named else None, rule=rule)


def _by_key(parts: Mapping[str, Node], joint: bool, where: Where) -> tuple[Line, ...]:
    """The arguments of a distribution written as a mapping, in the order that its call takes them."""
    for key, node in parts.items():
        if key not in _POSITIONS:
            raise ModelError(f"unknown argument `{key}`{suggestion(key, _POSITIONS)}", node.where)
    if len({_POSITIONS[key] for key in parts}) < len(parts):
        raise ModelError("an argument of the distribution is given twice", where)
    lines = {key: expression(parts[key], f"`{key}`") for key in sorted(parts, key=_POSITIONS.__getitem__)}
    for key in lines.keys() & {"Σ", "cov"}:
        if lines[key].tree.kind != "list" and not joint:
            raise ModelError(f"`{key}` is a covariance matrix; give one variable its standard deviation as `σ`", where)
    return tuple(lines.values())


def _distribution(kind: str, arguments: tuple[Line, ...], where: Where) -> Distribution:
    kind = "DiscreteMarkov" if kind == "MarkovChain" else kind
    if kind not in _ARGUMENTS:
        raise ModelError(f"unknown distribution `{kind}`{suggestion(kind, _ARGUMENTS)}", where)
    if len(arguments) not in _ARGUMENTS[kind]:
        raise ModelError(
            f"{kind} takes {' or '.join(map(str, _ARGUMENTS[kind]))} arguments, not {len(arguments)}", where
        )
    if kind == "Bernoulli":
        success = arguments[0].tree
        failure = Tree("sum", ("-",), (Tree("number", 1.0), success))
        return Distribution("Categorical", (Line(Tree("list", None, (failure, success)), where),))
    return Distribution(kind, arguments)

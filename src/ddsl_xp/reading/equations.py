"""Parse trees as SymPy expressions, with local definitions and functions written out."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import sympy as sp

from ddsl_xp.errors import ModelError, Where, suggestion
from ddsl_xp.model.structure import Variable
from ddsl_xp.model.symbols import (
    PERIOD,
    Element,
    Inverse,
    IsNonNegative,
    IsPositive,
    IsZero,
    Larger,
    Parameter,
    parameter,
)
from ddsl_xp.model.syntax import Line, Tree
from ddsl_xp.reading import hints
from ddsl_xp.reading.documents import Node
from ddsl_xp.reading.entries import Arrays, Listed
from ddsl_xp.reading.grammar import parse, plain

MAX_TERMS = 5000
"""In one equation, with its definitions and functions written out."""
MAX_WRITTEN_DEPTH = 60
MAX_EXPONENT = 1000

CONSTANTS = {"inf": sp.oo, "Inf": sp.oo, "pi": sp.Float(math.pi)}
_COMPARISONS: dict[str, Callable[[sp.Expr], sp.Expr]] = {
    ">": IsPositive,
    ">=": IsNonNegative,
    "<": lambda gap: IsPositive(-gap),
    "<=": lambda gap: IsNonNegative(-gap),
    "==": IsZero,
    "!=": lambda gap: 1 - IsZero(gap),
}
_SMOOTH = {
    **{name: (getattr(sp, name), getattr(math, name)) for name in "exp log sqrt sin cos tanh erf floor".split()},
    "ln": (sp.log, math.log),
}
"""Each on expressions, and on numbers."""
_BUILT_IN: dict[str, Callable[..., sp.Expr]] = {
    "abs": lambda x: Larger(x, -x),
    "max": lambda a, b, *more: reduce(Larger, more, Larger(a, b)),
    "min": lambda a, b, *more: -reduce(Larger, [-x for x in more], Larger(-a, -b)),
    "where": lambda test, a, b: test * a + (1 - test) * b,
}


Known = dict[tuple[str, str], sp.Expr]
"""Variables by name and perch tag."""


def known_as(variables: Mapping[str, Variable], *tags: str) -> Known:
    return {(name, tag): each.symbol for name, each in variables.items() for tag in tags}


@dataclass(frozen=True)
class Function:
    arguments: tuple[str, ...]
    body: Line


def read_functions(nodes: Mapping[str, Node]) -> dict[str, Function]:
    functions = {}
    for name, node in nodes.items():
        head, arrow, body = plain(node.text(f"the function `{name}`")).replace("→", "->").partition("->")
        arguments = tuple(each.strip() for each in head.strip(" ()").split(","))
        if not arrow or not all(each.isidentifier() for each in arguments) or len(set(arguments)) < len(arguments):
            raise ModelError(f'write the function `{name}` as "x, y -> expression"', node.where)
        functions[name] = Function(arguments, Line(parse(body, node.where), node.where))
    return functions


@dataclass(frozen=True)
class Context:
    """What the names in an equation mean. `special` may translate a tree first, or decline with None."""

    parameters: Collection[str]
    functions: Mapping[str, Function]
    arrays: Arrays
    variables: Mapping[tuple[str, str], sp.Expr] = field(default_factory=dict)
    """By name and perch tag."""
    local: Mapping[str, Any] = field(default_factory=dict)
    """Expressions, or (tree, context) to be translated at each use."""
    special: Callable[[Tree, Context, Translation], sp.Expr | None] | None = None
    inverses: bool = False
    constants: Mapping[str, sp.Expr] = field(default_factory=lambda: CONSTANTS)
    """What a name means if it is neither a variable nor a parameter."""

    def translate(self, line: Line, lists: bool = False) -> sp.Expr:
        """With `lists`, the result may be an array, of which `arrays` gives the entries."""
        result = Translation(line.where, lists)(line.tree, self)
        if result.has(sp.zoo, sp.nan, sp.I, sp.AccumBounds):
            raise ModelError("this divides by zero, or takes a log or root of a negative number", line.where)
        return result

    def defining(self, name: str, tree: Tree) -> Context:
        return replace(self, local={**self.local, name: (tree, self)})


def perch_of(tree: Tree, known: Collection[str]) -> tuple[str, str]:
    """A name and its perch tag, which a suffix such as `_cntn` may give."""
    name, tag = tree.value, tree.children[0]
    suffixed = re.fullmatch(r"(.+)_(arvl|dcsn|cntn|fn)", name)
    if suffixed and name not in known and suffixed[1] in known:
        return suffixed[1], {"arvl": "<", "cntn": ">"}.get(suffixed[2], "")
    return name, tag


def _number(x: float) -> sp.Expr:
    return sp.Integer(round(x)) if abs(x) < 1e9 and x == round(x) else sp.Float(x)


class Translation:
    """One equation's translation, which counts its size."""

    def __init__(self, where: Where, lists: bool = False) -> None:
        self.where, self._lists, self._terms, self._depth = where, lists, 0, 0

    def fail(self, cause: str) -> ModelError:
        return ModelError(cause, self.where)

    def __call__(self, tree: Tree, context: Context) -> sp.Expr:
        self._terms, self._depth = self._terms + 1, self._depth + 1
        if self._terms > MAX_TERMS or self._depth > MAX_WRITTEN_DEPTH:
            raise self.fail(
                f"written out, this has more than {MAX_TERMS:,} terms or is more than {MAX_WRITTEN_DEPTH} deep; "
                "does a function call itself?"
            )
        result = context.special(tree, context, self) if context.special else None
        result = self._plain(tree, context) if result is None else result
        self._depth -= 1
        coefficient = result.as_coeff_Mul()[0]
        # SymPy moves the constant of an exponent into a coefficient, which a formula moves back.
        if coefficient.is_finite and abs(coefficient) > 1e300 and not result.has(sp.exp):
            raise self.fail("a number here is too large")
        if result is sp.nan or result is sp.zoo:
            raise self.fail("this divides by zero, or is not a number")
        return result

    def _plain(self, tree: Tree, context: Context) -> sp.Expr:
        kind = tree.kind
        if kind == "number":
            return _number(tree.value)
        if kind == "name":
            return self._name(tree, context)
        if kind == "call":
            return self._call(tree.value, tree.children, context)
        if kind == "list" and self._lists:
            return Listed(*(self(child, context) for child in tree.children))
        if kind not in ("negative", "sum", "product", "power", "compare", "index") or tree.value and "@" in tree.value:
            what = f"`{tree.value[0]}_`" if kind == "operator" else "a list, a slice, `=` or `@`"
            raise self.fail(f"{what} cannot stand here")
        first, *others = parts = [self(child, context) for child in tree.children]
        if kind == "negative":
            return -first
        if kind == "sum":
            return sp.Add(first, *(x if sign == "+" else -x for sign, x in zip(tree.value, others, strict=True)))
        if kind == "product":
            return sp.Mul(first, *(x if sign == "*" else x**-1 for sign, x in zip(tree.value, others, strict=True)))
        if kind == "compare":
            return sp.Mul(*(_COMPARISONS[sign](a - b) for sign, a, b in zip(tree.value, parts, others, strict=False)))
        return self._power(first, others[0]) if kind == "power" else self._element(first, others)

    def _folded(self, function: Callable[..., float], what: str, *numbers: sp.Expr) -> sp.Expr:
        """Numbers are worked out in floating point, so that `9^9^9` is refused at once."""
        try:
            return _number(function(*map(float, numbers)))
        except (OverflowError, ValueError):
            raise self.fail(f"{what} is too large, or not a real number") from None

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        if base.is_Number and exponent.is_Number:
            return self._folded(math.pow, "a power", base, exponent)
        coefficient, rest = base.as_coeff_Mul()
        if not (exponent.is_Number and exponent.is_finite and abs(exponent) > MAX_EXPONENT):
            power = (base if abs(coefficient) == 1 else sp.Float(coefficient) * rest) ** exponent
            exponents = [factor.as_base_exp()[1] for factor in sp.Mul.make_args(power)]
            if not any(each.is_Number and each.is_finite and abs(each) > MAX_EXPONENT for each in exponents):
                return power
        raise self.fail(f"an exponent is larger than {MAX_EXPONENT}")

    def _element(self, array: sp.Expr, indices: list[sp.Expr]) -> sp.Expr:
        if isinstance(array, Element):
            return Element(*array.args, *indices)
        if not isinstance(array, Parameter) or array == PERIOD:
            what = f"`{array}`" if array.is_Atom else "an expression"
            raise self.fail(f"only an array of the calibration can be indexed, not {what}")
        return Element(array, *indices)

    def _name(self, tree: Tree, context: Context) -> sp.Expr:
        if tree.value in context.local and not tree.children[0]:
            meaning = context.local[tree.value]
            return self(*meaning) if isinstance(meaning, tuple) else meaning
        names = {name for name, _ in context.variables}
        name, tag = perch_of(tree, names)
        if (name, tag) in context.variables:
            return context.variables[name, tag]
        if not tag and (name == "t" or name in context.parameters):
            return parameter(name)
        if not tag and name in context.constants:
            return context.constants[name]
        shown = f"{name}[{tag}]" if tag else name
        if tag == ">" and context.special is None:
            raise self.fail(
                f"unknown symbol `{shown}`: it is no poststate set above, and values are known only in movers"
            )
        known = [*(f"{n}[{t}]" if t else n for n, t in context.variables), *context.parameters, *context.local]
        hint = (context.special and hints.for_name(name)) or suggestion(shown, known)
        raise self.fail(f"unknown symbol `{shown}`: not a variable here, nor in the calibration{hint}")

    def _call(self, name: str, arguments: tuple[Tree, ...], context: Context) -> sp.Expr:
        if name in context.functions:
            return self._inline(name, context.functions[name], [(each, context) for each in arguments], context)
        for base, function in context.functions.items():
            for i, argument in enumerate(function.arguments):
                if name in (f"{base}_{argument}", f"d_{{{argument}}}{base}", f"{base}_{argument}_inv"):
                    given: list[Any] = [(each, context) for each in arguments]
                    dummy = sp.Dummy(argument, real=True)
                    body = self._inline(name, function, [dummy if j == i else x for j, x in enumerate(given)], context)
                    slope, at = sp.diff(body, dummy), self(arguments[i], context)
                    if not name.endswith("_inv"):
                        return slope.xreplace({dummy: at})
                    if not context.inverses:
                        raise self.fail(f"`{name}` may stand only in a declared line, such as InvEuler")
                    return Inverse(slope, dummy, at)
        if name == "interp" and name not in context.parameters:
            return self._interpolated(arguments, context)
        if context.special and name not in context.parameters and (hint := hints.for_name(name)):
            raise self.fail(f"unknown function `{name}`: it is not under `functions`{hint}")
        values = [self(each, context) for each in arguments]
        if name in _SMOOTH:
            if len(values) != 1:
                raise self.fail(f"`{name}` takes one argument, not {len(values)}")
            symbolic, numeric = _SMOOTH[name]
            return self._folded(numeric, f"`{name}`", *values) if values[0].is_Number else symbolic(*values)
        if name in _BUILT_IN:
            try:
                return _BUILT_IN[name](*values)
            except TypeError:
                raise self.fail(f"`{name}` does not take {len(values)} arguments") from None
        if name in context.parameters:
            return self._element(parameter(name), values)
        hint = suggestion(name, [*context.functions, *_SMOOTH, *_BUILT_IN, "interp"])
        raise self.fail(f"unknown function `{name}`: define it under `functions`{hint}")

    def _interpolated(self, arguments: tuple[Tree, ...], context: Context) -> sp.Expr:
        if len(arguments) != 3:
            raise self.fail(f"`interp(x, xs, ys)` takes 3 arguments, not {len(arguments)}")
        x, lists, self._lists = self(arguments[0], context), self._lists, True
        xs, ys = (self(each, context) for each in arguments[1:])
        self._lists = lists
        return context.arrays.interpolated(x, xs, ys, self.where)

    def _inline(self, name: str, function: Function, arguments: list[Any], context: Context) -> sp.Expr:
        if len(arguments) != len(function.arguments):
            raise self.fail(f"`{name}` takes {len(function.arguments)} arguments, not {len(arguments)}")
        inside = replace(context, local=dict(zip(function.arguments, arguments, strict=True)))
        # The arguments stand on the caller's line, so a fault in one is found before moving to the function's.
        for each in arguments:
            if isinstance(each, tuple):
                self(*each)
        outer, self.where = self.where, function.body.where
        result = self(function.body.tree, inside)
        self.where = outer
        return result

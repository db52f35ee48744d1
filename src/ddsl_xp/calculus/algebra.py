"""The few symbolic steps that the choice of method needs. None of them searches, so all are quick."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import sympy as sp

from ddsl_xp.calculus.exponentials import without_overflow
from ddsl_xp.calculus.powers import IfZero, Isoelastic, is_constant
from ddsl_xp.model.symbols import Element, Expect, IsZero, Parameter, Step

ROW = "row["
"""How the names of hoisted parts begin."""


def variables_in(*expressions: sp.Expr) -> set[sp.Symbol]:
    return {s for each in expressions for s in each.free_symbols if not isinstance(s, Parameter)}


def derivative(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """The derivative, taking that of a step as 0 and that of `|x|` as its sign."""
    if not expression.has(symbol):
        return sp.S.Zero
    if expression.is_Symbol:
        return sp.S.One
    arguments = expression.args
    if expression.is_Add:
        return sp.Add(*(derivative(term, symbol) for term in arguments))
    if expression.is_Mul:
        slopes = [(i, derivative(factor, symbol)) for i, factor in enumerate(arguments)]
        return sp.Add(*(sp.Mul(slope, *arguments[:i], *arguments[i + 1 :]) for i, slope in slopes if slope != 0))
    if expression.is_Pow:
        base, exponent = arguments
        through_base = exponent * base ** (exponent - 1) * derivative(base, symbol)
        if not exponent.has(symbol):
            return through_base
        return through_base + expression * sp.log(base) * derivative(exponent, symbol)
    if isinstance(expression, IfZero):
        return IfZero(arguments[0], *(derivative(each, symbol) for each in arguments[1:]))
    if isinstance(expression, Step | Element | sp.floor):
        return sp.S.Zero
    return sp.Add(
        *(expression.fdiff(i + 1) * derivative(each, symbol) for i, each in enumerate(arguments) if each.has(symbol))
    )


def affine(expression: sp.Expr, symbol: sp.Symbol) -> tuple[sp.Expr, sp.Expr] | None:
    """(intercept, slope), if the expression is a straight line in `symbol`."""
    slope = derivative(expression, symbol)
    if slope.has(symbol) or any(part.has(symbol) for part in expression.atoms(Step, Element, sp.floor)):
        return None
    return expression.xreplace({symbol: sp.S.Zero}), slope


def is_straight(expression: sp.Expr, symbols: Collection[sp.Symbol]) -> bool:
    """Whether the expression is affine in all the symbols at once."""
    return all((line := affine(expression, symbol)) and not line[1].has(*symbols) for symbol in symbols)


def line_in(expression: sp.Expr, symbol: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    """(intercept, slope) of an expression that is known to be a straight line in `symbol`."""
    line = affine(expression, symbol)
    assert line is not None
    return line


def substitute(expression: sp.Expr, symbol: sp.Symbol, value: sp.Expr) -> sp.Expr:
    """The expression with `symbol` replaced, and sums multiplied out where variables then cancel."""
    if expression == symbol:
        return value
    if not expression.has(symbol):
        return expression
    result = expression.func(*(substitute(each, symbol, value) for each in expression.args))
    return cancelled(result) if result.is_Add else result


def cancelled(total: sp.Expr) -> sp.Expr:
    """The expression multiplied out if that removes a variable, else as it is."""
    expanded = sp.expand_mul(total)
    if variables_in(expanded) == variables_in(total) and any(p.exp.is_negative for p in expanded.atoms(sp.Pow)):
        for symbol in variables_in(expanded):
            line = affine(expanded, symbol)
            if line and sp.cancel(line[1]) == 0:
                expanded = line[0]
    return expanded if variables_in(expanded) < variables_in(total) else total


def terms(expression: sp.Expr, apart: Collection[sp.Symbol]) -> list[sp.Expr]:
    """The expression as a sum. Factors free of the symbols `apart` are multiplied into the sums beside them."""
    if expression.is_Add:
        return [term for each in expression.args for term in terms(each, apart)]
    if expression.is_Mul:
        moving = [factor for factor in expression.args if factor.has(*apart)]
        if len(moving) == 1 and moving[0].is_Add:
            scale = sp.Mul(*(factor for factor in expression.args if factor is not moving[0]))
            return [scale * term for term in terms(moving[0], apart)]
    return [expression]


def invert(expression: sp.Expr, symbol: sp.Symbol, target: sp.Expr) -> sp.Expr | None:
    """The solution of `expression = target`, if `symbol` stands once, inside powers, logs and exponentials."""
    while expression != symbol:
        inside = [each for each in expression.args if each.has(symbol)]
        if len(inside) != 1:
            line = affine(expression, symbol)
            return (target - line[0]) / line[1] if line and line[1] != 0 else None
        others = [each for each in expression.args if each is not inside[0]]
        if expression.is_Add:
            target = target - sp.Add(*others)
        elif expression.is_Mul:
            target = target / sp.Mul(*others)
        elif expression.is_Pow and inside[0] is expression.base:
            if expression.exp.is_even and expression.exp > 0:
                return None
            target = target ** (1 / expression.exp)
        elif expression.is_Pow:
            target = sp.log(target) / sp.log(expression.base)
        elif isinstance(expression, sp.exp | sp.log):
            target = (sp.log if isinstance(expression, sp.exp) else sp.exp)(target)
        else:
            return None
        expression = inside[0]
    return target


def domain(expression: sp.Expr, chosen: Collection[sp.Symbol]) -> list[sp.Expr]:
    """What must not be negative for a reward to mean anything: the chosen amounts inside its powers and logs."""
    return list(dict.fromkeys(base for base in _bases(expression, False) if chosen and base.has(*chosen)))


def _bases(expression: sp.Expr, positive: bool) -> Iterator[sp.Expr]:
    if expression.is_Mul and any(isinstance(f, Step) or (f.is_Add and _is_switch(f)) for f in expression.args):
        return
    if isinstance(expression, Isoelastic | sp.log) or _needs_positive_base(expression):
        yield from _bases(expression.args[0], True)
        return
    if positive and expression.is_Mul and sum(not (f.is_Pow or is_constant(f)) for f in expression.args) <= 1:
        plain = [factor for factor in expression.args if not _needs_positive_base(factor)]
        if len(plain) < len(expression.args):
            yield from _bases(sp.Mul(*plain), True)
            for factor in expression.args:
                yield from _bases(factor, False)
            return
    if positive and not (expression.is_Add and all(_has_power(term) for term in expression.args)):
        yield expression
    for each in expression.args:
        yield from _bases(each, False)


def _needs_positive_base(expression: sp.Expr) -> bool:
    return bool(expression.is_Pow and not (expression.exp.is_Integer and expression.exp > 0))


def _has_power(term: sp.Expr) -> bool:
    """A positive multiple of a power, as in a CES aggregate, or a constant beside such terms."""
    factors = sp.Mul.make_args(term)
    return not term.could_extract_minus_sign() and any(f.is_Pow and not f.exp.is_Integer for f in factors)


def _is_switch(expression: sp.Expr) -> bool:
    """Whether it is made of comparisons alone, as `1 - (x > 0)` is."""
    return expression.xreplace(dict.fromkeys(expression.atoms(Step), sp.S.One)).is_number and expression.has(Step)


def jumps(expression: sp.Expr, continuous: Collection[sp.Symbol]) -> bool:
    """Whether the expression may be discontinuous in a continuous variable. A kink is not a jump."""
    if not continuous:
        return False
    return any(x.has(*continuous) for x in expression.atoms(Element, IsZero)) or bool(
        cliff_tests(expression, continuous)
    )


def cliff_tests(expression: sp.Expr, continuous: Collection[sp.Symbol]) -> set[sp.Expr]:
    """The comparisons, and the roundings down, at which it jumps."""
    if not continuous:
        return set()
    found = {part for part in expression.atoms(sp.floor) if part.has(*continuous)}
    for step in (x for x in expression.atoms(Step) if x.has(*continuous) and not isinstance(x, IsZero)):
        test = step.args[0]
        above = {s: int(s.args[0] == test) for s in expression.atoms(Step) if s.args[0] in (test, -test)}
        gap = expression.xreplace(above) - expression.xreplace({s: 1 - held for s, held in above.items()})
        symbol = min(test.free_symbols & set(continuous), key=str)
        line = affine(test, symbol)
        if line is None or line[1] == 0 or sp.expand(gap.xreplace({symbol: -line[0] / line[1]})) != 0:
            found.add(step)
    return found


def split_expectations(expression: sp.Expr) -> tuple[sp.Expr, dict[sp.Symbol, sp.Expr]]:
    """The expression with a symbol in place of each expectation, and each symbol's integrand."""
    found = sorted(expression.atoms(Expect), key=sp.default_sort_key)
    symbols = {each: sp.Symbol(f"E[{i}]") for i, each in enumerate(found)}
    return expression.xreplace(symbols), {symbol: each.args[0] for each, symbol in symbols.items()}


def hoist(expressions: list[sp.Expr], late: Collection[sp.Symbol]) -> tuple[list[sp.Expr], dict[sp.Symbol, sp.Expr]]:
    """The expressions with a symbol for each largest part that varies with the state but not with `late`."""
    parts: dict[sp.Expr, sp.Symbol] = {}

    def visit(expression: sp.Expr) -> sp.Expr:
        if is_constant(expression) or expression in late:
            return expression
        if not expression.has(*late):
            return parts.setdefault(expression, sp.Symbol(f"{ROW}{len(parts)}]"))
        if expression.is_Add or expression.is_Mul:
            early = [each for each in expression.args if not each.has(*late)]
            moving = [visit(each) for each in expression.args if each.has(*late)]
            return expression.func(visit(expression.func(*early)), *moving)
        return expression.func(*map(visit, expression.args))

    # An exponential that is taken out of its sum could no longer be kept from overflowing.
    hoisted = [visit(without_overflow(each)) for each in expressions]
    return hoisted, {symbol: part for part, symbol in parts.items()}

"""Powers: the logarithmic limit of `x^e / e`, and a form of products that is cheap to evaluate and to invert."""

from __future__ import annotations

from collections import defaultdict

import sympy as sp
from typing_extensions import override

from ddsl_xp.model.symbols import Parameter


class Isoelastic(sp.Function):
    """`Isoelastic(x, e)` is `x^e / e`, and `log(x)` at `e = 0`. One derivative, `x^(e - 1)`, serves both."""

    nargs = 2

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self.args[0] ** (self.args[1] - 1) if argindex == 1 else sp.S.Zero


class Exponential(sp.Function):
    """`Exponential(x, e)` is `exp(e * x) / e`, and `x` at `e = 0`. As a power of `exp(x)` it would overflow."""

    nargs = 2

    @override
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.exp(self.args[0] * self.args[1]) if argindex == 1 else sp.S.Zero


class IfZero(sp.Function):
    """`IfZero(test, a, b)` is `a` where `test` is 0, and `b` elsewhere. The other is ignored, even if NaN."""

    nargs = 3

    @classmethod
    def eval(cls, test: sp.Expr, zero: sp.Expr, other: sp.Expr) -> sp.Expr | None:
        if test.is_number or zero == other:
            return zero if test.is_zero else other
        return None


class GradientOnly(sp.Function):
    """`GradientOnly(e, x)` is `e * x` for an `e` that is 0: it has the value 0, and matters only to gradients."""

    nargs = 2


def weighted(weight: sp.Expr, x: sp.Expr) -> sp.Expr:
    """`weight * x`, which is 0 at a weight of 0 even if `x` is infinite."""
    return IfZero(weight, 0, weight * x)


def is_constant(expression: sp.Expr) -> bool:
    """Whether it is the same at every state."""
    return all(isinstance(symbol, Parameter) for symbol in expression.free_symbols)


def with_log_limits(expression: sp.Expr) -> sp.Expr:
    """The expression with each `x^e / e`, for an `e` made of parameters, as `Isoelastic(x, e)`."""
    if expression.is_Atom or is_constant(expression):
        return expression
    if expression.is_Mul:
        for factor in expression.args:
            if factor.is_Pow and factor.exp == -1 and is_constant(factor.base) and not factor.base.is_number:
                found = _over(sp.Mul(*(each for each in expression.args if each is not factor)), factor.base)
                if found is not None:
                    return found
    return expression.func(*map(with_log_limits, expression.args))


def _over(numerator: sp.Expr, divisor: sp.Expr) -> sp.Expr | None:
    """`numerator / divisor` in terms of `Isoelastic`, if the numerator has powers that vanish with the divisor."""
    bases, logs, others = [], [], []
    for factor in sp.Mul.make_args(numerator):
        base, exponent = factor.as_base_exp()
        ratio = None if is_constant(factor) else _multiple(exponent, divisor)
        if ratio is None:
            others.append(factor)
        elif is_constant(ratio):
            bases.append(with_log_limits(base) ** ratio)
        else:
            logs.append(ratio * sp.log(with_log_limits(base)))
    if logs:
        return with_log_limits(sp.Mul(*others)) * Exponential(sp.Add(*logs, *map(sp.log, bases)), divisor)
    if bases:
        return with_log_limits(sp.Mul(*others)) * Isoelastic(sp.Mul(*bases), divisor)
    for total in (each for each in others if each.is_Add and not is_constant(each)):
        parts = [(term, _over(term, divisor)) for term in total.args]
        if any(part is not None for _, part in parts):
            terms = [part if part is not None else _plain(term, divisor) for term, part in parts]
            return with_log_limits(sp.Mul(*(each for each in others if each is not total))) * sp.Add(*terms)
    return None


def _plain(term: sp.Expr, divisor: sp.Expr) -> sp.Expr:
    """A term beside the powers. A constant one, as in `(x^e - 1) / e`, vanishes in the limit."""
    return IfZero(divisor, 0, term / divisor) if is_constant(term) else with_log_limits(term) / divisor


def _multiple(exponent: sp.Expr, divisor: sp.Expr) -> sp.Expr | None:
    """`exponent / divisor`, if the divisor cancels."""
    if exponent == divisor:
        return sp.S.One
    if not exponent.free_symbols >= divisor.free_symbols:
        return None
    ratio = exponent / divisor
    if not ratio.free_symbols & divisor.free_symbols:
        return ratio
    ratio = sp.cancel(ratio)
    shared = sp.gcd(sp.denom(ratio), sp.numer(sp.together(divisor)))
    return ratio if shared.is_number else None


def tidy(expression: sp.Expr) -> sp.Expr:
    """The expression with each base raised to a power once in a product, and the limits written out."""
    if expression.is_Atom:
        return expression
    if isinstance(expression, Isoelastic):
        base, exponent = tidy(expression.args[0]), expression.args[1]
        logarithm = sp.Add(*(power * sp.log(factor) for factor, power in _powers(base).items()))
        limit = logarithm + GradientOnly(exponent, logarithm**2 / 2)
        return IfZero(exponent, limit, _product(_powers(base, exponent)) / exponent)
    if isinstance(expression, Exponential):
        x, rate = tidy(expression.args[0]), expression.args[1]
        return IfZero(rate, x + GradientOnly(rate, x**2 / 2), sp.exp(rate * x) / rate)
    expression = expression.func(*map(tidy, expression.args))
    if is_constant(expression) or not (expression.is_Mul or expression.is_Pow):
        return expression
    return _product(_powers(expression))


def written_out(expression: sp.Expr) -> sp.Expr:
    """The expression with the limits written out, and nothing else changed."""
    if expression.is_Atom:
        return expression
    x, *others = arguments = [written_out(each) for each in expression.args]
    if isinstance(expression, Isoelastic):
        return IfZero(others[0], sp.log(x), x ** others[0] / others[0])
    if isinstance(expression, Exponential):
        return IfZero(others[0], x, sp.exp(others[0] * x) / others[0])
    return expression.func(*arguments)


def _powers(expression: sp.Expr, outer: sp.Expr = sp.S.One) -> dict[sp.Expr, sp.Expr]:
    """`expression ^ outer` as base → exponent. Only factors that cannot be negative leave a fractional power."""
    found: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    signed = []
    for factor in sp.Mul.make_args(expression):
        if factor.is_Pow and (outer.is_Integer or not factor.exp.is_Integer):
            for base, power in _powers(factor.base, factor.exp * outer).items():
                found[base] += power
        else:
            signed.append(factor)
    for base in signed if outer.is_Integer else [sp.Mul(*signed)]:
        found[base] += outer
    return found


def _product(powers: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    return sp.Mul(*(base**power for base, power in powers.items() if base != 1))

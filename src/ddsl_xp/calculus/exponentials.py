"""Ratios and logs of sums of exponentials, in a form that does not overflow.

The largest exponent is taken out of each such sum, as in log-sum-exp, and those of a product are added before they are
raised. That is an identity for any number taken out, so values and gradients of every order stay as they are.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import sympy as sp

from ddsl_xp.calculus.powers import IfZero, is_constant
from ddsl_xp.model.symbols import Larger

GREATEST_EXPONENT = sp.Float(1e30)
"""No more is taken out, so that an infinite exponent is never subtracted from itself. It fits single precision."""
MODEST_LOG = 10
"""A coefficient whose log is larger in size joins its exponent. SymPy makes such ones of `exp(10*(k - 30.5))`."""


class Exp(sp.Function):
    """The exponential, which SymPy leaves as it is written."""

    nargs = 1


class Bracketed(sp.Function):
    """Its argument, worked out by itself, so that an exponent less itself is exactly 0."""

    nargs = 1


class _Scaled(NamedTuple):
    """`exp(exponent) * rest`, with a `rest` of modest size."""

    exponent: sp.Expr
    rest: sp.Expr

    def whole(self) -> sp.Expr:
        return self.rest if self.exponent == 0 else Exp(self.exponent) * self.rest


def without_overflow(expression: sp.Expr) -> sp.Expr:
    """The expression, ready to be evaluated. No derivative can be taken of the result."""
    if not _has_exponential(expression):
        return expression
    if isinstance(expression, sp.log) and any(map(_holds_sum, sp.Mul.make_args(expression.args[0]))):
        exponent, rest = _scaled(expression.args[0])
        return exponent + sp.log(rest)
    if _may_cancel(expression):
        return _scaled(expression).whole()
    return expression.func(*map(without_overflow, expression.args))


def _is_exponential(factor: sp.Expr) -> bool:
    return isinstance(factor, sp.exp) or bool(
        factor.is_Pow and factor.base.is_number and factor.base.is_positive and not factor.exp.is_number
    )


def _has_exponential(expression: sp.Expr) -> bool:
    return any(map(_is_exponential, expression.atoms(sp.exp, sp.Pow)))


def _holds_sum(factor: sp.Expr) -> bool:
    """Whether it is a sum of exponentials and constants, or a power of one. A budget with a wage `exp(z)` is not."""
    total = factor.base if factor.is_Pow else factor
    others = [term for term in total.args if not any(map(_is_exponential, sp.Mul.make_args(term)))]
    return total.is_Add and len(others) < len(total.args) and all(map(is_constant, others))


def _may_cancel(product: sp.Expr) -> bool:
    """Whether it may be finite where a sum of exponentials among its factors is not."""
    factors = sp.Mul.make_args(product)
    sums = [factor for factor in factors if _holds_sum(factor)]
    return any(x.is_Pow for x in sums) or (bool(sums) and len(sums) + sum(map(_is_exponential, factors)) > 1)


def _present(term: sp.Expr, scaled: _Scaled) -> sp.Expr:
    """A term's exponent, unless its weight is 0. Taking that one out could make all the other terms underflow."""
    weight = sp.Mul(*(x for x in sp.Mul.make_args(term) if not (x.is_number or _has_exponential(x))))
    return scaled.exponent if scaled.exponent == 0 else IfZero(weight, -GREATEST_EXPONENT, scaled.exponent)


def _scaled(expression: sp.Expr) -> _Scaled:
    if _is_exponential(expression):
        base, power = expression.as_base_exp()
        multiple, core = without_overflow(power).as_content_primitive()
        if core.could_extract_minus_sign():
            multiple, core = -multiple, -core
        return _Scaled(multiple * Bracketed(core * sp.log(base)), sp.S.One)
    if expression.is_Mul:
        exponents, rests = zip(*map(_scaled, expression.args), strict=True)
        exponent, (coefficient, rest) = sp.Add(*exponents), sp.Mul(*rests).as_coeff_Mul()
        if exponent != 0 and coefficient.is_finite and abs(size := sp.log(abs(coefficient)).evalf()) > MODEST_LOG:
            return _Scaled(exponent + size, sp.sign(coefficient) * rest)
        return _Scaled(exponent, coefficient * rest)
    if expression.is_Pow:
        (exponent, rest), power = _scaled(expression.base), without_overflow(expression.exp)
        return _Scaled(exponent * power, rest**power)
    if expression.is_Add:
        terms = [_scaled(term) for term in expression.args]
        if any(term.exponent != 0 for term in terms):
            largest = reduce(Larger, dict.fromkeys(map(_present, expression.args, terms)))
            taken = Bracketed(-Larger(-GREATEST_EXPONENT, -Larger(-GREATEST_EXPONENT, largest)))
            return _Scaled(taken, sp.Add(*(Exp(exponent - taken) * rest for exponent, rest in terms)))
    return _Scaled(sp.S.Zero, without_overflow(expression))

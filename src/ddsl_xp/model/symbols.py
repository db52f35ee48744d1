"""The SymPy vocabulary in which a model's equations are held.

Besides these, an equation holds only numbers, `Add`, `Mul`, `Pow`, `exp`, `log`, `sin`, `cos`, `tanh`, `erf`
and `floor`. Local definitions and user functions are already inlined.
"""

from __future__ import annotations

import sympy as sp


class Parameter(sp.Symbol):
    """A name from the calibration or the settings. It never equals a variable of the same name."""


def parameter(name: str) -> sp.Symbol:
    return Parameter(name, real=True)


def variable(name: str, tag: str = "") -> sp.Symbol:
    """A stage's variable: a prestate (tag `<`), a state or control (none), a poststate (`>`) or a shock (`~`)."""
    return sp.Symbol(f"{name}[{tag}]" if tag else name, real=True)


VALUE = "V"
"""The name of the value among a model's recursive quantities, whatever the model's files call it."""


def continuation(branch: str = "", quantity: str = VALUE) -> sp.Symbol:
    """The value `V[>]` that follows a branch. A stage that does not branch has the one branch ``""``."""
    return sp.Symbol(f"{quantity}[>][{branch}]" if branch else f"{quantity}[>]", extended_real=True)


def at_decision(quantity: str) -> sp.Symbol:
    """A recursive quantity at the decision perch, as an arrival's line reads it."""
    return sp.Symbol(quantity, extended_real=True)


def on_arrival(quantity: str) -> sp.Symbol:
    return sp.Symbol(f"{quantity}[<]", extended_real=True)


def policy_slope(policy: str, state: str) -> sp.Symbol:
    """In a statistic, the derivative of a policy in a state."""
    return sp.Symbol(f"d_{{{state}}}{policy}", real=True)


def marginal(of: sp.Symbol) -> sp.Symbol:
    """In a declared line, the derivative of the value at a variable's perch in that variable."""
    return sp.Symbol(f"dV/d{of.name}", real=True)


PERIOD = parameter("t")
DECISION_VALUE = at_decision(VALUE)


class Expect(sp.Function):
    """The expectation of its argument over all the shocks of one move. Never nested."""

    nargs = 1


class Weight(sp.Function):
    """`Weight(p)` is 1, with the derivative of `log(p)`.

    As a factor inside an expectation whose probabilities are `p`, it makes the chain rule take in their change.
    """

    nargs = 1

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self / self.args[0]


class Element(sp.Function):
    """`Element(array, i, ...)`: an entry of an array parameter, with one index for each axis, from 0."""

    is_real = True

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return sp.S.Zero


class Step(sp.Function):
    """A comparison with zero: 1 where it holds, else 0. Its derivative is taken as 0."""

    nargs = 1
    is_real = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class IsPositive(Step):
    """`x > 0`."""


class IsNonNegative(Step):
    """`x >= 0`."""


class IsZero(Step):
    """`x == 0`. Inequality is `1 - IsZero(x)`."""


class Larger(sp.Function):
    """The elementwise maximum of two. The minimum is `-Larger(-a, -b)`."""

    nargs = 2
    is_real = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        first = IsNonNegative(self.args[0] - self.args[1])
        return first if argindex == 1 else 1 - first


class Inverse(sp.Function):
    """`Inverse(f, x, y)`: the `x` at which the expression `f` equals `y`. Only declared lines hold one."""

    nargs = 3

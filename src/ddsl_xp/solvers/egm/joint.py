"""The utility of two controls that share one budget, as a function of what they cost together."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp
from typing_extensions import override

from ddsl_xp.backends import FloatArray
from ddsl_xp.calculus.algebra import derivative, invert
from ddsl_xp.calculus.budget import SPENDING, Budget
from ddsl_xp.calculus.intervals import interval
from ddsl_xp.calculus.powers import tidy
from ddsl_xp.evaluation.bounds import within
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.kernels.roots import falling_root, with_gradient
from ddsl_xp.kernels.tabulated import Tabulated
from ddsl_xp.solvers.egm.utility import KIND, TARGET, Extended, Kinds, Utility, not_finite

REACH = 32.0
"""The second control is sought on a logarithmic scale from each bound, within e^±32, so that no unit is assumed."""
SPREAD, NEWTON_STEPS = 11.0, 4
"""The second control is tabulated against `sinh` of numbers from -SPREAD to 2 * SPREAD, in thousandths of the grid."""


class JointUtility(Utility):
    """The second control, such as hours, solves its own first-order condition at each point, corners included.

    That holds whether or not the borrowing limit binds. The first control's *gross* spending is the net spending
    plus the income from the second.
    """

    @override
    def more_formulas(self, budget: Budget, passive: Sequence[sp.Symbol]) -> dict[str, list[sp.Expr]]:
        assert budget.second is not None
        second = budget.second.symbol
        self.second = second.name
        marginal, direct = derivative(budget.reward, SPENDING), derivative(budget.reward, second)
        self._only_pays = direct == 0
        # Where the two controls stand in separate terms and the pay is linear, the condition may solve in closed form.
        pay = derivative(budget.income, second)
        separate = not (direct.has(SPENDING) or pay.has(second))
        solved = invert(tidy(direct), second, -TARGET * pay) if separate and direct.has(second) else None
        self._closed = solved is not None
        # The derivatives of the first-order condition in the second control and in the net spending.
        condition = direct + marginal * pay
        in_spending = derivative(condition, SPENDING)
        return {
            "condition": [condition, derivative(condition, second) + in_spending * pay, in_spending],
            "solved": [] if solved is None else [solved],
            "range": list(interval(budget.second_bounds, second)),
            "income": [budget.income],
            "pay": [pay],
            "direct": [direct],
            "conditions": list(budget.joint_conditions),
            "slopes": [derivative(budget.reward, s) + marginal * derivative(budget.income, s) for s in passive],
        }

    def _with(self, terms: Points, second: FloatArray) -> Points:
        return Extended(terms, self.second, second)

    def _of_second(self, key: str, scope: Scope, terms: Points, second: FloatArray) -> FloatArray:
        return scope.backend.asarray(self.formulas[key](scope, self._with(terms, second))[0])

    def _scale(self, scope: Scope, terms: Points) -> Callable[[FloatArray], FloatArray]:
        """The second control as a rising function of a number from -REACH to REACH, which gives its bounds."""
        backend, xp = scope.backend, scope.backend.xp
        low, high = map(backend.asarray, self.formulas["range"](scope, terms))
        has_low, has_high = xp.isfinite(low), xp.isfinite(high)
        start, end = xp.where(has_low, low, 0.0), xp.where(has_high, high, 0.0)
        if not backend.any(~(has_low & has_high)):
            return lambda u: start + (end - start) / (1 + xp.exp(-u))
        if not backend.any(~has_low | has_high):
            return lambda u: start + xp.exp(u)

        def level(u: FloatArray) -> FloatArray:
            from_low = xp.where(has_high, start + (end - start) / (1 + xp.exp(-u)), start + xp.exp(u))
            return xp.where(has_low, from_low, xp.where(has_high, end - xp.exp(-u), xp.sinh(u)))

        return level

    def _solve(self, scope: Scope, terms: Points, gain: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """The second control at which `gain` of it falls through zero. A corner is its bound exactly."""
        backend, xp, level = scope.backend, scope.backend.xp, self._scale(scope, terms)
        low, high = map(backend.asarray, self.formulas["range"](scope, terms))
        start, end = backend.asarray(-REACH), backend.asarray(REACH)

        def falling(u: FloatArray) -> FloatArray:
            return gain(level(u))

        root = falling_root(backend, falling, start, end, 1e3 * backend.eps)
        second = level(with_gradient(backend, falling, root, start, end, 1.0) if scope.tracking else root)
        second = xp.where((root <= start) & xp.isfinite(low), low, second)
        return xp.where((root >= end) & xp.isfinite(high), high, second)

    def _gain(self, scope: Scope, both: Points, gross: FloatArray, marginal: FloatArray, pay: FloatArray) -> FloatArray:
        """The log of the second control's marginal benefit over its marginal cost, which is close to linear."""
        if self._only_pays:
            return pay
        backend, xp = scope.backend, scope.backend.xp
        direct, earned = self.at("direct", scope, both, gross)[0], backend.multiply(marginal, pay)
        benefit, cost = xp.maximum(direct, earned), -xp.minimum(direct, earned)
        return backend.log(xp.where(benefit > 0, benefit, 0.0)) - backend.log(xp.where(cost > 0, cost, 0.0))

    def _split(self, scope: Scope, terms: Points, spending: FloatArray) -> tuple[Points, FloatArray]:
        """The terms with the best second control at this net spending, and the gross spending."""
        backend, least = scope.backend, self.own_limits(scope, terms, math.inf)[0]
        if (kinds := self.kinds(scope, terms, spending)) is None or self._only_pays:
            second = self._bracketed(scope, terms, spending)
        elif not backend.all_finite(second := self._polished(scope, kinds, terms, spending)):
            missing, some = not_finite(backend, terms, second)
            found = self._bracketed(scope, some, backend.gather(backend.flat(spending, second.shape), missing))
            second = backend.reshape(backend.put(backend.flat(second), missing, found), second.shape)
        gross = spending + self._of_second("income", scope, terms, second)
        return self._with(terms, second), backend.xp.where(gross < least, least, gross)

    def _polished(self, scope: Scope, kinds: Kinds, terms: Points, spending: FloatArray) -> FloatArray:
        """The second control by Newton's method from a table, or NaN where that does not settle."""
        backend, xp, unit = scope.backend, scope.backend.xp, kinds.span / 1e3
        if "second" not in kinds.tables:
            nodes = np.linspace(-SPREAD, 2 * SPREAD, 200)
            levels = self._bracketed(scope, kinds.terms, backend.asarray(unit * np.sinh(nodes)))
            start, step = (backend.full((kinds.number,), x) for x in (nodes[0], nodes[1] - nodes[0]))
            kinds.tables["second"] = Tabulated(backend, start, step, backend.expand(levels, (kinds.number, nodes.size)))
        low, high = map(backend.asarray, self.formulas["range"](scope, terms))
        second = within(backend, kinds.tables["second"](terms[KIND], xp.asinh(spending / unit)), low, high)
        for _ in range(NEWTON_STEPS):
            gross = spending + self._of_second("income", scope, terms, second)
            condition, slope, _ = self.at("condition", scope, self._with(terms, second), gross)
            second, before = within(backend, second - condition / slope, low, high), second
            # The error that is left is about the square of the step.
            settled = xp.abs(second - before) <= backend.eps**0.4 * xp.minimum(xp.abs(second), high - second)
            if not backend.any(~settled):
                break
        sound = settled & (slope < 0) & (gross > self.own_limits(scope, terms, math.inf)[0])
        return xp.where(sound, second, math.nan)

    def _bracketed(self, scope: Scope, terms: Points, spending: FloatArray) -> FloatArray:
        """The second control, sought across its whole range."""
        xp, least = scope.backend.xp, self.own_limits(scope, terms, math.inf)[0]

        def gain(second: FloatArray) -> FloatArray:
            pay = self._of_second("pay", scope, terms, second)
            if self._only_pays:
                return pay
            both, gross = self._with(terms, second), spending + self._of_second("income", scope, terms, second)
            net = self._gain(scope, both, gross, Utility.marginal(self, scope, both, gross), pay)
            return xp.where(gross > least, net, xp.sign(scope.backend.detach(pay)) * math.inf)

        return self._solve(scope, terms, gain)

    @override
    def limits(self, scope: Scope, terms: Points, cap: float) -> tuple[FloatArray, FloatArray]:
        backend, xp, (low, high) = scope.backend, scope.backend.xp, self.own_limits(scope, terms, cap)
        gains = (lambda x: self._of_second("pay", scope, terms, x), lambda x: x * 0 - 1, lambda x: x * 0 + 1)
        best, *ends = (self._of_second("income", scope, terms, self._solve(scope, terms, gain)) for gain in gains)
        least, most = low - xp.maximum(best, xp.maximum(*ends)), high - xp.minimum(*ends)
        return backend.at_least(least, backend.asarray(-cap)), xp.where(most > cap, cap, most)

    @override
    def value(self, scope: Scope, terms: Points, spending: FloatArray) -> FloatArray:
        return super().value(scope, *self._split(scope, terms, spending))

    @override
    def marginal(self, scope: Scope, terms: Points, spending: FloatArray) -> FloatArray:
        return super().marginal(scope, *self._split(scope, terms, spending))

    @override
    def curvature(self, scope: Scope, terms: Points, spending: FloatArray) -> FloatArray:
        """A second control that is off its bounds takes up part of any change in spending."""
        both, gross = self._split(scope, terms, spending)
        _, in_second, in_spending = self.at("condition", scope, both, gross)
        low, high = self.formulas["range"](scope, terms)
        free = (both[self.second] > low) & (both[self.second] < high) & (in_second < 0)
        relief = scope.backend.xp.where(free, in_spending * (in_spending / in_second), 0.0)
        return super().curvature(scope, both, gross) - relief

    @override
    def slopes(self, scope: Scope, terms: Points, spending: FloatArray) -> list[FloatArray]:
        return super().slopes(scope, *self._split(scope, terms, spending))

    @override
    def controls(self, scope: Scope, terms: Points, spending: FloatArray) -> dict[str, FloatArray]:
        both, gross = self._split(scope, terms, spending)
        return {SPENDING.name: gross, self.second: both[self.second]}

    @override
    def inverse_marginal(self, scope: Scope, terms: Points, marginal: FloatArray, cap: float) -> FloatArray:
        xp = scope.backend.xp
        marginal = xp.where(marginal == -math.inf, 0.0, marginal)

        def gain(second: FloatArray) -> FloatArray:
            both, pay = self._with(terms, second), self._of_second("pay", scope, terms, second)
            gross = Utility.inverse_marginal(self, scope, both, marginal, cap)
            return xp.where(marginal == math.inf, pay, self._gain(scope, both, gross, marginal, pay))

        if self._closed:
            low, high = map(scope.backend.asarray, self.formulas["range"](scope, terms))
            (second,) = self.formulas["solved"](scope, Extended(terms, TARGET.name, marginal))
            second = within(scope.backend, second, low, high)
        if not self._closed or not scope.backend.all_finite(second):
            second = self._solve(scope, terms, gain)
        gross = super().inverse_marginal(scope, self._with(terms, second), marginal, cap)
        spending = gross - self._of_second("income", scope, terms, second)
        return xp.where(spending < -cap, -cap, xp.where(spending > cap, cap, spending))

    @override
    def fault(self, scope: Scope, terms: Points, span: float, cap: float) -> str | None:
        """At a spread of net spendings, holds the first-order conditions against a scan of the second control."""
        backend, xp = scope.backend, scope.backend.xp
        sizes = span * 2.0 ** np.arange(-14, 0.1, 0.5)
        least, most = self.limits(scope, terms, cap)
        spending = backend.asarray(np.concatenate([-sizes[-9::-1], sizes]))
        usable = (spending > least + 1e-4 * xp.abs(least)) & (spending < most)
        both, gross = self._split(scope, terms, spending)
        value, marginal = self._feasible_value(scope, both, gross), Utility.marginal(self, scope, both, gross)

        places = np.concatenate([np.linspace(-20, -5, 6), np.linspace(-4, 4, 33), np.linspace(5, 20, 16)])
        tried = self._scale(scope, terms)(backend.asarray(places[:, None, None]))
        others = self._feasible_value(
            scope, self._with(terms, tried), spending + self._of_second("income", scope, terms, tried)
        )
        best = xp.max(others, axis=0)
        slack = math.sqrt(backend.eps) * (xp.abs(best) + xp.abs(marginal * gross))
        if backend.any(usable & (best > -math.inf) & ~(value >= best - slack)):
            return f"the first-order condition does not give the best `{self.second}`"
        usable = usable & (value > -math.inf) & (marginal > backend.tiny) & (marginal < math.inf)
        if backend.any(usable[..., 1:] & usable[..., :-1] & (marginal[..., 1:] >= marginal[..., :-1])):
            return "the reward is not strictly concave in the two controls together"
        again = self.inverse_marginal(scope, terms, marginal, cap)
        if backend.any(usable & ~(xp.abs(again - spending) <= backend.eps**0.25 * (xp.abs(spending) + xp.abs(gross)))):
            return "the first-order conditions of the two controls have several solutions"
        return None if backend.any(usable) else "the reward does not rise with spending"

    def _feasible_value(self, scope: Scope, both: Points, gross: FloatArray) -> FloatArray:
        xp, (low, high) = scope.backend.xp, self.own_limits(scope, both, math.inf)
        value = Utility.value(self, scope, both, gross)
        feasible = (gross >= low) & (gross <= high) & ~xp.isnan(value)
        for condition in self.at("conditions", scope, both, gross):
            feasible = feasible & (condition >= 0)
        return xp.where(feasible, value, -math.inf)

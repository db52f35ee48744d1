"""The reward from spending: its level, its slope, and the spending at which the slope has a given size."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import sympy as sp
from typing_extensions import override

from ddsl_xp.backends import Array, Backend, FloatArray, IndexArray
from ddsl_xp.calculus.algebra import affine, derivative, hoist, invert
from ddsl_xp.calculus.budget import SPENDING, Budget, space_conditions
from ddsl_xp.calculus.intervals import interval
from ddsl_xp.calculus.powers import tidy
from ddsl_xp.errors import Where
from ddsl_xp.evaluation.bounds import within
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.scope import MEMBER, Points, Scope
from ddsl_xp.kernels.roots import falling_root, with_gradient
from ddsl_xp.model.symbols import PERIOD

_TARGET = sp.Symbol("marginal[egm]", real=True)


class RowTerms(Mapping[str, Array]):
    """Arrays with one entry for each row of a table, gathered at some rows when first read."""

    def __init__(self, backend: Backend, arrays: Points, row: IndexArray) -> None:
        self._backend, self._arrays, self._row = backend, arrays, row
        self._taken: dict[str, Array] = {}

    @override
    def __getitem__(self, name: str) -> Array:
        if name not in self._taken:
            with self._backend.gradients(True):  # A root-finder may read it first, with gradients off.
                self._taken[name] = self._backend.gather(self._arrays[name], self._row)
        return self._taken[name]

    @override
    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    @override
    def __len__(self) -> int:
        return len(self._arrays)


class Extended(Mapping[str, Array]):
    """Points with one more array. The others are read only when they are asked for."""

    def __init__(self, points: Points, name: str, array: FloatArray) -> None:
        self._points, self._name, self._array = points, name, array

    @override
    def __getitem__(self, name: str) -> Array:
        return self._array if name == self._name else self._points[name]

    @override
    def __iter__(self) -> Iterator[str]:
        return iter({*self._points, self._name})

    @override
    def __len__(self) -> int:
        return len({*self._points, self._name})


class Utility:
    """The reward of one control. Methods take `terms`: what `prepare` gives for the points at hand."""

    def __init__(self, budget: Budget, finite: Mapping[str, str], passive: Sequence[sp.Symbol], where: Where) -> None:
        reward, marginal = budget.reward, tidy(derivative(budget.reward, SPENDING))
        inverse = invert(marginal, SPENDING, _TARGET)
        self.closed_form = inverse is not None
        self._satiable = affine(marginal, SPENDING) is not None
        groups = {
            "value": [reward],
            "marginal": [marginal],
            "inverse": [_TARGET if inverse is None else inverse],
            "limits": list(interval(budget.spending_conditions, SPENDING)),
            "slopes": [derivative(reward, symbol) for symbol in passive],
            **self._more(budget, passive),
        }
        self.ages = any(each.has(PERIOD) for group in groups.values() for each in group)
        late = [SPENDING, _TARGET, *([budget.second.symbol] if budget.second else [])]
        hoisted, parts = hoist([tidy(each) for group in groups.values() for each in group], late)
        self._names, self._terms = [symbol.name for symbol in parts], Formula(parts.values(), finite, where)
        remaining = iter(hoisted)
        self._formulas = {key: Formula([next(remaining) for _ in group], {}, where) for key, group in groups.items()}

    def _more(self, budget: Budget, passive: Sequence[sp.Symbol]) -> dict[str, list[sp.Expr]]:
        return {}

    def prepare(self, scope: Scope, points: Points) -> dict[str, Array]:
        """The parts of the reward that depend on the passive states alone."""
        terms = dict(zip(self._names, self._terms(scope, points), strict=True))
        return {**terms, MEMBER: points[MEMBER]} if MEMBER in points else terms

    def _at(self, key: str, scope: Scope, terms: Points, spending: FloatArray) -> list[FloatArray]:
        return self._formulas[key](scope, Extended(terms, SPENDING.name, spending))

    def limits(self, scope: Scope, terms: Points, cap: float) -> tuple[FloatArray, FloatArray]:
        """The least and the most that can be spent, within ±`cap`."""
        low, high = map(scope.backend.asarray, self._formulas["limits"](scope, terms))
        return scope.backend.xp.where(low < -cap, -cap, low), scope.backend.xp.where(high > cap, cap, high)

    def value(self, scope: Scope, terms: Points, spending: FloatArray) -> FloatArray:
        return self._at("value", scope, terms, spending)[0]

    def marginal(self, scope: Scope, terms: Points, spending: FloatArray) -> FloatArray:
        return self._at("marginal", scope, terms, spending)[0]

    def slopes(self, scope: Scope, terms: Points, spending: FloatArray) -> list[FloatArray]:
        """The reward's derivative in each continuous passive state."""
        return self._at("slopes", scope, terms, spending)

    def controls(self, scope: Scope, terms: Points, spending: FloatArray) -> dict[str, Array]:
        """The first control's own spending, and any second control."""
        return {SPENDING.name: spending}

    def inverse_marginal(self, scope: Scope, terms: Points, marginal: FloatArray, cap: float) -> FloatArray:
        """The spending, within its limits, at which the marginal reward is `marginal`."""
        backend, xp = scope.backend, scope.backend.xp
        low, high = Utility.limits(self, scope, terms, cap)
        if not self._satiable and backend.any(marginal <= 0):
            marginal = xp.where(marginal <= 0, 0.0, marginal)
        if self.closed_form:
            (spending,) = self._formulas["inverse"](scope, Extended(terms, _TARGET.name, marginal))
            return within(backend, spending, low, high)

        # In logs, a marginal reward is close to a straight line, which the secant method solves in a few steps.
        wanted = backend.log(marginal)

        def excess(x: FloatArray) -> FloatArray:
            return backend.log(Utility.marginal(self, scope, terms, low + xp.exp(x))) - wanted

        top = backend.detach(xp.log(high - low))
        bottom = top + 2 * math.log(backend.eps) - math.log(1e6)
        root = falling_root(backend, excess, bottom, top, 1e3 * backend.eps)
        root = with_gradient(backend, excess, root, bottom, top, 1.0)
        return xp.where(root <= bottom, low, xp.where(root >= top, high, low + xp.exp(root)))

    def is_concave(self, scope: Scope, terms: Points, span: float, cap: float) -> bool:
        """Whether the marginal reward falls, at a spread of amounts. `terms` have a last axis of length 1."""
        backend = scope.backend
        low, high = Utility.limits(self, scope, terms, cap)
        low = backend.xp.maximum(low, -span)
        shares = backend.asarray([2.0**-k for k in range(12, 0, -1)])
        slopes = Utility.marginal(self, scope, terms, low + (backend.xp.minimum(high, low + span) - low) * shares)
        slopes = backend.expand(slopes, (*slopes.shape[:-1], 12))
        held = backend.xp.isfinite(slopes[..., 1:]) & (slopes[..., 1:] != 0)
        return not backend.any(held & (slopes[..., 1:] >= slopes[..., :-1]))


class JointUtility(Utility):
    """The reward of two controls with one budget, as a function of what they cost together.

    The second control, such as hours, solves its own first-order condition at each point, corners included.
    That holds whether or not the borrowing limit binds.
    """

    @override
    def _more(self, budget: Budget, passive: Sequence[sp.Symbol]) -> dict[str, list[sp.Expr]]:
        assert budget.second is not None
        second = budget.second.symbol
        self.second = second.name
        marginal = derivative(budget.reward, SPENDING)
        return {
            "range": list(interval(space_conditions(budget.second, second), second)),
            "income": [budget.income],
            "trade": [derivative(budget.reward, second), derivative(budget.income, second)],
            "slopes": [derivative(budget.reward, s) + marginal * derivative(budget.income, s) for s in passive],
        }

    def _with(self, terms: Points, second: FloatArray) -> Points:
        return Extended(terms, self.second, second)

    def _range(self, scope: Scope, terms: Points) -> tuple[FloatArray, FloatArray]:
        backend, far = scope.backend, scope.backend.eps**-0.5
        low, high = map(backend.asarray, self._formulas["range"](scope, terms))
        return backend.xp.where(low < -far, -far, low), backend.xp.where(high > far, far, high)

    def _income(self, scope: Scope, terms: Points, second: FloatArray) -> FloatArray:
        return self._formulas["income"](scope, self._with(terms, second))[0]

    def _solve(self, scope: Scope, terms: Points, gain: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """The second control at which `gain` of it falls through zero, sought on a scale that suits any range."""
        backend, xp = scope.backend, scope.backend.xp
        low, high = self._range(scope, terms)
        start, end = xp.asinh(low), xp.asinh(high)

        def falling(x: FloatArray) -> FloatArray:
            return gain(backend.clip(xp.sinh(x), low, high))

        root = falling_root(backend, falling, backend.detach(start), backend.detach(end), 1e3 * backend.eps)
        scale = backend.detach(xp.minimum(xp.minimum(root - start, end - root), 1.0))
        root = with_gradient(backend, falling, root, start, end, scale)
        return xp.where(root <= start, low, xp.where(root >= end, high, xp.sinh(root)))

    def _split(self, scope: Scope, terms: Points, spending: FloatArray) -> tuple[Points, FloatArray]:
        """The terms with the best second control at this net spending, and the first control's spending."""
        xp = scope.backend.xp
        least = Utility.limits(self, scope, terms, math.inf)[0]

        def gain(second: FloatArray) -> FloatArray:
            both, gross = self._with(terms, second), spending + self._income(scope, terms, second)
            direct, pay = self._at("trade", scope, both, gross)
            net = scope.backend.divide(direct, Utility.marginal(self, scope, both, gross)) + pay
            return xp.where(gross > least, net, xp.sign(scope.backend.detach(pay)) * math.inf)

        second = self._solve(scope, terms, gain)
        gross = spending + self._income(scope, terms, second)
        return self._with(terms, second), xp.where(gross < least, least, gross)

    @override
    def limits(self, scope: Scope, terms: Points, cap: float) -> tuple[FloatArray, FloatArray]:
        low, high = super().limits(scope, terms, cap)
        incomes = [scope.backend.asarray(self._income(scope, terms, end)) for end in self._range(scope, terms)]
        return low - scope.backend.xp.maximum(*incomes), high - scope.backend.xp.minimum(*incomes)

    @override
    def value(self, scope: Scope, terms: Points, spending: FloatArray) -> FloatArray:
        return super().value(scope, *self._split(scope, terms, spending))

    @override
    def marginal(self, scope: Scope, terms: Points, spending: FloatArray) -> FloatArray:
        return super().marginal(scope, *self._split(scope, terms, spending))

    @override
    def slopes(self, scope: Scope, terms: Points, spending: FloatArray) -> list[FloatArray]:
        return super().slopes(scope, *self._split(scope, terms, spending))

    @override
    def controls(self, scope: Scope, terms: Points, spending: FloatArray) -> dict[str, Array]:
        both, gross = self._split(scope, terms, spending)
        return {SPENDING.name: gross, self.second: both[self.second]}

    @override
    def inverse_marginal(self, scope: Scope, terms: Points, marginal: FloatArray, cap: float) -> FloatArray:
        def gain(second: FloatArray) -> FloatArray:
            both = self._with(terms, second)
            direct, pay = self._at("trade", scope, both, Utility.inverse_marginal(self, scope, both, marginal, cap))
            return scope.backend.xp.where(marginal == math.inf, pay, direct + scope.backend.multiply(marginal, pay))

        second = self._solve(scope, terms, gain)
        return super().inverse_marginal(scope, self._with(terms, second), marginal, cap) - self._income(
            scope, terms, second
        )

    @override
    def is_concave(self, scope: Scope, terms: Points, span: float, cap: float) -> bool:
        """Also whether the gain from the second control falls, along the budget line at a few amounts."""
        backend, xp = scope.backend, scope.backend.xp
        low, high = self._range(scope, terms)
        low = xp.maximum(low, -span)
        second = low + (xp.minimum(high, low + span) - low) * backend.asarray([k / 13 for k in range(1, 13)])
        if not super().is_concave(scope, self._with(terms, second[..., 5:6]), span, cap):
            return False
        for spending in (0.01 * span, 0.3 * span):
            both, gross = self._with(terms, second), spending + self._income(scope, terms, second)
            direct, pay = self._at("trade", scope, both, gross)
            gain = xp.where(gross > 0, direct + Utility.marginal(self, scope, both, gross) * pay, math.nan)
            if backend.any((gain[..., :-1] < 0) & (gain[..., 1:] > 0)):
                return False
        return True

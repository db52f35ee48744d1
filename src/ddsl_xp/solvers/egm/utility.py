"""The reward from spending: its level, its slope, and the spending at which the slope has a given size."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp
from typing_extensions import override

from ddsl_xp.backends import Array, Backend, FloatArray, IndexArray, joint_shape
from ddsl_xp.backends.programs import RowProgram
from ddsl_xp.calculus.algebra import affine, derivative, hoist, invert
from ddsl_xp.calculus.budget import SPENDING, Budget
from ddsl_xp.calculus.intervals import interval
from ddsl_xp.calculus.powers import tidy
from ddsl_xp.errors import Where
from ddsl_xp.evaluation.bounds import within
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.scope import MEMBER, Points, Scope
from ddsl_xp.kernels.roots import falling_root, with_gradient
from ddsl_xp.kernels.tabulated import Tabulated
from ddsl_xp.model.symbols import PERIOD

TARGET = sp.Symbol("marginal[egm]", real=True)
TABULATED, MOST_TABULATED = (1e-9, 1e3), 2**18
"""The spending that is tabulated, as multiples of the grid's width, and the most nodes of all kinds together."""
KIND = "kind[egm]"
"""Among the terms of a table's rows: which of the distinct sets of terms each row has."""


class Kinds(NamedTuple):
    """The distinct sets of terms among a table's rows, and the functions that have been tabulated for them."""

    terms: Points
    """Each has shape (kinds, 1)."""
    number: int
    span: float
    tables: dict[str, Tabulated]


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


def not_finite(backend: Backend, terms: Points, x: FloatArray) -> tuple[IndexArray, Points]:
    """The flat positions at which `x` is NaN or infinite, and the terms there."""
    places = backend.positions(~backend.xp.isfinite(x))
    return places, {name: backend.gather(backend.flat(terms[name], x.shape), places) for name in terms if name != KIND}


class Utility:
    """The reward of one control. Methods take `terms`: what `prepare` gives for the points at hand."""

    def __init__(self, budget: Budget, finite: Mapping[str, str], passive: Sequence[sp.Symbol], where: Where) -> None:
        reward, marginal = budget.reward, tidy(derivative(budget.reward, SPENDING))
        inverse = invert(marginal, SPENDING, TARGET)
        self.closed_form, self.has_second = inverse is not None, budget.second is not None
        self._satiable = affine(marginal, SPENDING) is not None
        groups = {
            "value": [reward],
            "marginal": [marginal],
            "curvature": [derivative(marginal, SPENDING)],
            "inverse": [TARGET if inverse is None else inverse],
            "limits": list(interval(budget.spending_conditions, SPENDING)),
            "slopes": [derivative(reward, symbol) for symbol in passive],
            **self.more_formulas(budget, passive),
        }
        self.ages = any(each.has(PERIOD) for group in groups.values() for each in group)
        late = [SPENDING, TARGET, *([budget.second.symbol] if budget.second else [])]
        hoisted, parts = hoist([tidy(each) for group in groups.values() for each in group], late)
        self._names, self._terms = [symbol.name for symbol in parts], Formula(parts.values(), finite, where)
        remaining = iter(hoisted)
        self.formulas = {key: Formula([next(remaining) for _ in group], {}, where) for key, group in groups.items()}

    def more_formulas(self, budget: Budget, passive: Sequence[sp.Symbol]) -> dict[str, list[sp.Expr]]:
        return {}

    def prepare(self, scope: Scope, points: Points) -> dict[str, Array]:
        """The parts of the reward that depend on the passive states alone."""
        terms = dict(zip(self._names, self._terms(scope, points), strict=True))
        return {**terms, MEMBER: points[MEMBER]} if MEMBER in points else terms

    def prepare_rows(self, scope: Scope, mesh: Points, span: float) -> dict[str, Array]:
        """The same for a table's rows. What has no closed form is then tabulated once for all rows that are alike."""
        backend, terms = scope.backend, self.prepare(scope, mesh)
        shape = joint_shape(*terms.values())
        distinct = {name: backend.flat(x, shape)[:, None] for name, x in terms.items()}
        scope.keep((self, scope.t if self.ages else None), lambda: Kinds(distinct, math.prod(shape), span, {}))
        return {**terms, KIND: backend.reshape(backend.arange(math.prod(shape)), shape)}

    def kinds(self, scope: Scope, terms: Points, x: FloatArray) -> Kinds | None:
        """What serves the terms of a table's rows, unless a gradient is wanted."""
        if KIND not in terms or scope.tracking or scope.backend.tracks(x):
            return None
        return scope.keep((self, scope.t if self.ages else None), lambda: None)

    def at(self, key: str, scope: Scope, terms: Points, spending: FloatArray) -> list[FloatArray]:
        return self.formulas[key](scope, Extended(terms, SPENDING.name, spending))

    def limits(self, scope: Scope, terms: Points, cap: float) -> tuple[FloatArray, FloatArray]:
        """The least and the most that can be spent, within ±`cap`."""
        return self.own_limits(scope, terms, cap)

    def own_limits(self, scope: Scope, terms: Points, cap: float) -> tuple[FloatArray, FloatArray]:
        """The same for the first control alone."""
        low, high = map(scope.backend.asarray, self.formulas["limits"](scope, terms))
        return scope.backend.xp.where(low < -cap, -cap, low), scope.backend.xp.where(high > cap, cap, high)

    def value(self, scope: Scope, terms: Points, spending: FloatArray) -> FloatArray:
        return self.at("value", scope, terms, spending)[0]

    def program(self, scope: Scope, terms: Points, count: int) -> RowProgram | None:
        """The same on the `count` rows of a table, for a compiled loop. A second control rules that out."""
        return None if self.has_second else self.formulas["value"].on_rows(scope, terms, count, SPENDING)

    def marginal(self, scope: Scope, terms: Points, spending: FloatArray) -> FloatArray:
        return self.at("marginal", scope, terms, spending)[0]

    def curvature(self, scope: Scope, terms: Points, spending: FloatArray) -> FloatArray:
        """The derivative of the marginal reward."""
        return self.at("curvature", scope, terms, spending)[0]

    def slopes(self, scope: Scope, terms: Points, spending: FloatArray) -> list[FloatArray]:
        """The reward's derivative in each continuous passive state."""
        return self.at("slopes", scope, terms, spending)

    def controls(self, scope: Scope, terms: Points, spending: FloatArray) -> dict[str, Array]:
        """The first control's own spending, and any second control."""
        return {SPENDING.name: spending}

    def inverse_marginal(self, scope: Scope, terms: Points, marginal: FloatArray, cap: float) -> FloatArray:
        """The spending, within its limits, at which the marginal reward is `marginal`."""
        backend, xp = scope.backend, scope.backend.xp
        low, high = self.own_limits(scope, terms, cap)
        if not self._satiable and (not backend.sparing or backend.any(marginal <= 0)):
            marginal = xp.where(marginal <= 0, 0.0, marginal)
        if self.closed_form:
            (spending,) = self.formulas["inverse"](scope, Extended(terms, TARGET.name, marginal))
            return within(backend, spending, low, high)

        if (kinds := self.kinds(scope, terms, marginal)) is None or self.has_second:
            return self._root(scope, terms, marginal, low, high)
        if "inverse" not in kinds.tables:
            kinds.tables["inverse"] = self._tabulated_inverse(scope, kinds, cap)
        spending = low + xp.exp(kinds.tables["inverse"](terms[KIND], backend.log(marginal)))
        if backend.all_finite(spending):
            return spending
        missing, some = not_finite(backend, terms, spending)
        marginal, low, high = (backend.gather(backend.flat(x, spending.shape), missing) for x in (marginal, low, high))
        # Worthless savings, as in a last period, and a natural limit need no root.
        found = xp.where(marginal > 0, low, high)
        if backend.any(sought := (marginal > 0) & (marginal < math.inf)):
            found = xp.where(sought, self._root(scope, some, marginal, low, high), found)
        return backend.reshape(backend.put(backend.flat(spending), missing, found), spending.shape)

    def _root(self, scope: Scope, terms: Points, marginal: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
        """In logs, a marginal reward is close to a straight line, which the secant method solves in a few steps."""
        backend, xp, wanted = scope.backend, scope.backend.xp, scope.backend.log(marginal)

        def excess(x: FloatArray) -> FloatArray:
            return backend.log(Utility.marginal(self, scope, terms, low + xp.exp(x))) - wanted

        top = backend.detach(xp.log(high - low))
        bottom = top + 2 * math.log(backend.eps) - math.log(1e6)
        root = falling_root(backend, excess, bottom, top, 1e3 * backend.eps)
        root = with_gradient(backend, excess, root, bottom, top, 1.0) if backend.recording() else root
        return xp.where(root <= bottom, low, xp.where(root >= top, high, low + xp.exp(root)))

    def _tabulated_inverse(self, scope: Scope, kinds: Kinds, cap: float) -> Tabulated:
        """The log of the spending above its least, against the log of the marginal reward.

        A short table of roots starts Newton's method for a long one. Cells that are not exact are left out.
        """
        backend, xp, terms, column = scope.backend, scope.backend.xp, kinds.terms, (kinds.number, 1)
        low, high = (backend.expand(x, column) for x in self.own_limits(scope, terms, cap))
        reach = xp.minimum(high - low, TABULATED[1] * kinds.span)
        first, last = (
            backend.log(self.marginal(scope, terms, low + reach * x)) for x in (1, TABULATED[0] / TABULATED[1])
        )
        kind = backend.arange(kinds.number)[:, None]

        def targets(shares: np.ndarray) -> FloatArray:
            return first + (last - first) * backend.asarray(shares)

        def polished(x: FloatArray, wanted: FloatArray) -> FloatArray:
            spending = xp.exp(x)
            marginal = self.marginal(scope, terms, low + spending)
            return x - (backend.log(marginal) - wanted) * marginal / (
                self.curvature(scope, terms, low + spending) * spending
            )

        def table(values: FloatArray) -> Tabulated:
            return Tabulated(backend, first[:, 0], (last - first)[:, 0] / (values.shape[1] - 1), values)

        short = table(backend.log(self._root(scope, terms, xp.exp(targets(np.linspace(0, 1, 128))), low, high) - low))
        size = max(min(MOST_TABULATED // kinds.number, 4096), 256)
        nodes, middles = targets(np.linspace(0, 1, size)), targets((np.arange(size) + 0.5) / (size - 1))
        values = polished(polished(short(kind, nodes), nodes), nodes)
        between = table(values)(kind, middles)
        inexact = xp.abs(polished(between, middles) - between) > 1e4 * backend.eps
        return table(xp.where(inexact, math.nan, values))

    def fault(self, scope: Scope, terms: Points, span: float, cap: float) -> str | None:
        """Why EGM cannot use this reward, judged at a spread of amounts. `terms` have a last axis of length 1."""
        backend, xp = scope.backend, scope.backend.xp
        low, high = self.own_limits(scope, terms, cap)
        low, shares = xp.maximum(low, -span), backend.asarray(2.0 ** np.arange(-14, 0, 0.25))
        slopes = self.marginal(scope, terms, low + (xp.minimum(high, low + 2 * span) - low) * shares)
        slopes = backend.expand(slopes, (*slopes.shape[:-1], shares.shape[0]))
        rising = slopes[..., 1:] - slopes[..., :-1] > 64 * backend.eps * xp.abs(slopes[..., 1:])
        if backend.any(rising) or backend.any(
            (slopes[..., :1] == slopes[..., -1:]) & xp.isfinite(slopes[..., :1]) & (high > low)
        ):
            return "the reward is not strictly concave at these parameters"
        return "the reward does not rise with spending" if backend.any((slopes[..., :1] <= 0) & (high > low)) else None

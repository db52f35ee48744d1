"""The savings levels at which EGM evaluates the continuation value, from the least that is feasible."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ddsl_xp.backends import Array, BoolArray, FloatArray, IndexArray, joint_shape
from ddsl_xp.calculus.algebra import derivative, jumps, variables_in
from ddsl_xp.calculus.budget import SAVINGS, Budget
from ddsl_xp.errors import ModelError, warn
from ddsl_xp.evaluation.bounds import Bounds, within
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.grids import Detail, TensorGrid
from ddsl_xp.evaluation.points import refuse_nan, taken, with_shocks
from ddsl_xp.evaluation.scope import MEMBER, Points, Scope
from ddsl_xp.kernels.breaks import Breaks, Sought, find_breaks, together, with_breaks
from ddsl_xp.kernels.cells import Sample, sample
from ddsl_xp.model.structure import Stage
from ddsl_xp.model.symbols import PERIOD
from ddsl_xp.solvers.base import WRITTEN_JUMP, Names, PeriodView, UnsuitableError
from ddsl_xp.solvers.cliffs import stated_cliffs
from ddsl_xp.solvers.egm import natural_limit
from ddsl_xp.solvers.egm.continuation import Continuation
from ddsl_xp.solvers.expectation import Expectation

_PROBES = np.concatenate([[1e-9], np.linspace(0, 1, 17)[1:]])
"""Where, between an infeasible level and a feasible one, to look for the edge."""
_NO_GRADIENT = "ends at a natural limit, whose own movement gradients leave out; state the limit in its space"


class _Nodes(NamedTuple):
    mesh: dict[str, Array]
    """Of the passive variables."""
    savings: FloatArray
    capped: FloatArray
    """1 where they end at a stated limit."""
    bottomless: bool
    """Whether any row has no stated lower limit."""


class SavingsGrid:
    """The least savings is the stated limit, or the natural one if the continuation value is -inf above that.

    Every row has the same number of nodes: those outside a row's limits coincide with the limit. In an
    infinite horizon they are drawn in to begin at the natural limit, as they are where that is stated.
    """

    def __init__(
        self,
        stage: Stage,
        budget: Budget,
        layout: TensorGrid,
        future: Expectation,
        finite: Mapping[str, str],
        method: str,
        detail: Detail,
    ) -> None:
        self._method, self._jumps = method, jumps(budget.future.objective, [SAVINGS])
        self.stage, self.budget, self.layout, self.future = stage, budget, layout, future
        self.axis = detail.main(budget.poststate, graded=budget.poststate.name in detail.graded, name=SAVINGS.name)
        self.bounds = Bounds(budget.savings_conditions, SAVINGS, finite)
        self._ages = bool(future.shocks) or any(end.has(PERIOD) for end in self.bounds.ends)
        slopes = {axis.name: derivative(self.bounds.ends[0], axis.variable.symbol) for axis in layout.continuous}
        given = [symbol for shock in future.shocks for symbol in shock.reads]
        self._needed = {MEMBER, *(symbol.name for symbol in variables_in(*budget.future.expressions(), *given))}
        """The variables on which the continuation value depends. Those of the reward alone are not among them."""
        self._shocked = any(each.has(*budget.future.shocks) for each in self.bounds.ends)
        self._slopes = {name: Formula([x], finite) for name, x in slopes.items() if x != 0 and not self._shocked}

    def floor_slope(self, scope: Scope, points: Points, name: str) -> FloatArray | None:
        """How the stated limit moves with a continuous passive variable, if it does."""
        return self._slopes[name](scope, points)[0] if name in self._slopes else None

    def _stated(self, scope: Scope, kinked: bool, natural: FloatArray | None = None) -> _Nodes:
        """The nodes between the stated limits, or from a `natural` limit where that is tighter."""
        backend, xp, mesh = scope.backend, scope.backend.xp, self.layout.mesh(scope, 1)
        grid = self.axis.grid(scope)
        nodes = grid.at(mesh, backend.arange(grid.size))
        floor, ceiling = self.bounds(
            scope, *(with_shocks(scope, self.future.shocks, mesh) if self._shocked else (mesh, ()))
        )
        bottomless = backend.any(floor == -math.inf)
        floor = xp.where(floor == -math.inf, nodes[..., :1], floor)
        if not self.budget.direct:
            nodes = nodes - nodes[..., :1] + floor
        elif backend.any(floor >= nodes[..., -1:]):
            raise ModelError(f"the grid of `{self.axis.variable.name}` ends below its limit", self.axis.variable.where)
        elif backend.any(nodes[..., :1] - floor > 0.01 * grid.span):
            self._warn("starts well above its lower limit, so one cell spans the gap; lower the grid's min")
        if natural is not None:
            first, last = nodes[..., :1], nodes[..., -1:]
            drawn_in = natural + (nodes - first) * ((last - natural) / (last - first) if self.budget.direct else 1.0)
            nodes, floor = xp.where(natural > floor, drawn_in, nodes), xp.where(natural > floor, natural, floor)
        if kinked and not backend.any((floor >= 0) | (nodes[..., -1:] <= 0)):
            # A rate for debts that differs from that for savings puts a kink at 0, which two nodes resolve.
            beside = backend.asarray([-1.0, 1.0]) * (math.sqrt(backend.eps) * grid.span / 10)
            nodes = xp.concat([nodes, backend.expand(beside, (*nodes.shape[:-1], 2))], axis=-1)
            nodes = xp.sort(nodes, axis=-1)
        capped = xp.isfinite(ceiling)
        shape = joint_shape(nodes, floor, ceiling)
        column = backend.arange(shape[-1])
        nodes = xp.where(column == 0, floor, xp.where((column == shape[-1] - 1) & capped, ceiling, nodes))
        capped = backend.as_real(xp.reshape(capped, capped.shape or (1,)))
        return _Nodes(mesh, within(backend, nodes, floor, ceiling), capped, bottomless)

    def _usual(self, scope: Scope, kinked: bool = False) -> _Nodes:
        return scope.keep((self, kinked, scope.t if self._ages else None), lambda: self._stated(scope, kinked))

    def _by_row(self, scope: Scope, x: FloatArray, shared: bool = False) -> FloatArray:
        backend, xp = scope.backend, scope.backend.xp
        if shared and math.prod(x.shape[:-1]) == 1:
            return xp.reshape(x, (1, -1))
        return xp.reshape(backend.expand(x, (*self.layout.shape(scope), x.shape[-1])), (-1, x.shape[-1]))

    # The natural limit

    def has_natural_limit(self, scope: Scope, stored: Continuation) -> bool:
        """Whether the savings of any row begin above the stated limit."""
        return scope.backend.any(stored.savings[:, :1] > self._by_row(scope, self._usual(scope).savings[..., :1], True))

    def resolution(self, scope: Scope) -> FloatArray:
        return natural_limit.resolution(scope.backend, self._usual(scope).savings)

    def top(self, scope: Scope) -> FloatArray:
        """For each row, the level that a natural limit must stay below."""
        top = self._by_row(scope, self._usual(scope).savings[..., -1:])
        return top if self.budget.direct else top + math.inf

    def least_feasible(self, period: PeriodView) -> FloatArray:
        """For each row, the least savings from which every successor is feasible, even if that is above the grid."""
        scope, stated = period.scope, self._usual(period.scope).savings
        return self._by_row(scope, natural_limit.least_feasible(scope.backend, self._feasibility(period), stated))

    def _feasibility(self, period: PeriodView) -> natural_limit.Feasible:
        needed = {name: x for name, x in self._usual(period.scope).mesh.items() if name in self._needed}

        def feasible(savings: FloatArray) -> BoolArray:
            (value,) = period.evaluate(self.future, {**needed, SAVINGS.name: savings})
            return period.scope.backend.expand(value > -math.inf, joint_shape(value, savings))

        return feasible

    def _from_natural_limit(self, period: PeriodView, later: Continuation) -> _Nodes:
        """The following period's limit is kept if it still holds, so that rounding does not keep moving the nodes."""
        scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
        stated, feasible, shape = self._usual(scope).savings, self._feasibility(period), (*self.layout.shape(scope), 1)
        with backend.gradients(False):
            floors = backend.expand(backend.detach(later.savings[:, :1]), (math.prod(shape), 1))
            limit = natural_limit.shared(backend, xp.reshape(floors, shape))
            if not natural_limit.still_holds(backend, feasible, limit, stated):
                limit = xp.reshape(self.least_feasible(period), shape)
                within_grid = limit < xp.reshape(self.top(scope), shape)
                limit = natural_limit.shared(backend, xp.where(within_grid, limit, stated[..., :1]))
        if scope.tracking:
            self._warn(_NO_GRADIENT)
        return self._stated(scope, period.regularity.kinks, backend.detach(limit))

    # The backward step

    def continuation(
        self, period: PeriodView, across: Names, later: Continuation | None, breaks: Breaks | None
    ) -> Continuation:
        """The continuation value at the nodes, and twice on each side of each break."""
        scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
        rows, places, by_row = self.layout.shape(scope), None, partial(self._by_row, scope)
        mesh, nodes, capped, bottomless = usual = self._usual(scope, period.regularity.kinks)
        if (
            later
            and None in scope.lengths
            and later.value.shape[0] == math.prod(rows)
            and self.has_natural_limit(scope, later)
        ):
            mesh, nodes, capped, bottomless = self._from_natural_limit(period, later)
        if breaks is not None:
            nodes, places = with_breaks(backend, by_row(nodes), breaks, 2)
            nodes = xp.reshape(nodes, (*rows, -1))
        first = usual.savings[..., :1]
        nodes, capped, columns = self._feasible(period, mesh, nodes, capped, (SAVINGS.name, *across))
        # The terminal value, from which an infinite horizon only starts, may forgive any debt.
        bottomless = bottomless and (later is not None or None not in scope.lengths)
        if bottomless and backend.any((columns[0][..., :1] > -math.inf) & (nodes[..., :1] == first)):
            self._warn("has no lower limit within reach, so the grid's min acts as one; state the limit in its space")
        value, marginal, *cross = map(by_row, columns)
        cross_slopes = dict(zip(across, cross, strict=True))
        return Continuation(value, marginal, cross_slopes, by_row(nodes, True), by_row(capped, True), breaks, places)

    def find_breaks(self, period: PeriodView, continuation: Continuation) -> Breaks | None:
        """The savings at which the continuation value jumps or has a concave kink: households bunch there."""
        scope, backend = period.scope, period.scope.backend
        sought = Sought(
            jumps=WRITTEN_JUMP if self._jumps else period.regularity.smallest_jump, kinks=period.regularity.kinks
        )
        if not (sought.jumps or sought.kinks):
            return None
        rows, width = self.layout.flat_mesh(scope), self.future.fan_out(period) * period.markov_states

        def along_rows(row: IndexArray, x: FloatArray) -> Sample:
            points = {**taken(backend, rows, row), SAVINGS.name: x}
            columns = period.blockwise(lambda part: self.future.evaluate(period, part, (SAVINGS.name,)), points, width)
            return sample(backend, x, *columns)

        with backend.gradients(False):
            savings = backend.expand(continuation.savings, continuation.value.shape)
            found = find_breaks(backend, along_rows, Sample(savings, continuation.value, continuation.marginal), sought)
        if not (self._jumps or period.regularity.jumps):
            return found
        evaluation = partial(self.future.evaluate, period)
        return together(
            backend, found, stated_cliffs(period, evaluation, rows, SAVINGS.name, savings, width, along_rows)
        )

    def _feasible(
        self, period: PeriodView, mesh: Points, nodes: FloatArray, capped: FloatArray, wrt: Names
    ) -> tuple[FloatArray, FloatArray, list[FloatArray]]:
        """The nodes moved into the feasible savings, where they end at a limit, and the value with its derivatives."""
        backend, xp = period.scope.backend, period.scope.backend.xp

        needed = {name: x for name, x in mesh.items() if name in self._needed}

        def at(savings: FloatArray, wrt: Names = wrt) -> list[FloatArray]:
            return period.evaluate(self.future, {**needed, SAVINGS.name: savings}, wrt)

        columns = at(nodes)
        if backend.all_finite(columns[0], columns[1]):
            return nodes, capped, columns

        feasible = columns[0] > -math.inf
        self._refuse_nan(period, mesh, nodes, columns[0], wrt)
        n, count = nodes.shape[-1], xp.count_nonzero(feasible, axis=-1, keepdims=True)
        first = xp.argmax(backend.as_real(feasible), axis=-1, keepdims=True)
        column = backend.arange(n)
        if backend.any(feasible & (column >= first + count)):
            raise UnsuitableError(self.stage, self._method, "the feasible savings do not form one interval")
        for inner, outer, beyond in ((first, first - 1, column < first), (first + count - 1, first + count, None)):
            edged = (count > 0) & (outer >= 0) & (outer < n)
            if not backend.any(edged):
                continue
            if beyond is None:
                beyond, capped = column >= outer, xp.where(edged, 1.0, capped)
            spread = backend.expand(nodes, feasible.shape)
            good, bad = (xp.take_along_axis(spread, backend.clip(i, 0, n - 1), axis=-1) for i in (inner, outer))
            edge, moved = self._edge(period, at, good, xp.where(edged, bad, good))
            if moved or backend.any(xp.count_nonzero(beyond & edged, axis=-1) > 1):
                nodes = xp.where(beyond & edged, edge, nodes)
                columns = [xp.where(beyond & edged, new, old) for new, old in zip(at(edge), columns, strict=True)]

        # At the natural limit the marginal value is infinite, whatever rounding made of it.
        value, marginal, *others = columns
        on_floor = nodes == nodes[..., :1]
        above = xp.max(xp.where(on_floor, 0.0, marginal), axis=-1, keepdims=True)
        singular = on_floor & ((value == -math.inf) | ~(marginal <= 1e5 * above))
        self._refuse_nan(period, mesh, nodes, xp.where(singular | (count == 0), 0.0, marginal), wrt)
        marginal = xp.where(count == 0, 0.0, xp.where(singular, math.inf, marginal))
        return nodes, capped, [value, marginal, *others]

    def _edge(
        self, period: PeriodView, at: Callable[..., list[FloatArray]], good: FloatArray, bad: FloatArray
    ) -> tuple[FloatArray, bool]:
        """The edge of the feasible savings between two nodes, and whether it is anywhere but at the `bad` one."""
        scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
        probes, start = backend.asarray(_PROBES), bad
        with backend.gradients(False):
            for attempt in range(round(-math.log(backend.eps, 16))):
                tried = xp.where(probes == 1, good, bad + (good - bad) * probes)
                failed = xp.count_nonzero(~(at(tried, ())[0] > -math.inf), axis=-1, keepdims=True)
                if not attempt:
                    on_node = (failed == 0) | (good == bad)
                    if not backend.any(~on_node):
                        return start, False
                failed = backend.clip(failed, 0, len(_PROBES) - 1)
                below = xp.take_along_axis(tried, xp.maximum(failed - 1, 0), axis=-1)
                good, bad = xp.take_along_axis(tried, failed, axis=-1), xp.where(failed > 0, below, bad)
        if scope.tracking:
            self._warn(_NO_GRADIENT)
        return xp.where(on_node, start, good), True

    def _refuse_nan(self, period: PeriodView, mesh: Points, nodes: FloatArray, x: FloatArray, wrt: Names) -> None:
        if period.scope.backend.any(period.scope.backend.xp.isnan(x)):
            points = {**mesh, SAVINGS.name: nodes}
            period.diagnose(lambda: period.evaluate(self.future, points, wrt))
            points[self.axis.variable.symbol.name] = nodes
            variables = [*(axis.variable for axis in self.layout.axes), self.axis.variable]
            refuse_nan(period.scope, self.stage, variables, points, x)

    def _warn(self, problem: str) -> None:
        variable = self.axis.variable
        warn(f"{variable.where}: the grid of `{variable.name}` {problem}")

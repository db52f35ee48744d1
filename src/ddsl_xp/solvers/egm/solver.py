"""Consumption and saving by the endogenous grid method."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp
from typing_extensions import override

from ddsl_xp.backends import Array, FloatArray, Shape, joint_shape
from ddsl_xp.calculus.algebra import derivative, is_straight, variables_in
from ddsl_xp.calculus.budget import SAVINGS, SPENDING, Budget
from ddsl_xp.calculus.powers import weighted
from ddsl_xp.errors import ModelError, warn
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.grids import Corner, Detail, TensorGrid, at_corner, blend, blended, carried
from ddsl_xp.evaluation.points import refuse_nan
from ddsl_xp.evaluation.scope import MEMBER, Points, Scope
from ddsl_xp.kernels.breaks import Breaks
from ddsl_xp.kernels.differential import Differential
from ddsl_xp.model.structure import Stage, Variable
from ddsl_xp.solvers.base import (
    EVEN_START,
    FEASIBLE,
    SLACK,
    Decision,
    GridSolver,
    Households,
    Names,
    PeriodView,
    TableLookUp,
    UnsuitableError,
    require_graded,
    still_feasible,
)
from ddsl_xp.solvers.cliffs import Comparisons
from ddsl_xp.solvers.egm.continuation import Continuation, with_corners_at_cliffs
from ddsl_xp.solvers.egm.derivative import LookUpChange
from ddsl_xp.solvers.egm.joint import JointUtility
from ddsl_xp.solvers.egm.savings_grid import SavingsGrid
from ddsl_xp.solvers.egm.step import endogenous_grid_in_blocks
from ddsl_xp.solvers.egm.table import Policy, PolicyTable, Rows, spending_cap
from ddsl_xp.solvers.egm.utility import Utility
from ddsl_xp.solvers.expectation import Expectation
from ddsl_xp.solvers.watching import Beyond, beyond_rows, cliff_watcher, grid_watcher

INVERSION = 2
"""About how many look-ups cost as much as inverting the Euler equation at a node, and storing the result."""
_VALUE, _MARGINAL = sp.Symbol("value[egm]"), sp.Symbol("marginal[egm]")


class Egm(GridSolver[Continuation, PolicyTable]):
    """One table row for each combination of the `passive` variables, which the choice leaves alone.

    A continuous passive variable is interpolated between rows, at the same distance above the borrowing limit.
    """

    def __init__(
        self,
        stage: Stage,
        budget: Budget,
        passive: Sequence[Variable],
        future: Expectation,
        finite: Mapping[str, str],
        method: str,
        detail: Detail,
    ) -> None:
        self.method = method
        self.stage, self.budget, self.future, self._finite = stage, budget, future, finite
        self.layout = TensorGrid(map(detail.across, passive))
        self.rows_along = self.layout.continuous
        self._across = tuple(axis.name for axis in self.layout.continuous)
        symbols = [axis.variable.symbol for axis in self.layout.continuous]
        self.utility = (JointUtility if budget.second else Utility)(budget, finite, symbols, stage.where)
        self.grid = SavingsGrid(stage, budget, self.layout, future, finite, method, detail)
        self._resources, self._level = Formula([budget.resources], finite), Formula([budget.level], finite)
        self._extra = Formula([budget.extra], finite)
        written = [budget.resources, budget.extra]
        self._comparisons = Comparisons(written, {x for x in variables_in(*written) if x.name not in finite}, finite)
        self._straight: dict[Names, bool] = {}
        self._chains: dict[Names, Formula] = {}
        self._prices: dict[Names, Formula] = {}
        self._regrids = budget.direct and any(shock.given for shock in future.shocks)

    # The backward step

    @override
    def tabulate(self, period: PeriodView) -> Continuation:
        later = period.later(self)
        continuation = self.grid.continuation(period, self._across, later, later.breaks if later else None)
        found = self.grid.find_breaks(period, continuation)
        if not Breaks.same(period.scope.backend, continuation.breaks, found):
            continuation = self.grid.continuation(period, self._across, later, found)
        return self._finished(period.scope, continuation)

    @override
    def on_same_nodes(self, period: PeriodView) -> Continuation:
        later = period.later(self)
        return self._finished(
            period.scope, self.grid.continuation(period, self._across, later, later.breaks if later else None)
        )

    def _finished(self, scope: Scope, continuation: Continuation) -> Continuation:
        if not scope.is_coarse:
            self._check_range(scope, continuation.marginal)
            self._require_graded(scope, continuation)
        if continuation.breaks is not None and scope.tracking:
            message = (
                f"{self.stage.where}: households of `{self.stage.key}` bunch at a cliff or a kink, whose own movement "
                "gradients leave out; use differences of solves for a parameter that moves it"
            )
            warn(message)
        return with_corners_at_cliffs(scope.backend, continuation)

    def _require_graded(self, scope: Scope, continuation: Continuation) -> None:
        if self._across:
            rows = self.rows(scope)
            some = scope.backend.clip(rows.span / 10 + rows.least, rows.least, rows.most)
            value = continuation.value[:, -1] + self.utility.value(scope, rows.terms, some)
            require_graded(scope, self.stage, self.layout, scope.backend.reshape(value, self.layout.shape(scope)))
            # The slopes across rows are linear between nodes, which is far from true beside a pole.
            if not (self.grid.axis.is_graded or scope.backend.any(continuation.value[:, 0] > -math.inf)):
                name = self.budget.poststate.name
                raise UnsuitableError(self.stage, f"{EVEN_START} {name}", f"the least `{name}` is worth -inf")

    def _check_range(self, scope: Scope, marginal: FloatArray) -> None:
        """Marginal values near the limits of the precision have neighbours that overflowed or vanished."""
        backend = scope.backend
        least = backend.tiny ** (0.65 if backend.precision == "float32" else 0.98)
        ends = backend.xp.concat([marginal[:, 1 : min(3, marginal.shape[1])], marginal[:, -1:]], axis=1)
        size = backend.xp.abs(marginal if backend.precision == "float32" else ends)
        if backend.any(((size > 0) & (size < least)) | ((size > 1 / least) & (size < math.inf))):
            raise ModelError(
                f"the marginal values of stage `{self.stage.key}` in period {scope.t} overflow or underflow "
                f"{backend.precision}; use float64, or measure money in units that keep consumption nearer 1",
                self.stage.where,
            )

    @override
    def build(self, period: PeriodView, stored: Continuation) -> PolicyTable:
        backend, table = period.scope.backend, endogenous_grid_in_blocks(period.scope, self.rows(period.scope), stored)
        for name, slope in stored.cross_slopes.items():
            table.cross_slopes[name] = backend.finite_or_zero(backend.framed(slope[:, :1], [slope], slope[:, -1:]))
        return table

    @override
    def restore(self, scope: Scope, arrays: Mapping[str, FloatArray]) -> Continuation:
        if arrays["value"].shape[0] != math.prod(self.layout.shape(scope)):
            raise KeyError("value")
        return Continuation.from_arrays(arrays, self._across)

    def rows(self, scope: Scope) -> Rows:
        def make() -> Rows:
            backend, shape = scope.backend, self.layout.shape(scope)
            prepared = self.utility.prepare_rows(scope, self.layout.mesh(scope), self.grid.axis.grid(scope).span)
            terms = {name: backend.flat(x, shape) for name, x in prepared.items()}
            count, span = math.prod(shape), self.grid.axis.grid(scope).span
            cap = spending_cap(span)
            least, most = (x + backend.full((count,), 0.0) for x in self.utility.limits(scope, terms, cap))
            rows = Rows(self.utility, terms, least, most, span, False, self.utility.program(scope, terms, count))
            with backend.gradients(False):
                if not scope.is_coarse and (fault := self.utility.fault(scope, rows.column_terms(), span, rows.cap)):
                    raise UnsuitableError(self.stage, self.method, fault)
                low, high = self.utility.own_limits(scope, terms, rows.cap)
                steepest = self.utility.marginal(scope, terms, rows.least)
                rows.cornered = backend.any(high < rows.cap) or backend.any((steepest < math.inf) & (low > -rows.cap))
            return rows

        return scope.keep((self, scope.t if self.utility.ages else None), make)

    # Look-ups

    @override
    def evaluate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        scope, table = period.scope, period.table(self)
        corners, resources = self._corners(period, points)
        known: dict[str, Array] = dict(points)
        self._comparisons.report(scope, points)
        if not self._across and not wrt:
            known[_VALUE.name] = table.value(corners[0].row, resources[0])
        elif not self._across:
            known[_VALUE.name], known[_MARGINAL.name] = table.value_and_marginal(corners[0].row, resources[0])
        else:
            at_corners = [self._at_corner(period, points, *each) for each in zip(corners, resources, strict=True)]
            known.update({name: blend(scope, corners, (x[name] for x in at_corners)) for name in at_corners[0]})
            for name in self._across:
                if (shift := self.grid.floor_slope(scope, points, name)) is not None:
                    known[f"d{name}"] = known[f"d{name}"] - scope.backend.multiply(shift, known[_MARGINAL.name])
        results = (self._chains.get(wrt) or self._chain(wrt))(scope, known)
        if self.budget.extra != 0 and not scope.backend.all_finite(results[0]):
            results[0] = scope.backend.xp.where(known[_VALUE.name] == -math.inf, -math.inf, results[0])
        if period.diagnosing:
            refuse_nan(scope, self.stage, [*self.stage.states.values()], points, results[0])
        return results

    @override
    def as_look_up(self, period: PeriodView, points: Points, moving: Names, ndim: int) -> TableLookUp | None:
        scope, table, budget = period.scope, period.table(self), self.budget
        if moving not in self._straight:
            symbols = {s for s in variables_in(budget.resources, budget.extra) if s.name in moving}
            self._straight[moving] = is_straight(budget.resources, symbols) and not variables_in(budget.extra) & symbols
        if self._across or table.rows.cornered or not self._straight[moving]:
            return None
        if grid_watcher() is not None or cliff_watcher() is not None:
            return None
        (corner,), (resources,) = self._corners(period, points)
        return TableLookUp(table, corner.row, resources, self._extra(scope, points)[0], scope.backend.full((), 1.0), ())

    def _chain(self, wrt: Names) -> Formula:
        budget = self.budget
        symbols = {
            s.name: s for s in (budget.extra + budget.resources * _MARGINAL).free_symbols if type(s) is sp.Symbol
        }
        results = [budget.extra + _VALUE]
        for name in wrt:
            symbol = symbols.get(name, sp.Dummy())
            results.append(derivative(budget.extra, symbol) + weighted(derivative(budget.resources, symbol), _MARGINAL))
            results[-1] += sp.Symbol(f"d{name}") if name in self._across else 0
        return self._chains.setdefault(wrt, Formula(results, self._finite, self.stage.where))

    def _corners(self, period: PeriodView, points: Points) -> tuple[list[Corner], list[FloatArray]]:
        """The rows around each point, and the resources at which to look each up."""
        scope, backend, table = period.scope, period.scope.backend, period.table(self)
        resources = backend.asarray(self._resources(scope, points)[0])
        corners = self.layout.corners(scope, points)
        if (seen := grid_watcher()) is not None:
            top = backend.gather(table.resources, corners[0].row * table.width + table.width - 2)
            capped = backend.any(period.stored(self).capped > 0)
            seen += [] if capped else [Beyond(self.budget.poststate, "max", resources > top)]
            seen += beyond_rows(self.layout, corners[0])
        if not self._across or period.stored(self).savings.shape[0] == 1:
            return corners, [resources] * len(corners)
        floors = [backend.gather(table.savings, corner.row * table.width) for corner in corners]
        above = resources - blend(scope, corners, floors)
        return corners, [above + floor for floor in floors]

    def _at_corner(self, period: PeriodView, points: Points, corner: Corner, resources: FloatArray) -> dict[str, Array]:
        """A row's value, its marginal value, and its slopes across rows at a fixed distance above the limit."""
        scope, backend, table = period.scope, period.scope.backend, period.table(self)
        value, (segment, x, _, spending) = table.value_and_policy(corner.row, resources)
        marginal = table.marginal(corner.row, segment, x, spending)
        slopes, rewards = {}, self.utility.slopes(scope, table.terms(corner.row), spending)
        for name, reward in zip(self._across, rewards, strict=True):
            slopes[name] = reward + backend.linear(table.resources, table.cross_slopes[name], segment, x)
            shift = self.grid.floor_slope(scope, points, name)
            if shift is not None:
                slopes[name] = slopes[name] + shift * backend.linear(table.resources, table.marginals, segment, x)
        value = carried(scope, corner, value, slopes)
        return {_VALUE.name: value, _MARGINAL.name: marginal, **{f"d{name}": x for name, x in slopes.items()}}

    # The derivative

    @override
    def node_shape(self, scope: Scope, stored: Continuation) -> Shape:
        return (*self.layout.shape(scope), stored.value.shape[1])

    @override
    def differentiate_step(self, period: PeriodView) -> list[Differential]:
        scope, stored = period.scope, period.stored(self)
        shape = self.node_shape(scope, stored) if stored.savings.shape[0] > 1 else (-1,)
        points = {**self.layout.mesh(scope, 1), SAVINGS.name: scope.backend.reshape(stored.savings, shape)}
        return self.future.differentiate(period, points, (SAVINGS.name, *self._across))

    def _look_up_changes(self, period: PeriodView, points: Points) -> list[tuple[Corner, LookUpChange]]:
        table, stored, changes = period.table(self), period.stored(self), period.changes(self)
        pairs = zip(*self._corners(period, points), strict=True)
        return [(corner, LookUpChange(table, stored, changes, corner.row, x)) for corner, x in pairs]

    @override
    def differentiate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[Differential]:
        scope, backend = period.scope, period.scope.backend
        shifts = {name: self.grid.floor_slope(scope, points, name) for name in self._across}
        parts = []
        for corner, change in self._look_up_changes(period, points):
            slopes = {name: change.cross_slope(name, shift) for name, shift in shifts.items()}
            parts.append(
                at_corner(corner, change.value, {**slopes, _MARGINAL.name: change.marginal}, [_MARGINAL.name, *slopes])
            )
        value, marginal, *cross = (Differential.total(backend, each) for each in zip(*parts, strict=True))
        across, results = dict(zip(self._across, cross, strict=True)), [value]
        for name, price in zip(wrt, self._resource_slopes(wrt)(scope, points), strict=True):
            shift = shifts.get(name)
            results.append(marginal * backend.asarray(price if shift is None else price - shift))
            if name in across:
                results[-1] = results[-1] + across[name]
        return results

    def _resource_slopes(self, wrt: Names) -> Formula:
        if wrt not in self._prices:
            symbols = {symbol.name: symbol for symbol in variables_in(self.budget.resources)}
            slopes = [derivative(self.budget.resources, symbols.get(name, sp.Dummy())) for name in wrt]
            self._prices[wrt] = Formula(slopes, self._finite)
        return self._prices[wrt]

    # The policy

    @override
    def choose(self, period: PeriodView, points: Points) -> dict[str, Array]:
        """Beside the controls: the savings, the spending, and the distance from the borrowing limit."""
        return self._choices(period, points)

    def _choices(self, period: PeriodView, points: Points, households: Households | None = None) -> dict[str, Array]:
        scope, backend, table = period.scope, period.scope.backend, period.table(self)
        corners, resources = self._corners(period, points)
        policies = [table.policy(corner.row, x) for corner, x in zip(corners, resources, strict=True)]
        enough = [x >= backend.gather(table.lowest, c.row) for c, x in zip(corners, resources, strict=True)]
        if not self._across:
            (segment, _, savings, spending), feasible = policies[0], enough[0]
            terms, constrained = table.terms(corners[0].row), segment % table.width == 0
        else:
            terms = self.utility.prepare(scope, points)
            savings, spending = self._between_rows(period, points, terms, corners, policies)
            feasible = blend(scope, corners, (backend.as_real(~each) for each in enough)) == 0
            constrained = blend(scope, corners, (backend.as_real(p.segment % table.width == 0) for p in policies)) > 0.5
        if households and (nudge := households.nudge(lambda: self._spending(period, points, spending))) is not None:
            savings, spending = savings - nudge, spending + nudge
        chosen = {SAVINGS.name: savings, **self.utility.controls(scope, terms, spending)}
        (level,) = self._level(scope, {**points, **chosen})
        chosen[self.budget.control.symbol.name] = level
        floor = blend(scope, corners, (backend.gather(table.savings, c.row * table.width) for c in corners))
        slack = backend.xp.where(constrained, 0.0, savings - floor)
        return {**chosen, FEASIBLE: still_feasible(points, feasible), SLACK: slack}

    def _spending(self, period: PeriodView, points: Points, spending: FloatArray) -> Decision:
        backend, looked_up = period.scope.backend, self._look_up_changes(period, points)
        change = blended(backend, [corner for corner, _ in looked_up], [x.spending for _, x in looked_up])
        return Decision(change, backend.xp.abs(spending) + period.table(self).rows.span / 1e3)

    def _between_rows(
        self, period: PeriodView, points: Points, terms: Points, corners: list[Corner], policies: list[Policy]
    ) -> tuple[FloatArray, FloatArray]:
        """Savings and spending between rows. One row's are taken where they jump, or their mean is over a cliff."""
        scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
        savings = blend(scope, corners, (policy.savings for policy in policies))
        spending = blend(scope, corners, (policy.spending for policy in policies))
        if period.regularity.is_smooth:
            return savings, spending
        shape, shifts = joint_shape(savings, spending), [policy.spending - spending for policy in policies]
        shifts = xp.stack([backend.full(shape, 0.0), *(backend.expand(each, shape) for each in shifts)])
        with backend.gradients(False):
            (future,) = period.evaluate(self.future, {**self._passive(points), SAVINGS.name: savings - shifts})
            worth = self.utility.value(scope, terms, spending + shifts) + future
            most, best = backend.best(xp.where(xp.isnan(worth), -math.inf, worth))
            spread = xp.max(xp.abs(shifts), axis=0)
            jumped = spread > 0.02 * xp.abs(spending)
            # Near a smooth peak, a row's choice gains far less than the difference in spending is worth.
            fell = most - worth[0, ...] > spread * xp.abs(self.utility.marginal(scope, terms, spending))
            best = xp.where(jumped | fell, best, 0)
        shift = xp.take_along_axis(shifts, best[None, ...], axis=0)[0, ...]
        return savings - shift, spending + shift

    def _passive(self, points: Points) -> dict[str, Array]:
        return {name: points[name] for name in (MEMBER, *(axis.name for axis in self.layout.axes)) if name in points}

    @override
    def forward(self, period: PeriodView, points: Points, flow: Any, households: Households) -> None:
        chosen = self._choices(period, points, households)
        flow = households.record(self.stage, "decision", {**points, **chosen}, flow)
        kept = {name: x for name, x in {**points, **chosen}.items() if name in households.kept(self.stage)}
        onward: Points = {**kept, **self._passive(points), SAVINGS.name: chosen[SAVINGS.name]}
        if self._regrids and not (period.regularity.may_jump or kept):
            onward, flow = households.regrid(
                period.scope, onward, flow, TensorGrid([*self.layout.axes, self.grid.axis])
            )
        self.future.advance(period, onward, flow, households)

    @override
    def fan_out(self, period: PeriodView) -> int:
        return 2 ** len(self._across)

    @override
    def work(self, period: PeriodView) -> float:
        nodes = math.prod(self.layout.shape(period.scope)) * self.grid.axis.size(period.scope)
        return nodes * (self.future.fan_out(period) + INVERSION)

    @override
    def folds(self, period: PeriodView) -> bool:
        """It does where it jumps or bunches anywhere but at a limit."""
        return period.stored(self).breaks is not None or period.table(self).envelope.segments is not None

    def euler_errors(self, period: PeriodView, count: int) -> FloatArray:
        """|1 - spending / what the Euler equation implies| in the middle of `count` segments of each row.

        It is NaN where a limit binds, since the equation does not hold there.
        """
        scope, backend, xp, table = period.scope, period.scope.backend, period.scope.backend.xp, period.table(self)
        shape, n = self.layout.shape(scope), table.width - 2
        row = xp.reshape(backend.arange(math.prod(shape)), (*shape, 1))
        node = row * table.width + 1 + backend.arange(min(count, n - 1)) * (n - 1) // min(count, n - 1)
        middle = (backend.gather(table.resources, node) + backend.gather(table.resources, node + 1)) / 2
        segment, _, savings, spending = table.policy(row, middle)
        mesh = self.layout.mesh(scope, 1)
        wide = period.markov_states * self.future.fan_out(period)
        (marginal,) = period.blockwise(
            lambda part: self.future.evaluate(period, part, (SAVINGS.name,))[1:], {**mesh, SAVINGS.name: savings}, wide
        )
        terms = table.terms(row)
        implied = self.utility.inverse_marginal(scope, terms, marginal, table.rows.cap)
        chosen, implied = (self.utility.controls(scope, terms, x)[SPENDING.name] for x in (spending, implied))
        inside = (segment % table.width > 0) & (segment % table.width < n) & (implied < table.rows.cap)
        return xp.where(inside & (chosen != 0), xp.abs(1 - implied / chosen), math.nan)

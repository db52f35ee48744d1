"""How a look-up in a policy table changes with the continuation value from which the table was built."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from ddsl_xp.backends import BoolArray, FloatArray, IndexArray
from ddsl_xp.kernels.differential import Differential
from ddsl_xp.solvers.egm.continuation import Continuation
from ddsl_xp.solvers.egm.step import SINGULAR
from ddsl_xp.solvers.egm.table import PolicyTable


class LookUpChange:
    """The differentials of a table's results at some resources. Each depends on the two nodes around its savings.

    `changes` are those of the continuation's unknowns: its value, its marginal value, and its cross slopes.
    """

    def __init__(
        self, table: PolicyTable, stored: Continuation, changes: Sequence[Differential], row: IndexArray, x: FloatArray
    ) -> None:
        self.table, self.stored, self.backend, self._row = table, stored, table.scope.backend, row
        self._values, self._marginals, *cross = changes
        self._cross = dict(zip(stored.cross_slopes, cross, strict=True))
        backend, n = self.backend, table.width - 2
        self._segment, self._x, _, self._spending = table.policy(row, x)
        # The constrained region and the extrapolation depend on the first cell and on the last.
        column = self._segment - row * table.width
        cell = backend.clip(column - 1, 0, n - 2)
        self._constrained, self._above = column == 0, column == n
        self._knot, node = row * table.width + cell + 1, row * n + cell
        self._nodes = node, node + 1
        start, end = self._ends(table.resources)
        self._width = backend.xp.where(end > start, end - start, 1.0)
        self._along = backend.xp.where(self._constrained, 0.0, (self._x - start) / self._width)

    def _ends(self, column: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.backend.gather(column, self._knot), self.backend.gather(column[1:], self._knot)

    def _between(self, change: Differential, share: FloatArray) -> Differential:
        return change.at(self._nodes[0]) * (1 - share) + change.at(self._nodes[1]) * share

    @cached_property
    def _rise(self) -> FloatArray:
        """Of the savings, across the cell."""
        start, end = self._ends(self.table.savings)
        return end - start

    @cached_property
    def _shift(self) -> Differential:
        """How far the cell moves along the resources, as the Euler equation changes the spending at its ends."""
        rate = self.backend.reshape(self.table.inverse_curvature, self._marginals.shape)
        return self._between(self._marginals * rate, self._along)

    @cached_property
    def _saving_rate(self) -> FloatArray:
        return self.backend.xp.where(self._constrained, 0.0, self._rise / self._width)

    @property
    def spending(self) -> Differential:
        return self._shift * self._saving_rate

    @property
    def marginal(self) -> Differential:
        backend, table = self.backend, self.table

        def make() -> Differential:
            rate = self._saving_rate * table.rows.utility.curvature(table.scope, table.terms(self._row), self._spending)
            if not table.rows.cornered:
                return self._shift * rate
            cornered = table.is_cornered(self._row, self._segment, self._x, self._spending)
            inherited = self._between(self._marginals, backend.clip(self._along, 0.0, 1.0)) * backend.as_real(cornered)
            return self._shift * backend.xp.where(cornered, 0.0, rate) + inherited

        return Differential.later(backend, make)

    @property
    def value(self) -> Differential:
        """By the envelope theorem, the change in the continuation value at the chosen savings."""
        backend, xp = self.backend, self.backend.xp

        def make() -> Differential:
            along = backend.clip(self._along, 0.0, 1.0)
            lever = along * (1 - along) * self._rise
            curved = backend.gather(self.table.curves.places, self._segment) >= 0
            share = self._shares_on_curves(along * along * (3 - 2 * along), curved & (along > 0) & (along < 1))
            lever = xp.where(curved, 0.0, lever)
            beyond = xp.where(self._above, (self._along - 1) * self._rise, 0.0)
            weights = self._with_extrapolation(lever * (1 - along), beyond - lever * along, curved & self._above)
            bend = self._marginals.at(self._nodes[0]) * weights[0] + self._marginals.at(self._nodes[1]) * weights[1]
            return self._between(self._values, share) + bend

        return Differential.later(backend, make)

    def _with_extrapolation(self, left: FloatArray, right: FloatArray, above: BoolArray) -> Sequence[FloatArray]:
        """The weights of the two marginal values, made exact `above` the grid.

        There the value rises by the gain in reward over the propensity to spend, which is that of the last cell.
        """
        backend, table, gather = self.backend, self.table, self.backend.gather
        if not (places := backend.positions(above)).shape[0]:
            return left, right
        knot, node = (gather(backend.flat(each, above.shape), places) for each in (self._knot, self._nodes[0]))
        reals = self._x, self._spending, self._saving_rate, self._width
        x, spending, rate, width = (gather(backend.flat(each, above.shape), places) for each in reals)
        last = gather(table.resources, knot + 1)
        spent, terms = last - gather(table.savings, knot + 1), table.terms(knot // table.width)
        both, utility = backend.xp.stack([spent, spending]), table.rows.utility
        rewards, slopes = utility.value(table.scope, terms, both), utility.marginal(table.scope, terms, both)
        scale = gather(table.curves.scales, gather(table.curves.places, knot + 1))
        by_propensity = (slopes[1, :] * (x - last) - (rewards[1, :] - rewards[0, :]) * scale) * scale * rate / width
        # Where the propensity is not the last cell's, it counts as fixed.
        by_propensity = backend.xp.where(backend.xp.abs(scale * (1 - rate) - 1) < 1e-3, by_propensity, 0.0)
        by_spending = -by_propensity, by_propensity + (scale - 1) * (slopes[1, :] - slopes[0, :])
        exact = [each * gather(table.inverse_curvature, node + side) for side, each in enumerate(by_spending)]
        pairs = zip((left, right), exact, strict=True)
        return [backend.reshape(backend.put(backend.flat(old), places, new), old.shape) for old, new in pairs]

    def _shares_on_curves(self, share: FloatArray, curved: BoolArray) -> FloatArray:
        """The weight of the right node. Along a curved segment it follows the reward, and not the cubic."""
        backend, xp, table, places = self.backend, self.backend.xp, self.table, self.backend.positions(curved)
        if not places.shape[0]:
            return share
        knot = backend.gather(backend.flat(self._knot, share.shape), places)
        spending = backend.gather(backend.flat(self._spending, share.shape), places)
        ends = xp.stack([knot, knot + 1])
        spent = backend.gather(table.resources, ends) - backend.gather(table.savings, ends)
        terms, marginals = table.terms(knot // table.width), backend.gather(table.marginals, ends)
        rewards = table.rows.utility.value(table.scope, terms, xp.concat([spent, spending[None, :]]))
        left = (rewards[1, :] - rewards[2, :]) / (rewards[1, :] - rewards[0, :])
        regular = (marginals[0, :] != 0) & (marginals[0, :] <= SINGULAR * marginals[1, :]) & xp.isfinite(left)
        return backend.reshape(backend.put(backend.flat(share), places, xp.where(regular, 1 - left, 1.0)), share.shape)

    def cross_slope(self, name: str, floor_slope: FloatArray | None) -> Differential:
        """Of the value's derivative in a passive variable, at a fixed distance above the borrowing limit."""
        backend, xp, table = self.backend, self.backend.xp, self.table

        def make() -> Differential:
            along, stored = backend.clip(self._along, 0.0, 1.0), self.stored.cross_slopes[name]
            change = self._between(self._cross[name], along)
            if floor_slope is not None:
                change = change + self._between(self._marginals, along) * floor_slope
            left, right = (backend.finite_or_zero(backend.gather(backend.flat(stored), x)) for x in self._nodes)
            step = backend.eps**0.4 * (xp.abs(self._spending) + 1e-3 * self._width)
            position, terms = list(self._cross).index(name), table.terms(self._row)
            low, high = (table.rows.utility.slopes(table.scope, terms, self._spending + x)[position] for x in (0, step))
            drift = xp.where(self._constrained | self._above, 0.0, (left - right) / self._width)
            return change + self._shift * (drift + self._saving_rate * (high - low) / step)

        return Differential.later(backend, make)

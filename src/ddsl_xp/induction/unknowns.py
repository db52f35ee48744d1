"""The arrays that a period passes back to the one before, and the units in which their changes are measured."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

from ddsl_xp.backends import Backend, BoolArray, FloatArray
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.solvers.base import GridSolver, Role, Unknown

SAMPLE = 500
"""About as many entries tell the usual size of a block."""


class Block:
    """One of those arrays, flat."""

    def __init__(self, scope: Scope, solver: GridSolver, unknown: Unknown) -> None:
        self.backend, self.solver, self.role = scope.backend, solver, unknown.role
        self._scope, self._unknown = scope, unknown
        self.array = self.backend.flat(unknown.array)

    @cached_property
    def finite(self) -> BoolArray | None:
        """The entries that mean anything. None if all do."""
        backend, marginal = self.backend, self._unknown.marginal
        both = self.array if marginal is None else self.array + backend.flat(marginal)
        return None if backend.all_finite(both) else backend.xp.isfinite(both)

    def masked(self, x: FloatArray) -> FloatArray:
        return x if self.finite is None else self.backend.xp.where(self.finite, x, 0.0)

    def _sample(self, x: FloatArray) -> FloatArray:
        """Some entries on the model's own grid, in order. Those in a gap below it can be of quite another size."""
        backend, layout = self.backend, self.solver.layout
        if layout.axes and (added := layout.axes[-1].added_below(self._scope)):
            x = backend.flat(backend.reshape(x, (math.prod(layout.shape(self._scope)[:-1]), -1))[:, added:])
        return backend.xp.sort(x[:: x.shape[0] // SAMPLE + 1])

    @cached_property
    def unit(self) -> FloatArray:
        """Of a change, which makes it relative. It is 0 where there is nothing to change.

        A value or a slope near 0 is measured against the usual size of the others.
        """
        xp = self.backend.xp
        size = self.masked(xp.abs(self.array))
        if self.role is Role.MARGINAL:
            return size
        sample = self._sample(size)
        usual = sample[sample.shape[0] * 3 // 4]
        least = xp.where(usual > 0, usual, 1.0)
        return self.masked(xp.maximum(size, least if self.role is Role.VALUE else least / 10))

    @cached_property
    def weight(self) -> FloatArray:
        """One over the unit, or 0."""
        return self.backend.finite_or_zero(1 / self.unit)

    @cached_property
    def strict_weight(self) -> FloatArray:
        """The same, or one over the spread of the values if that is more, so that a constant hides nothing."""
        xp, sample = self.backend.xp, self._sample(self.masked(self.array))
        low, middle, high = (sample[sample.shape[0] * tenths // 10] for tenths in (1, 5, 9))
        spread = xp.maximum(xp.abs(self.array - middle), high - low)
        return self.masked(xp.maximum(self.weight, xp.where(high > low, 1 / spread, 0.0)))


class Unknowns:
    """The blocks of a period. Whatever else its tables hold, such as their nodes, is taken as given."""

    def __init__(self, period: Period) -> None:
        self.period, self.backend = period, period.scope.backend
        self.blocks = [Block(period.scope, key, x) for key, stored in period.states.items() for x in stored.unknowns()]

    def matches(self, other: Unknowns) -> bool:
        return [x.array.shape for x in self.blocks] == [x.array.shape for x in other.blocks]

    def counts(self, block: Block) -> bool:
        """Whether its errors count. Those of marginal values do not where a discrete choice makes them jump."""
        return block.role is Role.VALUE or (block.role is Role.MARGINAL and self.period.regularity.is_smooth)

    def with_arrays(self, arrays: Sequence[FloatArray]) -> Period:
        """The period with other arrays in its blocks, repeating for ever."""
        old, pieces = self.period, iter(arrays)
        period = Period(old.plan, old.scope, old.phase, old.links)
        for solver, stored in old.states.items():
            shaped = [self.backend.reshape(next(pieces), x.array.shape) for x in stored.unknowns()]
            period.states[solver] = stored.with_unknowns(shaped)
        return period

    @property
    def vector(self) -> FloatArray:
        """All blocks end to end, with 0 where they are not finite."""
        return joined(self.backend, [block.masked(block.array) for block in self.blocks])

    def with_vector(self, vector: FloatArray) -> Period:
        where, pairs = self.backend.xp.where, zip(self.blocks, pieces(vector, self.blocks), strict=True)
        return self.with_arrays(
            [x if block.finite is None else where(block.finite, x, block.array) for block, x in pairs]
        )


def joined(backend: Backend, arrays: Sequence[FloatArray]) -> FloatArray:
    return arrays[0] if len(arrays) == 1 else backend.xp.concat(list(arrays) or [backend.full((1,), 0.0)])


def pieces(vector: FloatArray, blocks: Sequence[Block]) -> list[FloatArray]:
    """The reverse of `joined`."""
    parts, start = [], 0
    for block in blocks:
        end = start + math.prod(block.array.shape)
        parts.append(vector[start:end])
        start = end
    return parts


def node_shift(before: Period, after: Period) -> float:
    """The furthest that a node of a table has moved."""
    xp, shift = before.scope.backend.xp, 0.0
    for solver, stored in before.states.items():
        if (old := stored.own_nodes()) is not None and (new := after.states[solver].own_nodes()) is not None:
            shift = max(shift, float(xp.max(xp.abs(new - old))))
    return shift

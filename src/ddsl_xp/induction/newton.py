"""One step of Newton's method on the fixed point of the backward step.

Where a stage is searched or chooses among options, this is Howard's policy iteration (Puterman and Brumelle, 1979).
"""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, reduce

from ddsl_xp.backends import BoolArray, FloatArray
from ddsl_xp.induction.derivative import Group, StepDerivative
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.unknowns import Unknowns, joined, pieces
from ddsl_xp.solvers.base import Role

FACTORS = 0.2, 8.0
"""The least and the most by which one step multiplies the root of a marginal value."""
LOOSEST_SOLVE, LOOSEST_WITH_SLOPES = 0.03, 0.003
"""The share of a residual that may be left. A spline needs slopes that agree closely with its values."""


class Residual:
    """What one backward step did to the unknowns.

    Marginal values are compared by their square roots, in which the step is nearly linear for the usual utilities.
    """

    def __init__(self, before: Unknowns, after: Unknowns) -> None:
        self.before, self.after, self.backend = before, after, after.backend
        self._masks: dict[int, BoolArray | None] = {}
        self._changes: dict[int, FloatArray] = {}
        self._errors: dict[int, float] = {}
        self._solvers: dict[tuple[Group, float], Callable[[FloatArray, float], FloatArray]] = {}
        self.amplification = 1.0
        """The most by which a solve made a residual longer."""

    def _moving(self, i: int) -> BoolArray | None:
        return self._masks[i] if i in self._masks else self._masks.setdefault(i, self._moving_entries(i))

    def of_block(self, i: int) -> FloatArray:
        return self._changes[i] if i in self._changes else self._changes.setdefault(i, self._of_block(i))

    def _error(self, i: int) -> float:
        return self._errors[i] if i in self._errors else self._errors.setdefault(i, self._error_of_block(i))

    def _moving_entries(self, i: int) -> BoolArray | None:
        """Those that Newton's step moves, or None for all. The others take their new values."""
        old, new = self.before.blocks[i], self.after.blocks[i]
        masks = [x for x in (old.finite, new.finite) if x is not None]
        if new.role is Role.MARGINAL and self.backend.any(~(same_sign := old.array * new.weight * new.array > 0)):
            masks.append(same_sign)
        return reduce(operator.and_, masks) if masks else None

    def _of_block(self, i: int) -> FloatArray:
        old, new, xp = self.before.blocks[i], self.after.blocks[i], self.backend.xp
        change = (
            2 * (xp.sqrt(new.array / old.array) - 1)
            if new.role is Role.MARGINAL
            else (new.array - old.array) * old.weight
        )
        return change if (moving := self._moving(i)) is None else xp.where(moving, change, 0.0)

    def _error_of_block(self, i: int) -> float:
        """An entry that became feasible or infeasible, or changed its sign, is wholly wrong."""
        old, new, xp = self.before.blocks[i], self.after.blocks[i], self.backend.xp
        error = xp.abs(self.of_block(i))
        if (moving := self._moving(i)) is not None:
            changed = xp.logical_xor(old.unit > 0, new.unit > 0)
            if new.role is Role.MARGINAL:
                changed = changed | ((new.unit > 0) & ~moving)
            error = xp.where(changed, 1.0, error)
        return float(xp.max(error))

    def size(self, group: Group) -> float:
        """The greatest relative change."""
        return max(map(self._error, group), default=0.0)

    def error(self, group: Iterable[int]) -> float:
        """The same among the blocks that count."""
        return self.size(tuple(i for i in group if self.after.counts(self.after.blocks[i])))

    @cached_property
    def derivative(self) -> StepDerivative:
        # The function holds a copy, since a reference to itself would keep every array until garbage is collected.
        return StepDerivative(self.before, self.after, copy.copy(self).weight)

    def weight(self, i: int) -> FloatArray:
        """The derivative of a block's residual in its new entries."""
        old, new = self.before.blocks[i], self.after.blocks[i]
        weight = new.weight * (1 + self.of_block(i) / 2) if new.role is Role.MARGINAL else old.weight
        return weight if (moving := self._moving(i)) is None else self.backend.xp.where(moving, weight, 0.0)

    def stepped(self) -> Period:
        """Where the plain step leads."""
        return self._moved({})

    def newton_step(
        self, groups: list[Group], damping: float, target: float, earlier: Residual | None = None
    ) -> Period:
        """Solves `move = residual + damping * J move` for each group in turn, given the moves of those before.

        A solve need be no more accurate than the linearisation is, nor leave much less than the error `target`.
        With an `earlier` residual, whose blocks have the same shapes, its linearisation serves again.
        """
        backend, xp, source = self.backend, self.backend.xp, earlier or self
        moves: dict[int, FloatArray] = {}
        # Once a smooth policy is known, the equation for the values is linear.
        smooth = self.before.period.regularity.is_smooth
        leading = groups[0] if groups[0] and smooth else sum(groups, ())
        # With kinks, Newton's method gains no more than about three digits a step.
        gain = self.size(leading) / 3 if smooth else max(self.size(leading) / 3, 1e-3)
        wanted = max(self.size(leading) * gain, target / 10)
        for group in filter(None, groups):
            right = joined(backend, [self.in_units_of(source, i, self.of_block(i)) for i in group])
            if moves:
                right = right + damping * source.derivative.between(tuple(moves), group)(
                    joined(backend, [*moves.values()])
                )
            size = float(xp.max(xp.abs(right)))
            move = right
            if size > target / 10:
                slopes = any(self.after.blocks[i].role is Role.SLOPE for i in group)
                loosest = LOOSEST_WITH_SLOPES if slopes else LOOSEST_SOLVE
                move = source.solver(group, damping)(right, min(wanted / size, loosest))
                self.amplification = max(self.amplification, float(xp.max(xp.abs(move))) / size)
            moves.update(zip(group, pieces(move, [self.after.blocks[i] for i in group]), strict=True))
        return self._moved({i: source.in_units_of(self, i, x) for i, x in moves.items()})

    def in_units_of(self, other: Residual, i: int, change: FloatArray) -> FloatArray:
        return change if other is self else change * self.before.blocks[i].unit * other.before.blocks[i].weight

    def solver(self, group: Group, damping: float) -> Callable[[FloatArray, float], FloatArray]:
        if (group, damping) not in self._solvers:
            self._solvers[group, damping] = self.derivative.solver(group, damping)
        return self._solvers[group, damping]

    def _moved(self, moves: Mapping[int, FloatArray]) -> Period:
        backend, xp, arrays = self.backend, self.backend.xp, []
        for i, (old, new) in enumerate(zip(self.before.blocks, self.after.blocks, strict=True)):
            array = new.array
            if i in moves:
                if new.role is Role.MARGINAL:
                    factor = backend.clip(1 + moves[i] / 2, *FACTORS)
                    moved = old.array * factor * factor
                else:
                    moved = old.array + moves[i] * old.unit
                array = moved if (moving := self._moving(i)) is None else xp.where(moving, moved, array)
            arrays.append(array)
        return self.after.with_arrays(arrays)

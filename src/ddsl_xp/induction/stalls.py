"""What a run of plain backward steps shows about an iteration that has stalled."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ddsl_xp.backends import BoolArray, FloatArray
from ddsl_xp.induction.newton import Residual
from ddsl_xp.induction.unknowns import node_shift
from ddsl_xp.solvers.base import Role


class Stall:
    """The iteration may be slow, unbounded, or going round a cycle."""

    def __init__(self, steps: Sequence[Residual]) -> None:
        self._steps, self._backend = steps, steps[0].backend
        self._start, self._end = steps[0].before.blocks, steps[-1].after.blocks
        self._moves = [
            [x.free(i, self._distance(x.before.blocks[i].array, x.after.blocks[i].array)) for x in steps]
            for i in range(len(self._end))
        ]
        self._paths = [sum(moves[1:], moves[0]) for moves in self._moves]

    def _distance(self, a: FloatArray, b: FloatArray) -> FloatArray:
        return self._backend.xp.abs(self._backend.finite_or_zero(a - b))

    def _in_values(self, change: Callable[[int], FloatArray]) -> float:
        values = [(i, block) for i, block in enumerate(self._end) if block.role is Role.VALUE]
        return sum(float(self._backend.xp.sum(change(i) * block.weight)) for i, block in values)

    @property
    def is_steady(self) -> bool:
        """Whether the values keep to one direction."""
        travelled = self._in_values(lambda i: self._distance(self._start[i].array, self._end[i].array))
        return travelled > 0.9 * self._in_values(self._paths.__getitem__)

    @property
    def is_slowing(self) -> bool:
        return self._in_values(lambda i: self._moves[i][-1]) < self._in_values(lambda i: self._moves[i][0])

    @property
    def limit_is_moving(self) -> bool:
        """Whether a natural limit is still on its way, at a pace that Newton's method cannot quicken."""
        path = sum(node_shift(x.before.period, x.after.period) for x in self._steps)
        return node_shift(self._steps[0].before.period, self._steps[-1].after.period) > 0.9 * path

    def flipping(self, share: float, values: bool = False) -> dict[int, BoolArray]:
        """By block, the slopes that move by at least this share of what the most restless one does.

        A cycle comes from a node that lies at a switch between two choices of nearly equal value: its slope flips
        with the choice, and the next interpolation flips the choice back. Holding those slopes ends it. With `values`,
        it gives those instead: they flip where a search keeps finding and losing a peak that is barely the highest.
        """
        xp = self._backend.xp
        flips = {
            i: self._backend.finite_or_zero(path / (xp.abs(start.array) + xp.abs(end.array) + path))
            for i, (start, end, path) in enumerate(zip(self._start, self._end, self._paths, strict=True))
            if (end.role is Role.VALUE) == values
        }
        most = max((float(xp.max(x)) for x in flips.values()), default=0.0)
        return {i: x >= share * most for i, x in flips.items()}

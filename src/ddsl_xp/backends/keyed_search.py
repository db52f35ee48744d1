"""A search of many sorted rows by one call to a 1-D `searchsorted`."""

from __future__ import annotations

from typing import Any

from typing_extensions import override

from ddsl_xp.backends.arrays import FloatArray, IndexArray
from ddsl_xp.backends.base import Backend
from ddsl_xp.backends.sorted_rows import SortedRows


class KeyedSearch(Backend):
    """Shifts each row clear of the one before, so that all of them form one sorted array.

    The shift rounds, which can only place a point too far right. Those few points are searched again exactly.
    """

    @property
    def key_dtype(self) -> Any:
        return self.xp.float64

    @override
    def locate(self, rows: SortedRows, row: IndexArray, x: FloatArray) -> IndexArray:
        xp = self.xp
        x = self.detach(x)
        if rows.keys is None:
            rows.keys = self._keys(rows)
        keys, shifts = rows.keys
        first = self.gather(rows.first, row)
        found = self.clip(self.search(keys, x + self.gather(shifts, row)), first, self.gather(rows.last, row))
        wrong = self.positions((x < self.gather(rows.points, found)) & (found > first))
        if not wrong.shape[0]:
            return found
        shape = found.shape
        row, x = self.gather(self.flat(row, shape), wrong), self.gather(self.flat(x, shape), wrong)
        again = super().locate(rows, row, x)
        return xp.reshape(self.put(self.flat(found), wrong, again), shape)

    def search(self, keys: FloatArray, x: FloatArray) -> IndexArray:
        """The position of the last key at or below each `x`, or the one after it."""
        return self.xp.reshape(self.xp.searchsorted(keys, self.flat(x), side="right"), x.shape) - 1

    def _keys(self, rows: SortedRows) -> tuple[FloatArray, FloatArray]:
        xp = self.xp
        points = xp.astype(self.detach(rows.points), self.key_dtype)
        shifts = xp.astype(self.arange(rows.first.shape[0]), self.key_dtype) * (4 * xp.max(xp.abs(points)) + 1)
        lengths = xp.concat([rows.first[1:], rows.first[:1] + points.shape[0]]) - rows.first
        return points + xp.repeat(shifts, lengths), shifts

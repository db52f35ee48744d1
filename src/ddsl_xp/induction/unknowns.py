"""The arrays that a period passes back to the one before, as one vector."""

from __future__ import annotations

import math

from ddsl_xp.backends import BoolArray, FloatArray
from ddsl_xp.induction.period import Period
from ddsl_xp.solvers.base import Role


class Unknowns:
    """What a period passes back to the one before, as one finite vector. The rest is taken from `period`."""

    def __init__(self, period: Period) -> None:
        self.period, self.backend = period, period.scope.backend
        backend, xp = self.backend, self.backend.xp
        self.parts = [part for stored in period.states.values() for part in stored.unknowns()]
        self.whole = xp.concat([backend.flat(part.array) for part in self.parts] or [backend.full((1,), 0.0)])
        self.finite: BoolArray | None = None
        self.vector = self.whole
        if not backend.all_finite(self.whole):
            masks = [
                xp.isfinite(x.array) & xp.isfinite(x.array if x.marginal is None else x.marginal) for x in self.parts
            ]
            self.finite = xp.concat([backend.flat(mask) for mask in masks])
            self.vector = xp.where(self.finite, self.whole, 0.0)

    def split(self, vector: FloatArray) -> list[FloatArray]:
        pieces, start = [], 0
        for part in self.parts:
            shape = part.array.shape
            pieces.append(self.backend.xp.reshape(vector[start : start + math.prod(shape)], shape))
            start += math.prod(shape)
        return pieces

    def unpack(self, vector: FloatArray) -> Period:
        """The period with these values, repeating for ever."""
        old = self.period
        period = Period(old.plan, old.scope, old.phase, old.links)
        pieces = iter(
            self.split(vector if self.finite is None else self.backend.xp.where(self.finite, vector, self.whole))
        )
        for solver, stored in old.states.items():
            period.states[solver] = stored.with_unknowns([next(pieces) for _ in stored.unknowns()])
        return period

    def weights(self, vector: FloatArray) -> FloatArray:
        """Values count relative to their size. Marginal values do too, unless a discrete choice makes them jump."""
        backend, xp, weights = self.backend, self.backend.xp, []
        for part, piece in zip(self.parts, self.split(xp.abs(vector)), strict=True):
            piece = backend.flat(piece)
            if part.role is Role.VALUE:
                sample = xp.sort(piece[:: piece.shape[0] // 500 + 1])
                piece = xp.maximum(piece, sample[sample.shape[0] * 3 // 4])
            counts = part.role is Role.VALUE or (part.role is Role.MARGINAL and self.period.regularity.is_smooth)
            weights.append(xp.where(piece > 0, 1 / piece, 1.0) if counts else piece * 0)
        return xp.concat(weights) if weights else vector + 1

    def marks(self, role: Role) -> FloatArray:
        """1 at each finite entry that has this role, and 0 elsewhere."""
        backend = self.backend
        parts = [backend.full((math.prod(part.array.shape),), float(part.role is role)) for part in self.parts]
        marks = backend.xp.concat(parts) if parts else self.vector
        return marks if self.finite is None else backend.xp.where(self.finite, marks, 0.0)

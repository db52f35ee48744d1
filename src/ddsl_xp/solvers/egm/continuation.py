"""What EGM keeps of a period: the continuation value on the savings grid."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from typing_extensions import override

from ddsl_xp.backends import Backend, FloatArray, IndexArray
from ddsl_xp.kernels.breaks import Breaks
from ddsl_xp.solvers.base import Role, Stored, Unknown


@dataclass(eq=False)
class Continuation(Stored):
    """Arrays have shape (rows, savings). `savings` and `capped` have one row if all rows share it."""

    value: FloatArray
    marginal: FloatArray
    cross_slopes: Mapping[str, FloatArray]
    """The derivative in each continuous variable that the choice leaves alone."""
    savings: FloatArray
    capped: FloatArray
    """One column: 1 where the last savings are the most that is feasible, else 0."""
    breaks: Breaks | None = None
    cliffs: IndexArray | None = None
    """For each break, the flat position of the first of its four nodes."""

    @override
    def arrays(self) -> dict[str, FloatArray]:
        cross = {f"slope {name}": x for name, x in self.cross_slopes.items()}
        return {"value": self.value, "slope": self.marginal, **cross, "savings": self.savings, "capped": self.capped}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, FloatArray], across: Sequence[str]) -> Self:
        cross = {name: arrays[f"slope {name}"] for name in across}
        return cls(arrays["value"], arrays["slope"], cross, arrays["savings"], arrays["capped"])

    @override
    def own_nodes(self) -> FloatArray:
        return self.savings

    @override
    def unknowns(self) -> list[Unknown]:
        cross = [Unknown(Role.SLOPE, x, self.marginal) for x in self.cross_slopes.values()]
        return [Unknown(Role.VALUE, self.value, self.marginal), Unknown(Role.MARGINAL, self.marginal), *cross]

    @override
    def with_unknowns(self, arrays: Sequence[FloatArray]) -> Self:
        value, marginal, *cross = arrays
        return replace(
            self, value=value, marginal=marginal, cross_slopes=dict(zip(self.cross_slopes, cross, strict=True))
        )

    def limit(self, backend: Backend) -> FloatArray:
        """A column of each row's least savings: infinite where none is feasible."""
        return backend.xp.where(self.value[:, -1:] > -math.inf, self.savings[:, :1], math.inf)

    def moved_to(self, backend: Backend, limit: FloatArray) -> Self:
        """The same values, at savings that begin at another `limit`."""
        xp, hopeless = backend.xp, limit == math.inf
        savings = xp.where(hopeless, self.savings, limit + (self.savings - self.savings[:, :1]))
        value, marginal = xp.where(hopeless, -math.inf, self.value), xp.where(hopeless, 0.0, self.marginal)
        return replace(self, value=value, marginal=marginal, savings=savings, breaks=None, cliffs=None)

    def part(self, rows: slice) -> Self:
        arrays = {name: x[rows, :] if x.shape[0] > 1 else x for name, x in self.arrays().items()}
        return self.from_arrays(arrays, list(self.cross_slopes))


def with_corners_at_cliffs(backend: Backend, continuation: Continuation) -> Continuation:
    """Makes saving exactly to the good side of each jump a candidate, as saving nothing is at the borrowing limit.

    A jump is the limit of a steep stretch, so one of the two nodes on its good side takes an infinite marginal
    value. The Euler equation then traces every amount of spending at those savings.
    """
    if continuation.cliffs is None:
        return continuation
    xp, gather, first = backend.xp, backend.gather, continuation.cliffs
    value, marginal = backend.flat(continuation.value), backend.flat(continuation.marginal) * 1
    savings = backend.flat(continuation.savings, continuation.value.shape)
    below, above = gather(marginal, first + 1), gather(marginal, first + 2)
    rise, width = (
        gather(value, first + 2) - gather(value, first + 1),
        gather(savings, first + 2) - gather(savings, first + 1),
    )
    jumps = xp.abs(rise) > 10 * width * (xp.abs(below) + xp.abs(above)) + 1e3 * backend.eps * xp.abs(
        gather(value, first)
    )
    marginal = backend.put(marginal, first + 1, xp.where(jumps & (rise < 0), -math.inf, below))
    marginal = backend.put(marginal, first + 2, xp.where(jumps & (rise > 0), math.inf, above))
    return replace(continuation, marginal=xp.reshape(marginal, continuation.value.shape))

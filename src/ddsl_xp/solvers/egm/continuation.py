"""What EGM keeps of a period: the continuation value on the savings grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from typing_extensions import override

from ddsl_xp.backends import FloatArray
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

    @override
    def arrays(self) -> dict[str, FloatArray]:
        cross = {f"slope {name}": x for name, x in self.cross_slopes.items()}
        return {"value": self.value, "slope": self.marginal, **cross, "savings": self.savings, "capped": self.capped}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, FloatArray], across: Sequence[str]) -> Self:
        cross = {name: arrays[f"slope {name}"] for name in across}
        return cls(arrays["value"], arrays["slope"], cross, arrays["savings"], arrays["capped"])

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

    def part(self, rows: slice) -> Self:
        arrays = {name: x[rows, :] if x.shape[0] > 1 else x for name, x in self.arrays().items()}
        return self.from_arrays(arrays, list(self.cross_slopes))

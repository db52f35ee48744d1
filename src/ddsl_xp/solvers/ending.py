"""What follows a branch that ends the problem."""

from __future__ import annotations

from typing import Any

from typing_extensions import override

from ddsl_xp.backends import Array, FloatArray
from ddsl_xp.evaluation.scope import Points
from ddsl_xp.kernels.differential import Differential
from ddsl_xp.model.structure import Stage
from ddsl_xp.solvers.base import Households, Names, PeriodView, Solver


class Ending(Solver):
    """It is worth 0, and those who reach it leave the population."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage

    @override
    def evaluate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        return [period.scope.backend.full((), 0.0)] * (1 + len(wrt))

    @override
    def differentiate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[Differential]:
        return [Differential(period.scope.backend)] * (1 + len(wrt))

    @override
    def choose(self, period: PeriodView, points: Points) -> dict[str, Array]:
        return {}

    @override
    def forward(self, period: PeriodView, points: Points, flow: Any, households: Households) -> None:
        return

    @override
    def fan_out(self, period: PeriodView) -> int:
        return 1

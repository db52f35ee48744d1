"""The households who cross a comparison such as `a > 1` when a parameter moves.

A comparison has no slope, so a derivative that is taken point by point would leave them out.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from ddsl_xp.backends import FloatArray
from ddsl_xp.calculus.algebra import derivative, variables_in
from ddsl_xp.errors import warn
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.model.symbols import Step
from ddsl_xp.population.cells import Rates, rates_in_sample, rates_on_grid
from ddsl_xp.population.push_forward import PushForward, Record

FEWEST_IN_SAMPLE = 100
"""The points below which a sample says too little of the density at a threshold."""


class Crossing(NamedTuple):
    """One side of one threshold, at the points of a record."""

    threshold: int
    rate: FloatArray
    """The share of each point's mass that comes to this side, for each unit by which its gap rises."""
    values: list[FloatArray]
    """The expressions, as they would be on this side."""


class Thresholds:
    """The comparisons in some expressions that turn on continuous variables. A *gap* is the difference compared."""

    def __init__(self, expressions: Sequence[sp.Expr], finite: Mapping[str, str], discrete: Collection[str]) -> None:
        """`discrete` names the variables, beside the `finite` ones, that take only a few values."""
        gaps: list[sp.Expr] = []
        sided = {}
        for step in sorted({x for each in expressions for x in each.atoms(Step)}, key=sp.default_sort_key):
            gap = step.args[0]
            if any(x.name not in (*finite, *discrete) and derivative(gap, x) != 0 for x in variables_in(gap)):
                sign = -1 if gap.could_extract_minus_sign() else 1
                gaps += [] if sign * gap in gaps else [sign * gap]
                sided[step] = step.func(sign * sp.Symbol(_side(gaps.index(sign * gap)), real=True))
        self.expressions = gaps
        self._gaps, self._sided = Formula(gaps, finite), Formula([x.xreplace(sided) for x in expressions], finite)

    def gaps(self, scope: Scope, known: Points) -> list[FloatArray]:
        return [scope.backend.finite_or_zero(scope.backend.asarray(x)) for x in self._gaps(scope, known)]

    def sides(self, scope: Scope, gaps: Sequence[FloatArray]) -> list[FloatArray]:
        """The gaps without their gradients, and exactly 0 where they are so but for rounding."""
        backend, xp = scope.backend, scope.backend.xp
        sizes = [xp.abs(backend.detach(gap)) for gap in gaps]
        return [
            xp.where(x <= 64 * backend.eps * xp.max(x), 0.0, backend.detach(gap))
            for gap, x in zip(gaps, sizes, strict=True)
        ]

    def values(self, scope: Scope, known: Points, sides: Sequence[FloatArray]) -> list[FloatArray]:
        """The expressions, with each comparison decided by the sign of its entry in `sides`."""
        decided = {**known, **{_side(i): x for i, x in enumerate(sides)}}
        return [scope.backend.asarray(x) for x in self._sided(scope, decided)]

    def crossings(
        self, push: PushForward, record: Record, known: Points, sides: Sequence[FloatArray], moving: Collection[int]
    ) -> Iterator[Crossing]:
        """Above, on and below each of the `moving` thresholds. The rates of those three sides sum to 0."""
        scope, backend = push.period.scope, push.backend
        for i in moving:
            rising, falling = _rates(push, record, backend.expand(sides[i], push.shapes[record.distribution]))
            for sign, rate in ((1.0, rising), (0.0, falling - rising), (-1.0, -falling)):
                if backend.any(rate != 0):
                    forced = [*sides[:i], backend.asarray(sign), *sides[i + 1 :]]
                    yield Crossing(i, rate, self.values(scope, known, forced))


def _side(threshold: int) -> str:
    return f"side[{threshold}]"


def _rates(push: PushForward, record: Record, gap: FloatArray) -> Rates:
    backend, period = push.backend, push.period
    axes, count = push.axes[record.distribution], math.prod(push.shapes[0]) // (period.scope.size or 1)
    if not axes.grids and not push.on_grid and count >= FEWEST_IN_SAMPLE:
        return rates_in_sample(backend, gap, count)
    rates = rates_on_grid(backend, gap, axes)
    if backend.any(gap > 0) and backend.any(gap < 0) and not backend.any(rates.rising + rates.falling > 0):
        shocks = [x for stage in period.plan.stages.values() for x in (*stage.arrival_shocks, *stage.decision_shocks)]
        if any(len(x.variables) > 1 and period.scope.members[0].is_quadrature(x) for x in shocks):
            warn(
                f"at `{record.stage}` in period {period.scope.t}, only the nodes of a joint shock tell households on "
                "the two sides of a comparison apart, so this gradient omits those who cross it"
            )
    return rates

"""Cliffs that the equations state, placed from their comparisons and not from the size of the jump."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping

import sympy as sp

from ddsl_xp.backends import FloatArray, IndexArray, joint_shape
from ddsl_xp.calculus.algebra import cliff_tests
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.points import taken
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.kernels.breaks import Breaks, Rows, Sought, find_breaks, real_jumps
from ddsl_xp.kernels.cells import Sample
from ddsl_xp.model.symbols import Expect
from ddsl_xp.solvers.base import PeriodView
from ddsl_xp.solvers.watching import cliff_watcher, watching_cliffs

STRIDE, MODULUS = 37, 101
"""Each comparison and each shock node counts with its own weight, so that two that flip in one cell do not cancel."""


class Comparisons:
    """Those at which some expressions jump in a continuous variable."""

    def __init__(
        self, expressions: Iterable[sp.Expr], continuous: Collection[sp.Symbol], finite: Mapping[str, str]
    ) -> None:
        found = {x for each in expressions for x in cliff_tests(sp.S(each), continuous) if not x.has(Expect)}
        tests = sorted(found, key=sp.default_sort_key)
        self._formula = Formula(tests, finite) if tests else None

    def report(self, scope: Scope, points: Points) -> None:
        """Tells anyone who is watching on which side of each the points lie."""
        if self._formula is not None and (seen := cliff_watcher()) is not None:
            seen += [scope.backend.finite_or_zero(x) for x in self._formula(scope, points)]


def sides_of(period: PeriodView, evaluation: Callable[[Points], object], points: Points, fan_out: int) -> FloatArray:
    """A number for each point, which is the same wherever the evaluation is on the same side of every cliff."""
    backend, xp = period.scope.backend, period.scope.backend.xp

    def signature(part: Points) -> list[FloatArray]:
        with watching_cliffs() as seen:
            evaluation(part)
        shape, total, count = joint_shape(*part.values()), backend.asarray(0.0), 0
        for sides in seen:
            # The axes of shocks and options stand before those of the points.
            own = tuple(sides.shape[max(sides.ndim - len(shape), 0) :])
            rows = backend.reshape(backend.as_real(sides), (-1, math.prod(own)))
            weights = backend.as_real((backend.arange(rows.shape[0]) + count) * STRIDE % MODULUS + 1)
            total, count = total + backend.reshape(xp.sum(weights[:, None] * rows, axis=0), own), count + rows.shape[0]
        return [total]

    return period.blockwise(signature, points, fan_out)[0]


def stated_cliffs(
    period: PeriodView,
    evaluation: Callable[[Points], object],
    rows: Points,
    name: str,
    knots: FloatArray,
    fan_out: int,
    function: Rows,
    room: float = 1.0,
) -> Breaks | None:
    """Where a comparison in an evaluation switches along the variable `name`, and `function` jumps.

    `rows` are the other variables, as 1-D arrays, and `knots` has a row for each of their entries.
    """
    backend = period.scope.backend

    def sides(row: IndexArray, x: FloatArray) -> Sample:
        found = sides_of(period, evaluation, {**taken(backend, rows, row), name: x}, fan_out)
        return Sample(backend.expand(x, found.shape), found, 0 * found)

    with backend.gradients(False):
        knots = backend.detach(knots)
        grid = Sample(
            *map(backend.xp.matrix_transpose, sides(backend.arange(knots.shape[0]), backend.xp.matrix_transpose(knots)))
        )
        return real_jumps(backend, function, find_breaks(backend, sides, grid, Sought(steps=True), room))

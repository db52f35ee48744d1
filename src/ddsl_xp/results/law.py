"""Laws of motion as operators with `@` and `.T`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from typing_extensions import override

from ddsl_xp.backends import Array, Shape, adopt
from ddsl_xp.population.law import PeriodLaw
from ddsl_xp.results.calls import on_own_device
from ddsl_xp.results.solution import Solution


class LawOfMotion:
    """`law @ mass` moves a distribution forward, and `law.T @ outcome` takes an expectation back.

    Both are flat arrays, with a leading axis in a batch. `sources` and `targets` give the grids, in the order in
    which they are flattened. Neither product forms the matrix, and both keep gradients.
    """

    def __init__(self, law: PeriodLaw, made: Callable[[], LawOfMotion], transposed: bool = False) -> None:
        self._law, self._made, self._transposed, self.scope = law, made, transposed, law.sources.scope

    @override
    def __reduce__(self) -> tuple:
        return (getattr, (self.T, "T")) if self._transposed else (self._made, ())

    @property
    @on_own_device
    def shape(self) -> Shape:
        return (self._law.targets.nodes, self._law.sources.nodes)[:: -1 if self._transposed else 1]

    @property
    @on_own_device
    def sources(self) -> dict[str, dict[str, np.ndarray]]:
        """For each entry stage, the values along each axis of its grid."""
        return {name: layout.coordinates(self._law.sources.scope) for name, layout in self._law.sources.layouts.items()}

    @property
    @on_own_device
    def targets(self) -> dict[str, dict[str, np.ndarray]]:
        """The same for the next period's entries, or for the stage's branches."""
        return {name: layout.coordinates(self._law.targets.scope) for name, layout in self._law.targets.layouts.items()}

    @property
    def T(self) -> LawOfMotion:
        return LawOfMotion(self._law, self._made, not self._transposed)

    @on_own_device
    def __matmul__(self, x: Any) -> Array:
        backend, x = self._law.backend, adopt(self._law.backend, x)
        batch = () if self._law.sources.scope.size is None else (self._law.sources.members,)
        if tuple(x.shape) not in ((self.shape[1],), (*batch, self.shape[1])):
            raise ValueError(f"this law takes an array of shape {(*batch, self.shape[1])}, not {tuple(x.shape)}")
        with backend.quiet():
            x = backend.expand(x, (self._law.sources.members, self.shape[1]))
            return backend.xp.reshape((self._law.back if self._transposed else self._law.forward)(x), (*batch, -1))

    @on_own_device
    def matrix(self) -> Any:
        """The whole transition matrix, which can be large.

        Returns:
            A matrix in the backend's own sparse form, without a gradient.

        Example:
            >>> solution = dx.solve(dx.load("buffer_stock"))
            >>> dx.law_of_motion(solution).matrix().shape
            (500, 500)
        """
        return self._law.matrix(self._transposed)

    @override
    def __repr__(self) -> str:
        return f"<LawOfMotion {self.shape[0]:,} × {self.shape[1]:,}, in {len(self._law.push.steps)} steps>"


@on_own_device
def law_of_motion(solution: Solution, t: int = 0, stage: str | None = None) -> LawOfMotion:
    """The operator that moves a distribution from one period's grids to the next one's.

    Args:
        solution: A solved model.
        t: The period, counted from 0. An infinite horizon takes any.
        stage: A stage, if its own law is wanted, from its prestates' grids to its poststates'.

    Returns:
        A `LawOfMotion`.

    Example:
        >>> solution = dx.solve(dx.load("buffer_stock"))
        >>> law = dx.law_of_motion(solution)
        >>> round(float((law @ ([1.0] + [0.0] * 499)).sum()), 2)
        1.0
    """
    made = partial(law_of_motion, solution, t, stage)
    if stage is None:
        return LawOfMotion(PeriodLaw(solution.periods.at(t)), made)
    period, found = solution.periods.stage(stage, t)
    return LawOfMotion(PeriodLaw(period, found.key), made)

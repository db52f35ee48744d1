"""Natural borrowing limits that last for ever, found before any value is.

A period's limits follow from those of the next alone, so they have a fixed point of their own. Backward steps near it
only at the rate of interest, which Newton's method on the values cannot quicken.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ddsl_xp.backends import FloatArray
from ddsl_xp.errors import ModelError, warn
from ddsl_xp.induction.iteration import step_back
from ddsl_xp.induction.period import Period, Steps
from ddsl_xp.solvers.base import GridSolver, PeriodView, Stored
from ddsl_xp.solvers.egm.natural_limit import RESOLUTION
from ddsl_xp.solvers.egm.solver import Egm

MOST_STEPS = 400
"""Limits that have not settled by then are left to the backward steps."""
AGREEMENT = 0.1
"""Two rates of approach agree if the distances that they imply differ by less than this share."""
ROUNDING = 8
"""The error in a change of a limit, in units of the last place."""
SLOWEST = 1e-4
"""A limit that slows down by less than this share in a step is taken not to slow down at all."""
FIRST_LEAP, LEAP_GROWTH = 100.0, 10
"""The steps that a limit takes at once if it does not slow down, and the factor for each further time."""


def with_settled_limits(point: Period) -> Period:
    """The period, moved to the limits that repeat for ever. It is itself if no natural limit binds."""
    limited = [x for x in point.states if isinstance(x, Egm)]
    if not any(x.grid.has_natural_limit(point.scope, point.stored(x)) for x in limited):
        return point
    limits = _Limits(point, limited)
    path, leap = [limits.start], FIRST_LEAP
    for _ in range(MOST_STEPS):
        path.append(limits.before(path[-1]))
        if np.all(np.abs(_change(*path[-2:])) <= limits.settled):
            break
        if (end := _end_of(path, limits, leap)) is not None:
            path, leap = [end], leap * LEAP_GROWTH
    limits.require_grids_to_reach(path[-1])
    return point if path[0] is limits.start and len(path) == 2 else step_back(limits.period(path[-1])).followed_by(None)


def _change(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(earlier == later, 0.0, later - earlier)


def _end_of(path: Sequence[np.ndarray], limits: _Limits, leap: float) -> np.ndarray | None:
    """Where the limits are bound, if each approaches it geometrically, by Aitken's extrapolation.

    They do so over several periods at a time where the worst run of shocks is a cycle of that length.
    """
    for periods in range(1, (len(path) - 1) // 3 + 1):
        first, second, third = (_change(path[-1 - (i + 1) * periods], path[-1 - i * periods]) for i in (2, 1, 0))
        moving = np.abs(third) > limits.settled
        with np.errstate(all="ignore"):
            earlier, rate, doubt = second / first, third / second, limits.rounding / np.abs(third)
            agree = (rate > 0) & (np.abs(rate - earlier) <= AGREEMENT * np.abs(1 - rate) + doubt)
            slows = rate < 1 - 2 * doubt
            remaining = third * np.where(slows, rate / (1 - rate), leap)
        if np.all((agree & (slows | (doubt < SLOWEST)) & np.isfinite(remaining)) | ~moving):
            return np.asarray(path[-1] + np.where(moving, remaining, 0.0))
    return None


class _Limits:
    """The limits of all rows of a period's EGM tables, end to end on the host. An infeasible row's is infinite."""

    def __init__(self, point: Period, solvers: Sequence[Egm]) -> None:
        self._point, self._solvers, scope = point, solvers, point.scope
        self._rows = [point.stored(x).value.shape[0] for x in solvers]
        self.start = self._joined([point.stored(x).limit(scope.backend) for x in solvers])
        resolution = self._joined([x.grid.resolution(scope) for x in solvers])
        self.settled = resolution / 4
        """A limit that moves by less is one that the backward step keeps."""
        self.rounding = ROUNDING * resolution * scope.backend.eps ** (1 - RESOLUTION)

    def _joined(self, columns: Sequence[FloatArray]) -> np.ndarray:
        host = self._point.scope.backend.to_host
        parts = [np.broadcast_to(np.ravel(host(x)), (n,)) for x, n in zip(columns, self._rows, strict=True)]
        return np.concatenate(parts).astype(float)

    def _by_solver(self, limits: np.ndarray) -> Mapping[Egm, np.ndarray]:
        return dict(zip(self._solvers, np.split(limits, np.cumsum(self._rows)[:-1]), strict=True))

    def period(self, limits: np.ndarray) -> Period:
        """One whose savings begin at these limits. Its values are only those of the point, moved along."""
        point, backend = self._point, self._point.scope.backend
        moved: dict[GridSolver, Stored] = {
            solver: point.stored(solver).moved_to(backend, backend.asarray(own[:, None]))
            for solver, own in self._by_solver(limits).items()
        }

        def step(solver: GridSolver, period: PeriodView) -> Stored:
            return moved[solver] if solver in moved else solver.tabulate(period)

        steps: Steps = {solver: partial(step, solver) for solver in point.states}
        # Other tables take their edges from these, some in the same period and some from the next.
        for _ in range(1 if len(moved) == len(steps) else 2):
            point = step_back(point, steps).followed_by(None)
        return point

    def before(self, limits: np.ndarray) -> np.ndarray:
        """The limits that these imply for the tables that look them up."""
        period = self.period(limits)
        return self._joined([x.grid.least_feasible(period) for x in self._solvers])

    def require_grids_to_reach(self, limits: np.ndarray) -> None:
        scope = self._point.scope
        for solver, own in self._by_solver(limits).items():
            variable = solver.grid.axis.variable
            top = self._by_solver(self._joined([x.grid.top(scope) for x in self._solvers]))[solver]
            hopeless, beyond = own == math.inf, (own >= top) & (own < math.inf)
            cause = (
                "some run of shocks leaves no feasible choice. Check for an income that is negative, as a log can be"
            )
            if np.all(limits == math.inf):
                raise ModelError(f"no level of `{variable.name}` is enough for ever: {cause}", variable.where)
            if beyond.any():
                problem = (
                    f"the natural limit of `{variable.name}` is {own[beyond].min():.3g}, above its grid, which ends at "
                    f"{top[beyond].max():.3g}. From less, {cause}, or else lengthen the grid"
                )
                if np.all(beyond | hopeless):
                    raise ModelError(problem, variable.where)
                warn(f"{variable.where}: in some states, {problem}")

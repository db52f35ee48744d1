"""A population moved forward period by period."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ddsl_xp.backends import Array, adopt, joint_shape
from ddsl_xp.errors import ModelError, ModelWarning
from ddsl_xp.evaluation.points import as_points, describe
from ddsl_xp.evaluation.scope import Points
from ddsl_xp.induction.period import Period
from ddsl_xp.model.syntax import normal
from ddsl_xp.population.law import entry_grids, newborn_mass, replaced
from ddsl_xp.population.population import Population, Start
from ddsl_xp.solvers.base import FEASIBLE

if TYPE_CHECKING:
    from ddsl_xp.results.solution import Solution

NEGLIGIBLE = 1e-6
"""The share of a population that may leave its grids, or the feasible set, without a warning."""
KEPT_POINTS = 10**5
"""A path keeps the workings of a period up to this size, and repeats larger ones when asked about them."""


def push_forward(
    solution: Solution,
    initial: Mapping[str, Any] | Population,
    *,
    periods: int | None = None,
    start: int = 0,
    weights: Any = None,
) -> list[Population]:
    """One population for each period from `start`, to the horizon or for `periods`; 100 if the horizon is infinite.

    `initial` is a population, or an entry stage's prestates: numbers for one point, or arrays for a sample with
    optional `weights`.
    """
    starts = initial_starts(solution._period(start), initial, weights)
    return follow(solution._period, range(start, start + count_periods(solution, start, periods)), starts)


def count_periods(solution: Solution, start: int, periods: int | None) -> int:
    left = None if solution.model.horizon is None else solution.model.horizon - start
    if start < 0 or (periods is not None and not 1 <= periods <= (left or math.inf)):
        raise ValueError(f"`start` must not be negative, and `periods` must be from 1 to {left or 'any number'}")
    return periods or left or 100


def initial_starts(period: Period, initial: Mapping[str, Any] | Population, weights: Any = None) -> Sequence[Start]:
    scope, backend, plan = period.scope, period.scope.backend, period.plan
    assert period.phase is not None
    if isinstance(initial, Population):
        other = initial._period
        if (
            other.plan.stages is not plan.stages
            or other.scope.size != scope.size
            or other.scope.backend.name != backend.name
        ):
            raise ValueError("the population must come from the same loaded model, backend and size of batch")
        if any(start.stage not in period.phase.stages for start in initial._starts):
            raise ValueError("the population's stages are not in this period; pass its period as `start`")
        return initial._starts
    names = set(map(normal, initial.keys()))
    key = next(
        (key for key in period.phase.stages if plan.stages[key].prestates.keys() == names), period.phase.stages[0]
    )
    stage = plan.stages[key]
    with backend.quiet():
        points = as_points(
            scope,
            stage.prestates,
            {name: getattr(initial[name], "to_numpy", lambda n=name: initial[n])() for name in initial.keys()},
        )
        shape = joint_shape(*points.values())
        mass = backend.expand(adopt(backend, 1.0 if weights is None else weights), shape[1:] if scope.size else shape)
        if backend.any(~(mass >= 0)) or not backend.any(mass > 0):
            raise ValueError("the weights must not be negative, nor all 0")
        period.prepare()
        with backend.gradients(False):
            stuck = ~(period.evaluate(period.entry(key), points)[0] > -math.inf) & (mass > 0)
        if backend.any(stuck):
            state = describe(scope, stage.prestates.values(), points, stuck)
            raise ModelError(f"the initial state {state} is infeasible in period {scope.t}", stage.where)
    return [Start(key, points, backend.expand(mass / backend.xp.sum(mass), shape))]


def follow(period_at: Callable[[int], Period], times: range, starts: Sequence[Start]) -> list[Population]:
    path, faults = [], Faults()
    for t in times:
        period = period_at(t)
        xp, population = period.scope.backend.xp, Population(period, t, starts)
        path.append(population)
        if period.following.phase is None:
            break
        circuit, wires = population._run
        faults.note(population)
        grids = entry_grids(period.following, period.onward)
        mass, born = grids.join(circuit.arrivals(wires)), newborn_mass(period, grids)
        mass = replaced(xp, mass, born, None if born is None else xp.reshape(population.mass(), (-1, 1)))
        starts = [
            _occupied(period, Start(key, points, part))
            for (key, points), part in zip(grids.starts(), grids.split(mass).values(), strict=True)
        ]
        if max(map(math.prod, circuit.shapes)) > KEPT_POINTS and not population._tracking:
            del population._run
    faults.warn(path[0])
    return path


def _occupied(period: Period, start: Start) -> Start:
    """The start without the top of its last axis, where nobody is yet."""
    backend, mass = period.scope.backend, start.mass
    if math.prod(mass.shape) < KEPT_POINTS or backend.tracks(mass):
        return start
    held = backend.positions(backend.xp.max(backend.xp.reshape(mass, (-1, mass.shape[-1])), axis=0) > 0)
    end = int(backend.to_host(held[-1])) + 1 if held.shape[0] else 1
    points: Points = {name: x[..., :end] if x.ndim and x.shape[-1] > 1 else x for name, x in start.points.items()}
    return Start(start.stage, points, mass[..., :end])


class Faults:
    """The greatest share that was ever beyond each grid, or had no feasible choice."""

    def __init__(self) -> None:
        self.shares: dict[tuple[str, str], float] = {}

    def note(self, population: Population) -> None:
        (circuit, wires), backend = population._run, population._backend
        now: dict[tuple[str, str], float] = {}

        def add(key: tuple[str, str], mask: Array, wire: int) -> None:
            if backend.any(mask):
                held = backend.xp.where(mask, wires[wire], 0.0)
                now[key] = now.get(key, 0.0) + float(backend.to_host(backend.xp.sum(held)))

        for variable, gap, wire in circuit.overflows:
            add(("max", variable.grid or variable.name), gap > 1e-9, wire)
            add(("min", variable.grid or variable.name), gap < -1e-6, wire)
        for record in circuit.records:
            if FEASIBLE in record.points:
                add(("feasible", record.stage), ~record.points[FEASIBLE], record.wire)
        for key, share in now.items():
            self.shares[key] = max(self.shares.get(key, 0.0), share)

    def warn(self, population: Population) -> None:
        period, messages = population._period, []
        for (kind, name), share in self.shares.items():
            if share > NEGLIGIBLE and kind == "feasible":
                messages.append(
                    f"{share:.3%} of the population has no feasible choice at `{name}`; refine the grid there"
                )
            elif share > NEGLIGIBLE:
                setting = period.scope.members[0].grid_setting(name, kind)
                side, verb = ("top", "raise") if kind == "max" else ("bottom", "lower")
                messages.append(
                    f"{share:.3%} of the population is held at the {side} of the grid of `{name}`; {verb} {setting}"
                )
        hard = [x.stage.key for x in period.plan.choices if x.is_hard(period.scope, every_member=False)]
        if population._tracking and (hard or period.plan.may_fold):
            cause = f"the discrete choice of `{hard[0]}`; give it `taste_shocks`" if hard else "jumps in a policy"
            messages.append(f"gradients of this population omit the households who cross the threshold of {cause}")
        for message in messages:
            warnings.warn(message, ModelWarning, stacklevel=4)

"""Welfare as a consumption equivalent.

The base's policy is valued again with more of the control in its Bellman lines, so no form of utility is assumed.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ddsl_xp.backends import Array, FloatArray
from ddsl_xp.errors import ConvergenceError, collecting_warnings
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.backward import solve_periods
from ddsl_xp.induction.period import Period
from ddsl_xp.model.structure import FiniteSet
from ddsl_xp.model.symbols import parameter
from ddsl_xp.model.syntax import normal
from ddsl_xp.population.cohort import initial_entrants
from ddsl_xp.population.cross_section import Entrants
from ddsl_xp.results.calls import on_own_device, require_solution
from ddsl_xp.results.cohort import as_initial
from ddsl_xp.results.population import Population
from ddsl_xp.results.solution import Solution

_FACTOR = parameter("factor[welfare]")
TOLERANCE, MOST_STEPS = 1e-8, 40


@on_own_device
def consumption_equivalent(
    base: Solution,
    reform: Solution,
    initial: Mapping[str, Any] | Population,
    name: str = "c",
    weights: Any = None,
    *,
    start: int = 0,
) -> Array:
    """The share by which consumption must rise in one solution for households to be as well off as in another.

    Args:
        base: The solution in which consumption rises, in every period and state. All its choices stay as they are.
        reform: The solution with which it is compared.
        initial: The households whose mean value counts: a population or states, as `push_forward` takes them.
        name: The control or the local definition that rises, in every stage that has it.
        weights: The weight of each point of a sample.
        start: The period from which the comparison is made.

    Returns:
        A number, which is positive if the reform is better. In a batch it has a leading axis.

    Example:
        >>> model = dx.load("buffer_stock")
        >>> base, reform = dx.solve(model), dx.solve(model.with_parameters(sigma_psi=0.05))
        >>> round(float(dx.consumption_equivalent(base, reform, {"k": 1.0}, "c")), 3)
        0.112
    """
    require_solution(reform, "consumption_equivalent")
    backend, size = base.scope.backend, base.scope.size or reform.scope.size
    if repr(reform.scope.backend) != repr(backend) or reform.scope.size not in (None, size):
        raise ValueError("the two solutions must be on one backend, and two batches must have the same size")
    before, after = base.periods.at(start), reform.periods.at(start)
    entrants = initial_entrants(before, as_initial(initial), weights)
    others = (
        _entering(after, before, entrants)
        if isinstance(initial, Population)
        else initial_entrants(after, initial, weights)
    )
    gain = _mean_value(after, others) - _mean_value(before, entrants)
    if not backend.all_finite(gain):
        raise ValueError("some of the initial households have no feasible choice under one of the two solutions")
    revaluation = _Revaluation(base, normal(name), start, entrants)
    # One base against a batch of reforms needs a factor of its own for each.
    gains = [gain] if base.scope.size else [gain[i : i + 1] for i in range(size or 1)]
    found = backend.xp.expm1(backend.xp.concat([_log_factor(revaluation, each) for each in gains]))
    return found if size else backend.constant(found[0])


def _log_factor(revaluation: _Revaluation, gain: FloatArray) -> FloatArray:
    backend = revaluation.backend
    with backend.gradients(False):
        logs, slope = _root(revaluation, backend.to_host(gain))
    if not backend.tracks(gain):
        return backend.asarray(logs)
    # At the root, one step of Newton's method has the gradient of the implicit function.
    gap = revaluation(logs) - revaluation(0 * logs) - gain
    return backend.asarray(logs) - (gap - backend.detach(gap)) / backend.asarray(slope)


def _entering(period: Period, source: Period, entrants: Sequence[Entrants]) -> Sequence[Entrants]:
    """A population of the base, as one of a reform whose stages take the same prestates."""
    for each in entrants:
        if _prestates(period, each.stage) != _prestates(source, each.stage) or period.scope.size != source.scope.size:
            raise ValueError("the reform has other states or another batch than the population; give `initial` by name")
    return entrants


def _prestates(period: Period, stage: str) -> dict[str, int | None] | None:
    """Each with its number of members, if it is finite."""
    if stage not in period.plan.stages:
        return None
    spaces = {name: v.space for name, v in period.plan.stages[stage].prestates.items()}
    return {k: period.scope.set(x.key).shape[0] if isinstance(x, FiniteSet) else None for k, x in spaces.items()}


def _mean_value(period: Period, entrants: Sequence[Entrants]) -> FloatArray:
    """One entry for each member of a batch."""
    backend, xp, members = period.scope.backend, period.scope.backend.xp, period.scope.size or 1
    period.prepare()
    total = mass = backend.full((members,), 0.0)
    for stage, points, masses in entrants:
        values = xp.where(masses > 0, period.evaluate(period.entry(stage), points)[0], 0.0)
        total = total + xp.sum(xp.reshape(values * masses, (members, -1)), axis=1)
        mass = mass + xp.sum(xp.reshape(masses, (members, -1)), axis=1)
    return total / mass


class _Revaluation:
    """The mean value of the base's policy, as a function of the log of the factor by which the control is raised."""

    def __init__(self, base: Solution, name: str, start: int, entrants: Sequence[Entrants]) -> None:
        self.backend, self._base, self._start, self._entrants = base.scope.backend, base, start, entrants
        lines = {key: stage.words.raised(name, _FACTOR) for key, stage in base.periods.plan.stages.items()}
        if not any(x.has(_FACTOR) for own in lines.values() for x in own):
            raise KeyError(f"no Bellman line has a control `{name}` in its reward, nor a local definition of that name")
        self._plan = base.periods.plan.revalued(lines, base.periods.at)
        self._last: Period | None = None

    def __call__(self, logs: np.ndarray) -> FloatArray:
        scope, members = self._base.scope, []
        for numbers, log in zip(scope.members, logs, strict=True):
            members.append(copy.copy(numbers))
            members[-1].parameters = {**numbers.parameters, _FACTOR.name: numbers.backend.asarray(np.exp(log))}
        with collecting_warnings():
            raised = Scope(self.backend, members, scope.size is not None)
            periods, _ = solve_periods(self._plan, raised, None, None, self._last)
            self._last = periods[max(periods)]
            return _mean_value(periods[min(self._start, max(periods))], self._entrants)


def _root(value: _Revaluation, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The secant method, for each member of a batch: the log of the factor, and the value's slope there."""
    host, logs = value.backend.to_host, np.zeros_like(gain)
    level, gap, step = host(value(logs)), -gain, np.where(gain < 0, -1e-3, 1e-3)
    slope, tolerance = np.ones_like(gain), max(TOLERANCE, 100 * value.backend.eps)
    for _ in range(MOST_STEPS):
        logs, earlier = logs + step, gap
        gap = host(value(logs)) - level - gain
        # A very short step measures only rounding, so the last slope stays.
        slope = np.where(np.abs(step) > 100 * tolerance, (gap - earlier) / step, slope)
        if not (slope > 0).all():
            break
        step = np.clip(-gap / slope, -1, 1)
        if np.abs(step).max() <= 100 * tolerance:
            return logs + step, slope
    raise ConvergenceError("no proportional change in the control makes the base as good as the reform")

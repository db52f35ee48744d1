"""Welfare as a consumption equivalent.

The base's policy is valued again with more of the control in its Bellman lines, so no form of utility is assumed.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ddsl_xp.analysis.log_limits import beside_log_limit
from ddsl_xp.backends import Array, FloatArray
from ddsl_xp.errors import ConvergenceError, collecting_warnings, warn
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.backward import solve_periods
from ddsl_xp.induction.period import Period
from ddsl_xp.model.numbers import Numbers
from ddsl_xp.model.symbols import parameter
from ddsl_xp.model.syntax import normal
from ddsl_xp.population.cross_section import Entrants, Periods
from ddsl_xp.population.initial import at_states, entering, starting
from ddsl_xp.results.calls import on_own_device, require_solution
from ddsl_xp.results.cohort import Path, age_of
from ddsl_xp.results.population import Population, as_shares
from ddsl_xp.results.solution import Solution, periods_of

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
    start: int | None = None,
    shares: Any = None,
) -> Array:
    """The share by which consumption must rise in one solution for households to be as well off as in another.

    Args:
        base: The solution in which consumption rises, in every period and state. All its choices stay as they are.
        reform: The solution with which it is compared.
        initial: The households whose mean value counts: states, as `push_forward` takes them, or a population. Each of
            its ages is valued over the rest of its own life.
        name: The control or the local definition that rises, in every stage that has it.
        weights: The weight of each point of a sample.
        start: The period from which the comparison is made. It is 0 for states, and a population's own age, unless
            given.
        shares: In a batch, the share of each member. One rise for all these permanent types is then found, as it is
            for a population in which they are pooled.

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
    before, after = (_Households.of(each, initial, weights, start, shares, each is base) for each in (base, reform))
    if isinstance(initial, Population) and initial.permanent:
        warn(
            "this population is weighted by permanent income, so its mean value is not the mean over households; "
            "give states by name, or a population that was made without `permanent`"
        )
    gain = _value_in_levels(reform, after, normal(name)) - _value_in_levels(base, before, normal(name))
    if not backend.all_finite(gain):
        raise ValueError("some of the initial households have no feasible choice under one of the two solutions")
    revaluation = _Revaluation(base, normal(name), before)
    if not revaluation.holds_factor:
        raise KeyError(f"no Bellman line has a control `{name}` in its reward, nor a local definition of that name")
    # One base against a batch of reforms needs a factor of its own for each.
    gains = [gain] if base.scope.size else [gain[i : i + 1] for i in range(gain.shape[0])]
    found = backend.xp.expm1(backend.xp.concat([_log_factor(revaluation, each) for each in gains]))
    return found if size and not (before.merged or after.merged) else backend.constant(found[0])


class _Households(NamedTuple):
    """Those whose mean value counts, in the periods of one solution."""

    ages: Sequence[tuple[int, Sequence[Entrants], FloatArray | float]]
    """Each with its period and its share, of shape (members, 1) or (1, 1)."""
    merged: bool

    @staticmethod
    def of(
        solution: Solution, initial: Any, weights: Any, start: int | None, shares: Any, is_base: bool
    ) -> _Households:
        scope, ages = solution.scope, list[tuple[int, Sequence[Entrants], Any]]()
        if isinstance(initial, Path):
            raise ValueError("give one period's population as `initial`, or all ages as `path.pooled()`")
        if not isinstance(initial, Population):
            ages.append((start or 0, [at_states(solution.periods.at(start or 0), initial, weights)], 1.0))
        elif start is not None and len(initial.mixture.parts) > 1:
            raise ValueError("a population of several ages is valued at each one's own, so leave `start` out")
        for part, share in initial.mixture.parts if isinstance(initial, Population) else ():
            t = age_of(solution, part, start)
            # A reform may have other equations, as long as it takes the same states.
            own = starting(periods_of(solution), t, part, weights).entrants if is_base else None
            ages.append((t, own or entering(part, solution.periods.at(t)), 1.0 if share is None else share))
        merged = isinstance(initial, Population) and initial.mixture.merged
        if shares is None or scope.size is None:
            return _Households(ages, merged)
        if merged:
            raise ValueError("this population's types are pooled already, so leave `shares` out")
        types = as_shares(scope.backend, shares, scope.size, "member of the batch")[:, None]
        return _Households([(t, entrants, share * types) for t, entrants, share in ages], True)

    def mean_value(self, periods: Periods) -> FloatArray:
        """One entry for each member of a batch, unless they are merged."""
        totals = []
        for t, entrants, share in self.ages:
            period = periods(t)
            xp, members = period.scope.backend.xp, period.scope.size or 1
            period.prepare()
            for stage, points, masses in entrants:
                values = xp.where(masses > 0, period.evaluate(period.entry(stage), points)[0], 0.0)
                sums = [xp.sum(xp.reshape(x, (members, -1)), axis=1) for x in (values * masses, masses)]
                totals.append(xp.stack(sums, axis=1) * share)
        total = sum(totals[1:], totals[0])
        total = xp.sum(total, axis=0, keepdims=True) if self.merged else total
        return total[:, 0] / total[:, 1]


def _value_in_levels(solution: Solution, households: _Households, name: str) -> FloatArray:
    """Their mean value, with what a logarithmic limit leaves out of it.

    In a normalised model, growth enters as `G^(1 - rho)*V`. At `rho = 1` that is `V` alone, though the limit has a term
    in `log(G)`. The mean of the policy's values on both sides of that point has it, since their poles cancel.
    """
    value = households.mean_value(solution.periods.at)
    if (sides := beside_log_limit(solution)) is None:
        return value
    at_limit = _Revaluation(solution, name, households)(np.zeros(1))
    below, above = (_Revaluation(solution, name, households, members)(np.zeros(1)) for members in sides)
    return value + (below + above) / 2 - at_limit


def _log_factor(revaluation: _Revaluation, gain: FloatArray) -> FloatArray:
    backend = revaluation.backend
    with backend.gradients(False):
        logs, slope = _root(revaluation, backend.to_host(gain))
    if not backend.tracks(gain):
        return backend.asarray(logs)
    # At the root, one step of Newton's method has the gradient of the implicit function.
    gap = revaluation(logs) - revaluation(0 * logs) - gain
    return backend.asarray(logs) - (gap - backend.detach(gap)) / backend.asarray(slope)


class _Revaluation:
    """The mean value of a solution's policy, as a function of the log of the factor by which the control is raised.

    The policy is valued at the solution's own numbers, unless those of other `members` are given.
    """

    def __init__(
        self, solution: Solution, name: str, households: _Households, members: Sequence[Numbers] | None = None
    ) -> None:
        self.backend, self._households = solution.scope.backend, households
        self._members, self._batched = members or solution.scope.members, solution.scope.size is not None
        lines = {key: stage.words.raised(name, _FACTOR) for key, stage in solution.periods.plan.stages.items()}
        self.holds_factor = any(x.has(_FACTOR) for own in lines.values() for x in own)
        self._plan = solution.periods.plan.revalued(lines, solution.periods.at)
        self._last: Period | None = None

    def __call__(self, logs: np.ndarray) -> FloatArray:
        """`logs` has an entry for each member of a batch, or one for all."""
        members = []
        for numbers, log in zip(self._members, np.broadcast_to(logs, len(self._members)), strict=True):
            members.append(copy.copy(numbers))
            members[-1].parameters = {**numbers.parameters, _FACTOR.name: numbers.backend.asarray(np.exp(log))}
        with collecting_warnings():
            periods, _ = solve_periods(self._plan, Scope(self.backend, members, self._batched), None, None, self._last)
            self._last = periods[max(periods)]
            return self._households.mean_value(lambda t: periods[min(t, max(periods))])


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

"""Sequence-space Jacobians by the fake-news algorithm (Auclert, Bardóczy, Rognlie and Straub, 2021)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from ddsl_xp.analysis.life_cycle_news import life_cycle_news
from ddsl_xp.analysis.news import steady_news
from ddsl_xp.analysis.steady_states import each_type, steady_state
from ddsl_xp.backends import FloatArray, to_host
from ddsl_xp.errors import ModelError, suggestion, warn
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.size import require_room
from ddsl_xp.model.model import Model
from ddsl_xp.model.syntax import normal
from ddsl_xp.population.cross_section import Question
from ddsl_xp.population.law import entry_grids
from ddsl_xp.population.mixture import Mixture
from ddsl_xp.population.outcomes import Stages, outcomes_in
from ddsl_xp.population.response import Total
from ddsl_xp.results.calls import on_own_device
from ddsl_xp.results.cohort import Path
from ddsl_xp.results.population import Population
from ddsl_xp.results.solution import Solution
from ddsl_xp.results.statistic import read_statistic
from ddsl_xp.solvers.egm import Egm

Output: TypeAlias = tuple[Stages, str] | str
"""A total, by its stage and its expression; or the text of a statistic."""


class Jacobian(dict):
    """`J[output][input][t, s]`: the derivative of an output at `t` in an input at `s`."""

    def to_sequence_jacobian(self, names: dict[Output, str] | None = None) -> Any:
        """The Jacobians as a block of the sequence-jacobian package.

        Args:
            names: What to call some outputs. A variable is otherwise called by its name in capitals.

        Returns:
            That package's `JacobianDict`.

        Example:
            >>> solution = dx.solve(dx.load("incomplete_markets").with_settings(n=100))
            >>> J = dx.jacobian(solution, ["wage"], [("household", "c")], horizon=20)
            >>> list(J.to_sequence_jacobian().outputs)
            ['C']
        """
        from sequence_jacobian import JacobianDict

        called = {x: (names or {}).get(x, x if isinstance(x, str) else x[1].upper()) for x in self}
        if len(set(called.values())) < len(called):
            raise ValueError("two outputs have the same name; tell them apart with `names`")
        return JacobianDict({called[key]: {name: to_host(x) for name, x in row.items()} for key, row in self.items()})


@on_own_device
def jacobian(
    solution: Solution,
    inputs: Sequence[str],
    outputs: Sequence[Output],
    horizon: int = 300,
    *,
    steady: Population | Path | None = None,
    initial: Mapping[str, Any] | None = None,
    permanent: str | None = None,
    shares: Any = None,
) -> Jacobian:
    """The sequence-space Jacobians of a population's statistics, around its steady state.

    Args:
        solution: A solved model.
        inputs: The names of scalar parameters.
        outputs: Totals, each as (stage, expression); or the text of a total, mass, mean, variance, std or covariance,
            such as `"mean(household, c/m)"`.
        horizon: The number of dates.
        steady: The steady state. For an infinite horizon it is worked out unless given. For a finite one it is a
            cohort's whole path, or its `pooled(weights)`.
        initial: For a finite horizon, the newborns' states, in place of `steady`.
        permanent: As `stationary` takes it. Totals are then in units of the steady state's mean permanent income.
        shares: In a batch, the share of each member, as a permanent type. A `steady` state that is pooled has its own.

    Returns:
        `J`, in which `J[output][input][t, s]` is the derivative of the output at date `t` in the input at date `s`.

    Example:
        >>> solution = dx.solve(dx.load("incomplete_markets").with_settings(n=100))
        >>> J = dx.jacobian(solution, ["wage"], [("household", "c")], horizon=20)
        >>> round(float(J["household", "c"]["wage"][0, 0]), 2)
        0.31
    """
    model, period, backend = solution.model, solution.periods.at(-1), solution.scope.backend
    inputs, outputs = (
        [inputs] if isinstance(inputs, str) else inputs,
        [outputs] if isinstance(outputs, str) else outputs,
    )
    if horizon < 1 or backend.precision != "float64":
        raise ValueError("Jacobians need a horizon of at least 1, and a solution in float64")
    for name in inputs:
        if (level := model.host.parameters.get(normal(name))) is None or level.ndim:
            raise ModelError(f"the input `{name}` is not a scalar parameter{suggestion(name, model.parameters)}")
    size = (2 * len(inputs) + 1) * len(outputs) * horizon**2 + 3 * (len(outputs) + 1) * horizon * entry_grids(
        period
    ).nodes
    require_room(period.scope, size, f"Jacobians of horizon {horizon:,}", "Take a shorter horizon")
    _warn_of_thresholds(period)
    with backend.gradients(False):
        around = steady_state(solution, steady, initial, permanent, shares)
        totals, factors = zip(*(_as_total(model, around, output) for output in outputs), strict=True)
        _warn_of_slopes(around, totals)
        names = list(map(normal, inputs))
        by_type = [_news(*pair, names, totals, horizon) for pair in each_type(solution, around.mixture)]
        news = [sum(each[1:], each[0]) for each in zip(*by_type, strict=True)]
        return Jacobian(
            (output, {name: _accumulate(each[i, ...] * factors[i]) for name, each in zip(inputs, news, strict=True)})
            for i, output in enumerate(outputs)
        )


def _news(
    model: Model, steady: Mixture, names: Sequence[str], totals: Sequence[Total], horizon: int
) -> list[FloatArray]:
    whole = steady.backend.full((1, 1), 1.0)
    ages = [(part, whole if size is None else size) for part, size in steady.parts]
    if model.horizon is not None:
        return life_cycle_news(model, ages, names, totals, horizon)
    ((part, size),) = ages
    return [x * size[0, 0] for x in steady_news(model, part, names, totals, horizon)]


def _as_total(model: Model, steady: Population, output: Output) -> tuple[Total, float]:
    """The total whose change, times a factor, is that of an output."""
    total, factor = _linearised(model, steady, output)
    if steady.permanent is None:
        return total, factor
    samples = [part.sample(Question(total.stages, [total.text])) for part, _ in steady.mixture.parts]
    return total, factor / float(to_host(steady.mixture.units[any(x[1] for x in samples if x)]).item())


def _linearised(model: Model, steady: Population, output: Output) -> tuple[Total, float]:
    if not isinstance(output, str):
        return Total(_hashable(output[0]), output[1]), 1.0
    statistic = read_statistic(output).check(model, cohort=False)
    stages, expressions = _hashable(statistic.stages), statistic.expressions
    method, where, weight = statistic.method, statistic.where, statistic.weight
    if method not in ("total", "mass", "mean", "variance", "std", "covariance") or not (stages or expressions):
        raise ValueError(
            f"a Jacobian takes a total, mass, mean, variance, std or covariance; use `transition` for `{output}`"
        )
    counted = f"(({where or 1}) != 0)*({weight or 1})"
    if method in ("total", "mass"):
        return Total(stages, "*".join([counted, *(f"({x})" for x in expressions)])), 1.0
    # The change in a mean is that in the total of the deviations from it, over the mass. So is that in a covariance.
    pair = expressions * 2 if method in ("variance", "std") else expressions
    means = [float(to_host(steady.mean(stages, x, where=where, weight=weight))) for x in pair]
    deviations = "*".join(f"(({x}) - ({mean!r}))" for x, mean in zip(pair, means, strict=True))
    level = float(to_host(steady.covariance(stages, *pair, where=where, weight=weight))) if len(pair) > 1 else 0.0
    mass = float(to_host(steady.mixture.sample(stages, pair, where, weight).masses).sum())
    return Total(stages, f"{counted}*({deviations} - ({level!r}))"), 1 / mass / (
        2 * level**0.5 if method == "std" else 1
    )


def _hashable(stages: Stages) -> Stages:
    return stages if isinstance(stages, str | None) else tuple(stages)


def _warn_of_slopes(steady: Population, totals: Sequence[Total]) -> None:
    found = [
        x
        for part, _ in steady.mixture.parts
        for total in totals
        for x in outcomes_in(part.period, total.stages, [total.text])
    ]
    if any(outcome.bends_in_a_slope for outcome in found):
        warn("of a policy's slope, only a total or a mean has a Jacobian that counts those who pass its kinks")


def _warn_of_thresholds(period: Period) -> None:
    if hard := [x.stage.key for x in period.plan.choices if x.is_hard(period.scope)]:
        warn(f"the Jacobian omits households who cross the threshold of `{hard[0]}`; give it `taste_shocks`")
    elif jumping := _jumping_policies(period):
        warn(
            f"the policy of `{jumping[0]}` jumps or bunches, and the Jacobian omits households who cross that point; "
            "use `transition` with a shock of the size that interests you"
        )


def _jumping_policies(period: Period) -> list[str]:
    """The stages at which a kink or a cliff makes a policy jump, or may do so."""
    if not (period.regularity.kinks or period.regularity.may_jump):
        return []
    return [
        solver.stage.key
        for solver in period.states
        if not isinstance(solver, Egm) or period.regularity.jumps or solver.folds(period)
    ]


def _accumulate(news: FloatArray) -> FloatArray:
    """J[t, s] = news[t, s] + J[t - 1, s - 1]."""
    for t in range(1, news.shape[0]):
        news[t, 1:] = news[t, 1:] + news[t - 1, :-1]
    return news

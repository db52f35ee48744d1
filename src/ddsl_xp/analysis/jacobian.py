"""Sequence-space Jacobians by the fake-news algorithm (Auclert, Bardóczy, Rognlie and Straub, 2021).

One backward pass gives the change in behaviour at each distance from a shock, by differences of the stages' own
backward step. Their effect on outputs and on the next distribution is one batched forward step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from ddsl_xp.analysis.transition import steady_period
from ddsl_xp.backends import FloatArray, to_host
from ddsl_xp.errors import ModelError, suggestion, warn
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.iteration import step_back
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.unknowns import Unknowns
from ddsl_xp.model.model import Model
from ddsl_xp.model.numbers import Numbers
from ddsl_xp.model.syntax import normal
from ddsl_xp.population.cross_section import CrossSection, Entrants
from ddsl_xp.population.law import PeriodLaw, entry_grids, newborn_mass, replaced
from ddsl_xp.population.push_forward import PushForward
from ddsl_xp.population.variables import chosen_stages, recorded
from ddsl_xp.results.devices import on_own_device
from ddsl_xp.results.population import Population, stationary
from ddsl_xp.results.solution import Solution
from ddsl_xp.solvers.egm import Egm

Output = tuple[Any, str]
STEP = 1e-6
"""The relative size of the differences."""


class Jacobian(dict):
    """`J[stage, name][input][t, s]`: the derivative of a population total at `t` in `input` at `s`."""

    def to_sequence_jacobian(self, names: dict[Output, str] | None = None) -> Any:
        """As that package's `JacobianDict`. An output is called by `names`, or by its variable in capitals."""
        from sequence_jacobian import JacobianDict

        called = {output: (names or {}).get(output, output[1].upper()) for output in self}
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
    steady: Population | None = None,
) -> Jacobian:
    """Jacobians of population totals around the stationary population, which `steady` may supply."""
    period, model = steady_period(solution), solution.model
    backend, xp = period.scope.backend, period.scope.backend.xp
    if horizon < 1 or backend.precision != "float64":
        raise ValueError("Jacobians need a horizon of at least 1, and a solution in float64")
    if hard := [x.stage.key for x in period.plan.choices if x.is_hard(period.scope)]:
        message = f"the Jacobian omits households who cross the threshold of `{hard[0]}`; give it `taste_shocks`"
        warn(message)
    elif jumping := _jumping_policies(period):
        message = (
            f"the policy of `{jumping[0]}` jumps or bunches, and the Jacobian omits households who cross that point; "
            "use `transition` with a shock of the size that interests you"
        )
        warn(message)
    with backend.quiet(), backend.gradients(False):
        period = period.afresh(period.scope.without_gradients())
        law = PeriodLaw(period)
        mass = law.sources.join(
            {x.stage: backend.detach(x.mass) for x in (steady or stationary(solution)).cross_section.entrants}
        )
        expectations = [_expectations(law, output, horizon) for output in outputs]
        result = Jacobian({output: {} for output in outputs})
        for name in inputs:
            level = model.host.parameters.get(normal(name))
            if level is None or level.ndim:
                raise ModelError(f"the input `{name}` is not a scalar parameter{suggestion(name, model.parameters)}")
            step = _difference_step(model, period, normal(name))
            shocked = model.with_parameters(**{name: level + step}).numbers(backend)
            totals, moved = _news(period, shocked, mass, outputs, horizon)
            for output, total, expected in zip(outputs, totals, expectations, strict=True):
                news = xp.concat([total[None, :], expected @ xp.matrix_transpose(moved)]) / step
                result[output][name] = _accumulate(xp, news)
    return result


def _jumping_policies(period: Period) -> list[str]:
    """The stages at which a kink or a cliff makes a policy jump, or may do so."""
    if not (period.regularity.kinks or period.regularity.may_jump):
        return []
    return [
        solver.stage.key
        for solver in period.states
        if not isinstance(solver, Egm) or period.regularity.jumps or solver.jumps(period)
    ]


def _difference_step(model: Model, steady: Period, name: str) -> float:
    """A change in a parameter that moves the values by far more than rounding, and far less than their size.

    It starts as a share of the parameter's level, so it does not depend on units. A level at or near 0 gives no
    scale, so the response is measured.
    """
    backend, xp, level = steady.scope.backend, steady.scope.backend.xp, float(model.host.parameters[name])
    usual = Unknowns(step_back(steady))
    size, weights = STEP * (abs(level) or 1.0), usual.weights(usual.vector)
    for _ in range(8):
        step = -size if level + size >= model.domain(name)[1] else size
        scope = Scope(backend, [model.with_parameters(**{name: level + step}).numbers(backend)])
        shocked = Unknowns(step_back(steady.afresh(scope))).vector
        response = float(xp.max(xp.abs(shocked - usual.vector) * weights)) if shocked.shape == weights.shape else STEP
        if not response < 1e3 * STEP:
            size /= 1e3
        elif response < 1e-5 * STEP and size < STEP / 1e3 and level != 0:
            size *= 1e3
        elif 0 < response < 1e-3 * STEP and level == 0:
            size *= 1e3
        else:
            break
    return step


def _expectations(law: PeriodLaw, output: Output, horizon: int) -> FloatArray:
    """At each node, the expected output 0, 1, ... periods later, less its mean, which no change in mass affects."""
    push, backend = law.push, law.backend
    xp, period = backend.xp, push.period
    found = [
        x for stage in chosen_stages(period, *output) for x in recorded(period.scope, stage, output[1], push.records)
    ]
    outcomes: dict[int, FloatArray] = {}
    for record, x in found:
        outcomes[record.distribution] = outcomes.get(record.distribution, 0.0) + xp.where(
            xp.isfinite(backend.asarray(x)), x, 0.0
        )
    rows = [law.sources.join(dict(zip(law.sources.layouts, push.expect(outcomes), strict=True)))]
    for _ in range(horizon - 2):
        rows.append(law.back(rows[-1] - xp.mean(rows[-1])))
    return xp.concat(rows)[: horizon - 1, :]


def _news(
    steady: Period, shocked: Numbers, mass: FloatArray, outputs: Sequence[Output], horizon: int
) -> tuple[list[FloatArray], FloatArray]:
    """For news of a shock 0, 1, ... periods ahead: the change in each output now, and in the next distribution."""
    backend, xp = steady.scope.backend, steady.scope.backend.xp

    def before(following: Period, scope: Scope = steady.scope) -> Period:
        return Period(steady.plan, scope, steady.phase, steady.links, following).solve()

    # The steady state is only nearly a fixed point, so each step is measured from an unshocked one.
    unshocked = before(steady)
    chain = [steady]
    for distance in range(horizon):
        stepped = before(chain[-1], Scope(backend, [shocked]) if distance == 0 else steady.scope)
        period = steady.afresh(stepped.scope)
        period.states = {}
        if any(x.value.shape != steady.states[solver].value.shape for solver, x in stepped.states.items()):
            cause = "this shock makes or removes a cliff or a kink, so there is no derivative; use `transition`"
            raise ModelError(cause, next(iter(stepped.states)).stage.where)
        for solver, stored in stepped.states.items():
            base, level = unshocked.states[solver].arrays(), steady.states[solver].arrays()
            arrays = {key: _shifted(xp, x, base[key], level[key]) for key, x in stored.arrays().items()}
            period.states[solver] = solver.restore(period.scope, arrays)
        chain[-1] = chain[-1].afresh(chain[-1].scope)
        chain.append(period)

    def respond(distances: range) -> list[FloatArray]:
        """With the steady state as a first member, from which the others are measured."""
        now = _stacked(steady, [steady, *(chain[s + 1] for s in distances)])
        now = now.followed_by(_stacked(steady, [steady, *(chain[s] for s in distances)]))
        grids = entry_grids(steady, Scope(backend, [steady.scope.members[0]] * (len(distances) + 1), True))
        masses = grids.split(backend.expand(mass, (grids.members, grids.nodes)))
        push = PushForward(now, grids.starts(), onto=grids.scope, reach=100 * STEP, layouts=grids.layouts)
        population = CrossSection(now, 0, [Entrants(key, points, masses[key]) for key, points in grids.starts()], push)
        moved = replaced(xp, grids.join(push.arrivals(population.masses)), newborn_mass(now, grids), mass)
        return [x[1:, ...] - x[:1, ...] for x in (moved, *(population.total(*output) for output in outputs))]

    size = max(1, min(backend.block_size, 2**22) // (4 * math.prod(mass.shape)))
    parts = backend.map(respond, [range(s, min(s + size, horizon)) for s in range(0, horizon, size)])
    moved, *totals = (xp.concat(each) for each in zip(*parts, strict=True))
    return totals, moved


def _shifted(xp: Any, stepped: FloatArray, unshocked: FloatArray, steady: FloatArray) -> FloatArray:
    moved = steady + (stepped - unshocked)
    return xp.where(xp.isfinite(moved), moved, stepped)


def _stacked(steady: Period, periods: Sequence[Period]) -> Period:
    """Periods as the members of one batch."""
    backend = steady.scope.backend
    stacked = Period(
        steady.plan, Scope(backend, [each.scope.members[0] for each in periods], True), steady.phase, steady.links
    )
    for solver, stored in steady.states.items():
        each, rows = [period.states[solver].arrays() for period in periods], stored.value.shape[0]
        arrays = {key: [backend.expand(x[key], (rows, *x[key].shape[1:])) for x in each] for key in stored.arrays()}
        stacked.states[solver] = solver.restore(
            stacked.scope, {key: backend.xp.concat(parts) for key, parts in arrays.items()}
        )
    return stacked


def _accumulate(xp: Any, news: FloatArray) -> FloatArray:
    """J[t, s] = news[t, s] + J[t - 1, s - 1]."""
    rows = [news[0, :]]
    for t in range(1, news.shape[0]):
        rows.append(xp.concat([news[t, :1], news[t, 1:] + rows[-1][:-1]]))
    return xp.stack(rows)

"""Sequence-space Jacobians by the fake-news algorithm (Auclert, Bardóczy, Rognlie and Straub, 2021).

The shock's own period and the one before are solved with and without it. From there back, news travels by the
derivative of the backward step, so no step size enters through the horizon.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from ddsl_xp.analysis.transition import steady_period
from ddsl_xp.backends import FloatArray, to_host
from ddsl_xp.errors import ModelError, suggestion, warn
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.derivative import Group, StepDerivative
from ddsl_xp.induction.iteration import step_back
from ddsl_xp.induction.newton import Residual
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.size import require_room
from ddsl_xp.induction.unknowns import Unknowns, joined, node_shift
from ddsl_xp.model.model import Model
from ddsl_xp.model.syntax import normal
from ddsl_xp.population.cross_section import CrossSection, Entrants
from ddsl_xp.population.law import PeriodLaw, entry_grids, newborn_mass, replaced
from ddsl_xp.population.push_forward import PushForward
from ddsl_xp.population.response import Output, Response, outcomes
from ddsl_xp.results.devices import on_own_device
from ddsl_xp.results.population import Population, stationary
from ddsl_xp.results.solution import Solution
from ddsl_xp.solvers.egm import Egm

STEP = 1e-6
"""The relative size of the shock."""
SMALL_LEVEL = 1e-3
"""A parameter nearer 0 than this may be small in its own units, or only a rounded 0."""
STILL = 1e-4
"""The share of their furthest move below which nodes count as still."""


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
    each = len(inputs) * len(outputs) + len(outputs) + 2
    size = each * horizon**2 + 3 * (len(outputs) + 1) * horizon * entry_grids(period).nodes
    require_room(period.scope, size, f"Jacobians of horizon {horizon:,}", "Take a shorter horizon")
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
        with backend.serial():
            news, expectations = _News(period, law, mass, outputs), _expectations(law, outputs, horizon)
        result = Jacobian({output: {} for output in outputs})
        for name in inputs:
            level = model.host.parameters.get(normal(name))
            if level is None or level.ndim:
                raise ModelError(f"the input `{name}` is not a scalar parameter{suggestion(name, model.parameters)}")
            with backend.serial():
                totals, moved = news.of(*_shocked(model, news.unshocked[0], normal(name)), horizon)
            later = expectations @ xp.matrix_transpose(moved)
            for i, output in enumerate(outputs):
                own = later[i * (horizon - 1) : (i + 1) * (horizon - 1), :]
                result[output][name] = _accumulate(xp.concat([totals[None, :, i], own]))
    return result


def _jumping_policies(period: Period) -> list[str]:
    """The stages at which a kink or a cliff makes a policy jump, or may do so."""
    if not (period.regularity.kinks or period.regularity.may_jump):
        return []
    return [
        solver.stage.key
        for solver in period.states
        if not isinstance(solver, Egm) or period.regularity.jumps or solver.folds(period)
    ]


def _shocked(model: Model, unshocked: Period, name: str) -> tuple[Period, float]:
    """The period in which a parameter is changed, and that change.

    It moves the values by far more than rounding, and far less than their size. It starts as a share of the
    parameter's level, so it does not depend on units. A level at or near 0 gives no scale, so the response is measured.
    """
    steady = unshocked.following
    backend, level = steady.scope.backend, float(model.host.parameters[name])
    usual, size = Unknowns(unshocked), STEP * (abs(level) or 1.0)
    for _ in range(8):
        step = -size if level + size >= model.domain(name)[1] else size
        scope = Scope(backend, [model.with_parameters(**{name: level + step}).numbers(backend)])
        shocked = _before(steady, scope)
        # EGM stores what follows a period, in which a change in the period's own reward does not show yet.
        felt = Unknowns(step_back(steady.afresh(scope)) if abs(level) < SMALL_LEVEL else shocked)
        response = Residual(usual, felt, {}).error(range(len(usual.blocks))) if felt.matches(usual) else STEP
        if not response < 1e3 * STEP:
            size /= 1e3
        elif response < 1e-5 * STEP and size < STEP / 1e3 and level != 0:
            size *= 1e3
        elif 0 < response < 1e-3 * STEP and level == 0:
            size *= 1e3
        else:
            break
    return shocked, step


def _before(following: Period, scope: Scope) -> Period:
    assert following.phase is not None
    return following.followed_by(None).before(scope, following.phase)


def _expectations(law: PeriodLaw, outputs: Sequence[Output], horizon: int) -> FloatArray:
    """A row for each output and each of 0, 1, ... periods later: its expectation at each node.

    Its mean is taken out, which no change in mass affects.
    """
    backend, rows = law.backend, []
    for output in outputs:
        now = law.push.expect(outcomes(law.push, output))
        row = law.sources.join(dict(zip(law.sources.layouts, now, strict=True)))
        rows.append(row - backend.xp.mean(row))
        for _ in range(horizon - 2):
            rows.append(law.back(rows[-1]))
    return backend.xp.concat(rows)[: len(outputs) * (horizon - 1), :]


class _News:
    """What news of a shock 0, 1, ... periods ahead does to each output now, and to the next distribution."""

    def __init__(self, steady: Period, law: PeriodLaw, mass: FloatArray, outputs: Sequence[Output]) -> None:
        self.backend, self._steady, self._grids, self._mass, self._outputs = (
            law.backend,
            steady,
            law.sources,
            mass,
            outputs,
        )
        # The steady state is only nearly a fixed point, so each shocked period is measured from an unshocked one.
        self.unshocked = [_before(steady, steady.scope)]
        self._usual = [self._results(self.unshocked[0])]
        self._blocks: Group | None = None
        """Those through which news travels, or None if it has to go by backward steps all the way."""
        if not steady.plan.only_maximises:
            return
        self._derivative = derivative = StepDerivative(Unknowns(steady), Unknowns(self.unshocked[0]))
        self._response = Response(derivative.period, mass, outputs)
        self._at_once = max(min(self.backend.block_size, 2**22) // sum(map(math.prod, law.push.shapes)), 1)
        self._blocks = derivative.needed_by(self._response.decisions)
        carried = [derivative.outputs[i] for i in self._blocks]
        self._operator = derivative.operator(self._blocks, [*carried, *self._response.decisions])

    def _results(self, period: Period) -> tuple[FloatArray, FloatArray]:
        """The totals and the next distribution, when the stationary population meets this period."""
        xp, grids, masses = self.backend.xp, self._grids, self._grids.split(self._mass)
        push = PushForward(period, grids.starts(), onto=grids.scope, reach=100 * STEP, layouts=grids.layouts)
        population = CrossSection(
            period, 0, [Entrants(key, points, masses[key]) for key, points in grids.starts()], push
        )
        moved = replaced(xp, grids.join(push.arrivals(population.masses)), newborn_mass(period, grids), self._mass)
        return xp.concat([population.total(*output) for output in self._outputs]), self.backend.flat(moved)

    def of(self, period: Period, step: float, horizon: int) -> tuple[FloatArray, FloatArray]:
        """Arrays of shape (horizon, outputs) and (horizon, nodes), for each unit of the shock in this period."""
        backend, results, furthest = self.backend, [], 0.0
        for distance in range(horizon):
            period = _before(period, self._steady.scope) if distance else period
            if distance == len(self.unshocked):
                self.unshocked.append(_before(self.unshocked[-1], self._steady.scope))
                self._usual.append(self._results(self.unshocked[-1]))
            usual, moved = Unknowns(self.unshocked[distance]), Unknowns(period)
            if not moved.matches(usual):
                cause = "this shock makes or removes a cliff or a kink, so there is no derivative; use `transition`"
                raise ModelError(cause, next(iter(period.states)).stage.where)
            results.append([(x - y) / step for x, y in zip(self._results(period), self._usual[distance], strict=True)])
            # The derivative holds the nodes still, so it takes over once a limit or a cliff has stopped moving them.
            furthest = max(furthest, shift := node_shift(usual.period, period))
            if distance and shift <= STILL * furthest and self._blocks is not None:
                break
        if self._blocks is None:
            return backend.xp.stack([x for x, _ in results]), backend.xp.stack([x for _, x in results])
        if not self._blocks:
            results += [[x * 0 for x in results[0]]] * (horizon - len(results))
        triples = [(usual.blocks[i], moved.blocks[i], self._derivative.before.blocks[i]) for i in self._blocks]
        changes = [
            backend.finite_or_zero((new.array - old.array) * steady.weight / step) for old, new, steady in triples
        ]
        parts = [[x[None, :] for x in each] for each in results]
        for start in range(len(results), horizon, self._at_once):
            decisions = []
            for _ in range(min(self._at_once, horizon - start)):
                each = self._operator.each(joined(backend, changes))
                changes = [backend.flat(x) for x in each[: len(changes)]]
                decisions.append(each[len(changes) :])
            parts.append(list(self._response(decisions)))
        totals, moves = (backend.xp.concat(each) for each in zip(*parts, strict=True))
        return totals, moves


def _accumulate(news: FloatArray) -> FloatArray:
    """J[t, s] = news[t, s] + J[t - 1, s - 1]."""
    for t in range(1, news.shape[0]):
        news[t, 1:] = news[t, 1:] + news[t - 1, :-1]
    return news

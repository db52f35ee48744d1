"""The fake news of an infinite horizon: what a shock that is announced, and then called off, does to each total.

The shock's own period and the one before are solved with and without it. From there back, news travels by the
derivative of the backward step, so no step size enters through the horizon.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from ddsl_xp.backends import FloatArray
from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.derivative import Group, StepDerivative
from ddsl_xp.induction.iteration import step_back
from ddsl_xp.induction.newton import Residual
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.unknowns import Unknowns, joined, node_shift
from ddsl_xp.model.model import Model
from ddsl_xp.population.cross_section import CrossSection
from ddsl_xp.population.law import PeriodLaw
from ddsl_xp.population.outcomes import outcomes_in
from ddsl_xp.population.permanent import weighted_by
from ddsl_xp.population.response import Response, Total, after_period, kept_for, outcomes

STEP = 1e-6
"""The relative size of the shock."""
SMALL_LEVEL = 1e-3
"""A parameter nearer 0 than this may be small in its own units, or only a rounded 0."""
STILL = 1e-4
"""The share of their furthest move below which nodes count as still."""


def steady_news(
    model: Model, steady: CrossSection, names: Sequence[str], totals: Sequence[Total], horizon: int
) -> list[FloatArray]:
    """For each input, an array of shape (totals, periods since the news, periods until the shock)."""
    backend, xp, usual = steady.backend, steady.backend.xp, steady.periods(steady.t)
    period = usual.afresh(usual.scope.without_gradients())
    law = PeriodLaw(weighted_by(period, steady.permanent), kept=kept_for(period, totals), trend=steady.trend)
    found = []
    with backend.serial():
        news, expectations = _News(period, law, steady, totals), _expectations(law, steady, totals, horizon)
    for name in names:
        with backend.serial():
            direct, moved = news.of(*_shocked(model, news.unshocked[0], name), horizon)
        later = xp.reshape(expectations @ xp.matrix_transpose(moved), (len(totals), horizon - 1, horizon))
        found.append(xp.concat([xp.matrix_transpose(direct)[:, None, :], later], axis=1))
    return found


def shock_to(model: Model, name: str, usual: Period, felt: Callable[[Scope], Period]) -> tuple[Scope, float]:
    """The numbers with a change in a parameter, and that change. `felt` gives what becomes of the `usual` period.

    It moves the values by far more than rounding, and far less than their size. It starts as a share of the
    parameter's level, so it does not depend on units. A level at or near 0 gives no scale, so the response is measured.
    """
    backend, level = usual.scope.backend, float(model.host.parameters[name])
    before, size = Unknowns(usual), STEP * (abs(level) or 1.0)
    for _ in range(8):
        step = -size if level + size >= model.domain(name)[1] else size
        scope = Scope(backend, [model.with_parameters(**{name: level + step}).numbers(backend)])
        after = Unknowns(felt(scope))
        response = Residual(before, after).error(range(len(before.blocks))) if after.matches(before) else STEP
        if not response < 1e3 * STEP:
            size /= 1e3
        elif response < 1e-5 * STEP and size < STEP / 1e3 and level != 0:
            size *= 1e3
        elif 0 < response < 1e-3 * STEP and level == 0:
            size *= 1e3
        else:
            break
    return scope, step


def _shocked(model: Model, unshocked: Period, name: str) -> tuple[Period, float]:
    """The period in which a parameter is changed, and that change."""
    steady, tried = unshocked.following, list[Period]()

    def felt(scope: Scope) -> Period:
        tried.append(_before(steady, scope))
        # EGM stores what follows a period, in which a change in the period's own reward does not show yet.
        return step_back(steady.afresh(scope)) if abs(model.host.parameters[name]) < SMALL_LEVEL else tried[-1]

    _, step = shock_to(model, name, unshocked, felt)
    return tried[-1], step


def _before(following: Period, scope: Scope) -> Period:
    assert following.phase is not None
    return following.followed_by(None).before(scope, following.phase)


def _expectations(law: PeriodLaw, steady: CrossSection, outputs: Sequence[Total], horizon: int) -> FloatArray:
    """A row for each output and each of 0, 1, ... periods later: its expectation at each node.

    Its mean is taken out, which no change in mass affects unless that mass is permanent income.
    """
    backend, renewal, rows = law.backend, steady.renewal, []
    for output in outputs:
        now = law.push.expect(outcomes(law.push, output))
        row = law.sources.join(dict(zip(law.sources.layouts, now, strict=True)))
        rows.append(row if steady.income else row - backend.xp.mean(row))
        for _ in range(horizon - 2):
            rows.append(law.back(rows[-1], renewal))
    return backend.xp.concat(rows)[: len(outputs) * (horizon - 1), :]


class _News:
    """What news of a shock 0, 1, ... periods ahead does to each output now, and to the next distribution."""

    def __init__(self, steady: Period, law: PeriodLaw, population: CrossSection, outputs: Sequence[Total]) -> None:
        self.backend, self._steady, self._law = law.backend, steady, law
        self._population, self._outputs = population, outputs
        # The steady state is only nearly a fixed point, so each shocked period is measured from an unshocked one.
        self.unshocked = [_before(steady, steady.scope)]
        self._usual = [self._results(self.unshocked[0])]
        self._blocks: Group | None = None
        """Those through which news travels, or None if it has to go by backward steps all the way."""
        reads_values = any(x.look_ups for stages, text in outputs for x in outcomes_in(steady, stages, [text]))
        if reads_values or not steady.plan.only_maximises:
            return
        self._derivative = derivative = StepDerivative(Unknowns(steady), Unknowns(self.unshocked[0]))
        self._response = Response(weighted_by(derivative.period, population.permanent), population, outputs)
        self._at_once = max(min(self.backend.block_size, 2**22) // sum(map(math.prod, law.push.shapes)), 1)
        self._blocks = derivative.needed_by(self._response.decisions)
        carried = [derivative.outputs[i] for i in self._blocks]
        self._operator = derivative.operator(self._blocks, [*carried, *self._response.decisions])

    def _results(self, period: Period) -> tuple[FloatArray, FloatArray]:
        """The totals and the next distribution, when the stationary population meets this period."""
        population, grids = self._population, self._law.sources
        push = population.pushed(
            weighted_by(period, population.permanent),
            onto=grids.scope,
            reach=100 * STEP,
            layouts=grids.layouts,
            kept=kept_for(period, self._outputs),
            trend=population.trend,
        )
        return after_period(population, push, self._law.push, grids, self._outputs)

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

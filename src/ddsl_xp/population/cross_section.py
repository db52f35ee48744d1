"""The distribution of households in one period, at every perch that they pass."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

from typing_extensions import override

from ddsl_xp.backends import Backend, FloatArray, Shape
from ddsl_xp.errors import warn
from ddsl_xp.evaluation.scope import Points
from ddsl_xp.induction.period import Period
from ddsl_xp.population.cells import reach
from ddsl_xp.population.demography import newborn_stage
from ddsl_xp.population.law import Renewal
from ddsl_xp.population.outcomes import Outcome, Stages, chosen_stages, kept_by, outcome_of, outcomes_in
from ddsl_xp.population.permanent import weighted_by
from ddsl_xp.population.push_forward import PushForward, Record, by_member
from ddsl_xp.solvers.base import SLACK

Periods: TypeAlias = Callable[[int], Period]
"""The solved period at each `t`. Unlike a period, it can be pickled."""


class Entrants(NamedTuple):
    """The households who begin a period at one stage."""

    stage: str
    points: Points
    mass: FloatArray


class Sample(NamedTuple):
    """Arrays of shape (members, points). A point without mass has finite values."""

    values: list[FloatArray]
    masses: FloatArray


class Question(NamedTuple):
    """Expressions among those who pass through some stages; with neither, all who are alive."""

    stages: Stages
    texts: Sequence[str]
    at_limit: bool = False
    """Whether the values begin with 1 or 0 for being at a borrowing limit."""
    spread: bool = False
    """Whether they begin with how far the first expression reaches below and above its value, within each cell."""
    summed: bool = True
    """Whether the statistic is a sum or a mean of the first expression."""


class Income(NamedTuple):
    """The permanent income by which a population is weighted."""

    growth: str
    """The text of its growth factor."""
    mean: FloatArray
    """Among those who enter the period, of shape (members, 1)."""


class CrossSection:
    """The households of age `t`. Samples have a first axis for the members of a batch, of length 1 without one.

    Entrants who are `on_grid` stand for all who are near their nodes. Any others are the very points that were given.
    With an `income`, `earlier` holds the cross-sections through which it has grown.
    """

    def __init__(
        self,
        periods: Periods,
        t: int,
        entrants: Sequence[Entrants],
        on_grid: bool = True,
        income: Income | None = None,
        earlier: Sequence[CrossSection] = (),
    ) -> None:
        self.periods, self.t, self.entrants, self.on_grid = periods, t, entrants, on_grid
        self.income, self.earlier = income, earlier
        self.is_stationary = False
        self.trend: FloatArray | None = None
        """The factor by which a stationary population's permanent income grows in each period, if it does."""
        self._push: PushForward | None = None
        self._masses: list[FloatArray] | None = None

    @override
    def __getstate__(self) -> dict[str, Any]:
        detach, income = self.backend.detach, self.income
        entrants = [Entrants(key, {k: detach(x) for k, x in at.items()}, detach(x)) for key, at, x in self.entrants]
        state = {**vars(self), "entrants": entrants, "income": income and income._replace(mean=detach(income.mean))}
        state.pop("period", None)
        state["trend"] = None if self.trend is None else detach(self.trend)
        return {**state, "_push": None, "_masses": None}

    @property
    def permanent(self) -> str | None:
        return self.income.growth if self.income else None

    @cached_property
    def period(self) -> Period:
        return weighted_by(self.periods(self.t), self.permanent)

    @property
    def backend(self) -> Backend:
        return self.period.scope.backend

    @property
    def tracking(self) -> bool:
        with self.backend.gradients(True):
            arrays = [x for each in self.entrants for x in (each.mass, *each.points.values())]
            return self.period.scope.tracking or self.backend.tracks(*arrays)

    def pushed(self, period: Period | None = None, **options: Any) -> PushForward:
        """A new push-forward from the entrants' points, through their own period unless another is given."""
        with self.backend.gradients(self.tracking):
            return PushForward(period or self.period, [x[:2] for x in self.entrants], on_grid=self.on_grid, **options)

    @property
    def push(self) -> PushForward:
        if self._push is None:
            self._push = self.pushed()
        return self._push

    @push.setter
    def push(self, made: PushForward) -> None:
        self._push = made

    @property
    def masses(self) -> list[FloatArray]:
        """The mass of each of the push-forward's distributions."""
        if self._masses is None:
            self._masses = self.run(self.push)
        return self._masses

    def run(self, push: PushForward) -> list[FloatArray]:
        with self.backend.quiet(), self.backend.gradients(self.tracking):
            return push.run([each.mass for each in self.entrants])

    def release(self) -> None:
        """Free the push-forward, which is made again when it is next needed."""
        self._push = self._masses = None

    @property
    def entered(self) -> FloatArray:
        """The entrants' mass, of shape (members, 1)."""
        backend, members = self.backend, self.period.scope.size or 1
        totals = [backend.xp.sum(backend.reshape(x.mass, (members, -1)), axis=1, keepdims=True) for x in self.entrants]
        return sum(totals[1:], totals[0])

    @property
    def people(self) -> FloatArray:
        """Their number, which is their mass unless that is an amount of permanent income."""
        return self.backend.finite_or_zero(self.entered / self.income.mean) if self.income else self.entered

    @property
    def after_growth(self) -> FloatArray:
        """Their mass with what permanent income gains in this period."""
        return self.entered + self.push.gained(self.masses) if self.income else self.entered

    @property
    def renewal(self) -> Renewal:
        if not self.income or newborn_stage(self.period) is None:
            return Renewal()
        xp, arrivals = self.backend.xp, self.push.arrivals(self.masses).values()
        left = sum(
            xp.sum(self.backend.reshape(x, (self.entered.shape[0], -1)), axis=1, keepdims=True) for x in arrivals
        )
        return Renewal(self.people / self.after_growth, left / self.entered)

    def sample(self, question: Question) -> tuple[Sample, bool] | None:
        """The sample, and whether it is taken after permanent income has grown. None if there is no limit to be at."""
        backend, xp, scope = self.backend, self.backend.xp, self.period.scope
        if question.stages is None and not question.texts and not question.at_limit:
            masses = [by_member(scope, each.points, each.mass, each.mass.shape) for each in self.entrants]
            return Sample([], xp.concat(masses, axis=1)), False
        outcomes = self._outcomes(question)
        push = self.pushed(kept=kept) if (kept := kept_by(outcomes)) else self.push
        masses, rows, grown = self.run(push) if kept else self.masses, [], False
        with backend.quiet():
            for outcome in outcomes:
                for record, known in outcome.known_at(push):
                    mass, grown = masses[record.distribution], grown or push.grown[record.distribution]
                    for row in self._rows(question, outcome, push, record, known, mass):
                        rows.append([by_member(scope, record.points, x, mass.shape) for x in row])
        if not rows:
            nobody = backend.full((scope.size or 1, 1), 0.0)
            return (
                None
                if question.at_limit
                else (Sample([nobody] * (len(question.texts) + 2 * question.spread), nobody), False)
            )
        *values, mass = (xp.concat(each, axis=1) for each in zip(*rows, strict=True))
        return Sample([xp.where(xp.isfinite(x) | (mass > 0), x, 0.0) for x in values], mass), grown

    def layouts(self, question: Question) -> list[tuple[int, Shape]]:
        """For each run of a sample without gradients: its number of points for each member, and its grids' shape."""
        outcomes, found = self._outcomes(question), []
        push = self.pushed(kept=kept) if (kept := kept_by(outcomes)) else self.push
        with self.backend.quiet():
            for record, _ in (pair for outcome in outcomes for pair in outcome.known_at(push)):
                shape, axes = push.shapes[record.distribution], push.axes[record.distribution]
                found.append((math.prod(shape) // (self.period.scope.size or 1), tuple(shape[i] for i in axes.grids)))
        return found or [(1, ())]

    def _outcomes(self, question: Question) -> list[Outcome]:
        if not question.at_limit:
            return outcomes_in(self.period, question.stages, question.texts)
        keys = {record.stage for record in self.push.records if SLACK in record.points}
        keys &= keys if question.stages is None else {x.key for x in chosen_stages(self.period, question.stages)}
        return [outcome_of(self.period.plan.stages[key], tuple(question.texts), True) for key in sorted(keys)]

    def _rows(
        self, question: Question, outcome: Outcome, push: PushForward, record: Record, known: Points, mass: FloatArray
    ) -> Iterator[list[FloatArray]]:
        """The values and then the mass at one record.

        Under a gradient, more rows follow for those who are about to cross a threshold. Their mass is 0, but its
        gradient is not, so every statistic counts them.
        """
        backend, scope, values = self.backend, self.period.scope, outcome.values(self.period, known)
        first = backend.expand(values[0], mass.shape) if question.spread else None
        spread = [] if first is None else reach(backend, first, push.axes[record.distribution].grids)
        yield [*spread, *values, mass]
        if not (self.tracking and backend.recording()):
            return
        if outcome.slopes and (outcome.bends_in_a_slope or not question.summed):
            warn("of a policy's slope, only a total or a mean has a gradient that counts those who pass its kinks")
        gaps = outcome.thresholds.gaps(scope, known)
        moving = [i for i, gap in enumerate(gaps) if backend.tracks(gap)]
        for i, rate, values in outcome.thresholds.crossings(
            push, record, known, outcome.thresholds.sides(scope, gaps), moving
        ):
            yield [*spread, *values, backend.detach(mass) * rate * (gaps[i] - backend.detach(gaps[i]))]

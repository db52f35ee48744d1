"""The fake news of overlapping cohorts, age by age (Bardóczy and Velásquez-Giraldo, 2024)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from ddsl_xp.analysis.news import STEP, shock_to
from ddsl_xp.analysis.transition import following_at
from ddsl_xp.backends import FloatArray
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.model.model import Model
from ddsl_xp.population.cross_section import CrossSection
from ddsl_xp.population.law import Grids, PeriodLaw, entry_grids
from ddsl_xp.population.permanent import weighted_by
from ddsl_xp.population.push_forward import PushForward
from ddsl_xp.population.response import Total, after_period, kept_for, outcomes


def life_cycle_news(
    model: Model,
    ages: Sequence[tuple[CrossSection, FloatArray]],
    names: Sequence[str],
    totals: Sequence[Total],
    horizon: int,
) -> list[FloatArray]:
    """For each input, an array of shape (totals, periods since the news, periods until the shock)."""
    backend, xp = ages[0][0].backend, ages[0][0].backend.xp
    steady, sizes = [part for part, _ in ages], xp.stack([size[0, 0] for _, size in ages])
    expectations, found = _expectations(steady, totals, horizon), []
    pushes = [_pushed(part, part.periods(part.t), totals) for part in steady]
    usual = [_results(part, push, push, totals) for part, push in zip(steady, pushes, strict=True)]
    middle = steady[0].periods(max(len(steady) // 2 - 1, 0))
    for name in names:
        scope, step = shock_to(model, name, middle, partial(_both_shocked, middle))
        news = backend.full((len(totals), horizon, horizon), 0.0) * 1
        for shocked in range(len(steady)):
            period = following_at(steady[shocked].period, scope)
            for age in reversed(range(max(shocked - horizon + 1, 0), shocked + 1)):
                own = steady[age].periods(age)
                period = _solved(own, scope if age == shocked else own.scope, period)
                changed = _results(steady[age], _pushed(steady[age], period, totals), pushes[age], totals)
                now, moved = ((x - y) / step for x, y in zip(changed, usual[age], strict=True))
                effects = (
                    now[:, None]
                    if age + 1 == len(steady)
                    else xp.concat([now[:, None], expectations[age + 1] @ moved], axis=1)
                )
                span = min(effects.shape[1], horizon)
                news[:, :span, shocked - age] = (
                    news[:, :span, shocked - age] + effects[:, :span] * sizes[age : age + span]
                )
        found.append(news)
    return found


def _solved(usual: Period, scope: Scope, following: Period) -> Period:
    return Period(usual.plan, scope.at(usual.scope.t), usual.phase, usual.links, following).solve()


def _both_shocked(usual: Period, scope: Scope) -> Period:
    """A period when it and the next have the changed numbers, so that a change in a reward shows in its tables."""
    later = usual.following
    following = _solved(later, scope, following_at(later, scope)) if later.phase else following_at(usual, scope)
    return _solved(usual, scope, following)


def _next_grids(steady: CrossSection) -> Grids | None:
    usual = steady.period
    return entry_grids(usual.following, usual.onward) if usual.following.phase else None


def _pushed(steady: CrossSection, period: Period, totals: Sequence[Total]) -> PushForward:
    """The steady population of an age through this period, and onto its usual next grids."""
    onto, layouts = (grids.scope, grids.layouts) if (grids := _next_grids(steady)) else (None, None)
    period = weighted_by(period, steady.permanent)
    return steady.pushed(period, onto=onto, reach=100 * STEP, layouts=layouts, kept=kept_for(period, totals))


def _results(
    steady: CrossSection, push: PushForward, usual: PushForward, totals: Sequence[Total]
) -> tuple[FloatArray, FloatArray]:
    return after_period(steady, push, usual, _next_grids(steady), totals)


def _expectations(steady: Sequence[CrossSection], totals: Sequence[Total], horizon: int) -> dict[int, FloatArray]:
    """For each age but the first, what each total will be 0, 1, ... periods later: (totals, periods, nodes)."""
    xp, found = steady[0].backend.xp, dict[int, FloatArray]()
    for age in reversed(range(1, len(steady))):
        period = steady[age].period
        grids, kept = entry_grids(period), kept_for(period, totals)
        law = PeriodLaw(period, kept=kept) if age + 1 in found else None
        renewal = steady[age].renewal
        push, rows = law.push if law else PushForward(period, grids.starts(), kept=kept), []
        for i, total in enumerate(totals):
            now = grids.join(dict(zip(grids.layouts, push.expect(outcomes(push, total)), strict=True)))
            later = range(min(found[age + 1].shape[1], horizon - 2)) if law else ()
            rows.append(xp.concat([now, *(law.back(found[age + 1][i, k : k + 1, :], renewal) for k in later if law)]))
        found[age] = xp.stack(rows)
    return found

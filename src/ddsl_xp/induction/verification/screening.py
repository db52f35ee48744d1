"""A glance at many states of every period, for the single cells in which a policy jumps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddsl_xp.evaluation.points import taken
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.size import work
from ddsl_xp.induction.verification import sampling
from ddsl_xp.induction.verification.decision import decision_errors
from ddsl_xp.induction.verification.sampling import SUSPECTS, SampleSize, Suspects
from ddsl_xp.model.structure import Stage
from ddsl_xp.solvers.watching import watching_grids

STATES = 600
MOST_WORK, MOST_PERIODS = 1e6, 60
"""A model that takes more look-ups is not screened, since it could not be refined for next to nothing."""


class Screened(NamedTuple):
    error: float
    period: Period
    suspects: Suspects


def screen(periods: Sequence[Period], stage: Stage, members: range) -> Screened | None:
    """The worst period of a stage whose policy is found by EGM, and can jump."""
    first = periods[0]
    solvers = first.plan.solvers[stage.key]
    if first.regularity.is_smooth or not solvers or any(x.searches or x.rows_along for x in solvers):
        return None
    if work(first.plan, first.scope) > MOST_WORK:
        return None
    each = (_screened(period, stage, members) for period in periods[:: math.ceil(len(periods) / MOST_PERIODS)])
    return max(each, key=lambda x: x.error)


def _screened(period: Period, stage: Stage, members: range) -> Screened:
    backend, sample = period.scope.backend, SampleSize(STATES, members)
    states = sampling.states(period.scope, stage, sampling.prestates(period, stage, sample), sample.total, len(members))
    with watching_grids() as seen:
        errors = decision_errors(period, stage, states, sample.total, rivals=False).value
    for shares in sampling.shares_beyond(period.scope, seen, sample.total).values():
        errors = errors * (shares == 0)
    worst = (np.argsort(-sample.by_member(errors), axis=0)[:SUSPECTS] * len(members) + np.arange(len(members))).ravel()
    places = backend.indices(worst)
    return Screened(float(errors.max()), period, Suspects(taken(backend, states, places), places >= 0))

"""A glance at many states of every period, for the single cells in which a policy jumps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddsl_xp.evaluation.points import taken
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.verification import sampling
from ddsl_xp.induction.verification.decision import decision_errors
from ddsl_xp.induction.verification.sampling import SUSPECTS, SampleSize, Suspects
from ddsl_xp.model.structure import Stage
from ddsl_xp.solvers.watching import watching_grids

STATES = 600
MOST_LOOK_UPS = 300_000
"""For the states of all periods together. A larger model has fewer of its periods screened, or none."""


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
    nodes = sum(math.prod(stored.value.shape) for stored in first.states.values())
    affordable = MOST_LOOK_UPS // (STATES * (first.scope.size or 1) * first.markov_states + nodes)
    if not affordable:
        return None
    each = (_screened(period, stage, members) for period in periods[:: math.ceil(len(periods) / affordable)])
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

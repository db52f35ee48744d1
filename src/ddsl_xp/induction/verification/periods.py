"""Which periods are verified: evenly spaced ones, and those on either side of a change in the rules."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby

import numpy as np
import sympy as sp

from ddsl_xp.calculus.algebra import variables_in
from ddsl_xp.calculus.powers import is_constant
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.model.structure import Stage
from ddsl_xp.model.symbols import PERIOD, Element

MOST_NODES = 2_000_000
"""In the tables of the periods that are verified, since each has to be built again."""
PERIODS_PER_QUICK_CHECK, MOST_PERIODS = 20, 60
SUDDEN, NOTICEABLE = 5, 0.01
"""A rule changes where a number moves by so many times its pace two periods away, and by this share of its size."""
MOST_CHANGES = 6
_AGE = sp.Symbol("age[?]")


def phases(solved: SolvedPeriods) -> list[list[Period]]:
    """The periods that were kept, in order."""
    in_order = (solved.kept[t] for t in sorted(solved.kept))
    return [list(group) for _, group in groupby(in_order, key=lambda period: period.phase)]


def periods_to_verify(solved: SolvedPeriods, quick: bool) -> Iterator[Period]:
    for periods in phases(solved):
        nodes = sum(math.prod(stored.value.shape) for stored in periods[0].states.values())
        most = min(MOST_PERIODS, max(MOST_NODES // max(nodes, 1), 2))
        stride = PERIODS_PER_QUICK_CHECK if quick else math.ceil(len(periods) / most)
        changes, waited = _rule_changes(periods) if stride > 1 else (), stride
        for period in periods:
            # The last decision under the old rule looks ahead to the new one.
            if waited >= stride or period.scope.t in changes or period.scope.t + 1 in changes:
                yield period
                waited = 0
            waited += 1


def _rule_changes(periods: list[Period]) -> list[int]:
    """The periods that begin the largest changes. Of those that recur, as in a seasonal rule, only the first."""
    first, ages = periods[0], np.arange(periods[0].scope.t, periods[-1].scope.t + 1)
    assert first.phase is not None
    if ages.size < 2:
        return []
    profiles = [row for key in first.phase.stages for row in _profiles(first.scope, first.plan.stages[key], ages)]
    changes: dict[tuple, tuple[float, int]] = {}
    for i, profile in enumerate(np.nan_to_num(x, posinf=0.0, neginf=0.0) for x in profiles):
        pace = np.abs(np.diff(profile)) / (np.abs(profile).max() or 1.0)
        around = np.pad(pace, 2, constant_values=math.inf if pace.size > 3 else 0.0)
        sudden = (pace > SUDDEN * np.minimum(around[:-4], around[4:])) | (pace > 0.5)
        for j in np.flatnonzero(sudden & (pace > NOTICEABLE)):
            changes.setdefault((i, profile[j], profile[j + 1]), (pace[j], int(ages[j + 1])))
    return list(dict.fromkeys(t for _, t in sorted(changes.values(), key=lambda x: -x[0])))[:MOST_CHANGES]


def _profiles(scope: Scope, stage: Stage, ages: np.ndarray) -> Iterator[np.ndarray]:
    """Each number of a stage that depends on the period, by age. A finite variable takes its first member."""
    backend, numbers = scope.backend, scope.members[0]
    if (formula := _timetable(stage)) is not None:
        points = {**scope.members_axis(1), **dict.fromkeys(stage.finite(), backend.indices([0]))}
        for x in map(backend.to_host, formula(scope, {**points, _AGE.name: backend.asarray(ages)})):
            yield from np.unique(np.broadcast_to(x, (scope.size or 1, ages.size)), axis=0)
    for shock in (x for x in (*stage.arrival_shocks, *stage.decision_shocks) if numbers.draws(x, scope.t).ages):
        draws = [numbers.draws(shock, int(t)) for t in ages]
        arrays = [[backend.to_host(x).ravel() for x in (each.probabilities, *each.values.values())] for each in draws]
        yield from np.array([[x[end] for x in each for end in (0, -1)] for each in arrays]).T


@lru_cache(maxsize=256)
def _timetable(stage: Stage) -> Formula | None:
    finite = stage.finite()

    def parts(expression: sp.Basic) -> set[sp.Basic]:
        if not expression.has(PERIOD):
            return set()
        is_entry = isinstance(expression, Element) and all(x.name in finite for x in variables_in(expression))
        return {expression} if is_entry or is_constant(expression) else set().union(*map(parts, expression.args))

    ends = [getattr(v.space, end, None) for v in stage.variables() for end in ("low", "high")]
    odds = [x.probability for x in (*stage.arrival_shocks, *stage.decision_shocks)]
    odds += [x.probability for x in stage.branches.values()]
    found = set().union(*(parts(sp.S(x)) for x in (*stage.equations(), *ends, *odds) if x is not None)) - {PERIOD}
    return (
        Formula([x.xreplace({PERIOD: _AGE}) for x in sorted(found, key=sp.default_sort_key)], finite) if found else None
    )

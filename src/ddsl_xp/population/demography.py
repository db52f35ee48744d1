"""Death between periods, and the newborns who replace the dead."""

from __future__ import annotations

import sympy as sp

from ddsl_xp.backends import FloatArray
from ddsl_xp.calculus.algebra import variables_in
from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.scope import Points, Scope, Varying
from ddsl_xp.evaluation.transition import position
from ddsl_xp.induction.period import Period
from ddsl_xp.model.structure import FiniteSet


def survival(period: Period, stage: str, points: Points) -> FloatArray | None:
    """The probability of living to arrive at an entry of the next period, or None if all do."""
    demography, scope = period.plan.demography, period.scope
    if demography is None or demography.survival.get(stage, 1) == 1:
        return None
    finite = period.plan.stages[stage].finite()
    formula = scope.keep((demography, stage), lambda: Formula([demography.survival[stage]], finite))
    probability = scope.backend.asarray(formula(scope, points)[0])
    if scope.backend.any((probability < 0) | (probability > 1)):
        raise ModelError(f"the probability of survival in period {scope.t} is outside [0, 1]", demography.where)
    return scope.backend.at_least(probability, scope.backend.asarray(0.0))


def deaths_turn_on_levels(period: Period) -> bool:
    """Whether the dead are replaced, and survival depends on a continuous state."""
    demography = period.plan.demography
    return bool(demography and demography.newborn_stage) and any(
        x.name not in period.plan.stages[stage].finite()
        for stage, line in (demography.survival.items() if demography else ())
        for x in variables_in(sp.S(line))
    )


def newborn_stage(period: Period) -> str | None:
    return period.plan.demography.newborn_stage if period.plan.demography else None


def newborns(period: Period, scope: Scope) -> tuple[Points, FloatArray]:
    """The points at which newborns enter, with one axis for each prestate, and the probability of each."""
    prestates = period.plan.stages[newborn_stage(period) or ""].prestates
    points, probabilities = scope.members_axis(len(prestates)), scope.backend.asarray(1.0)
    for i, (name, variable) in enumerate(prestates.items()):
        values, weights = _newborn_states(scope, name)
        each = scope.counting(values.shape[0], i)
        x, probabilities = values.at(points, each), probabilities * weights.at(points, each)
        points[variable.symbol.name] = (
            position(scope, variable, points, x) if isinstance(variable.space, FiniteSet) else x
        )
    return points, probabilities


def _newborn_states(scope: Scope, name: str) -> tuple[Varying, Varying]:
    """The values with which newborns start in one prestate, and the probability of each."""
    return scope.varying(name, lambda x: x.newborns[name][0]), scope.varying(name, lambda x: x.newborns[name][1])

"""Finding a named variable among the records of a period."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

from ddsl_xp.backends import FloatArray
from ddsl_xp.errors import suggestion
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.evaluation.transition import level
from ddsl_xp.induction.period import Period
from ddsl_xp.model.structure import Stage, Variable
from ddsl_xp.model.syntax import normal
from ddsl_xp.population.push_forward import Record

Stages: TypeAlias = str | Sequence[str] | None
"""One stage, several taken together, or None for all at which the name is a control."""


def find_variable(stage: Stage, name: str) -> tuple[str, str, Variable | None]:
    """The perch at which a name is recorded, its key there, and its variable, or None for the branch.

    A bare name is a control, else a state, else a poststate, else a prestate. `a[>]` and `a[<]` say which.
    """
    if name == stage.branch_control:
        return "decision", name, None
    after = [v for branch in stage.branches.values() for v in branch.poststates.values()]
    groups = [
        ("decision", stage.controls.values()),
        ("states", stage.states.values()),
        ("continuation", after),
        ("arrival", stage.prestates.values()),
    ]
    for perch, variables in groups:
        for each in variables:
            if name in (each.name, each.symbol.name):
                return perch, each.symbol.name, each
    known = [*filter(None, [stage.branch_control]), *(v.name for _, variables in groups for v in variables)]
    raise KeyError(f"the stage `{stage.key}` has no variable `{name}`{suggestion(name, known)}")


def recorded(scope: Scope, stage: Stage, name: str, records: Sequence[Record]) -> list[tuple[Record, FloatArray]]:
    """Each record that holds a variable, with the variable's values there."""
    perch, key, variable = find_variable(stage, normal(name))
    found = [
        each for each in records if each.stage == stage.key and each.perch.startswith(perch) and key in each.points
    ]
    if variable is None:
        return [(each, scope.backend.as_real(each.points[key])) for each in found]
    return [(each, level(scope, variable, each.points, each.points[key])) for each in found]


def chosen_stages(period: Period, stages: Stages, name: str | None) -> list[Stage]:
    assert period.phase is not None
    plan, known = period.plan, period.phase.stages
    keys = [key for key in known if normal(name or "") in plan.stages[key].controls] if stages is None else stages
    if not keys:
        raise KeyError(f"no stage has a control `{name}`; name the stages to take it from")
    for key in (keys := [normal(key) for key in ([keys] if isinstance(keys, str) else keys)]):
        if key not in known:
            raise KeyError(f"there is no stage `{key}` in this period{suggestion(key, known)}")
    return [plan.stages[key] for key in keys]

"""The households with whom a cohort, a panel or a comparison starts: given states, or another population."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ddsl_xp.backends import FloatArray, IndexArray, Shape, adopt, joint_shape
from ddsl_xp.errors import ModelError, warn
from ddsl_xp.evaluation.points import as_points, describe
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.plan import Plan
from ddsl_xp.model.structure import FiniteSet, Stage, Variable
from ddsl_xp.model.symbols import Element
from ddsl_xp.model.syntax import normal
from ddsl_xp.population.cross_section import CrossSection, Entrants, Income, Periods


def starting(
    periods: Periods,
    t: int,
    initial: Mapping[str, Any] | CrossSection,
    weights: Any = None,
    permanent: str | None = None,
    usual: Period | None = None,
) -> CrossSection:
    """The households as they enter period `t`. A population's states are read as those of the `usual` period."""
    period = periods(t)
    backend, members = period.scope.backend, period.scope.size or 1
    equal = None if permanent is None else Income(permanent, backend.full((members, 1), 1.0))
    if not isinstance(initial, CrossSection):
        return CrossSection(periods, t, [at_states(period, initial, weights)], False, equal)
    if weights is not None:
        raise ValueError("`weights` are for the points of a sample; a population has its own")
    if not same_equations(initial.period.plan, period.plan):
        raise ValueError("the population comes from another model; give `initial` as states by name")
    entrants = entering(initial, usual or period)
    if initial.income is None:
        if equal and initial.on_grid:
            warn(
                "this population was not weighted by permanent income, so all its households start with the same; "
                f"give `permanent={permanent!r}` to the call that made it too"
            )
        return CrossSection(periods, t, entrants, initial.on_grid, equal)
    income = Income(permanent or initial.income.growth, backend.expand(initial.income.mean, (members, 1)))
    earlier = [initial] if initial.is_stationary else initial.earlier
    return CrossSection(periods, t, entrants, initial.on_grid, income, earlier)


def at_states(period: Period, states: Mapping[str, Any], weights: Any) -> Entrants:
    """One point, or a sample, at the stage whose prestates these are."""
    scope, backend, plan = period.scope, period.scope.backend, period.plan
    assert period.phase is not None
    first = plan.stages[period.phase.stages[0]]
    if not hasattr(states, "keys"):
        wanted = ", ".join(f'"{name}": ...' for name in first.prestates)
        raise TypeError(f"`initial` must be a population, or states by name as in {{{wanted}}}")
    names = set(map(normal, states.keys()))
    stage = next((plan.stages[key] for key in period.phase.stages if plan.stages[key].prestates.keys() == names), first)
    if stage.key not in period.phase.entries:
        warn(
            f"these households start at `{stage.key}`, in the middle of period {scope.t}, and skip the stages before "
            f"it; to start at `{first.key}`, give {', '.join(first.prestates)}"
        )
    with backend.quiet():
        given = as_points(scope, stage.prestates, {name: _unlabelled(states[name]) for name in states.keys()})
        # The copies keep the population as it is if the user's arrays change later.
        points = {name: x * 1 for name, x in given.items()}
        mass = _masses(scope, _unlabelled(weights), joint_shape(*points.values()))
        period.prepare()
        with backend.gradients(False):
            stuck = ~(period.evaluate(period.entry(stage.key), points)[0] > -math.inf) & (mass > 0)
        if backend.any(stuck):
            state = describe(scope, stage.prestates.values(), points, stuck)
            raise ModelError(f"the initial state {state} is infeasible in period {scope.t}", stage.where)
    return Entrants(stage.key, points, mass)


def _unlabelled(x: Any) -> Any:
    return x.to_numpy() if hasattr(x, "to_numpy") else x


def _masses(scope: Scope, weights: Any, shape: Shape) -> FloatArray:
    """The weights, which sum to 1 for each member of a batch. They may have a leading axis for those members."""
    backend, xp, sample = scope.backend, scope.backend.xp, shape[1:] if scope.size else shape
    given = adopt(backend, 1.0 if weights is None else weights)
    by_type = scope.size is not None and given.ndim == len(shape) and math.prod(sample) > 1
    fits = zip(given.shape[::-1], (shape if by_type else sample)[::-1], strict=False)
    if given.ndim > len(shape if by_type else sample) or any(own not in (1, due) for own, due in fits):
        types = f", or {shape} with a row for each type; the types' own shares go in `shares`" if scope.size else ""
        raise ValueError(f"`weights` has shape {tuple(given.shape)}, but the initial states need {sample}{types}")
    mass = backend.expand(given, shape)
    total = xp.sum(backend.reshape(mass, (scope.size or 1, -1)), axis=1)
    if backend.any(~(mass >= 0)) or backend.any(~((total > 0) & (total < math.inf))):
        raise ValueError("the weights must be finite, and must not be negative, nor all 0")
    return mass / backend.reshape(total, (-1,) * bool(scope.size) + (1,) * len(sample))


def same_equations(one: Plan, other: Plan) -> bool:
    """As a model has when it is loaded twice, is pickled, or is given another horizon."""

    def written(plan: Plan) -> dict[str, list[Any]]:
        return {key: stage.equations() for key, stage in plan.stages.items()}

    return one.stages is other.stages or written(one) == written(other)


def entering(population: CrossSection, period: Period) -> list[Entrants]:
    """A population's entrants as those of another period, which must have their states."""
    source, scope = population.period, period.scope
    assert period.phase is not None
    if source.scope.size not in (None, scope.size) or repr(source.scope.backend) != repr(scope.backend):
        raise ValueError("the population must be on the solution's backend, and a batch of its size if it is a batch")
    found = []
    for key, points, mass in population.entrants:
        if key not in period.phase.stages:
            raise ValueError(f"the population stands before the stage `{key}`, which period {scope.t} does not have")
        stage, own = period.plan.stages[key], source.plan.stages[key]
        if _kinds(own) != _kinds(stage):
            raise ValueError(f"the population has other states than `{key}` takes; give `initial` as states by name")
        moved = dict(points)
        for name, variable in stage.prestates.items():
            if isinstance(variable.space, FiniteSet):
                members = source.scope.set(own.prestates[name].set_key).array
                moved[variable.symbol.name] = _positions(period, variable, members, points[variable.symbol.name], mass)
        if source.scope.size != scope.size:
            moved.update(scope.members_axis(mass.ndim))
            mass = scope.backend.expand(mass, joint_shape(mass, *moved.values()))
        found.append(Entrants(key, moved, mass))
    return found


def _kinds(stage: Stage) -> dict[str, tuple[bool, tuple[str, ...]]]:
    return {name: (isinstance(v.space, FiniteSet), v.labels) for name, v in stage.prestates.items()}


def _positions(
    period: Period, variable: Variable, members: FloatArray, places: IndexArray, mass: FloatArray
) -> IndexArray:
    """Places among other `members` as places in the variable's own set: in order if as many, and else by value."""
    backend, name = period.scope.backend, variable.name
    old, new = backend.to_host(members), backend.to_host(period.scope.set(variable.set_key).array)
    if old.shape[-1] == new.shape[-1]:
        if not np.allclose(old, new, rtol=1e-6):
            warn(f"the population's `{name}` had other values; each household takes the one in the same place now")
        return places
    cause = f"the population has {old.shape[-1]} values of `{name}`, and this solution has {new.shape[-1]}"
    if old.ndim > 1 or new.ndim > 1 or _is_index(period.plan, variable):
        raise ValueError(f"{cause}; start from one of its own populations, or give `initial` as states by name")
    nearest = np.abs(old[:, None] - new).argmin(axis=1)
    lacking = backend.gather(backend.asarray(~np.isclose(new[nearest], old, rtol=1e-6) * 1.0), places)
    if backend.any(lacking * mass > 0):
        raise ValueError(f"{cause}, without some that households hold; give `initial` as states by name")
    return backend.gather(backend.indices(nearest), places)


def _is_index(plan: Plan, variable: Variable) -> bool:
    """Whether its values only number the rows of a Markov matrix or the entries of an array."""
    alike = {v.symbol for stage in plan.stages.values() for v in stage.variables() if v.space == variable.space}
    entries = [x for stage in plan.stages.values() for line in stage.equations() for x in line.atoms(Element)]
    return variable.symbol.name in plan.conditioning or any(entry.has(*alike) for entry in entries)

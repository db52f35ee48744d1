"""Results as xarray and pandas objects."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from ddsl_xp.backends import Array, to_host
from ddsl_xp.extras import optional
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.model.structure import FiniteSet, Stage
from ddsl_xp.population.mixture import Mixture
from ddsl_xp.population.outcomes import chosen_stages, labels_of, outcome_of
from ddsl_xp.population.panel import SimulatedPeriod
from ddsl_xp.population.push_forward import Lottery
from ddsl_xp.results import queries

if TYPE_CHECKING:
    import pandas
    import xarray


def solution_dataset(
    solved: SolvedPeriods, batch: Mapping[str, Any], stage: str, t: int | None, points: Mapping[str, Any]
) -> xarray.Dataset:
    xarray = optional("xarray", "data")
    if t is None:
        times = [t for t, period in sorted(solved.kept.items()) if period.phase and stage in period.phase.stages] or [0]
        return xarray.concat([solution_dataset(solved, batch, stage, t, points) for t in times], "t", join="outer")
    period, found = solved.stage(stage, t)
    gridded = {name: v for name, v in found.states.items() if name not in points}
    axes = {
        **queries.axes_of(period, found, gridded),
        **{k: to_host(x).reshape(-1) for k, x in points.items()},
    }
    mesh = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij", sparse=True), strict=True))
    dims = [*(["member"] if period.scope.size else []), *axes]
    data = {
        f"{name}[>]" if name in axes else name: queries.policy(period, found, name, mesh, False)
        for name in found.policies()
    }
    data["V"] = queries.value(period, found, "decision", "", mesh, False)
    coords = {**axes, "t": t, **_members(batch)}
    return xarray.Dataset(
        {name: (dims, to_host(x)) for name, x in data.items()},
        coords,
        {"stage": found.key},
    )


def _members(batch: Mapping[str, Any]) -> dict[str, Any]:
    values = {name: to_host(list(x) if isinstance(x, range) else x) for name, x in batch.items()}
    return {name: ("member", x) for name, x in values.items() if x.ndim == 1}


def population_array(mixture: Mixture, stage: str) -> xarray.DataArray:
    parts = [(part, share) for part, share in mixture.parts if chosen_stages(part.period, stage)]
    if not parts:
        raise KeyError(f"there is no stage `{stage}` in this period")
    period = parts[0][0].period
    (found,) = chosen_stages(period, stage)
    layout, scope = period.plan.layout(found.prestates), period.scope
    mass = np.zeros(layout.shape(scope))
    for part, share in parts:
        weight = 1.0 if share is None else to_host(share).reshape(-1, *[1] * (mass.ndim - 1))
        for record in (each for each in part.push.records if (each.stage, each.perch) == (found.key, "arrival")):
            lottery = Lottery(scope, layout, record.points, part.push.shapes[record.distribution])
            mass += weight * to_host(lottery.forward(part.masses[record.distribution]))
    if mixture.permanent:
        mass /= to_host(mixture.units.before).reshape(-1, *[1] * (mass.ndim - 1))
    axes, when = layout.coordinates(scope), {"t": parts[0][0].t} if len(mixture.parts) == 1 else {}
    dims = [*(["member"] if scope.size and not mixture.merged else []), *axes]
    mass = mass.sum(axis=0) if mixture.merged else mass
    return optional("xarray", "data").DataArray(mass, {**axes, **when}, dims, name="mass")


def panel_frame(
    simulated: Sequence[SimulatedPeriod], agents: int, panel: Callable[[tuple[str, str]], Array], labels: bool
) -> pandas.DataFrame:
    pandas, columns = optional("pandas", "data"), {}
    used = {key for each in simulated if each.period.phase for key in each.period.phase.stages}
    for key, stage in simulated[0].period.plan.stages.items():
        for name in _columns(stage) if key in used else ():
            values = to_host(panel((key, name))).reshape(-1)
            if labels and (options := labels_of(stage, name)):
                values = pandas.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), options)
            columns[f"{key}.{name}"] = values
    if simulated[0].incomes is not None:
        incomes = np.stack([to_host(each.incomes).reshape(-1, agents) for each in simulated], axis=1)
        if not np.allclose(incomes, incomes[..., :1], rtol=1e-4):
            columns["weight"] = incomes.reshape(-1)
    levels = {"member": range(simulated[0].period.scope.size)} if simulated[0].period.scope.size else {}
    index = pandas.MultiIndex.from_product(
        [*levels.values(), [each.t for each in simulated], range(agents)], names=[*levels, "t", "agent"]
    )
    return pandas.DataFrame(columns, index, copy=False)


def _columns(stage: Stage) -> list[str]:
    """The states and the controls, the poststates that differ from those, the shocks and the local definitions."""
    moves = [pair for branch in stage.branches.values() for pair in branch.transition.items()]
    names = [*stage.states, *filter(None, [stage.branch_control]), *stage.controls]
    names += [f"{name}[>]" if name in names else name for name, x in moves if not (x.is_Symbol and x.name == name)]
    for name in (*stage.words.shocks, *stage.words.local):
        # A definition that holds an expectation is no outcome of one household.
        with suppress(KeyError):
            outcome_of(stage, (name,))
            names.append(name)
    return list(dict.fromkeys(names))


def policy_frame(solved: SolvedPeriods, batch: Mapping[str, Any], t: int) -> pandas.DataFrame:
    """The policies and values of every stage with a choice, one row for each stage and node."""
    pandas, period = optional("pandas", "data"), solved.at(t)
    assert period.phase is not None
    stages = [period.plan.stages[key] for key in period.phase.stages]
    choosing = [
        s
        for s in stages
        if (s.controls or s.branch_control)
        and all(v.grid or isinstance(v.space, FiniteSet) or k in queries.shock_states(s) for k, v in s.states.items())
    ]
    frames = {
        s.key: solution_dataset(solved, batch, s.key, t, {})
        .expand_dims("row")
        .to_dataframe()
        .reset_index()
        .drop(columns="row")
        for s in choosing or stages
    }
    return pandas.concat(frames, names=["stage"]).reset_index("stage")

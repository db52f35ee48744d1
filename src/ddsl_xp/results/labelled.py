"""Results as xarray and pandas objects, and as CSV."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ddsl_xp.backends import Array, to_host
from ddsl_xp.extras import optional
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.model.structure import FiniteSet
from ddsl_xp.population.cross_section import CrossSection
from ddsl_xp.population.panel import SimulatedPeriod
from ddsl_xp.population.push_forward import Lottery
from ddsl_xp.population.variables import chosen_stages
from ddsl_xp.results import queries
from ddsl_xp.results.atomic import replacing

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
        **period.plan.layout(gridded).coordinates(period.scope),
        **{k: to_host(x).reshape(-1) for k, x in points.items()},
    }
    mesh = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij", sparse=True), strict=True))
    dims = [*(["member"] if period.scope.size else []), *axes]
    data = {
        f"{name}[>]" if name in axes else name: queries.policy(period, found, name, mesh, False)
        for name in queries.policy_names(found)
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


def population_array(population: CrossSection, stage: str) -> xarray.DataArray:
    period, push, masses = population.period, population.push, population.masses
    (found,) = chosen_stages(period, stage, None)
    layout = period.plan.layout(found.prestates)
    mass = np.zeros(layout.shape(period.scope))
    with period.scope.backend.quiet():
        for record in (each for each in push.records if (each.stage, each.perch) == (found.key, "arrival")):
            mass += to_host(
                Lottery(period.scope, layout, record.points, push.shapes[record.distribution]).forward(
                    masses[record.distribution]
                )
            )
    axes = layout.coordinates(period.scope)
    dims = [*(["member"] if period.scope.size else []), *axes]
    return optional("xarray", "data").DataArray(mass, {**axes, "t": population.t}, dims, name="mass")


def panel_frame(
    simulated: Sequence[SimulatedPeriod], agents: int, panel: Callable[[tuple[str, str]], Array]
) -> pandas.DataFrame:
    pandas, columns = optional("pandas", "data"), {}
    used = {key for each in simulated if each.period.phase for key in each.period.phase.stages}
    for key, stage in simulated[0].period.plan.stages.items():
        moved = [
            name
            for branch in stage.branches.values()
            for name, x in branch.transition.items()
            if not (x.is_Symbol and x.name == name)
        ]
        names = [*stage.states, *filter(None, [stage.branch_control]), *stage.controls]
        names += [f"{name}[>]" if name in names else name for name in moved]
        columns.update({f"{key}.{name}": to_host(panel((key, name))).reshape(-1) for name in names if key in used})
    levels = {"member": range(simulated[0].period.scope.size)} if simulated[0].period.scope.size else {}
    index = pandas.MultiIndex.from_product(
        [*levels.values(), [each.t for each in simulated], range(agents)], names=[*levels, "t", "agent"]
    )
    return pandas.DataFrame(columns, index, copy=False)


def policy_frame(solved: SolvedPeriods, batch: Mapping[str, Any], t: int) -> pandas.DataFrame:
    """The policies and values of every stage with a choice, one row for each stage and node."""
    pandas, period = optional("pandas", "data"), solved.at(t)
    assert period.phase is not None
    stages = [period.plan.stages[key] for key in period.phase.stages]
    choosing = [
        s
        for s in stages
        if (s.controls or s.branch_control) and all(v.grid or isinstance(v.space, FiniteSet) for v in s.states.values())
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


def write_csv(frame: pandas.DataFrame, path: str | os.PathLike) -> None:
    """Text that a spreadsheet would take for a formula is written with a leading apostrophe."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r")) else cell

    frame = frame.rename(columns=inert)
    for name in frame.select_dtypes(exclude="number"):
        frame[name] = frame[name].map(inert)
    with replacing(path) as file:
        frame.to_csv(file, index=False, encoding="utf-8")

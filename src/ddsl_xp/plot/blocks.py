"""A population's sample in the shape of the grids on which its households stand."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddsl_xp.backends import Shape, to_host
from ddsl_xp.induction.period import Period
from ddsl_xp.population.cliffs import entry_layout
from ddsl_xp.population.cross_section import CrossSection, Entrants
from ddsl_xp.population.mixture import Mixture
from ddsl_xp.population.outcomes import Stages, kept_by, outcomes_in
from ddsl_xp.population.push_forward import Lottery, PushForward


class Block(NamedTuple):
    """Every axis but the first is the grid of a continuous state, so a point stands for the households around it."""

    values: np.ndarray
    masses: np.ndarray


def blocks_of(mixture: Mixture, stage: Stages, name: str, where: str | None, weight: str | None) -> list[Block]:
    (values,), masses = mixture.sample(stage, [name], where, weight)
    members = mixture.parts[0][0].period.scope.size or 1
    texts = [text for text in (name, weight, where) if text is not None]
    layouts = [layout for part, _ in mixture.parts for layout in _layouts(part, stage, texts)]
    ends = np.cumsum([size for size, _ in layouts])
    columns = [np.split(to_host(x).reshape(members, ends[-1]), ends[:-1], axis=1) for x in (values, masses)]
    return [
        Block(own_values.reshape(-1, *grid), own_masses.reshape(-1, *grid))
        for own_values, own_masses, (_, grid) in zip(*columns, layouts, strict=True)
    ]


def _layouts(part: CrossSection, stage: Stages, texts: Sequence[str]) -> list[tuple[int, Shape]]:
    """For each run of a cross-section's sample, its number of points for each member and the shape of its grids."""
    period, outcomes = part.period, outcomes_in(part.period, stage, texts)
    with part.backend.quiet():
        kept = kept_by(outcomes)
        push = PushForward(period, [each[:2] for each in part.entrants], kept=kept) if kept else part.push
        records = [record for outcome in outcomes for record, _ in outcome.at_records(period, push.records)]
    layouts = []
    for record in records:
        shape, grids = push.shapes[record.distribution], _grid_count(part, push, record.distribution)
        layouts.append((math.prod(shape) // (period.scope.size or 1), tuple(shape[len(shape) - grids :])))
    # A sample of nobody has one point, without mass.
    return layouts or [(1, ())]


def _grid_count(part: CrossSection, push: PushForward, distribution: int) -> int:
    """How many continuous axes there were when the households were last put on a grid. They are the last axes."""
    while distribution >= push.starts:
        distribution, step = push.steps[distribution - push.starts]
        if isinstance(step, Lottery):
            return len(step.beyond)
    return _entry_grid_count(part.period, part.entrants[distribution])


def _entry_grid_count(period: Period, entrants: Entrants) -> int:
    """It is 0 for a cohort that starts at the points that a user gave."""
    layout = entry_layout(period, entrants.stage)
    if entrants.mass.ndim != len(layout.shape(period.scope)):
        return 0
    mesh = layout.mesh(period.scope)
    for axis in layout.continuous:
        points, nodes = np.atleast_1d(to_host(entrants.points[axis.name])), to_host(mesh[axis.name])
        # A large cohort leaves out the top of its last grid while nobody is there.
        occupied = nodes[..., : points.shape[-1]]
        if points.shape != occupied.shape or not np.allclose(points, occupied):
            return 0
    return len(layout.continuous)

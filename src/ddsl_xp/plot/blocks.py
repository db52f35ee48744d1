"""A population's sample in the shape of the grids on which its households stand."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddsl_xp.backends import to_host
from ddsl_xp.population.cross_section import Question
from ddsl_xp.population.mixture import Mixture
from ddsl_xp.population.outcomes import Stages


class Block(NamedTuple):
    """Every axis but the first is the grid of a continuous state, so a point stands for the households around it."""

    values: np.ndarray
    masses: np.ndarray


def blocks_of(mixture: Mixture, stage: Stages, name: str, where: str | None, weight: str | None) -> list[Block]:
    with mixture.backend.gradients(False):
        (values,), masses = mixture.sample(stage, [name], where, weight)
    members = mixture.parts[0][0].period.scope.size or 1
    question = Question(stage, [text for text in (name, weight, where) if text is not None])
    layouts = [layout for part, _ in mixture.parts for layout in part.layouts(question)]
    ends = np.cumsum([size for size, _ in layouts])
    columns = [np.split(to_host(x).reshape(members, ends[-1]), ends[:-1], axis=1) for x in (values, masses)]
    return [
        Block(own_values.reshape(-1, *grid), own_masses.reshape(-1, *grid))
        for own_values, own_masses, (_, grid) in zip(*columns, layouts, strict=True)
    ]

"""Pictures of populations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ddsl_xp.backends import to_host
from ddsl_xp.plot.axes import titled_axes
from ddsl_xp.population.variables import Stages
from ddsl_xp.results.devices import on_own_device
from ddsl_xp.results.population import Population


@on_own_device
def distribution(population: Population, stage: Stages, name: str, *, ax: Any = None) -> Any:
    """A histogram of one variable, up to its 99.9th percentile."""
    values, shares = (to_host(x)[0] for x in population.cross_section.shares(stage, name, ordered=True))
    kept = (shares > 0) & (np.cumsum(shares) - shares < 0.999)
    when = "stationary" if population.convergence else f"t = {population.t}"
    ax = titled_axes(ax, f"Distribution of {name}, {when}", name, "share of households")
    ax.hist(values[kept], bins=50, weights=shares[kept])
    return ax


def profile(path: Sequence[Population], stage: Stages, name: str, *, ax: Any = None) -> Any:
    """The mean of a variable in each period of a path, with its 10th to 90th percentiles."""
    keys = {stage} if isinstance(stage, str) else set(stage or ())
    path = [
        each for each in path if each.cross_section.period.phase and keys <= set(each.cross_section.period.phase.stages)
    ] or path
    times, ax = [each.t for each in path], titled_axes(ax, f"{name} over the life cycle", "t", name)
    rows = np.array(
        [[to_host(each.mean(stage, name)), *to_host(each.quantile(stage, name, [0.1, 0.9]))] for each in path]
    )
    ax.plot(times, rows[:, 0], label="mean")
    ax.fill_between(times, rows[:, 1], rows[:, 2], alpha=0.2, label="10th to 90th percentile")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False)
    return ax

"""Pictures of populations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ddsl_xp.backends import to_host
from ddsl_xp.errors import collecting_warnings
from ddsl_xp.model.structure import FiniteSet
from ddsl_xp.plot.axes import Layer, Range, named_ticks, whole_numbers
from ddsl_xp.plot.blocks import blocks_of
from ddsl_xp.plot.histogram import histogram
from ddsl_xp.plot.slices import shown_as
from ddsl_xp.population.outcomes import Stages, by_label, chosen_stages, labels_of, named_variable
from ddsl_xp.results.calls import on_own_device
from ddsl_xp.results.population import Population

_MOST_LINES = 4
"""A longer list of mass points would not fit into a legend."""


def _require_single(population: Any) -> None:
    if not isinstance(population, Population):
        raise TypeError("this picture takes a population: `dx.stationary(solution)`, `path[t]` or `path.pooled()`")
    if population.scope.size and not population.mixture.merged:
        raise ValueError("a picture shows one population; solve without `batch`, or merge its members with `pooled()`")


def _sorted(
    population: Population, stage: Stages, name: str, where: str | None, weight: str | None, levels: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Rising values, and the share of households at each."""
    _require_single(population)
    with population.scope.backend.gradients(False):
        values, shares = (to_host(x)[0] for x in population.ranked(stage, name, where, weight, levels))
    if not (shares > 0).any():
        raise ValueError(f"nobody counts in this picture of `{name}`")
    return values[shares > 0], shares[shares > 0]


def _who(populations: Sequence[Population], stage: Stages, name: str, where: str | None) -> list[str]:
    """The parts of a title that say whom a picture covers."""
    parts = [part for population in populations for part, _ in population.mixture.parts]
    keys = dict.fromkeys(found.key for part in parts for found in chosen_stages(part.period, stage, name))
    return [" and ".join(keys), f"where {where}" if where else ""]


def _when(population: Population) -> str:
    if len(population.mixture.parts) > 1:
        return "all ages"
    return "stationary" if population.convergence else f"t = {population.t}"


@on_own_device
def distribution(
    population: Population,
    stage: Stages,
    name: str,
    *,
    where: str | None = None,
    weight: str | None = None,
    ax: Any = None,
    label: str | None = None,
    xlim: Range | None = None,
) -> Any:
    """Draw a histogram, up to the 99.9th percentile unless a range is given.

    Those who bunch at a value are drawn darker, and the legend gives their share.

    Args:
        population: The households of one period, or pooled ones.
        stage: A stage's key, a list of keys, or None for all stages at which the expression holds a control.
        name: An expression in the stage's variables, such as `"c/m"`.
        where: A condition that households must meet to count, such as `"a > 0"`.
        weight: An expression by which each household is weighted.
        ax: The Matplotlib axes on which to draw. A new figure is made unless they are given.
        label: The name of this call's lines in the legend.
        xlim: The range along the picture, as (low, high).

    Returns:
        The axes.

    Example:
        >>> steady = dx.stationary(dx.solve(dx.load("buffer_stock")))
        >>> ax = dx.plot.distribution(steady, "household", "a")
    """
    _require_single(population)
    found = population.mixture.first(stage, name)
    variable, labels = named_variable(found, name), labels_of(found, name)
    title = [*_who([population], stage, name, where), _when(population)]
    if labels or (variable and isinstance(variable.space, FiniteSet)):
        values, shares = _sorted(population, stage, name, where, weight)
        layer = Layer(ax, title, name, "share of households", label)
        _bars(layer, values, shares, labels)
        return layer.finished(xlim)
    blocks = blocks_of(population.mixture, stage, name, where, weight)
    if not any((block.masses[np.isfinite(block.values)] > 0).any() for block in blocks):
        raise ValueError(f"nobody counts in this picture of `{name}`")
    edges, shares, bunched, mass_points = histogram(blocks, xlim)
    # A density does not depend on the width of the bins, so overlaid ones can be compared.
    layer, widths = Layer(ax, title, name, "density", label), np.diff(edges)
    layer.ax.stairs(shares / widths, edges, fill=True, alpha=0.2, color=layer.style()["color"])
    layer.artists.append((layer.ax.stairs(shares / widths, edges, **layer.style()), _listed(mass_points)))
    heights, steps = np.repeat(bunched / widths, 2), np.repeat(edges, 2)[1:-1]
    layer.ax.fill_between(steps, heights, alpha=0.5, color=layer.style()["color"], lw=0)
    return layer.finished(xlim)


def _bars(layer: Layer, values: np.ndarray, shares: np.ndarray, labels: Sequence[str]) -> None:
    members, places = np.unique(values, return_inverse=True)
    width = 0.8 * (np.diff(members).min() if members.size > 1 and not labels else 1)
    bars = layer.ax.bar(members, np.bincount(places, shares), width, alpha=0.5, **layer.style())
    layer.artists.append((bars[0], ""))
    if labels:
        named_ticks(layer.ax.xaxis, labels)
    elif (members % 1 == 0).all():
        whole_numbers(layer.ax.xaxis)


def _listed(mass_points: Sequence[tuple[float, float]]) -> str:
    """The heaviest mass points, and the share at all the others."""
    named = len(mass_points) if len(mass_points) <= _MOST_LINES else _MOST_LINES - 1
    lines = [f"{share:.1%} at {shown_as(value, ())}" for value, share in mass_points[:named]]
    if others := mass_points[named:]:
        lines.append(f"{sum(share for _, share in others):.1%} at {len(others)} other points")
    return "\n".join(lines)


@on_own_device
def lorenz(
    population: Population,
    stage: Stages,
    name: str,
    *,
    where: str | None = None,
    weight: str | None = None,
    ax: Any = None,
    label: str | None = None,
    levels: bool = False,
) -> Any:
    """Draw a Lorenz curve, with its Gini coefficient in the legend.

    Args:
        population: The households of one period, or pooled ones.
        stage: A stage's key, a list of keys, or None for all stages at which the expression holds a control.
        name: An expression in the stage's variables, such as `"c/m"`.
        where: A condition that households must meet to count, such as `"a > 0"`.
        weight: An expression by which each household is weighted.
        ax: The Matplotlib axes on which to draw. A new figure is made unless they are given.
        label: The name of this call's lines in the legend.
        levels: In a population that is weighted by permanent income, whether each household counts once, with the
            expression times its own permanent income.

    Returns:
        The axes.

    Example:
        >>> steady = dx.stationary(dx.solve(dx.load("buffer_stock")))
        >>> ax = dx.plot.lorenz(steady, "household", "a")
    """
    values, shares = _sorted(population, stage, name, where, weight, levels)
    if not values @ shares > 0:
        raise ValueError(f"a Lorenz curve needs a positive total, which `{name}` has not")
    title = [*_who([population], stage, name, where), _when(population)]
    layer, x = Layer(ax, title, "share of households", f"share of {name}", label), np.linspace(0, 1, 501)
    y = np.interp(x, np.append(0, np.cumsum(shares)), np.append(0, np.cumsum(values * shares) / (values @ shares)))
    (line,) = layer.ax.plot(x, y, **layer.style())
    layer.artists.append((line, f"Gini {1 - 2 * np.trapezoid(y, x):.2f}"))
    layer.ax.plot([0, 1], [0, 1], color="0.6", lw=0.8, zorder=1)
    return layer.finished((0, 1))


def _has_lone_point(means: np.ndarray) -> bool:
    """Whether some period has a mean and neither of its neighbours has, so that no line would show it."""
    known = np.pad(np.isfinite(means), 1)
    return bool((known[1:-1] & ~known[:-2] & ~known[2:]).any())


def profile(
    path: Sequence[Population],
    stage: Stages,
    name: str,
    *,
    where: str | None = None,
    weight: str | None = None,
    ax: Any = None,
    label: str | None = None,
    xlim: Range | None = None,
    first_age: int | None = None,
    band: bool = True,
) -> Any:
    """Draw the mean of an expression in each period of a path.

    Args:
        path: Populations, as `push_forward` or `transition` gives them.
        stage: A stage's key, a list of keys, or None for all stages at which the expression holds a control.
        name: An expression in the stage's variables, such as `"c/m"`.
        where: A condition that households must meet to count, such as `"a > 0"`.
        weight: An expression by which each household is weighted.
        ax: The Matplotlib axes on which to draw. A new figure is made unless they are given.
        label: The name of this call's lines in the legend.
        xlim: The range along the picture, as (low, high).
        first_age: The age in period 0. The axis then shows ages.
        band: Whether to shade the range from the 10th to the 90th percentile.

    Returns:
        The axes.

    Example:
        >>> path = dx.push_forward(dx.solve(dx.load("life_cycle")), {"k": 1.0})
        >>> ax = dx.plot.profile(path, "consumption", "a", first_age=25)
    """
    if not isinstance(path, Sequence) or not path:
        raise TypeError("a profile takes a path of populations, such as `dx.push_forward` gives")
    _require_single(path[0])
    path = [each for each in path if each.mixture.has(stage, name)] or path
    times, conditions = np.array([each.t for each in path]) + (first_age or 0), {"where": where, "weight": weight}
    texts = by_label(path[0].mixture.first(stage, name), name)
    means = [np.array([to_host(each.mean(stage, text, **conditions)) for each in path]) for text in texts]
    if not np.isfinite(means).any():
        raise ValueError(f"nobody counts in this picture of `{name}`, or its mean is never finite")
    # The percentiles of a choice or of a condition say nothing.
    band = band and texts == [name]
    if band:
        with collecting_warnings():
            ends = np.array(
                [to_host(each.quantile(stage, name, [0.1, 0.9], where=where, weight=weight)) for each in path]
            )
        band = not np.isin(ends[np.isfinite(ends)], (0, 1)).all()
    title = [*_who(path, stage, name, where), "mean with 10th to 90th percentile" * band]
    layer = Layer(ax, title, "t" if first_age is None else "age", name if texts == [name] else "share", label)
    for i, (text, mean) in enumerate(zip(texts, means, strict=True)):
        (line,) = layer.ax.plot(times, mean, marker="o" * _has_lone_point(mean), ms=4, **layer.style(i, len(texts)))
        layer.artists.append((line, "" if text == name else text.partition("== ")[2]))
    if band:
        layer.ax.fill_between(times, *ends.T, alpha=0.15, color=layer.style()["color"], lw=0)
    whole_numbers(layer.ax.xaxis)
    return layer.finished(xlim)

"""Where populations come from: a cohort that is followed through its periods, or the stationary one."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from typing_extensions import override

from ddsl_xp.backends import to_host
from ddsl_xp.errors import ModelError
from ddsl_xp.extras import optional
from ddsl_xp.population.cohort import follow, initial_entrants, periods_from
from ddsl_xp.population.cross_section import CrossSection
from ddsl_xp.population.mixture import Mixture
from ddsl_xp.population.outcomes import by_label
from ddsl_xp.population.permanent import weighted_by
from ddsl_xp.population.stationary import stationary_distribution
from ddsl_xp.results.calls import on_own_device
from ddsl_xp.results.population import Population, as_shares
from ddsl_xp.results.solution import Solution
from ddsl_xp.results.statistic import read_statistic

if TYPE_CHECKING:
    import pandas


class Path(list[Population]):
    """A list of populations, one for each period. A slice of it is a path too."""

    @override
    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return Path(found) if isinstance(key, slice) else found

    def pooled(self, weights: Any = None) -> Population:
        """Merge the ages of a cohort into the cross-section of an economy.

        Args:
            weights: The size at birth of the cohort that now has each age. They are equal unless given.

        Returns:
            One population with a mass of 1, in which each age counts by those who are still alive.

        Example:
            >>> path = dx.push_forward(dx.solve(dx.load("life_cycle")), {"k": 1.0})
            >>> round(float(path.pooled().gini("consumption", "a")), 2)
            0.48
        """
        backend, xp = self[0].scope.backend, self[0].scope.backend.xp
        if any(len(each.mixture.parts) > 1 or each.mixture.merged for each in self):
            raise ValueError("these populations are pooled already")
        with backend.quiet():
            shares = as_shares(backend, weights, len(self), "period")
            alive = [xp.reshape(each.mass(), (-1, 1)) * shares[i] for i, each in enumerate(self)]
            total = sum(alive[1:], alive[0])
            return Population(Mixture([(each.cross_section, shares[i] / total) for i, each in enumerate(self)]))

    def to_pandas(self, statistics: Sequence[str] | Mapping[str, str] | None = None) -> pandas.DataFrame:
        """A table of statistics, with a row for each period.

        Args:
            statistics: Texts such as `"mean(household, a)"`, or a mapping to them from the names of the columns. The
                mass and the means of all policies, unless given.

        Returns:
            A data frame, indexed by `t`, and in a batch by `member` too.

        Example:
            >>> path = dx.push_forward(dx.solve(dx.load("life_cycle")), {"k": 1.0})
            >>> path.to_pandas(["mean(consumption, c)", "gini(consumption, a)"]).shape
            (60, 2)
        """
        pandas, size = optional("pandas", "data"), self[0].scope.size
        columns = {}
        for name, text in named_statistics(self._means() if statistics is None else statistics).items():
            if (statistic := read_statistic(text)).periods:
                raise ValueError(f"the table has a row for each period, so leave the period out of `{text}`")
            first = next(iter([*statistic.expressions, statistic.where or ""]))
            present = [
                (statistic.stages is None and not first) or each.mixture.has(statistic.stages, first) for each in self
            ]
            absent = np.full(size or (), 0.0 if statistic.method in ("mass", "total") else math.nan)
            rows = [to_host(statistic.of(each)) if there else absent for each, there in zip(self, present, strict=True)]
            columns[name] = np.array(rows).T.reshape(-1)
        times = pandas.Index([each.t for each in self], name="t")
        index = pandas.MultiIndex.from_product([range(size), times], names=["member", "t"]) if size else times
        return pandas.DataFrame(columns, index)

    def _means(self) -> list[str]:
        stages = self[0].cross_section.period.plan.stages
        return [
            "mass()",
            *(
                f"mean({key}, {x})"
                for key, stage in stages.items()
                for name in stage.policies()
                for x in by_label(stage, name)
            ),
        ]


def named_statistics(statistics: Any) -> dict[str, Any]:
    """By the name of each one's column, which is its own text unless a mapping gives another."""
    if isinstance(statistics, Mapping):
        return dict(statistics)
    return {text: text for text in ([statistics] if isinstance(statistics, str) else statistics)}


@on_own_device
def push_forward(
    solution: Solution,
    initial: Mapping[str, Any] | Population,
    *,
    periods: int | None = None,
    start: int = 0,
    weights: Any = None,
    permanent: str | None = None,
) -> Path:
    """Follow a cohort through its periods, without sampling.

    Args:
        solution: A solved model.
        initial: A population, or the prestates of a period's first stage by name: numbers for one point, or arrays for
            a sample.
        periods: How many periods. It is all that are left, or 100 if the horizon is infinite, unless given.
        start: The period in which the cohort starts.
        weights: The weight of each point of a sample.
        permanent: In a normalised model, the growth of permanent income, such as `"G*psi"`. Households are then
            weighted by their permanent income, by Harmenberg's (2021) measure.

    Returns:
        A `Path`: a list with a population for each period.

    Example:
        >>> path = dx.push_forward(dx.solve(dx.load("life_cycle")), {"k": 1.0})
        >>> round(float(path[39].mean("consumption", "a")), 1)
        6.9
    """
    entrants = initial_entrants(solution.periods.at(start), as_initial(initial), weights)
    times = periods_from(solution.model.horizon, start, periods)
    return Path(map(Population, follow(lambda t: weighted_by(solution.periods.at(t), permanent), times, entrants)))


@on_own_device
def stationary(solution: Solution, *, start: Population | None = None, permanent: str | None = None) -> Population:
    """The population that one more period leaves as it is.

    Args:
        solution: A solved model with an infinite horizon.
        start: An earlier stationary population from which to iterate.
        permanent: In a normalised model, the growth of permanent income, such as `"G*psi"`. Households are then
            weighted by their permanent income, by Harmenberg's (2021) measure.

    Returns:
        The population.

    Example:
        >>> solution = dx.solve(dx.load("buffer_stock"))
        >>> round(float(dx.stationary(solution).mean("household", "a")), 2)
        0.55
    """
    where = solution.model.structure.where
    if solution.model.horizon is not None:
        cause = "a finite horizon has no stationary population; `push_forward(solution, initial).pooled()` has all ages"
        raise ModelError(cause, where)
    period = weighted_by(solution.periods.at(-1), permanent)
    return Population(*stationary_distribution(period, start.cross_section if start else None, where))


def as_initial(initial: Mapping[str, Any] | Population) -> Mapping[str, Any] | CrossSection:
    if not isinstance(initial, Population):
        return initial
    if len(initial.mixture.parts) > 1 or initial.mixture.merged:
        raise ValueError("a pooled population cannot start a cohort; give one period's, before it is pooled")
    return initial.cross_section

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
from ddsl_xp.population.cohort import follow, periods_from
from ddsl_xp.population.cross_section import CrossSection
from ddsl_xp.population.initial import starting
from ddsl_xp.population.mixture import Mixture
from ddsl_xp.population.outcomes import by_label
from ddsl_xp.population.stationary import stationary_distribution
from ddsl_xp.results.calls import on_own_device
from ddsl_xp.results.population import Population, as_shares
from ddsl_xp.results.solution import Solution, periods_of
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
            One population with a mass of 1, in which each age counts by those who are still alive. If the cohort is
            weighted by permanent income, each age counts by the income to which it has grown, too.

        Example:
            >>> path = dx.push_forward(dx.solve(dx.load("life_cycle")), {"k": 1.0})
            >>> round(float(path.pooled().gini("consumption", "a")), 2)
            0.48
        """
        backend, mixtures = self[0].scope.backend, [each.mixture for each in self]
        if any(len(each.parts) > 1 for each in mixtures):
            raise ValueError("these populations are pooled over ages already")
        with backend.quiet():
            births = as_shares(backend, weights, len(self), "period")
            alive = [each.total(lambda part: part.people) * births[i] for i, each in enumerate(mixtures)]
            total = sum(alive[1:], alive[0])
            parts = [
                (part, births[i] / total * (1.0 if share is None else share))
                for i, ((part, share),) in enumerate(each.parts for each in mixtures)
            ]
            return Population(Mixture(parts, mixtures[0].merged))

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
        pandas, size = optional("pandas", "data"), None if self[0].mixture.merged else self[0].scope.size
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
    start: int | None = None,
    weights: Any = None,
    permanent: str | None = None,
    shares: Any = None,
) -> Path:
    """Follow a cohort through its periods, without sampling.

    Args:
        solution: A solved model.
        initial: The prestates of a period's first stage by name: numbers for one point, or arrays for a sample. Or a
            population, which goes on from its own age, with its own weights and types.
        periods: How many periods. It is all that are left, or 100 if the horizon is infinite, unless given.
        start: The period in which the cohort starts. It is 0 for states, and a population's own age, unless given.
        weights: The weight of each point of a sample. In a batch they may have a row for each member.
        permanent: In a normalised model, the growth of permanent income, such as `"G*psi"`. Households are then
            weighted by their permanent income, by Harmenberg's (2021) measure.
        shares: In a batch, the share of each member at the start. They are then merged, as permanent types.

    Returns:
        A `Path`: a list with a population for each period.

    Example:
        >>> path = dx.push_forward(dx.solve(dx.load("life_cycle")), {"k": 1.0})
        >>> round(float(path[39].mean("consumption", "a")), 1)
        6.9
    """
    first = first_cross_section(solution, initial, start, weights, permanent)
    path = follow(first, len(periods_from(solution.model.horizon, first.t, periods)))
    return as_types(Path(map(Population, path)), initial, shares)


@on_own_device
def stationary(
    solution: Solution, *, start: Population | None = None, permanent: str | None = None, shares: Any = None
) -> Population:
    """The population that one more period leaves as it is.

    Args:
        solution: A solved model with an infinite horizon.
        start: An earlier stationary population from which to iterate.
        permanent: In a normalised model, the growth of permanent income, such as `"G*psi"`. Households are then
            weighted by their permanent income, by Harmenberg's (2021) measure.
        shares: In a batch, the share of each member. They are then merged, as permanent types.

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
    t, guess = solution.periods.last.scope.t, start.cross_section if start else None
    found = Population(*stationary_distribution(periods_of(solution), t, permanent, guess, where))
    return found if shares is None else found.pooled(shares)


def as_initial(initial: Any) -> Mapping[str, Any] | CrossSection:
    if isinstance(initial, Path) or (isinstance(initial, Population) and len(initial.mixture.parts) > 1):
        raise ValueError("a cohort has one age; give one period's population, before the ages are pooled")
    return initial.cross_section if isinstance(initial, Population) else initial


def age_of(solution: Solution, initial: Any, start: int | None = None) -> int:
    """The period in which households start. The periods that repeat for ever all count as the first of them."""
    if start is not None or not isinstance(initial, CrossSection):
        return start or 0
    if solution.model.horizon is None:
        return min(initial.t, sum(length or 0 for length in solution.scope.lengths))
    if initial.period.scope.lengths[-1] is None and len(initial.period.scope.lengths) == 1:
        return 0
    if initial.t >= solution.model.horizon:
        raise ValueError(f"the population is of period {initial.t}, which this solution lacks; give `start`")
    return initial.t


def first_cross_section(
    solution: Solution, initial: Mapping[str, Any] | Population, start: int | None, weights: Any, permanent: str | None
) -> CrossSection:
    given = as_initial(initial)
    return starting(periods_of(solution), age_of(solution, given, start), given, weights, permanent)


def as_types(path: Path, initial: Any, shares: Any) -> Path:
    """With the members of a batch merged, if their `shares` are given or the initial population has them."""
    if shares is None and isinstance(initial, Population) and initial.mixture.merged:
        shares = initial.scope.backend.xp.reshape(initial.mixture.parts[0][1], (-1,))
    return path if shares is None else Path(each.pooled(shares) for each in path)

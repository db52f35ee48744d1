"""Populations and their statistics: of a cohort, or stationary."""

from __future__ import annotations

import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from typing_extensions import override

from ddsl_xp.backends import Array, adopt
from ddsl_xp.errors import ModelError, warn
from ddsl_xp.evaluation.grids import Axis, TensorGrid
from ddsl_xp.induction.convergence import Convergence
from ddsl_xp.model.structure import FiniteSet
from ddsl_xp.model.syntax import normal
from ddsl_xp.population import statistics
from ddsl_xp.population.cohort import follow, initial_entrants, periods_from
from ddsl_xp.population.cross_section import CrossSection
from ddsl_xp.population.stationary import stationary_distribution
from ddsl_xp.population.variables import Stages, chosen_stages, find_variable
from ddsl_xp.results.devices import on_own_device
from ddsl_xp.results.labelled import population_array
from ddsl_xp.results.solution import Solution

if TYPE_CHECKING:
    import xarray


class Population:
    """Statistics are among those who pass through the stage, and have a leading axis in a batch.

    A stationary population also has a `convergence` and a `residual`: the total mass that one more period moves.
    """

    def __init__(
        self, cross_section: CrossSection, convergence: Convergence | None = None, residual: float | None = None
    ) -> None:
        self.cross_section, self.t, self.convergence, self.residual = (
            cross_section,
            cross_section.t,
            convergence,
            residual,
        )
        self.scope = cross_section.period.scope
        self._period, self._backend = cross_section.period, cross_section.backend

    def _out(self, x: Array) -> Array:
        return x if self._period.scope.size else self._backend.constant(x[0, ...])

    @on_own_device
    def mass(self, stage: Stages = None) -> Array:
        """The share of the population that passes through a stage; with none, the share that is alive."""
        return self._out(self.cross_section.mass(stage))

    @on_own_device
    def total(self, stage: Stages, name: str) -> Array:
        """The mean times the mass: what those households add to the population's aggregate."""
        return self._out(self.cross_section.total(stage, name))

    @on_own_device
    def mean(self, stage: Stages, name: str) -> Array:
        """Of a control, a state or a poststate. It is NaN if nobody passes through the stage."""
        values, shares = self.cross_section.shares(stage, name)
        return self._out(self._backend.xp.sum(values * shares, axis=1))

    @on_own_device
    def variance(self, stage: Stages, name: str) -> Array:
        return self._out(statistics.variance(self._backend, *self.cross_section.shares(stage, name)))

    @on_own_device
    def quantile(self, stage: Stages, name: str, q: Any) -> Array:
        """The least value at or below which a share `q` of the households lie. It has no gradient."""
        backend, q = self._backend, self._share_argument(q)
        if self.cross_section.tracking:
            warn("a quantile moves in steps, so it has no gradient; use top_share or a moment")
        values, shares = map(backend.detach, self.cross_section.shares(stage, name, ordered=True))
        return self._out(statistics.quantiles(backend, values, shares, q))

    def _share_argument(self, q: Any) -> Array:
        q = adopt(self._backend, q)
        if self._backend.any(~((q >= 0) & (q <= 1))):
            raise ValueError("a share must lie in [0, 1]")
        return q

    @on_own_device
    def gini(self, stage: Stages, name: str) -> Array:
        """The Gini coefficient: 0 if all have the same, and near 1 if one household has everything."""
        return self._out(statistics.gini(self._backend, *self.cross_section.shares(stage, name, ordered=True)))

    @on_own_device
    def top_share(self, stage: Stages, name: str, top: float) -> Array:
        """The share of the total that the `top` share of households hold."""
        values, shares = self.cross_section.shares(stage, name, ordered=True)
        return self._out(statistics.top_share(self._backend, values, shares, self._share_argument(top)))

    @on_own_device
    def share_constrained(self, stage: Stages = None) -> Array:
        """The share who save the least that they may: at a stage, or at all the stages where households save."""
        share = self.cross_section.share_constrained(stage)
        if self.cross_section.tracking:
            warn("this gradient omits the movement of the point where the limit binds")
        return self._out(share)

    @on_own_device
    def marginal(self, stage: Stages, name: str, points: Any = None) -> tuple[Array, Array]:
        """Points, and the share of households at each: a finite variable's members, or `points`, or a grid.

        A household between two points is shared between them, so that the mean is kept.
        """
        backend, scope = self._backend, self._period.scope
        first, (values, shares) = chosen_stages(self._period, stage, name)[0], self.cross_section.shares(stage, name)
        variable = find_variable(first, normal(name))[2]
        if points is not None:
            nodes = adopt(backend, points)
        elif variable is None:
            nodes = backend.as_real(backend.arange(len(first.branches)))
        elif isinstance(variable.space, FiniteSet) or variable.grid:
            nodes = backend.asarray(TensorGrid([Axis(variable)]).coordinates(scope)[variable.name])
        else:
            held = backend.to_host(values)[backend.to_host(shares) > 0]
            low, high = (held.min(), held.max()) if held.size else (0.0, 1.0)
            nodes = low + ((high - low) or 1.0) * backend.as_real(backend.arange(201)) / 200
        return nodes, self._out(statistics.histogram(backend, values, shares, nodes))

    @on_own_device
    def choice_shares(self, stage: str, name: str) -> dict[Any, Array]:
        """The share who take each option of a discrete choice, by its label or value."""
        (found,) = chosen_stages(self._period, stage, name)
        variable = find_variable(found, normal(name))[2]
        if variable is not None and not isinstance(variable.space, FiniteSet):
            raise KeyError(f"`{name}` is continuous; use `marginal`")
        nodes, shares = self.marginal(stage, name)
        labels = found.branches if variable is None else getattr(variable.space, "labels", ())
        return {
            label: self._backend.constant(shares[..., i])
            for i, label in enumerate(labels or self._backend.to_host(nodes).tolist())
        }

    @on_own_device
    def to_xarray(self, stage: str) -> xarray.DataArray:
        """The mass that arrives at a stage, on the grids of its prestates."""

        return population_array(self.cross_section, stage)

    def _masses(self) -> dict[str, str]:
        assert self._period.phase is not None
        return {
            key: ", ".join(f"{x:.4g}" for x in self._backend.to_host(self.mass(key)).reshape(-1)[:4])
            for key in self._period.phase.stages
        }

    @override
    def __repr__(self) -> str:
        when = "Stationary population" if self.convergence else f"Population in period {self.t}"
        return f"<{when}; mass at {', '.join(f'{key} {x}' for key, x in self._masses().items())}>"

    def _repr_html_(self) -> str:
        rows = "".join(f"<tr><td>{html.escape(key)}</td><td>{x}</td></tr>" for key, x in self._masses().items())
        return f"<table><tr><th>stage</th><th>mass in period {self.t}</th></tr>{rows}</table>"


@on_own_device
def push_forward(
    solution: Solution,
    initial: Mapping[str, Any] | Population,
    *,
    periods: int | None = None,
    start: int = 0,
    weights: Any = None,
) -> list[Population]:
    """One population for each period from `start`, to the horizon or for `periods`; 100 if the horizon is infinite.

    `initial` is a population, or an entry stage's prestates: numbers for one point, or arrays for a sample with
    optional `weights`.
    """
    entrants = initial_entrants(solution.periods.at(start), as_initial(initial), weights)
    path = follow(solution.periods.at, periods_from(solution.model.horizon, start, periods), entrants)
    return [Population(each) for each in path]


@on_own_device
def stationary(solution: Solution, *, start: Population | None = None) -> Population:
    """The population that one more period leaves as it is. `start` is an earlier one from which to iterate."""
    where = solution.model.structure.where
    if solution.model.horizon is not None:
        raise ModelError("a finite horizon has no stationary population; follow a cohort with push_forward", where)
    return Population(*stationary_distribution(solution.periods.at(-1), start.cross_section if start else None, where))


def as_initial(initial: Mapping[str, Any] | Population) -> Mapping[str, Any] | CrossSection:
    return initial.cross_section if isinstance(initial, Population) else initial

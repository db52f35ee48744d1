"""Panels of simulated households."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from typing_extensions import override

from ddsl_xp.backends import Array
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.population.cohort import periods_from
from ddsl_xp.population.outcomes import Stages
from ddsl_xp.population.panel import SimulatedPeriod, simulate_periods
from ddsl_xp.results.calls import on_own_device
from ddsl_xp.results.cohort import first_cross_section
from ddsl_xp.results.labelled import panel_frame
from ddsl_xp.results.population import Population
from ddsl_xp.results.solution import Solution

if TYPE_CHECKING:
    import pandas


class Panel:
    """`panel[stage, expression]` has shape (periods, agents), and is NaN where a household is not at that stage."""

    def __init__(self, simulated: Sequence[SimulatedPeriod], n_agents: int) -> None:
        self._simulated, self.n_agents, self.periods = simulated, n_agents, [each.t for each in simulated]

    @property
    def scope(self) -> Scope:
        return self._simulated[0].period.scope

    def _stacked(self, columns: Sequence[Array]) -> Array:
        xp = self.scope.backend.xp
        values = xp.stack([xp.reshape(each, (-1, self.n_agents)) for each in columns], axis=1)
        return values if self.scope.size else values[0, ...]

    @on_own_device
    def __getitem__(self, key: tuple[Stages, str]) -> Array:
        if not isinstance(key, tuple) or len(key) != 2:
            raise TypeError('give a stage and an expression, as in panel["household", "c"]')
        return self._stacked([each.column(*key) for each in self._simulated])

    @on_own_device
    def mean(self, stage: Stages, name: str, *, where: str | None = None, weight: str | None = None) -> Array:
        """The mean of an expression among the households at a stage.

        Args:
            stage: A stage's key, a list of keys, or None for all stages at which the expression holds a control.
            name: An expression in the stage's variables, such as `"c/m"`.
            where: A condition that households must meet to count, such as `"a > 0"`.
            weight: An expression by which each household is weighted.

        Returns:
            An array with an entry for each period. In a batch it has a leading axis.

        Example:
            >>> panel = dx.simulate(dx.solve(dx.load("life_cycle")), {"k": 1.0}, n_agents=100)
            >>> panel.mean("consumption", "c/m").shape
            (60,)
        """
        backend, xp, values = self.scope.backend, self.scope.backend.xp, self[stage, name]
        weights = backend.as_real(~xp.isnan(values))
        if self._simulated[0].incomes is not None:
            weights = weights * self._stacked([each.weights(stage, name) for each in self._simulated])
        if where is not None:
            weights = xp.where(xp.abs(self[stage, where]) > 0, weights, 0.0)
        if weight is not None:
            weights = weights * backend.finite_or_zero(self[stage, weight])
        return xp.sum(xp.where(weights > 0, values, 0.0) * weights, axis=-1) / xp.sum(weights, axis=-1)

    def to_pandas(self, *, labels: bool = False) -> pandas.DataFrame:
        """The panel as a table.

        Args:
            labels: Whether to write labels such as `work` in place of 0, 1, ...

        Returns:
            A data frame with a row for each period and agent. It has a column `stage.name` for each state, control,
            poststate, shock and local definition. If households count by their permanent income, and some have seen
            more growth than others of their period, the column `weight` says by how much.

        Example:
            >>> panel = dx.simulate(dx.solve(dx.load("life_cycle")), {"k": 1.0}, n_agents=100)
            >>> "earnings.shock" in panel.to_pandas(labels=True)
            True
        """
        return panel_frame(self._simulated, self.n_agents, self.__getitem__, labels)

    @override
    def __repr__(self) -> str:
        return f"<Panel of {self.n_agents:,} households in periods {self.periods[0]} to {self.periods[-1]}>"


@on_own_device
def simulate(
    solution: Solution,
    initial: Mapping[str, Any] | Population,
    n_agents: int = 10_000,
    seed: int = 0,
    *,
    periods: int | None = None,
    start: int | None = None,
    permanent: str | None = None,
    weights: Any = None,
) -> Panel:
    """Draw a panel of households. Their shocks fall on the nodes that the solution used.

    Args:
        solution: A solved model.
        initial: A population or states, as `push_forward` takes them. A sample of exactly `n_agents` is used as it is.
        n_agents: The number of households.
        seed: The same seed gives the same draws on every backend.
        periods: How many periods. It is all that are left, or 100 if the horizon is infinite, unless given.
        start: The period in which they start. It is 0 for states, and a population's own age, unless given.
        permanent: In a normalised model, the growth of permanent income, such as `"G*psi"`. Households are then
            weighted by their permanent income, by Harmenberg's (2021) measure.
        weights: The weight of each point of a sample, from which the households are then drawn.

    Returns:
        A `Panel`, which has no gradient.

    Example:
        >>> panel = dx.simulate(dx.solve(dx.load("life_cycle")), {"k": 1.0}, n_agents=100)
        >>> panel["consumption", "c"].shape
        (60, 100)
    """
    if n_agents < 1 or seed < 0:
        raise ValueError("`n_agents` must be at least 1, and `seed` at least 0")
    if isinstance(initial, Population) and initial.mixture.merged:
        raise ValueError("a panel keeps the members of a batch apart; give their population before it is pooled")
    first = first_cross_section(solution, initial, start, weights, permanent)
    count = len(periods_from(solution.model.horizon, first.t, periods))
    return Panel(simulate_periods(first, count, n_agents, seed), n_agents)

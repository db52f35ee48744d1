"""Panels of simulated households."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from typing_extensions import override

from ddsl_xp.backends import Array
from ddsl_xp.population.cohort import periods_from
from ddsl_xp.population.panel import SimulatedPeriod, simulate_periods
from ddsl_xp.population.variables import Stages
from ddsl_xp.results.devices import on_own_device
from ddsl_xp.results.labelled import panel_frame
from ddsl_xp.results.population import Population, as_initial
from ddsl_xp.results.solution import Solution

if TYPE_CHECKING:
    import pandas


class Panel:
    """`panel[stage, name]` has shape (periods, agents), and is NaN where a household is not at that stage."""

    def __init__(self, simulated: Sequence[SimulatedPeriod], n_agents: int) -> None:
        self._simulated, self.n_agents, self.periods = simulated, n_agents, [each.t for each in simulated]
        self.scope = simulated[0].period.scope

    @on_own_device
    def __getitem__(self, key: tuple[Stages, str]) -> Array:
        xp = self.scope.backend.xp
        values = xp.stack([xp.reshape(each.column(*key), (-1, self.n_agents)) for each in self._simulated], axis=1)
        return values if self.scope.size else values[0, ...]

    @on_own_device
    def mean(self, stage: Stages, name: str) -> Array:
        """For each period, the mean among those at the stage."""
        backend, xp, values = self.scope.backend, self.scope.backend.xp, self[stage, name]
        with backend.quiet():
            return xp.sum(xp.where(xp.isnan(values), 0.0, values), axis=-1) / xp.sum(
                backend.as_real(~xp.isnan(values)), axis=-1
            )

    def to_pandas(self) -> pandas.DataFrame:
        """One row for each period and agent, and a column `stage.name` for each state, control and poststate."""
        return panel_frame(self._simulated, self.n_agents, self.__getitem__)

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
    start: int = 0,
) -> Panel:
    """Households drawn from `initial`, as `push_forward` takes it. A sample of exactly `n_agents` is used as it is.

    Shocks are drawn from the nodes that the solution used. A panel has no gradient.
    """
    if n_agents < 1 or seed < 0:
        raise ValueError("`n_agents` must be at least 1, and `seed` at least 0")
    times = periods_from(solution.model.horizon, start, periods)
    return Panel(simulate_periods(solution.periods, times, as_initial(initial), n_agents, seed), n_agents)

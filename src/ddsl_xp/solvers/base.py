"""What every solver offers, and what it asks of the households that it moves forward."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from ddsl_xp.backends import Array
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.model.structure import Stage, Variable

if TYPE_CHECKING:
    from ddsl_xp.evaluation.grids import TensorGrid
    from ddsl_xp.induction.period import Period

Names: TypeAlias = tuple[str, ...]
State: TypeAlias = dict[str, Array]
"""The arrays from which a solver rebuilds its table for one period."""

FEASIBLE = "feasible[?]"
CONSTRAINED = "constrained[?]"
"""Masks that a choice reports beside its controls."""


class Households(Protocol):
    """Households on their way through a period: a population's mass, or the members of a panel.

    A `flow` is the households's own account of who stands at some points.
    """

    def draw(self, points: Points, flow: Any, probabilities: Array, key: str) -> tuple[Array, Any]:
        """Outcomes, by position on the first axis of `probabilities`, and the flow once they are drawn."""

    def split(self, points: Points, flow: Any, shares: Sequence[Array], key: str) -> list[tuple[Points, Any]]:
        """The points and flow that take each of several ways. The flow may be None if nobody does."""

    def regrid(self, scope: Scope, points: Points, flow: Any, layout: TensorGrid) -> tuple[Points, Any]:
        """The flow gathered onto a grid, if that keeps it small."""

    def record(self, stage: Stage, perch: str, points: Points, flow: Any) -> Any:
        """Note who passes a perch, and give the flow on, or None if it stops there."""

    def leave(self, stage: str, points: Points, flow: Any) -> None:
        """Hand the flow to a stage of the next period."""


class Solver(ABC):
    """A value function, and the choices behind it."""

    stage: Stage

    @abstractmethod
    def evaluate(self, period: Period, points: Points, wrt: Names = ()) -> list[Array]:
        """The value, then its derivative in each continuous variable of `wrt`. Infeasible points are worth -inf."""

    @abstractmethod
    def choose(self, period: Period, points: Points) -> dict[str, Array]:
        """The best controls by name, with `FEASIBLE`. A control that `points` holds is taken as given."""

    @abstractmethod
    def forward(self, period: Period, points: Points, flow: Any, households: Households) -> None:
        """Move households from here to the next period."""

    @abstractmethod
    def fan_out(self, period: Period) -> int:
        """How many elements the temporaries of `evaluate` hold for each point."""


class GridSolver(Solver):
    """A node that is solved on a grid once a period, and looked up afterwards."""

    layout: TensorGrid

    @abstractmethod
    def tabulate(self, period: Period) -> State:
        """The backward step. Entries named `value` and `slope...` are what later steps depend on."""

    @abstractmethod
    def build(self, scope: Scope, state: State) -> Any:
        """The table that `evaluate` looks up."""


class UnsuitableError(Exception):
    """A method's conditions turn out to fail at these parameters."""

    def __init__(self, stage: Stage, reason: str) -> None:
        super().__init__(reason)
        self.stage = stage


_OFF_GRID: ContextVar[list[tuple[Variable, Array]] | None] = ContextVar("off_grid", default=None)


@contextmanager
def watching_grids() -> Iterator[list[tuple[Variable, Array]]]:
    """Collects, from the look-ups made inside, each grid's variable and the mask of points beyond that grid."""
    seen: list[tuple[Variable, Array]] = []
    token = _OFF_GRID.set(seen)
    try:
        yield seen
    finally:
        _OFF_GRID.reset(token)


def grid_watcher() -> list[tuple[Variable, Array]] | None:
    return _OFF_GRID.get()

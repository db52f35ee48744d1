"""What every solver offers, and what it asks of its period and of the households that it moves forward."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from enum import Enum, auto
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeAlias, TypeVar

from ddsl_xp.backends import Array, BoolArray, FloatArray, IndexArray, Shape, Spline
from ddsl_xp.evaluation.grids import Axis, TensorGrid
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.kernels.breaks import Breaks
from ddsl_xp.kernels.differential import Differential
from ddsl_xp.model.structure import Link, Stage
from ddsl_xp.model.symbols import VALUE

Names: TypeAlias = tuple[str, ...]

FEASIBLE = "feasible[?]"
DOUBTFUL = "doubtful[?]"
"""Masks that a choice reports beside its controls. The second marks an interpolated control that may be far off."""
SLACK = "slack[?]"
"""How far a choice is from its borrowing limit. It is exactly 0 where the limit binds."""

WRITTEN_JUMP = 0.02
"""Where the equations have a jump, one smaller than this share of a cell's rise is within the grid's own error."""


class Regularity(NamedTuple):
    """What a model's equations have that can give an objective several peaks."""

    discrete_choices: bool
    kinks: bool
    jumps: bool
    openings: bool
    """Options that are open only at some levels of a continuous state."""

    @property
    def may_jump(self) -> bool:
        return self.jumps or self.openings

    @property
    def smallest_jump(self) -> float:
        """That is sought, as a share of what the slope adds across a cell.

        Discrete choices leave many close kinks, which look like small jumps, so theirs must be larger.
        """
        return WRITTEN_JUMP if self.jumps else 0.25 if self.openings else 0.0

    @property
    def is_smooth(self) -> bool:
        return not any(self)


class Role(Enum):
    """What an array that one period passes back to the one before holds."""

    VALUE = auto()
    MARGINAL = auto()
    """The marginal value from which a policy is derived."""
    SLOPE = auto()
    """A derivative that serves only to interpolate the value."""


class Unknown(NamedTuple):
    """One of the arrays whose fixed point solves an infinite horizon."""

    role: Role
    array: FloatArray
    marginal: FloatArray | None = None
    """Where this is infinite, the array holds only rounding noise."""


class Stored(ABC):
    """What a solver keeps of one period, and rebuilds its table from."""

    value: FloatArray
    breaks: Breaks | None

    @abstractmethod
    def arrays(self) -> dict[str, FloatArray]:
        """Every array, under its name in a saved solution."""

    @abstractmethod
    def own_nodes(self) -> FloatArray | None:
        """The nodes, unless they are always those of the model's grids."""

    @abstractmethod
    def unknowns(self) -> list[Unknown]:
        """The arrays on which earlier periods depend."""

    @abstractmethod
    def with_unknowns(self, arrays: Sequence[FloatArray]) -> Self:
        """A copy with other arrays in their places."""


StoredT = TypeVar("StoredT", bound=Stored)
TableT = TypeVar("TableT")
Found = TypeVar("Found")


class Onward(NamedTuple):
    """Where a branch leads: a solver of this period or of the next."""

    link: Link
    period: PeriodView
    solver: Solver


class PeriodView(Protocol):
    """What a solver may ask of the period in which it works."""

    scope: Scope
    diagnosing: bool
    """Whether a solver that gives NaN should raise an error."""
    pricing: bool
    """Whether its work is being counted. The count decides on retries, so it must be the same on every backend."""
    interpolates: bool
    """Whether a searched policy is read between its nodes, which is quicker than searching afresh."""

    @property
    def following(self) -> PeriodView: ...

    @property
    def regularity(self) -> Regularity: ...

    @property
    def markov_states(self) -> int:
        """The number of joint states of all the model's Markov chains."""

    def stored(self, solver: GridSolver[StoredT, Any]) -> StoredT: ...

    def later(self, solver: GridSolver[StoredT, Any]) -> StoredT | None:
        """What the solver stored in the following period, if it worked there."""

    def table(self, solver: GridSolver[Any, TableT]) -> TableT: ...

    def changes(self, solver: GridSolver) -> Sequence[Differential]:
        """The differential of each of a table's unknowns, in a period that is being differentiated."""

    @property
    def choosing(self) -> PeriodView:
        """The period whose choices are made here: this one, unless another solution's policy is being valued."""

    def gathers(self, stage: str) -> bool:
        """Whether households wait for one another before a stage, since its arrival is tabulated."""

    def after(self, stage: Stage, branch: str, quantity: str = VALUE) -> Onward: ...

    def remembered(self, key: Hashable, make: Callable[[], Found]) -> Found:
        """Something about what follows the period, worked out once."""

    def evaluate(self, solver: Solver, points: Points, wrt: Names = ()) -> list[FloatArray]:
        """A solver's value and derivatives at many points, worked out in blocks."""

    def blockwise(self, function: Callable[[Points], list[Array]], points: Points, fan_out: int) -> list[Array]: ...

    def diagnose(self, evaluation: Callable[[], object]) -> None:
        """Repeat an evaluation that gave NaN, so that the stage where NaN first appears raises an error."""


class Decision(NamedTuple):
    """A control or a choice probability, on the households' way through a period."""

    change: Differential
    size: FloatArray
    """Against which a nudge is small. It has the decision's own shape."""


class RankedTable(Protocol):
    """A table in which a backend can find the best of several look-ups."""

    @property
    def spline(self) -> Spline: ...

    def slope(self, row: IndexArray, gap: FloatArray) -> FloatArray:
        """That of the spline, at points with these gaps."""


class TableLookUp(NamedTuple):
    """A value that is `bonus + scale * table(row, x)` where the conditions hold, and -inf elsewhere.

    Where the arrays have axes before those of the points, the value is the best along them.
    """

    table: RankedTable
    row: IndexArray
    x: FloatArray
    bonus: FloatArray
    scale: FloatArray
    conditions: Sequence[tuple[FloatArray, bool]]
    """Amounts that must not be negative, each with whether it must be positive."""


class Households(Protocol):
    """Households on their way through a period: a population's mass, or the members of a panel.

    A `flow` is their own account of who stands at some points.
    """

    def kept(self, stage: Stage) -> Collection[str]:
        """The variables that the points must carry on through a stage, although its solvers need them no more."""

    def draw(
        self, points: Points, flow: Any, probabilities: FloatArray, key: str, growth: FloatArray | None = None
    ) -> tuple[IndexArray, Any]:
        """Outcomes, by position on the first axis of `probabilities`, and the flow once they are drawn.

        Where households count by their permanent income, `growth` is that which each outcome brings.
        """

    def split(self, points: Points, flow: Any, shares: Sequence[FloatArray], key: str) -> list[tuple[Points, Any]]:
        """The points and flow that take each of several branches. The flow may be None if nobody does."""

    def nudge(self, decision: Callable[[], Decision]) -> FloatArray | None:
        """What to add to a decision, if the effects of a change in it are being measured."""

    def regrid(self, scope: Scope, points: Points, flow: Any, layout: TensorGrid) -> tuple[Points, Any]:
        """The flow gathered onto a grid, if that keeps it small."""

    def record(self, stage: Stage, perch: str, points: Points, flow: Any) -> Any:
        """Note who passes a perch, and give the flow on, or None if it stops there."""

    def wait(self, stage: str, points: Points, flow: Any) -> None:
        """Hold the flow before a later stage of this period, until all who are bound for that have come."""

    def leave(self, stage: str, points: Points, flow: Any) -> None:
        """Hand the flow to a stage of the next period."""


class Solver(ABC):
    """A value function, and the choices behind it."""

    stage: Stage

    @abstractmethod
    def evaluate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        """The value, then its derivative in each continuous variable of `wrt`. Infeasible points are worth -inf."""

    @abstractmethod
    def differentiate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[Differential]:
        """How each result of `evaluate` changes with the unknowns of the tables that it looks up."""

    @abstractmethod
    def choose(self, period: PeriodView, points: Points) -> dict[str, Array]:
        """The best controls by name, with `FEASIBLE`. A control that `points` holds is taken as given."""

    @abstractmethod
    def forward(self, period: PeriodView, points: Points, flow: Any, households: Households) -> None:
        """Move households from here to the next period."""

    def as_look_up(self, period: PeriodView, points: Points, moving: Names, ndim: int) -> TableLookUp | None:
        """The value as one look-up, if it is one in which the `moving` variables enter only along straight lines.

        They may then enter `x` and the conditions, and nothing else. Options go on new axes before the last `ndim`.
        """
        return None

    @abstractmethod
    def fan_out(self, period: PeriodView) -> int:
        """How many elements the temporaries of `evaluate` hold for each point."""


class GridSolver(Solver, Generic[StoredT, TableT]):
    """A solver that works on a grid once a period, and looks its answers up afterwards."""

    layout: TensorGrid
    rows_along: Sequence[Axis]
    """The continuous axes along which its rows are blended."""
    searches = False

    @abstractmethod
    def tabulate(self, period: PeriodView) -> StoredT:
        """The backward step."""

    @abstractmethod
    def on_same_nodes(self, period: PeriodView) -> StoredT:
        """The backward step with the following period's breaks, and no search for others."""

    def from_last_policy(self, period: PeriodView) -> StoredT:
        """The backward step, by a method that `searches` only near the following period's choices."""
        return self.tabulate(period)

    def at_corners(self, period: PeriodView) -> StoredT:
        """The following period's table, but for a backward step where a search left its control at a corner."""
        later = period.later(self)
        assert later is not None
        return later

    @abstractmethod
    def differentiate_step(self, period: PeriodView) -> list[Differential]:
        """The derivative of the backward step: how each unknown changes with those of the tables that follow."""

    @abstractmethod
    def node_shape(self, scope: Scope, stored: StoredT) -> Shape:
        """The shape to which the nodes' points broadcast."""

    @abstractmethod
    def work(self, period: PeriodView) -> float:
        """About how many look-ups the backward step makes."""

    def folds(self, period: PeriodView) -> bool:
        """Whether its policy depends on the level of the values, and not on the marginal values alone."""
        return True

    @abstractmethod
    def build(self, period: PeriodView, stored: StoredT) -> TableT:
        """The table that `evaluate` looks up."""

    @abstractmethod
    def restore(self, scope: Scope, arrays: Mapping[str, FloatArray]) -> StoredT:
        """The reverse of `Stored.arrays`. It raises `KeyError` if they are of another method or grid."""


class UnsuitableError(Exception):
    """A method's conditions turn out to fail at these parameters."""

    def __init__(self, stage: Stage, method: str, reason: str) -> None:
        super().__init__(reason)
        self.stage, self.method = stage, method


EVEN_START = "even start of"
"""With a variable's name, the method of blending rows between its first nodes as they are."""


def require_graded(scope: Scope, stage: Stage, rows: TensorGrid, value: FloatArray) -> None:
    """A blend with a row that is worth -inf is worth -inf, so rows must crowd towards a pole.

    The first axes of `value` are those of the rows.
    """
    backend, first = scope.backend, len(rows.shape(scope)) - len(rows.continuous)
    for i, axis in enumerate(rows.continuous, first):
        if axis.is_graded or scope.is_coarse:
            continue
        start, after = (value[(slice(None),) * i + (node, ...)] for node in (0, 1))
        if not backend.any(start > -math.inf) and backend.any(after > -math.inf):
            name = axis.variable.name
            raise UnsuitableError(stage, f"{EVEN_START} {name}", f"the value is -inf at the first node of `{name}`")


def still_feasible(points: Points, feasible: BoolArray) -> BoolArray:
    """Where this choice is feasible, and so was each that the stage made before it."""
    return feasible & points[FEASIBLE] if FEASIBLE in points else feasible

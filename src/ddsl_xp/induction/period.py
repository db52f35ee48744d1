"""One solved period, and the value functions that it composes."""

from __future__ import annotations

import copy
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, cast

from ddsl_xp.backends import Array, FloatArray
from ddsl_xp.errors import Where
from ddsl_xp.evaluation.grids import TensorGrid
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.induction.plan import Plan
from ddsl_xp.kernels.blocks import blockwise
from ddsl_xp.kernels.differential import Differential
from ddsl_xp.model.structure import Link, Phase, Stage
from ddsl_xp.model.symbols import VALUE
from ddsl_xp.solvers.base import (
    Found,
    GridSolver,
    Names,
    Onward,
    PeriodView,
    Regularity,
    Solver,
    Stored,
    StoredT,
    TableT,
)
from ddsl_xp.solvers.ending import Ending

Steps = Mapping[GridSolver, Callable[[PeriodView], Stored]]

KEPT_NODES = 3_000_000
"""Tables are rebuilt from their states on demand. The most recent stay, up to this many grid nodes in all."""


class Tables:
    """The built tables of a solution. Those that carry gradients all stay, as their graph does."""

    def __init__(self) -> None:
        self._built: OrderedDict[tuple, tuple[Any, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: tuple, size: int, build: Callable[[], Any], least: int) -> Any:
        with self._lock:
            if key in self._built:
                self._built.move_to_end(key)
                return self._built[key][0]
            while len(self._built) > least and size + sum(held for _, held in self._built.values()) > KEPT_NODES:
                self._built.popitem(last=False)
        table = build()
        with self._lock:
            self._built[key] = table, size
        return table


class Period:
    """With no `phase`, it is what follows the last period: the terminal value."""

    def __init__(
        self,
        plan: Plan,
        scope: Scope,
        phase: Phase | None = None,
        links: Mapping[tuple[str, str], Link] | None = None,
        following: Period | None = None,
        tables: Tables | None = None,
    ) -> None:
        self.plan, self.scope, self.phase, self.links = plan, scope, phase, links or {}
        self.next = following
        """None in a period that repeats for ever."""
        self.states: dict[GridSolver, Stored] = {}
        self.differentials: dict[GridSolver, Sequence[Differential]] = {}
        self.diagnosing = self.interpolates = self.pricing = False
        self.entry_layouts: dict[str, TensorGrid] = {}
        """The grids on which populations enter, where they differ from the plan's."""
        self._remembered: dict[Hashable, Any] = {}
        self._tables, self._token = tables or Tables(), object()

    @property
    def following(self) -> Period:
        """The next period. One that repeats for ever follows itself."""
        return self.next or self

    @property
    def where(self) -> Where:
        """The place of its first stage."""
        assert self.phase is not None
        return self.plan.stages[self.phase.stages[0]].where

    @property
    def onward(self) -> Scope:
        """The numbers of the grids that households leave onto: next period's, at this period's parameters."""
        return self.scope.at(self.following.scope.t)

    def solve(self, steps: Steps | None = None) -> Period:
        """One backward step, from the following period. `steps` take the place of the solvers' own."""
        assert self.phase is not None
        self.following.prepare()
        for solver in self.plan.order(self.phase):
            self.prepare()
            self.states[solver] = steps[solver](self) if steps else solver.tabulate(self)
        return self

    def before(self, scope: Scope, phase: Phase, steps: Steps | None = None) -> Period:
        """One backward step from this period, under other numbers or on other grids."""
        return Period(self.plan, scope, phase, phase.links, self).solve(steps)

    def afresh(self, scope: Scope) -> Period:
        """The same states, repeating for ever under other numbers."""
        period = Period(self.plan, scope, self.phase, self.links)
        period.states = self.states
        return period

    def followed_by(self, following: Period | None) -> Period:
        """The same solution before another next period."""
        period = copy.copy(self)
        period.next = following
        return period

    def with_scope(self, scope: Scope) -> Period:
        """The same solution, read with other nodes for a shock."""
        period = self.followed_by(self.following)
        period.scope = scope
        return period

    def interpolating(self) -> Period:
        period = copy.copy(self)
        period.interpolates = True
        return period

    @property
    def regularity(self) -> Regularity:
        return self.plan.regularity

    @property
    def markov_states(self) -> int:
        return math.prod(self.scope.draws(shock)[0].shape[-1] for shock in self.plan.chains)

    def stored(self, solver: GridSolver[StoredT, Any]) -> StoredT:
        return cast(StoredT, self.states[solver])

    def later(self, solver: GridSolver[StoredT, Any]) -> StoredT | None:
        return cast("StoredT | None", self.following.states.get(solver))

    def changes(self, solver: GridSolver) -> Sequence[Differential]:
        """None at all in a period that is only read, as that of a policy which is being valued."""
        if self.differentials:
            return self.differentials[solver]
        return [Differential(self.scope.backend)] * len(self.states[solver].unknowns())

    def table(self, solver: GridSolver[Any, TableT]) -> TableT:
        scope, state = self.scope, self.states[solver]

        def build() -> TableT:
            with scope.backend.quiet(), scope.backend.gradients(scope.tracking):
                return solver.build(self, state)

        size = 0 if scope.tracking else math.prod(state.value.shape)
        return self._tables.get((self._token, solver), size, build, 2 * len(self.plan.tabulating) - 1)

    def remembered(self, key: Hashable, make: Callable[[], Found]) -> Found:
        return self._remembered[key] if key in self._remembered else self._remembered.setdefault(key, make())

    def prepare(self) -> None:
        """Build the tables now, on all threads, rather than inside one block of a look-up."""
        for solver in self.states:
            self.table(solver)

    def entry(self, stage: str, quantity: str = VALUE) -> Solver:
        """A recursive quantity on arrival at a stage. After the last period, all but the value are 0."""
        if self.phase is None:
            return self.plan.terminals[stage] if quantity == VALUE else Ending(self.plan.stages[stage])
        return self.plan.arrivals[stage, quantity]

    def looked_up(self, stage: str, quantity: str = VALUE) -> Solver:
        """The same from its table, if it has one."""
        stored = self.plan.stored_entries.get((stage, quantity))
        return stored if stored is not None and stored in self.states else self.entry(stage, quantity)

    def after(self, stage: Stage, branch: str, quantity: str = VALUE) -> Onward:
        link = self.links[stage.key, branch]
        if quantity != VALUE and self.plan.policy:
            return self.choosing.after(stage, branch, quantity)
        if not link.stage:
            return Onward(link, self, Ending(stage))
        if link.next_period:
            return Onward(link, self.following, self.following.looked_up(link.stage, quantity))
        stored = (link.stage, quantity) in self.plan.always_stored
        return Onward(link, self, (self.looked_up if stored else self.entry)(link.stage, quantity))

    @property
    def choosing(self) -> Period:
        return self.plan.policy(self.scope.t) if self.plan.policy else self

    def gathers(self, stage: str) -> bool:
        return stage in self.plan.gathering

    def evaluate(self, solver: Solver, points: Points, wrt: Names = ()) -> list[FloatArray]:
        """A solver's value and derivatives at many points, worked out in blocks."""
        function, eager = partial(solver.evaluate, self, wrt=wrt), self.regularity.discrete_choices
        return blockwise(self.scope.backend, function, points, solver.fan_out(self), self.plan.conditioning, eager)

    def diagnose(self, evaluation: Callable[[], object]) -> None:
        """Repeat an evaluation that gave NaN, so that the stage where NaN first appears raises an error."""
        self.diagnosing = self.following.diagnosing = True
        try:
            evaluation()
        finally:
            self.diagnosing = self.following.diagnosing = False

    def blockwise(self, function: Callable[[Points], list[Array]], points: Points, fan_out: int) -> list[Array]:
        return blockwise(self.scope.backend, function, points, fan_out, self.plan.conditioning)

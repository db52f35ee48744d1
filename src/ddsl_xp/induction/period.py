"""One solved period, and the value functions that it composes."""

from __future__ import annotations

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from ddsl_xp.backends import Array
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.kernels.blocks import blockwise
from ddsl_xp.model.structure import Link, Phase
from ddsl_xp.solvers.base import GridSolver, Names, Solver, State

if TYPE_CHECKING:
    from ddsl_xp.induction.plan import Plan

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
        self._following = following
        self.states: dict[GridSolver, State] = {}
        self.diagnosing = False
        self._tables, self._token = tables or Tables(), object()

    @property
    def following(self) -> Period:
        """The next period. One that repeats for ever follows itself."""
        return self._following or self

    @property
    def onward(self) -> Scope:
        """The numbers of the grids that households leave onto: next period's, at this period's parameters."""
        return self.scope.at(self.following.scope.t)

    def solve(self) -> Period:
        """One backward step, from the following period."""
        assert self.phase is not None
        self.following.prepare()
        for node in self.plan.order(self.phase):
            self.prepare()
            self.states[node] = node.tabulate(self)
        return self

    def afresh(self, scope: Scope) -> Period:
        """The same states, repeating for ever under other numbers."""
        period = Period(self.plan, scope, self.phase, self.links)
        period.states = self.states
        return period

    def followed_by(self, following: Period | None) -> Period:
        """The same solution before another next period."""
        period = Period(self.plan, self.scope, self.phase, self.links, following, self._tables)
        period.states, period._token = self.states, self._token
        return period

    def table(self, node: GridSolver) -> Any:
        scope, state = self.scope, self.states[node]

        def build() -> Any:
            with scope.backend.quiet(), scope.backend.gradients(scope.tracking):
                return node.build(scope, state)

        size = 0 if scope.tracking else math.prod(state["value"].shape)
        return self._tables.get((self._token, node), size, build, 2 * len(self.plan.tabulating) - 1)

    def prepare(self) -> None:
        """Build the tables now, on all threads, rather than inside one block of a look-up."""
        for node in self.states:
            self.table(node)

    def entry(self, stage: str, from_last_period: bool = False) -> Solver:
        if self.phase is None:
            return self.plan.terminals[stage]
        if from_last_period and (stored := self.plan.stored_entries.get(stage)) in self.states:
            return stored  # type: ignore[return-value]
        return self.plan.arrivals[stage]

    def target(self, link: Link) -> tuple[Period, Solver]:
        period = self.following if link.next_period else self
        return period, period.entry(link.stage, link.next_period)

    def evaluate(self, node: Solver, points: Points, wrt: Names = ()) -> list[Array]:
        """A node's value and derivatives at many points, worked out in blocks."""
        return self.blockwise(lambda part: node.evaluate(self, part, wrt), points, node.fan_out(self))

    def diagnose(self, evaluation: Callable[[], object]) -> None:
        """Repeat an evaluation that gave NaN, so that the stage where NaN first appears raises an error."""
        self.diagnosing = self.following.diagnosing = True
        try:
            evaluation()
        finally:
            self.diagnosing = self.following.diagnosing = False

    def blockwise(self, function: Callable[[Points], list[Array]], points: Points, fan_out: int) -> list[Array]:
        return blockwise(self.scope.backend, function, points, fan_out, self.plan.conditioning)

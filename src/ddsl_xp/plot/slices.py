"""Which states of a stage a picture runs along, and at which values it holds the others."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np

from ddsl_xp.backends import to_host
from ddsl_xp.errors import suggestion
from ddsl_xp.evaluation.points import without_labels
from ddsl_xp.model.structure import FiniteSet, Variable
from ddsl_xp.model.syntax import normal
from ddsl_xp.plot.axes import Range, named_ticks, whole_numbers
from ddsl_xp.results import queries
from ddsl_xp.results.solution import Solution

POINTS = 1500
_ROWS = 150
"""The points of a second continuous state, in a picture over two. Each costs a row of `POINTS`."""
_LINES = 5
"""More lines than this are hard to tell apart."""
_UNSEEN = 0.01
"""The share of all change that may lie beyond a range that is chosen to show the change."""
_ENOUGH = 1.0
"""Probabilities change by this much in all when half of the households switch their option."""
_MARGIN = 1.25
"""How far such a range runs, as a multiple of the distance to the last change."""
_CLOSEST = 0.25
"""It keeps at least this share of the usual range, so that a switch at the very start is seen as that."""


def of_interest(nodes: np.ndarray) -> np.ndarray:
    """A grid that crowds its nodes low down has its interest there."""
    middle = nodes.size // 2
    crowded = nodes[middle] < nodes.mean() and not np.isclose(nodes[middle], nodes.mean())
    return nodes[: middle + 1] if crowded else nodes


def shown_as(value: float, labels: Sequence[str]) -> str:
    if labels:
        return labels[int(value)]
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"


def _few(values: np.ndarray) -> np.ndarray:
    return values[np.unique(np.linspace(0, values.size - 1, min(values.size, _LINES)).round().astype(int))]


def _changes(outcomes: np.ndarray) -> np.ndarray:
    """How much outcomes change from each point of their last axis to the next, in all."""
    steps = np.nan_to_num(np.abs(np.diff(outcomes.astype(float))))
    return steps.reshape(-1, steps.shape[-1]).sum(axis=0) if steps.size else np.zeros(0)


class Slice:
    """`states` fix some states or discrete choices, or give them points. The picture runs `along` one, at `x`.

    `variables` take the place of the stage's states, for a picture at another perch. `along` is the state that the
    picture runs along if it can.
    """

    def __init__(
        self,
        solution: Solution,
        stage: str,
        t: int,
        states: Mapping[str, Any],
        xlim: Range | None,
        variables: Mapping[str, Variable] | None = None,
        along: str | None = None,
    ) -> None:
        self.period, self.stage = period, found = solution.periods.stage(stage, t)
        if period.scope.size:
            raise ValueError("a picture shows one parameter set; solve without `batch`")
        self.when = (
            "" if solution.model.horizon is None and len(solution.periods.kept) == 1 else f"t = {period.scope.t}"
        )
        self._variables = variables = found.states if variables is None else variables
        self._given = given = {normal(name): x for name, x in states.items()}
        for name in given.keys() - {*variables, *found.controls, found.branch_control}:
            raise TypeError(f"`{name}` is not a state of `{found.key}`{suggestion(name, variables)}")
        others = {name: v for name, v in variables.items() if name not in given}
        self.axes = queries.axes_of(period, found, others)
        self.axes.update({k: np.atleast_1d(to_host(without_labels(k, x, self.labels(k)))) for k, x in given.items()})
        continuous = [name for name, v in variables.items() if not isinstance(v.space, FiniteSet)]
        # A shock that is held at its nodes is the last choice for the axis.
        shocks = [
            name
            for name in continuous
            if name in queries.shock_states(found) and not variables[name].grid and name not in given
        ]
        continuous = [name for name in continuous if name not in shocks]
        longest = sorted(variables, key=lambda name: (name in shocks, -self.axes[name].size))
        wanted = [along] if along and along in variables else []
        along = next((name for name in (*wanted, *continuous, *longest) if self.axes[name].size > 1), None)
        if along is None:
            raise ValueError("leave one state free, or give it several points")
        self.along, x, self.is_continuous = along, self.axes.pop(along), along in continuous
        self._on_grids = [name for name in continuous if name not in given]
        self.held_at = {name: values[values.size // 2].item() for name, values in self.axes.items()}
        # The whole grid along the picture, if the range is still open.
        self._grid = x if along in self._on_grids and xlim is None else None
        if along in self._on_grids:
            low, high = xlim or (x[0], of_interest(x)[-1])
            x = np.linspace(low, high, POINTS)
        self.x = x if xlim is None else x[(x >= xlim[0]) & (x <= xlim[1])]
        if not self.x.size:
            raise ValueError(f"no value of `{along}` lies within `xlim`")

    def labels(self, name: str) -> tuple[str, ...]:
        if name == self.stage.branch_control:
            return tuple(self.stage.branches)
        variable = {**self.stage.controls, **self._variables}.get(name)
        return variable.labels if variable else ()

    def shown(self, name: str, value: float) -> str:
        return shown_as(value, self.labels(name))

    def named(self, name: str, value: float) -> str:
        """A label speaks for itself, and a number does not."""
        return self.shown(name, value) if self.labels(name) else f"{name} = {self.shown(name, value)}"

    def is_discrete(self, name: str) -> bool:
        """Of a control or a poststate."""
        poststates = {k: v for branch in self.stage.branches.values() for k, v in branch.poststates.items()}
        variable = {**poststates, **self.stage.controls}.get(name)
        return name == self.stage.branch_control or (variable is not None and isinstance(variable.space, FiniteSet))

    def free(self) -> list[str]:
        """The other states that were not given, and could vary."""
        return [name for name, x in self.axes.items() if x.size > 1 and name not in self._given]

    def second(self, every: bool = False) -> tuple[str | None, np.ndarray]:
        """Takes out another state that varies, with a few of its values, or `every` one."""
        name = next((each for each in (self.axes if every else reversed(self.axes)) if self.axes[each].size > 1), None)
        if name is None:
            return None, np.zeros(1)
        values = self.axes.pop(name)
        del self.held_at[name]
        if name in self._on_grids:
            return name, np.linspace(values[0], values[-1], _ROWS) if every else _few(of_interest(values))
        return name, values if every or name in self._given else _few(values)

    def held(self) -> dict[str, Any]:
        """The other states, at their middle values unless they were moved, and the one along the picture."""
        return {**self.held_at, self.along: self.x}

    def hold_like(self, other: Slice) -> None:
        """Hold the free states where another slice does, so that the two can be compared."""
        for name in self.free():
            if name in other.held_at and (name in self._on_grids or other.held_at[name] in self.axes[name]):
                self.held_at[name] = other.held_at[name]

    def hold_where_it_changes(self, outcomes: Callable[[Slice], np.ndarray]) -> float:
        """Move free states from their middles if probabilities change little there, and twice as much elsewhere.

        It gives the change that the slice then shows.
        """

        def change(held: dict[str, Any]) -> float:
            return float(_changes(outcomes(self._probe(held))).sum())

        most = change(self.held_at)
        for name in self.free():
            middle = self.held_at[name]
            for value in sorted(_few(self.axes[name]).tolist(), key=lambda x: abs(x - middle)):
                if most >= _ENOUGH:
                    return most
                if (found := change(tried := {**self.held_at, name: value})) > 2 * most + _UNSEEN:
                    most, self.held_at = found, tried
        return most

    def focus(self, outcomes: Callable[[Slice], np.ndarray], earlier: Slice | None = None) -> None:
        """End an open range a little after outcomes stop changing, but not before that of an `earlier` slice."""
        if self._grid is None:
            return
        low, high = self.x[0], self.x[-1]
        changed = np.cumsum(_changes(outcomes(self._probe(self.held_at))))
        if changed[-1] > _UNSEEN:
            last = self._grid[1 + np.searchsorted(changed, (1 - _UNSEEN) * changed[-1])]
            high = low + max(_MARGIN * (last - low), _CLOSEST * (high - low))
        if earlier is not None and earlier.along == self.along:
            high = max(high, earlier.x[-1])
        self.x = np.linspace(low, min(high, self._grid[-1]), POINTS)

    def _probe(self, held: dict[str, Any]) -> Slice:
        """This slice with other held values, and along the whole grid if its range is open."""
        probe = copy(self)
        probe.held_at, probe.x = held, self.x if self._grid is None else self._grid
        return probe

    def title(self) -> list[str]:
        return [self.stage.key, self.when, *(f"{k} = {self.shown(k, x)}" for k, x in self.held_at.items())]

    def mark(self, axis: Any, name: str, values: np.ndarray) -> None:
        """Ticks that suit a variable."""
        if self.labels(name):
            named_ticks(axis, self.labels(name))
        elif (values[np.isfinite(values)] % 1 == 0).all():
            whole_numbers(axis)

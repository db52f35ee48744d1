"""Which states of a stage a picture runs along, and at which values it holds the others."""

from __future__ import annotations

from collections.abc import Mapping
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


class Slice:
    """`states` fix some states or discrete choices, or give them points. The picture runs `along` one, at `x`.

    `variables` take the place of the stage's states, for a picture at another perch.
    """

    def __init__(
        self,
        solution: Solution,
        stage: str,
        t: int,
        states: Mapping[str, Any],
        xlim: Range | None,
        variables: Mapping[str, Variable] | None = None,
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
        along = next((name for name in (*continuous, *longest) if self.axes[name].size > 1), None)
        if along is None:
            raise ValueError("leave one state free, or give it several points")
        self.along, x, self.is_continuous = along, self.axes.pop(along), along in continuous
        if self.is_continuous and along not in given:
            # A grid that crowds its nodes low down has its interest there.
            low, high = xlim or (x[0], x[x.size // 2] if x[x.size // 2] < x.mean() else x[-1])
            x = np.linspace(low, high, POINTS)
        self.x = x if xlim is None else x[(x >= xlim[0]) & (x <= xlim[1])]

    def labels(self, name: str) -> tuple[str, ...]:
        if name == self.stage.branch_control:
            return tuple(self.stage.branches)
        variable = {**self.stage.controls, **self._variables}.get(name)
        return variable.labels if variable else ()

    def shown(self, name: str, value: float) -> str:
        return self.labels(name)[int(value)] if self.labels(name) else f"{value:.3g}"

    def second(self, every: bool = False) -> tuple[str | None, np.ndarray]:
        """Takes out another state that varies, with a few of its values, or `every` one."""
        name = next((each for each in (self.axes if every else reversed(self.axes)) if self.axes[each].size > 1), None)
        if name is None:
            return None, np.zeros(1)
        values = self.axes.pop(name)
        few = np.unique(np.linspace(0, values.size - 1, min(values.size, 5)).round().astype(int))
        return name, values if every or name in self._given else values[few]

    def held(self) -> dict[str, Any]:
        """The other states at their middle values, and the one along the picture."""
        return {**{name: x[x.size // 2].item() for name, x in self.axes.items()}, self.along: self.x}

    def title(self) -> list[str]:
        return [self.stage.key, self.when, *(f"{k} = {self.shown(k, x[x.size // 2])}" for k, x in self.axes.items())]

    def mark(self, axis: Any, name: str, values: np.ndarray) -> None:
        """Ticks that suit a variable."""
        if self.labels(name):
            named_ticks(axis, self.labels(name))
        elif (values[np.isfinite(values)] % 1 == 0).all():
            whole_numbers(axis)

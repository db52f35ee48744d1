"""What a variable takes from those it is connected to: its grid, and the states of a Markov chain."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import sympy as sp

from ddsl_xp.errors import ModelError, suggestion, warn
from ddsl_xp.model.numbers import Recipe
from ddsl_xp.model.structure import FiniteSet, Interval, Phase, Stage, Variable
from ddsl_xp.model.syntax import Line, Tree
from ddsl_xp.reading.documents import Node
from ddsl_xp.reading.grammar import expression
from ddsl_xp.reading.spaces import INDEX, number

_SAME, _DERIVED = 0.01, 1.0
"""The distance between a variable and itself under another name, and one that it enters the transition of."""
_FROM_METHODS, _FROM_SETTINGS = 0.5, 5.0
"""How much further off than those of model.yaml the other kinds of grid count."""


class Connections:
    def __init__(self, stages: Mapping[str, Stage], phases: Sequence[Phase]) -> None:
        self.stages = stages
        self._edges: dict[Variable, list[tuple[Variable, float]]] = defaultdict(list)
        for stage in stages.values():
            inputs = [v for v in stage.variables() if not v.symbol.name.endswith("[>]")]
            moves = [(stage.states, stage.arrival), *((b.poststates, b.transition) for b in stage.branches.values())]
            for targets, transition in moves:
                for name, x in transition.items():
                    for source in (v for v in inputs if x.has(v.symbol)):
                        if (
                            isinstance(x, sp.Symbol)
                            or source.name not in stage.controls
                            and "~" not in source.symbol.name
                        ):
                            self._join(source, targets[name], _SAME if isinstance(x, sp.Symbol) else _DERIVED)
        for phase in phases:
            for (key, label), link in (*phase.links.items(), *phase.last_links.items()):
                for name, feeder in link.sources.items():
                    self._join(
                        stages[key].branches[label].poststates[feeder], stages[link.stage].prestates[name], _SAME
                    )

    def _join(self, a: Variable, b: Variable, distance: float) -> None:
        if type(a.space) is type(b.space) and (distance == _SAME or isinstance(a.space, Interval)):
            self._edges[a].append((b, distance))
            self._edges[b].append((a, distance))

    def _nearest(self, sources: Sequence[tuple[float, Variable]], within: float = math.inf) -> dict[Variable, int]:
        """For each variable that the sources reach, the position of the nearest."""
        queue = [(distance, i, i, each) for i, (distance, each) in enumerate(sources)]
        heapq.heapify(queue)
        found: dict[Variable, int] = {}
        count = len(queue)
        while queue:
            distance, source, _, each = heapq.heappop(queue)
            if each not in found and distance < within:
                found[each] = source
                for other, step in self._edges[each]:
                    count += 1
                    heapq.heappush(queue, (distance + step, source, count, other))
        return found

    def settle_indices(self) -> None:
        every = [v for stage in self.stages.values() for v in stage.variables()]
        sources = [(0.0, v) for v in every if isinstance(v.space, FiniteSet) and v.space != INDEX]
        nearest = self._nearest(sources)
        for each in (v for v in every if v.space == INDEX):
            if each not in nearest:
                raise ModelError(
                    f"`{each.name}` has no end; give it a finite set such as {{0, ..., n - 1}}", each.where
                )
            each.space = sources[nearest[each]][1].space

    def settle_grids(
        self, given: Mapping[str, Node], of_methods: Mapping[Variable, tuple[Line, ...]], recipe: Recipe
    ) -> None:
        owners = [
            (key, v) for key, stage in self.stages.items() for v in stage.variables() if isinstance(v.space, Interval)
        ]
        sources: list[tuple[float, Variable, str, tuple[Line, ...]]] = []
        for name, node in given.items():
            named = [v for key, v in owners if name in (v.name, f"{key}.{v.name}")]
            if not named:
                raise ModelError(
                    f"`{name}` is not a continuous variable{suggestion(name, (v.name for _, v in owners))}", node.where
                )
            sources += [(-_SAME / 2 if "." in name else 0.0, v, name, _grid_lines(name, node)) for v in named]
        covered = self._nearest([source[:2] for source in sources], within=_FROM_METHODS)
        for key, v in owners:
            settings = (f"{v.name}_min", f"{v.name}_max", f"n_{v.name}")
            names = [name for line in of_methods.get(v, ()) for name in line.tree.names()]
            missing = ", ".join(name for name in names if name not in recipe.entries)
            if missing and v not in covered:
                message = f"{of_methods[v][2].where}: {missing} not defined, so `{v.name}` takes a connected grid"
                warn(message)
            if v in of_methods and not missing:
                sources.append((_FROM_METHODS, v, f"{key}.{v.symbol.name} (methods)", of_methods[v]))
            elif all(name in recipe.settings for name in settings):
                lines = tuple(Line(Tree("name", name, ("",)), recipe.entries[name].where) for name in settings)
                sources.append((_FROM_SETTINGS, v, f"{v.name} (settings)", (*lines, number(1.0, v.where))))
        for each, i in self._nearest([source[:2] for source in sources]).items():
            each.grid = sources[i][2]
            recipe.grids[sources[i][2]] = sources[i][3]


def _grid_lines(name: str, node: Node) -> tuple[Line, ...]:
    if not isinstance(node.value, dict):
        return (expression(node, f"the grid of `{name}`"),)
    parts = {"power": Node("1", node.where), **node.entries(f"the grid of `{name}`", ("min", "max", "n", "power"))}
    if missing := [key for key in ("min", "max", "n") if key not in parts]:
        raise ModelError(f"the grid of `{name}` needs `{missing[0]}`", node.where)
    return tuple(expression(parts[key], f"`{key}`") for key in ("min", "max", "n", "power"))

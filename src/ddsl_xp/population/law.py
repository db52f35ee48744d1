"""Laws of motion between grids."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise, starmap
from typing import Any, NamedTuple

import numpy as np

from ddsl_xp.backends import FloatArray, joint_shape
from ddsl_xp.evaluation.grids import TensorGrid
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.kernels.differential import Differential, Source
from ddsl_xp.kernels.krylov import Linear
from ddsl_xp.kernels.operator import sweeps
from ddsl_xp.population.cliffs import entry_layout
from ddsl_xp.population.demography import newborn_stage, newborns
from ddsl_xp.population.push_forward import Lottery, Merger, PushForward


class Grids:
    """Several named grids, whose masses lie end to end in an array of shape (members, nodes)."""

    def __init__(self, scope: Scope, layouts: Mapping[str, TensorGrid]) -> None:
        self.scope, self.layouts, self.members = scope, layouts, scope.size or 1
        self.shapes = {name: layout.shape(scope) for name, layout in layouts.items()}
        ends = [0, *accumulate(math.prod(shape) // self.members for shape in self.shapes.values())]
        self.nodes = ends[-1]
        self._parts = list(zip(self.shapes, self.shapes.values(), starmap(slice, pairwise(ends)), strict=True))

    def starts(self) -> list[tuple[str, Points]]:
        return [(name, layout.mesh(self.scope)) for name, layout in self.layouts.items()]

    def join(self, masses: Mapping[str, FloatArray]) -> FloatArray:
        backend, shape = self.scope.backend, (self.members, -1)
        parts = [
            backend.reshape(masses[name] if name in masses else backend.full(own, 0.0), shape)
            for name, own in self.shapes.items()
        ]
        return parts[0] if len(parts) == 1 else backend.xp.concat(parts, axis=1)

    def split(self, joined: FloatArray) -> dict[str, FloatArray]:
        reshape, several = self.scope.backend.reshape, len(self.shapes) > 1
        return {name: reshape(joined[:, part] if several else joined, shape) for name, shape, part in self._parts}


def entry_grids(period: Period, scope: Scope | None = None) -> Grids:
    assert period.phase is not None
    return Grids(scope or period.scope, {key: entry_layout(period, key) for key in period.phase.entries})


def newborn_mass(period: Period, grids: Grids) -> FloatArray | None:
    """One newborn's distribution on the next period's grids, if the dead are replaced."""
    if (stage := newborn_stage(period)) is None:
        return None
    points, probabilities = newborns(period, grids.scope)
    shape = joint_shape(probabilities, *points.values())
    lottery = Lottery(grids.scope, grids.layouts[stage], points, shape)
    return grids.join({stage: lottery.forward(grids.scope.backend.expand(probabilities, shape))})


class Renewal(NamedTuple):
    """How the newborns' mass responds to a small change in a population, near its steady state."""

    rate: FloatArray | float = 1.0
    """That which is born for each unit that dies. The dead may have had more permanent income than newborns have."""
    surviving: FloatArray | float = 1.0
    """What is left of each unit after a period, if it dies at the usual rate."""


_STEADY = Renewal()


class PeriodLaw:
    """The law of motion of a period, or of one of its stages. Its arrays have shape (members, nodes)."""

    def __init__(
        self,
        period: Period,
        stage: str | None = None,
        kept: Mapping[str, set[str]] | None = None,
        trend: FloatArray | None = None,
    ) -> None:
        plan, self.backend = period.plan, period.scope.backend
        if stage is None:
            if period.following.phase is None:
                raise ValueError("the last period leads to no other; ask for one stage's law, or an earlier period's")
            self.sources, self.targets = entry_grids(period), entry_grids(period.following)
        else:
            branches = plan.stages[stage].branches
            self.sources = Grids(period.scope, {stage: plan.layout(plan.stages[stage].prestates)})
            self.targets = Grids(period.scope, {label: plan.layout(x.poststates) for label, x in branches.items()})
        self.push = PushForward(period, self.sources.starts(), stage, kept=kept, trend=trend)
        self.born = newborn_mass(period, self.targets) if stage is None else None

    def survivors(self, mass: FloatArray) -> FloatArray:
        return self.targets.join(self.push.arrivals(self.push.run(list(self.sources.split(mass).values()))))

    def forward(self, mass: FloatArray) -> FloatArray:
        """With as many newborns as bring the mass back to what it was."""
        if self.born is None:
            return self.survivors(mass)
        total = self.backend.xp.sum(mass, axis=1, keepdims=True)
        return replaced(self.backend.xp, self.survivors(mass), self.born, total, total)

    def back(self, outcome: FloatArray, renewal: Renewal = _STEADY) -> FloatArray:
        if self.born is None:
            return self._among_survivors(outcome)
        born = self.backend.xp.sum(self.born * outcome, axis=1, keepdims=True) * renewal.rate
        return self._among_survivors(outcome - born) + born * renewal.surviving

    def _among_survivors(self, outcome: FloatArray) -> FloatArray:
        parts = self.targets.split(outcome)
        expected = self.push.expect({distribution: parts[name] for name, distribution in self.push.exits})
        return self.sources.join(dict(zip(self.sources.layouts, expected, strict=True)))

    def sweeps(self, transposed: bool = False) -> Linear:
        """An approximate solution of `x = b + back(x)` on flat arrays, or if `transposed` of `x = b + forward(x)`."""
        backend, grids = self.backend, self.sources
        solvers = []
        for i, (name, shape) in enumerate(grids.shapes.items()):
            outcome = Source(shape)
            change = Differential.of(backend, outcome)
            expected = self.push.expected_change({k: change for key, k in self.push.exits if key == name})[i]
            solvers.append(sweeps(backend, outcome, expected.held(shape), transposed=transposed))
        if len(solvers) == 1:
            return solvers[0]

        def sweep(b: FloatArray) -> FloatArray:
            parts = grids.split(backend.reshape(b, (grids.members, grids.nodes)))
            return backend.flat(grids.join({k: f(backend.flat(parts[k])) for k, f in zip(parts, solvers, strict=True)}))

        return sweep

    def matrix(self, transposed: bool) -> Any:
        from scipy import sparse

        if self.sources.scope.size is not None:
            raise ValueError("a batch has one matrix for each member; solve that member alone")
        push, backend = self.push, self.backend

        def blocks(grids: Grids) -> Sequence[Any]:
            sizes = [math.prod(shape) for shape in grids.shapes.values()]
            return [sparse.eye_array(n, grids.nodes, k=sum(sizes[:i]), format="csr") for i, n in enumerate(sizes)]

        masses = list(blocks(self.sources))
        for source, step in push.steps:
            if isinstance(step, Merger):
                masses.append(sum((masses[i] for i in step.others), masses[source]))
                continue
            rows, columns, weights = step.entries()
            shape = math.prod(step.after), math.prod(step.before)
            masses.append(sparse.csr_array((weights, (rows, columns)), shape=shape) @ masses[source])
        places = dict(zip(self.targets.layouts, blocks(self.targets), strict=True))
        whole = sum(
            (places[name].T @ masses[distribution] for name, distribution in push.exits),
            sparse.csr_array((self.targets.nodes, self.sources.nodes)),
        )
        if self.born is not None:
            dead = sparse.csr_array(np.maximum(1 - whole.sum(axis=0), 0)[None, :])
            whole = whole + sparse.csr_array(backend.to_host(self.born).T) @ dead
        whole = (whole.T if transposed else whole).tocoo()
        row, column = (backend.indices(x.astype(np.int64)) for x in (whole.row, whole.col))
        return backend.sparse_matrix(row, column, backend.asarray(whole.data), whole.shape)


def replaced(
    xp: Any, survivors: FloatArray, born: FloatArray | None, whole: FloatArray, people: FloatArray
) -> FloatArray:
    """The survivors, and a newborn for each of the `people` who died. Without deaths, the mass would be `whole`."""
    if born is None:
        return survivors
    dead = whole - xp.sum(survivors, axis=1, keepdims=True)
    dead = xp.where((dead < 0) & (dead > -1e-12), 0.0, dead)
    return survivors + born * (dead if people is whole else dead * people / whole)

"""Laws of motion between grids, as operators with `@` and `.T`."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ddsl_xp.backends import Array, Shape, adopt, joint_shape
from ddsl_xp.evaluation.grids import TensorGrid
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.population.circuit import Circuit, Lottery
from ddsl_xp.population.demography import newborn_stage, newborns

if TYPE_CHECKING:
    from ddsl_xp.results.solution import Solution


class Grids:
    """Several named grids, whose masses lie end to end in an array of shape (members, nodes)."""

    def __init__(self, scope: Scope, layouts: Mapping[str, TensorGrid]) -> None:
        self.scope, self.layouts, self.members = scope, layouts, scope.size or 1
        self.shapes = {name: layout.shape(scope) for name, layout in layouts.items()}
        self.nodes = sum(map(math.prod, self.shapes.values())) // self.members

    def starts(self) -> list[tuple[str, Points]]:
        return [(name, layout.mesh(self.scope)) for name, layout in self.layouts.items()]

    def join(self, masses: Mapping[str, Array]) -> Array:
        backend = self.scope.backend
        parts = [masses[name] if name in masses else backend.full(shape, 0.0) for name, shape in self.shapes.items()]
        parts = [backend.xp.reshape(part, (self.members, -1)) for part in parts]
        return parts[0] if len(parts) == 1 else backend.xp.concat(parts, axis=1)

    def split(self, joined: Array) -> dict[str, Array]:
        masses, start = {}, 0
        for name, shape in self.shapes.items():
            end = start + math.prod(shape) // self.members
            masses[name], start = self.scope.backend.xp.reshape(joined[:, start:end], shape), end
        return masses


def entry_grids(period: Period, scope: Scope | None = None) -> Grids:
    assert period.phase is not None
    plan = period.plan
    return Grids(scope or period.scope, {key: plan.layout(plan.stages[key].prestates) for key in period.phase.entries})


def newborn_mass(period: Period, grids: Grids) -> Array | None:
    """One newborn's distribution on the next period's grids, if the dead are replaced."""
    if (stage := newborn_stage(period)) is None:
        return None
    points, probabilities = newborns(period, grids.scope)
    shape = joint_shape(probabilities, *points.values())
    lottery = Lottery(grids.scope, grids.layouts[stage], points, shape)
    return grids.join({stage: lottery.forward(grids.scope.backend.expand(probabilities, shape))})


class LawOfMotion:
    """`law @ mass` moves a distribution forward, and `law.T @ outcome` takes an expectation back.

    Both are flat arrays, with a leading axis in a batch. `sources` and `targets` give the grids, in the order in
    which they are flattened. Neither product forms the matrix, and both keep gradients.
    """

    def __init__(self, period: Period, stage: str | None = None) -> None:
        plan, self._backend, self._transposed = period.plan, period.scope.backend, False
        if stage is None:
            if period.following.phase is None:
                raise ValueError("the last period leads to no other; ask for one stage's law, or an earlier period's")
            self._from, self._to = entry_grids(period), entry_grids(period.following)
        else:
            branches = plan.stages[stage].branches
            self._from = Grids(period.scope, {stage: plan.layout(plan.stages[stage].prestates)})
            self._to = Grids(period.scope, {label: plan.layout(x.poststates) for label, x in branches.items()})
        self._circuit = Circuit(period, self._from.starts(), stage)
        self._born = newborn_mass(period, self._to) if stage is None else None

    @property
    def shape(self) -> Shape:
        return (self._to.nodes, self._from.nodes)[:: -1 if self._transposed else 1]

    @property
    def sources(self) -> dict[str, dict[str, np.ndarray]]:
        """For each entry stage, the values along each axis of its grid."""
        return {name: layout.coordinates(self._from.scope) for name, layout in self._from.layouts.items()}

    @property
    def targets(self) -> dict[str, dict[str, np.ndarray]]:
        """The same for the next period's entries, or for the stage's branches."""
        return {name: layout.coordinates(self._to.scope) for name, layout in self._to.layouts.items()}

    @property
    def T(self) -> LawOfMotion:
        other = copy.copy(self)
        other._transposed = not self._transposed
        return other

    def __matmul__(self, x: Any) -> Array:
        backend, x = self._backend, adopt(self._backend, x)
        batch = () if self._from.scope.size is None else (self._from.members,)
        if tuple(x.shape) not in ((self.shape[1],), (*batch, self.shape[1])):
            raise ValueError(f"this law takes an array of shape {(*batch, self.shape[1])}, not {tuple(x.shape)}")
        with backend.quiet():
            x = backend.expand(x, (self._from.members, self.shape[1]))
            return backend.xp.reshape((self._back if self._transposed else self._forward)(x), (*batch, -1))

    def _forward(self, mass: Array) -> Array:
        wires = self._circuit.run(list(self._from.split(mass).values()))
        return replaced(self._backend.xp, self._to.join(self._circuit.arrivals(wires)), self._born, mass)

    def _back(self, outcome: Array) -> Array:
        born = 0.0 if self._born is None else self._backend.xp.sum(self._born * outcome, axis=1, keepdims=True)
        parts = self._to.split(outcome - born)
        expected = self._circuit.expect({wire: parts[name] for name, wire in self._circuit.exits})
        return self._from.join(dict(zip(self._from.layouts, expected, strict=True))) + born

    def matrix(self) -> Any:
        """The whole matrix, in the backend's own sparse form and without a gradient. It can be large."""
        from scipy import sparse

        if self._from.scope.size is not None:
            raise ValueError("a batch has one matrix for each member; solve that member alone")
        circuit, backend = self._circuit, self._backend

        def blocks(grids: Grids) -> Sequence[Any]:
            sizes = [math.prod(shape) for shape in grids.shapes.values()]
            return [sparse.eye_array(n, grids.nodes, k=sum(sizes[:i]), format="csr") for i, n in enumerate(sizes)]

        wires = list(blocks(self._from))
        for source, step in circuit.steps:
            rows, columns, weights = step.entries()
            shape = math.prod(step.after), math.prod(step.before)
            wires.append(sparse.csr_array((weights, (rows, columns)), shape=shape) @ wires[source])
        places = dict(zip(self._to.layouts, blocks(self._to), strict=True))
        whole = sum(
            (places[name].T @ wires[wire] for name, wire in circuit.exits),
            sparse.csr_array((self._to.nodes, self._from.nodes)),
        )
        if self._born is not None:
            dead = sparse.csr_array(np.maximum(1 - whole.sum(axis=0), 0)[None, :])
            whole = whole + sparse.csr_array(backend.to_host(self._born).T) @ dead
        whole = (whole.T if self._transposed else whole).tocoo()
        rows, columns = (backend.indices(x.astype(np.int64)) for x in (whole.row, whole.col))
        return backend.sparse_matrix(rows, columns, backend.asarray(whole.data), self.shape)

    def __repr__(self) -> str:
        return f"<LawOfMotion {self.shape[0]:,} × {self.shape[1]:,}, in {len(self._circuit.steps)} steps>"


def replaced(xp: Any, survivors: Array, born: Array | None, before: Array) -> Array:
    """The survivors, and as many newborns as bring the mass back to what it was."""
    if born is None:
        return survivors
    dead = xp.sum(before, axis=1, keepdims=True) - xp.sum(survivors, axis=1, keepdims=True)
    return survivors + born * xp.where((dead < 0) & (dead > -1e-12), 0.0, dead)


def law_of_motion(solution: Solution, t: int = 0, stage: str | None = None) -> LawOfMotion:
    """The law of motion of period `t`, or of one of its stages from its prestates' grid to its poststates'."""
    if stage is None:
        return LawOfMotion(solution._period(t))
    period, found = solution._stage(stage, t)
    return LawOfMotion(period, found.key)

"""A model's numbers as the solvers see them: on one backend, in one period, for one parameter set or a batch."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from ddsl_xp.backends import Array, Backend, IndexArray
from ddsl_xp.errors import ModelError
from ddsl_xp.model.model import Model
from ddsl_xp.model.numbers import Numbers
from ddsl_xp.model.structure import Shock

Points: TypeAlias = Mapping[str, Array]
"""Arrays that broadcast, by symbol name. A finite variable is held as its position in its set."""

MEMBER = "#"
"""In a batch, the parameter set is one more finite state, under this name."""

Kept = TypeVar("Kept")


class Varying:
    """An array for each member of a batch, stored once if they are all the same."""

    def __init__(self, backend: Backend, arrays: Sequence[Array]) -> None:
        self.backend, self.array, self.shape = backend, arrays[0], tuple(arrays[0].shape)
        others = [each for each in {id(each): each for each in arrays}.values() if each is not self.array]
        self.batched = bool(others)
        if others:
            stacked = backend.xp.stack(list(arrays))
            self.batched = backend.tracks(stacked) or backend.any(stacked != self.array)
            self.array = stacked if self.batched else self.array

    def at(self, points: Points, *index: Array) -> Array:
        """The entries at `index`, one for each leading axis, for the member at each point."""
        index = (points[MEMBER], *index) if self.batched else index
        if not index:
            return self.array
        position, shape = index[0], self.array.shape
        if len(index) == 1:
            return self.backend.gather(self.array, position)
        for each, length in zip(index[1:], shape[1:], strict=False):
            position = position * length + each
        return self.backend.gather(self.backend.xp.reshape(self.array, (-1, *shape[len(index) :])), position)


class Growth(Protocol):
    """The growth of permanent income that each node of one shock brings."""

    shock: Shock

    def factors(self, scope: Scope, points: Points, probabilities: Array) -> Array: ...


class Scope:
    def __init__(
        self, backend: Backend, members: Sequence[Numbers], batched: bool = False, most_nodes: int | None = None
    ) -> None:
        self.backend, self.members, self.t = backend, members, 0
        self.size = len(members) if batched else None
        self.refined: Shock | None = None
        self.permanent: Growth | None = None
        """That of permanent income, if populations are weighted by it."""
        self.lengths = members[0].lengths
        self._most_nodes = most_nodes
        self._kept: dict[Hashable, Any] = {}
        self.constants: dict[Hashable, Any] = {}
        """What is kept that does not depend on the grids, so that coarser ones share it."""
        distinct = list({id(each): each for each in members}.values())
        self.tracking = backend.tracks(*(x for each in distinct for x in each.parameters.values()))

    @property
    def is_coarse(self) -> bool:
        return self._most_nodes is not None

    def at(self, t: int) -> Scope:
        """The same numbers in period `t`."""
        scope = copy.copy(self)
        scope.t = t
        return scope

    def with_more_nodes(self, shock: Shock) -> Scope:
        """The same numbers, with a finer quadrature of one shock."""
        scope = copy.copy(self)
        scope.refined = shock
        return scope

    def coarser(self, nodes: int) -> Scope:
        """The same numbers, with at most about so many nodes in each grid."""
        scope = Scope(self.backend, self.members, self.size is not None, nodes).at(self.t)
        scope.constants = self.constants
        return scope

    def without_gradients(self) -> Scope:
        if not self.tracking:
            return self
        with self.backend.gradients(False):
            return Scope(self.backend, self.members, self.size is not None).at(self.t)

    def keep(self, key: Hashable, make: Callable[[], Kept], gridded: bool = True) -> Kept:
        """The result of `make`, computed once for all periods, and with its gradient if the solve has one."""
        kept = self._kept if gridded else self.constants
        try:
            return kept[key]
        except KeyError:
            with self.backend.gradients(self.tracking):
                return kept.setdefault(key, make())

    def varying(self, what: str, pick: Callable[[Numbers], Array]) -> Varying:
        arrays = [pick(member) for member in self.members]
        if any(each.shape != arrays[0].shape for each in arrays):
            raise ModelError(f"the members of a batch must have the same sizes, but {what} differs in size")
        if self.backend.calibrates_on_host:
            moved = {id(x): (self.backend.indices if x.dtype.kind == "i" else self.backend.asarray)(x) for x in arrays}
            arrays = [moved[id(x)] for x in arrays]
        return Varying(self.backend, arrays)

    def parameter(self, name: str) -> Varying:
        return self.keep(
            ("parameter", name), lambda: self.varying(name, lambda numbers: numbers.parameters[name]), False
        )

    def set(self, key: str) -> Varying:
        return self.keep(("set", key), lambda: self.varying(f"the set {key}", lambda numbers: numbers.sets[key]), False)

    def grid(self, key: str) -> Array:
        """A grid: one row, or one for each member if they differ."""
        grid = self.varying(f"the grid of `{key}`", lambda numbers: numbers.grids[key])
        nodes = self.backend.xp.reshape(grid.array, (-1, grid.shape[0]))
        if self._most_nodes is None or self._most_nodes >= grid.shape[0]:
            return nodes
        kept = np.linspace(0, grid.shape[0] - 1, self._most_nodes).round().astype(int)
        return self.backend.xp.take(nodes, self.backend.indices(kept), axis=1)

    def span(self, key: str) -> float:
        """The width of the first member's grid."""
        return self.keep(("span", key), lambda: float(np.ptp(self.backend.to_host(self.members[0].grids[key]))))

    def setting(self, name: str) -> float | None:
        """A solver setting, if the model gives it."""
        given = self.members[0].parameters.get(name)
        return None if given is None else self.keep(("setting", name), lambda: float(self.backend.to_host(given)))

    def host_set(self, key: str) -> np.ndarray:
        """The first member's set."""
        return self.keep(("host set", key), lambda: self.backend.to_host(self.members[0].sets[key]))

    def draws(self, shock: Shock) -> tuple[Varying, dict[str, Varying]]:
        """A shock's probabilities, and the nodes of its variables by symbol name."""

        finer = shock is self.refined

        def make() -> tuple[Varying, dict[str, Varying]]:
            def nodes(name: str) -> Varying:
                return self.varying(name, lambda numbers: numbers.draws(shock, self.t, finer).values[name])

            probabilities = self.varying(shock.key, lambda numbers: numbers.draws(shock, self.t, finer).probabilities)
            return probabilities, {each.symbol.name: nodes(each.name) for each in shock.variables}

        ages = self.keep((shock, "ages"), lambda: self.members[0].draws(shock, self.t).ages, False)
        return self.keep((shock, self.t if ages else None, finer), make, False)

    def members_axis(self, ndim: int) -> dict[str, Array]:
        """The batch as a leading axis, before `ndim` others. Empty if there is no batch."""
        return {} if self.size is None else {MEMBER: self.counting(self.size, ndim)}

    def counting(self, n: int, ndim: int) -> IndexArray:
        """0, ..., n - 1 on a leading axis, before `ndim` others."""
        backend = self.backend
        return self.keep(
            ("counting", n, ndim), lambda: backend.xp.reshape(backend.arange(n), (n,) + (1,) * ndim), False
        )


def scope_for(model: Model, backend: Backend, batch: Mapping[str, Any]) -> Scope:
    """The numbers of a model, or of each member of a batch."""
    if not batch:
        return Scope(backend, [model.numbers(backend)])
    sizes = {
        name: (getattr(x, "shape", None) or (len(x) if isinstance(x, list | tuple | range) else 0,))[0]
        for name, x in batch.items()
    }
    if len(set(sizes.values())) != 1 or 0 in sizes.values():
        raise ModelError(f"each parameter of a batch needs one value for each member, but they have {sizes}")
    members = [
        model.with_parameters(**{name: x[i] for name, x in batch.items()}).numbers(backend)
        for i in range(max(sizes.values()))
    ]
    if any(member.lengths != members[0].lengths for member in members):
        raise ModelError("the members of a batch must have the same horizon")
    return Scope(backend, members, batched=True)

"""The distribution of households in one period, and its statistics."""

from __future__ import annotations

import html
import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from ddsl_xp.backends import Array, adopt
from ddsl_xp.errors import ModelWarning, suggestion
from ddsl_xp.evaluation.grids import Axis, TensorGrid
from ddsl_xp.evaluation.scope import MEMBER, Points, Scope
from ddsl_xp.evaluation.transition import level
from ddsl_xp.induction.period import Period
from ddsl_xp.kernels.fixed_point import Convergence
from ddsl_xp.model.structure import FiniteSet, Stage, Variable
from ddsl_xp.model.syntax import normal
from ddsl_xp.population.circuit import Circuit, Record
from ddsl_xp.solvers.base import CONSTRAINED

if TYPE_CHECKING:
    import xarray

Stages: TypeAlias = str | Sequence[str] | None
"""One stage, several taken together, or None for all at which the name is a control."""


class Start(NamedTuple):
    stage: str
    points: Points
    mass: Array


def find_variable(stage: Stage, name: str) -> tuple[str, str, Variable | None]:
    """The perch at which a name is recorded, its key there, and its variable, or None for the branch.

    A bare name is a control, else a state, else a poststate, else a prestate. `a[>]` and `a[<]` say which.
    """
    if name == stage.branch_control:
        return "decision", name, None
    after = [v for branch in stage.branches.values() for v in branch.poststates.values()]
    groups = [
        ("decision", stage.controls.values()),
        ("states", stage.states.values()),
        ("continuation", after),
        ("arrival", stage.prestates.values()),
    ]
    for perch, variables in groups:
        for each in variables:
            if name in (each.name, each.symbol.name):
                return perch, each.symbol.name, each
    known = [*filter(None, [stage.branch_control]), *(v.name for _, variables in groups for v in variables)]
    raise KeyError(f"the stage `{stage.key}` has no variable `{name}`{suggestion(name, known)}")


def recorded(scope: Scope, stage: Stage, name: str, records: Sequence[Record]) -> list[tuple[Record, Array]]:
    """Each record that holds a variable, with the variable's values there."""
    perch, key, variable = find_variable(stage, normal(name))
    found = [
        each for each in records if each.stage == stage.key and each.perch.startswith(perch) and key in each.points
    ]
    if variable is None:
        return [(each, scope.backend.as_real(each.points[key])) for each in found]
    return [(each, level(scope, variable, each.points, each.points[key])) for each in found]


def chosen_stages(period: Period, stages: Stages, name: str | None) -> list[Stage]:
    assert period.phase is not None
    plan, known = period.plan, period.phase.stages
    keys = [key for key in known if normal(name or "") in plan.stages[key].controls] if stages is None else stages
    if not keys:
        raise KeyError(f"no stage has a control `{name}`; name the stages to take it from")
    for key in (keys := [normal(key) for key in ([keys] if isinstance(keys, str) else keys)]):
        if key not in known:
            raise KeyError(f"there is no stage `{key}` in this period{suggestion(key, known)}")
    return [plan.stages[key] for key in keys]


class Population:
    """Statistics are among those who pass through the stage, and have a leading axis in a batch.

    A stationary population also has a `convergence` and a `residual`: the total mass that one more period moves.
    """

    def __init__(self, period: Period, t: int, starts: Sequence[Start]) -> None:
        self.t, self._period, self._starts, self._backend = t, period, starts, period.scope.backend
        self.convergence: Convergence | None = None
        self.residual: float | None = None

    @cached_property
    def _run(self) -> tuple[Circuit, list[Array]]:
        with self._backend.quiet(), self._backend.gradients(self._tracking):
            circuit = Circuit(self._period, [start[:2] for start in self._starts])
            return circuit, circuit.run([start.mass for start in self._starts])

    @property
    def _tracking(self) -> bool:
        with self._backend.gradients(True):
            arrays = [x for start in self._starts for x in (start.mass, *start.points.values())]
            return self._period.scope.tracking or self._backend.tracks(*arrays)

    def _rows(self, points: Points, x: Array, shape: tuple[int, ...]) -> Array:
        """`x` with one row for each member of the batch."""
        xp, size = self._backend.xp, self._period.scope.size or 1
        x = self._backend.expand(x, shape)
        return xp.reshape(xp.moveaxis(x, len(shape) - points[MEMBER].ndim, 0) if size > 1 else x, (size, -1))

    def _gather(self, found: Sequence[tuple[Record, Array]]) -> tuple[Array, Array]:
        """Values and masses, of shape (members, points). A point without mass has the value 0."""
        xp, wires = self._backend.xp, self._run[1]
        if not found:
            return (self._backend.full((self._period.scope.size or 1, 1), 0.0),) * 2
        values = xp.concat(
            [self._rows(r.points, self._backend.asarray(x), wires[r.wire].shape) for r, x in found], axis=1
        )
        masses = xp.concat([self._rows(r.points, wires[r.wire], wires[r.wire].shape) for r, _ in found], axis=1)
        return xp.where(xp.isfinite(values) | (masses > 0), values, 0.0), masses

    def _sample(self, stages: Stages, name: str) -> tuple[Array, Array]:
        scope, records = self._period.scope, self._run[0].records
        return self._gather(
            [x for s in chosen_stages(self._period, stages, name) for x in recorded(scope, s, name, records)]
        )

    def _shares(self, stages: Stages, name: str, ordered: bool = False) -> tuple[Array, Array]:
        xp, (values, masses) = self._backend.xp, self._sample(stages, name)
        if ordered:
            order = xp.argsort(values, axis=1)
            values, masses = xp.take_along_axis(values, order, axis=1), xp.take_along_axis(masses, order, axis=1)
        with self._backend.quiet():
            return values, masses / xp.sum(masses, axis=1, keepdims=True)

    def _out(self, x: Array) -> Array:
        return x if self._period.scope.size else self._backend.constant(x[0, ...])

    def mass(self, stage: Stages = None) -> Array:
        """The share of the population that passes through a stage; with none, the share that is alive."""
        keys = None if stage is None else [each.key for each in chosen_stages(self._period, stage, None)]
        records = self._run[0].records
        starts = [Record(start.stage, "", start.points, wire) for wire, start in enumerate(self._starts)]
        found = starts if keys is None else [r for r in records if r.perch == "arrival" and r.stage in keys]
        return self._out(self._backend.xp.sum(self._gather([(r, 1.0) for r in found])[1], axis=1))

    def total(self, stage: Stages, name: str) -> Array:
        """The mean times the mass: what those households add to the population's aggregate."""
        values, masses = self._sample(stage, name)
        return self._out(self._backend.xp.sum(values * masses, axis=1))

    def mean(self, stage: Stages, name: str) -> Array:
        """Of a control, a state or a poststate. It is NaN if nobody passes through the stage."""
        values, shares = self._shares(stage, name)
        return self._out(self._backend.xp.sum(values * shares, axis=1))

    def variance(self, stage: Stages, name: str) -> Array:
        xp, (values, shares) = self._backend.xp, self._shares(stage, name)
        return self._out(xp.sum((values - xp.sum(values * shares, axis=1, keepdims=True)) ** 2 * shares, axis=1))

    def quantile(self, stage: Stages, name: str, q: Any) -> Array:
        """The least value at or below which a share `q` of the households lie. It has no gradient."""
        backend, xp, q = self._backend, self._backend.xp, self._share_argument(q)
        if self._tracking:
            warnings.warn(
                "a quantile moves in steps, so it has no gradient; use top_share or a moment",
                ModelWarning,
                stacklevel=2,
            )
        values, shares = map(backend.detach, self._shares(stage, name, ordered=True))
        below = xp.cumulative_sum(shares, axis=1)
        wanted = backend.clip(
            backend.flat(q)[:, None, None] * below[:, -1:] * (1 - 100 * backend.eps), backend.tiny, 1.0
        )
        place = xp.minimum(xp.count_nonzero(below < wanted, axis=2), values.shape[1] - 1)
        found = xp.where(xp.isnan(below[:, -1:]), math.nan, xp.take_along_axis(values, place.T, axis=1))
        return self._out(xp.reshape(found, (values.shape[0], *q.shape)))

    def _share_argument(self, q: Any) -> Array:
        q = adopt(self._backend, q)
        if self._backend.any(~((q >= 0) & (q <= 1))):
            raise ValueError("a share must lie in [0, 1]")
        return q

    def gini(self, stage: Stages, name: str) -> Array:
        xp, (values, shares) = self._backend.xp, self._shares(stage, name, ordered=True)
        rank = 2 * xp.cumulative_sum(shares, axis=1) - shares - 1
        with self._backend.quiet():
            return self._out(xp.sum(rank * values * shares, axis=1) / xp.sum(values * shares, axis=1))

    def top_share(self, stage: Stages, name: str, top: float) -> Array:
        """The share of the total that the `top` share of households hold."""
        xp, (values, shares) = self._backend.xp, self._shares(stage, name, ordered=True)
        counted = xp.minimum(
            xp.maximum(xp.cumulative_sum(shares, axis=1) - (1 - self._share_argument(top)), 0.0), shares
        )
        with self._backend.quiet():
            return self._out(xp.sum(values * counted, axis=1) / xp.sum(values * shares, axis=1))

    def share_constrained(self, stage: Stages = None) -> Array:
        """The share who save the least that they may: at a stage, or at all the stages where households save."""
        keys = None if stage is None else [each.key for each in chosen_stages(self._period, stage, None)]
        found = [r for r in self._run[0].records if CONSTRAINED in r.points and (keys is None or r.stage in keys)]
        if not found:
            raise KeyError("households face no borrowing limit there")
        if self._tracking:
            warnings.warn(
                "this gradient omits the movement of the point where the limit binds", ModelWarning, stacklevel=2
            )
        xp, (bound, masses) = (
            self._backend.xp,
            self._gather([(r, self._backend.as_real(r.points[CONSTRAINED])) for r in found]),
        )
        with self._backend.quiet():
            return self._out(xp.sum(bound * masses, axis=1) / xp.sum(masses, axis=1))

    def marginal(self, stage: Stages, name: str, points: Any = None) -> tuple[Array, Array]:
        """Points, and the share of households at each: a finite variable's members, or `points`, or a grid.

        A household between two points is shared between them, so that the mean is kept.
        """
        backend, xp, scope = self._backend, self._backend.xp, self._period.scope
        first, (values, shares) = chosen_stages(self._period, stage, name)[0], self._shares(stage, name)
        variable = find_variable(first, normal(name))[2]
        if points is not None:
            nodes = adopt(backend, points)
        elif variable is None:
            nodes = backend.as_real(backend.arange(len(first.branches)))
        elif isinstance(variable.space, FiniteSet) or variable.grid:
            nodes = backend.asarray(TensorGrid([Axis(variable)]).coordinates(scope)[variable.name])
        else:
            held = backend.to_host(values)[backend.to_host(shares) > 0]
            low, high = (held.min(), held.max()) if held.size else (0.0, 1.0)
            nodes = low + ((high - low) or 1.0) * backend.as_real(backend.arange(201)) / 200
        order, count = xp.argsort(nodes), nodes.shape[0]
        rising = backend.gather(nodes, order)
        cell = backend.clip(
            xp.reshape(xp.searchsorted(rising, backend.flat(values)), values.shape) - 1, 0, max(count - 2, 0)
        )
        after = xp.minimum(cell + 1, count - 1)
        width = backend.gather(rising, after) - backend.gather(rising, cell)
        along = backend.clip((values - backend.gather(rising, cell)) / xp.where(width > 0, width, 1.0), 0.0, 1.0)
        offset = backend.arange(values.shape[0])[:, None] * count
        places = xp.concat([backend.flat(backend.gather(order, each) + offset) for each in (cell, after)])
        weights = xp.concat([backend.flat(shares * (1 - along)), backend.flat(shares * along)])
        return nodes, self._out(xp.reshape(backend.scatter_add(places, weights, values.shape[0] * count), (-1, count)))

    def choice_shares(self, stage: str, name: str) -> dict[Any, Array]:
        """The share who take each option of a discrete choice, by its label or value."""
        (found,) = chosen_stages(self._period, stage, name)
        variable = find_variable(found, normal(name))[2]
        if variable is not None and not isinstance(variable.space, FiniteSet):
            raise KeyError(f"`{name}` is continuous; use `marginal`")
        nodes, shares = self.marginal(stage, name)
        labels = found.branches if variable is None else getattr(variable.space, "labels", ())
        return {
            label: self._backend.constant(shares[..., i])
            for i, label in enumerate(labels or self._backend.to_host(nodes).tolist())
        }

    def to_xarray(self, stage: str) -> xarray.DataArray:
        """The mass that arrives at a stage, on the grids of its prestates."""
        from ddsl_xp.results.labelled import population_array

        return population_array(self, stage)

    def _masses(self) -> dict[str, str]:
        assert self._period.phase is not None
        return {
            key: ", ".join(f"{x:.4g}" for x in self._backend.to_host(self.mass(key)).reshape(-1)[:4])
            for key in self._period.phase.stages
        }

    def __repr__(self) -> str:
        when = "Stationary population" if self.convergence else f"Population in period {self.t}"
        return f"<{when}; mass at {', '.join(f'{key} {x}' for key, x in self._masses().items())}>"

    def _repr_html_(self) -> str:
        rows = "".join(f"<tr><td>{html.escape(key)}</td><td>{x}</td></tr>" for key, x in self._masses().items())
        return f"<table><tr><th>stage</th><th>mass in period {self.t}</th></tr>{rows}</table>"

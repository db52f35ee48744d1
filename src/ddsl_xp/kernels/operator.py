"""Differentials as linear operators, and the sparse matrices that precondition them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ddsl_xp.backends import Backend, FloatArray, IndexArray, Shape, joint_shape
from ddsl_xp.kernels.differential import Source, Term
from ddsl_xp.kernels.linear_maps import Lookup, Reweighting

MOST_ENTRIES = 4_000_000
"""In a preconditioner. Beyond that, each expectation keeps only its likeliest outcome."""


class Wiring:
    """The linear maps by which sources are worked out from others. Each is made once, for all operators."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._maps: dict[Source, list[tuple[Source, Reweighting | Lookup]]] = {}

    def maps(self, target: Source) -> list[tuple[Source, Reweighting | Lookup]]:
        if target not in self._maps:
            self._maps[target] = self._make(target)
        return self._maps[target]

    def _make(self, target: Source) -> list[tuple[Source, Reweighting | Lookup]]:
        backend, terms = self.backend, target.definition.terms if target.definition else []
        if target.weights is not None:
            return [(x.source, Reweighting(backend, target.weights, x.source.shape, target.shape)) for x in terms]
        maps: list[tuple[Source, Reweighting | Lookup]] = []
        for source in dict.fromkeys(term.source for term in terms):
            whole = [_weight(backend, x) for x in terms if x.source is source and x.positions is None]
            if whole:
                weight = backend.finite_or_zero(sum(whole[1:], whole[0]))
                maps.append((source, Reweighting(backend, weight, source.shape, target.shape)))
            if indexed := [x for x in terms if x.source is source and x.positions is not None]:
                places, weights = _stacked(backend, indexed, target.shape)
                maps.append(
                    (source, Lookup(backend, places, backend.finite_or_zero(weights), source.shape, target.shape))
                )
        return maps

    def inputs(self, target: Source) -> set[Source]:
        """Those on which a source depends."""
        return {source for source in _in_order([target]) if source.definition is None}


def _in_order(targets: Sequence[Source]) -> list[Source]:
    """The targets and all that they depend on, each after its own sources."""
    ordered: dict[Source, None] = {}

    def visit(source: Source) -> None:
        if source not in ordered:
            for term in source.definition.terms if source.definition else ():
                visit(term.source)
            ordered[source] = None

    for target in targets:
        visit(target)
    return list(ordered)


class Operator:
    """The changes in `outputs` that follow from those in `inputs`, while all other inputs stand still.

    Both are given as one flat vector, with the sources end to end.
    """

    def __init__(self, wiring: Wiring, inputs: Sequence[Source], outputs: Sequence[Source]) -> None:
        self.backend, self._inputs, self._outputs = wiring.backend, inputs, outputs
        self._steps: list[tuple[Source, Source, Reweighting | Lookup]] = []
        moving = set(inputs)
        for target in _in_order(outputs):
            if target.definition and any(term.source in moving for term in target.definition.terms):
                self._steps += [(source, target, step) for source, step in wiring.maps(target) if source in moving]
                moving.add(target)

    def __call__(self, vector: FloatArray) -> FloatArray:
        return self._joined(self._applied(vector), self._outputs)

    def each(self, vector: FloatArray) -> list[FloatArray]:
        """The outputs apart, in their own shapes."""
        held = self._applied(vector)
        return [held[x] if x in held else self.backend.full(x.shape, 0.0) for x in self._outputs]

    def _applied(self, vector: FloatArray) -> dict[Source, FloatArray]:
        held = self._split(vector, self._inputs)
        for source, target, step in self._steps:
            change = step.forward(held[source])
            held[target] = held[target] + change if target in held else change
        return held

    def transposed(self, vector: FloatArray) -> FloatArray:
        held = self._split(vector, self._outputs)
        for source, target, step in reversed(self._steps):
            if target in held:
                change = step.backward(held[target])
                held[source] = held[source] + change if source in held else change
        return self._joined(held, self._inputs)

    def _split(self, vector: FloatArray, sources: Sequence[Source]) -> dict[Source, FloatArray]:
        if len(sources) == 1:
            return {sources[0]: self.backend.reshape(vector, sources[0].shape)}
        held, start = {}, 0
        for source in sources:
            end = start + math.prod(source.shape)
            held[source], start = self.backend.reshape(vector[start:end], source.shape), end
        return held

    def _joined(self, held: dict[Source, FloatArray], sources: Sequence[Source]) -> FloatArray:
        backend = self.backend
        parts = [backend.flat(held[x]) if x in held else backend.full((math.prod(x.shape),), 0.0) for x in sources]
        return parts[0] if len(parts) == 1 else backend.xp.concat(parts)


class _Rows(NamedTuple):
    """A sparse matrix with the same number of entries in each row. Both arrays have shape (entries, rows)."""

    columns: IndexArray
    weights: FloatArray

    def summed_to(self, backend: Backend, shape: Shape) -> _Rows:
        """With the rows that differ only along leading axes, before `shape`, as one."""
        size = math.prod(shape)
        return _Rows(backend.reshape(self.columns, (-1, size)), backend.reshape(self.weights, (-1, size)))

    def entries(self, backend: Backend) -> tuple[IndexArray, IndexArray, FloatArray]:
        rows = backend.flat(backend.arange(self.columns.shape[1]), self.columns.shape)
        return rows, backend.flat(self.columns), backend.finite_or_zero(backend.flat(self.weights))


def _weight(backend: Backend, term: Term) -> FloatArray:
    return backend.asarray(1.0) if term.weight is None else term.weight


def _positions(backend: Backend, shape: Shape) -> IndexArray:
    return backend.reshape(backend.arange(math.prod(shape)), shape)


def _stacked(backend: Backend, terms: Sequence[Term], shape: Shape) -> _Rows:
    """Terms of one source, as a matrix with a row for each element of `shape`. Any axes before those are summed."""
    columns = [_positions(backend, x.source.shape) if x.positions is None else x.positions for x in terms]
    weights = [_weight(backend, x) for x in terms]
    whole = _with_summed_axes(terms, shape)
    return _Rows(backend.as_rows(columns, whole), backend.as_rows(weights, whole)).summed_to(backend, shape)


def _with_summed_axes(terms: Sequence[Term], shape: Shape) -> Shape:
    return np.broadcast_shapes(joint_shape(*(part for term in terms for part in term.parts())), shape)


def sweeps(
    backend: Backend, start: Source, target: Source, damping: float = 1.0, transposed: bool = False
) -> Callable[[FloatArray], FloatArray]:
    """An approximate solution of `x = b + damping * J x`, where `J` takes the changes in `start` to `target`.

    Errors travel along a policy and hardly diffuse, so one Gauss-Seidel sweep up the grid and one down remove most
    of them. The sweeps leave out the moves to all but the likeliest Markov state, which would fill the matrix.
    """
    matrix = _Approximation(backend, start).of(target)
    if matrix is None:
        return lambda b: b
    rows, columns, weights = matrix.entries(backend)
    rows, columns = (columns, rows) if transposed else (rows, columns)
    return backend.gauss_seidel(rows, columns, weights if damping == 1 else weights * damping, math.prod(start.shape))


class _Approximation:
    """Multiplies out the paths from one input."""

    def __init__(self, backend: Backend, start: Source) -> None:
        self.backend, self._start = backend, start
        self._known: dict[Source, _Rows | None] = {}

    def of(self, target: Source) -> _Rows | None:
        if target not in self._known:
            follows = target.definition is not None and target.kind in (None, self._start.kind)
            self._known[target] = self._multiplied_out(target) if follows else None
        return self._known[target]

    def _multiplied_out(self, target: Source) -> _Rows | None:
        assert target.definition is not None
        backend, terms = self.backend, target.definition.terms
        if target.weights is not None:
            return self._sum(terms[0].source, target.weights, target.shape)
        parts = []
        for source in dict.fromkeys(term.source for term in terms):
            own = [term for term in terms if term.source is source]
            if source is self._start:
                parts.append(_stacked(backend, own, target.shape))
            elif (inner := self.of(source)) is not None:
                whole = _with_summed_axes(own, target.shape)
                parts += [self._through(inner, term, whole).summed_to(backend, target.shape) for term in own]
        if len(parts) <= 1:
            return parts[0] if parts else None
        return _Rows(*(backend.xp.concat(each) for each in zip(*parts, strict=True)))

    def _through(self, inner: _Rows, term: Term, shape: Shape) -> _Rows:
        backend, xp = self.backend, self.backend.xp
        if term.positions is not None or math.prod(term.source.shape) != math.prod(shape):
            index = backend.flat(
                _positions(backend, term.source.shape) if term.positions is None else term.positions, shape
            )
            inner = _Rows(*(xp.take(each, index, axis=1) for each in inner))
        return inner if term.weight is None else _Rows(inner.columns, inner.weights * backend.flat(term.weight, shape))

    def _sum(self, source: Source, weights: FloatArray, shape: Shape) -> _Rows | None:
        backend, xp = self.backend, self.backend.xp
        inner = _stacked(backend, [Term(None, source)], source.shape) if source is self._start else self.of(source)
        if inner is None:
            return None
        whole = joint_shape(source, weights)
        if math.prod(whole) == math.prod(source.shape) and math.prod(inner.columns.shape) <= MOST_ENTRIES:
            return self._through(inner, Term(weights, source), whole).summed_to(backend, shape)
        summed = len(whole) - len(shape)
        kept = ((1,) * len(whole) + tuple(weights.shape))[len(weights.shape) + summed :]
        outcomes = backend.reshape(backend.expand(weights, (*whole[:summed], *kept)), (-1, *kept))
        weight, likeliest = backend.best(outcomes)
        own = ((1,) * len(whole) + source.shape)[len(source.shape) :]
        firsts = backend.flat(_positions(backend, own[:summed]), whole[:summed]) * math.prod(own[summed:])
        index = backend.gather(firsts, likeliest) + _positions(backend, own[summed:])
        return self._through(inner, Term(xp.asarray(weight), source, index), shape)

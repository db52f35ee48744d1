"""The change in an array, as a linear function of the changes in others.

A differential is a sum of terms `weight * source[index]`, whose weights and indices broadcast as points do. Its
terms are worked out when they are first needed, so a derivative that nobody applies costs nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ddsl_xp.backends import Backend, FloatArray, IndexArray, Shape, Shaped, joint_shape

MOST_FOLDED = 1_000_000
"""Up to so many points, the weights of a sum go into its look-ups, which spares a pass."""


@dataclass(eq=False)
class Source:
    """An array of changes that is held in memory when an operator is applied.

    With no `definition` it is an input. Otherwise it is the definition, times any `weights`, summed over the leading
    axes that its shape lacks.
    """

    shape: Shape
    definition: Differential | None = None
    weights: FloatArray | None = None
    kind: Hashable = None
    """What it is the change of. A preconditioner follows only the paths that keep to one kind."""


class Term(NamedTuple):
    weight: FloatArray | None
    """None stands for 1."""
    source: Source
    positions: IndexArray | None = None
    """Flat positions in the source. None stands for the whole source, in its own shape."""

    def parts(self) -> list[Shaped | Source]:
        """What gives the term its shape."""
        return [
            self.source if self.positions is None else self.positions,
            *([] if self.weight is None else [self.weight]),
        ]


class Differential:
    def __init__(self, backend: Backend, terms: Callable[[], list[Term]] = list) -> None:
        self.backend, self._make = backend, terms
        self._terms: list[Term] | None = None

    @staticmethod
    def of(backend: Backend, source: Source) -> Differential:
        return Differential(backend, lambda: [Term(None, source)])

    @staticmethod
    def later(backend: Backend, make: Callable[[], Differential]) -> Differential:
        """What `make` gives, if it is ever needed."""
        return Differential(backend, lambda: make().terms)

    @staticmethod
    def total(backend: Backend, parts: Iterable[Differential]) -> Differential:
        return Differential(backend, lambda: [term for part in parts for term in part.terms])

    @property
    def terms(self) -> list[Term]:
        if self._terms is None:
            self._terms, self._make = self._make(), list  # What made them can now be freed.
        return self._terms

    @property
    def shape(self) -> Shape:
        return joint_shape(*(part for term in self.terms for part in term.parts()))

    def __add__(self, other: Differential) -> Differential:
        return Differential.total(self.backend, (self, other))

    def __mul__(self, factor: FloatArray) -> Differential:
        def terms() -> list[Term]:
            return [Term(factor if x is None else x * factor, source, at) for x, source, at in self.terms]

        return Differential(self.backend, terms)

    def held(self, shape: Shape, kind: Hashable = None) -> Source:
        """As an array of this shape, to which it broadcasts."""
        return Source(shape, self, kind=kind)

    @cached_property
    def _whole(self) -> Term | None:
        """As one term without an index, in the shape of its source. None if it is zero."""
        if not self.terms:
            return None
        first = self.terms[0]
        plain = len(self.terms) == 1 and first.positions is None and first.source.shape == self.shape
        return first if plain else Term(None, self.held(self.shape))

    def at(self, index: IndexArray) -> Differential:
        """The changes at some flat positions."""
        backend = self.backend

        def terms() -> list[Term]:
            if self._whole is None:
                return []
            weight, source, _ = self._whole
            weight = None if weight is None else backend.gather(backend.flat(weight, source.shape), index)
            return [Term(weight, source, index)]

        return Differential(backend, terms)

    def summed(self, weights: FloatArray, ndim: int) -> Differential:
        """Its product with the weights, summed over all axes but the last `ndim`."""

        def terms() -> list[Term]:
            if not self.terms:
                return []
            own = self.shape
            shape = joint_shape(self, weights)
            if len(shape) <= ndim:
                return (self * weights).terms
            kept = shape[len(shape) - ndim :]
            if math.prod(shape) == math.prod(own) <= MOST_FOLDED and all(x.positions is not None for x in self.terms):
                return [Term(None, Source(kept, self * weights))]
            whole = self._whole
            inner = whole.source if whole and whole.weight is None else self.held(own)
            return [Term(None, Source(kept, Differential.of(self.backend, inner), weights))]

        return Differential(self.backend, terms)

    def mean(self, probabilities: FloatArray) -> Differential:
        """The mean over the first axis of `probabilities`."""
        ndim = probabilities.ndim - 1
        return Differential.later(
            self.backend, lambda: self.summed(probabilities, ndim) if len(self.shape) > ndim else self
        )

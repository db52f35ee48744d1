"""The two linear maps of which laws of motion and derivatives are made, each with its transpose."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ddsl_xp.backends import Backend, FloatArray, IndexArray, Shape
from ddsl_xp.kernels.contraction import contraction


class Reweighting:
    """Multiplies an array of shape `before` by broadcast weights, and sums over the axes that `after` lacks."""

    def __init__(self, backend: Backend, weights: FloatArray, before: Shape, after: Shape) -> None:
        self.backend, self.weights, self.before, self.after = backend, weights, before, after

    @cached_property
    def forward(self) -> Callable[[FloatArray], FloatArray]:
        return contraction(self.backend, self.weights, self.before, self.after)

    @cached_property
    def backward(self) -> Callable[[FloatArray], FloatArray]:
        return contraction(self.backend, self.weights, self.after, self.before)

    def entries(self) -> tuple[np.ndarray, ...]:
        """Rows, columns and weights, on the host."""
        places = [np.arange(math.prod(shape)).reshape(shape) for shape in (self.after, self.before)]
        return tuple(x.reshape(-1) for x in np.broadcast_arrays(*places, self.backend.to_host(self.weights)))


class Lookup:
    """Each element of shape `after` is a weighted sum of a few of shape `before`.

    `places`, which are flat, and `weights` have shape (terms, elements).
    """

    def __init__(self, backend: Backend, places: IndexArray, weights: FloatArray, before: Shape, after: Shape) -> None:
        self.backend, self.places, self.weights, self.before, self.after = backend, places, weights, before, after

    @cached_property
    def forward(self) -> Callable[[FloatArray], FloatArray]:
        backend, after, product = self.backend, self.after, self.backend.gathered_sums(self.places, self.weights)
        return lambda x: backend.reshape(product(backend.flat(x)), after)

    @cached_property
    def backward(self) -> Callable[[FloatArray], FloatArray]:
        rows, columns, weights = self.entries()
        return sparse_map(self.backend, columns, rows, weights, self.after, self.before)

    def entries(self) -> tuple[IndexArray, IndexArray, FloatArray]:
        """Rows, columns and weights."""
        backend = self.backend
        rows = backend.flat(backend.arange(self.places.shape[1]), self.places.shape)
        with backend.gradients(True):  # They may be cached with gradients off, and used with them on.
            return rows, backend.flat(self.places), backend.flat(self.weights)


def sparse_map(
    backend: Backend, rows: IndexArray, columns: IndexArray, weights: FloatArray, before: Shape, after: Shape
) -> Callable[[FloatArray], FloatArray]:
    """The product with a sparse matrix between the flattened shapes. Repeated entries add up."""
    product = backend.sparse_product(rows, columns, weights, (math.prod(after), math.prod(before)))
    return lambda x: backend.reshape(product(backend.flat(x)), after)

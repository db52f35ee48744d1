"""Sums of products of broadcast arrays, by matrix products that never form the broadcast array."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ddsl_xp.backends import Backend, FloatArray, Shape, joint_shape
from ddsl_xp.backends.elementwise import elementwise, xp

INF, UNDEFINED = math.inf, math.nan
MARK_OF_MINUS_INF, MARK_OF_NAN = 1e12, 1e24


class _Recipe(NamedTuple):
    """How to bring two operands to the shapes (stack, rows, inner) and (stack, inner, columns), and back."""

    operands: tuple[tuple[Shape, Shape, Shape, Shape], ...]
    """For each: its padded shape, the axes to sum first, any new order of axes, and its matrix shape."""
    product_shape: Shape
    order: Shape
    shape: Shape


@lru_cache(maxsize=1024)
def _recipe(left: Shape, right: Shape, target: Shape) -> _Recipe | None:
    """None if nothing is summed."""
    if np.broadcast_shapes(left, right, target) == target:
        return None
    ndim = max(len(left), len(right), len(target))
    left, right, kept = ((1,) * (ndim - len(shape)) + shape for shape in (left, right, target))
    sizes = [max(pair) for pair in zip(left, right, strict=True)]

    def axes(in_left: bool, in_right: bool, is_kept: bool) -> list[int]:
        return [i for i in range(ndim) if (left[i] > 1, right[i] > 1, kept[i] > 1) == (in_left, in_right, is_kept)]

    stack, inner = axes(True, True, True), axes(True, True, False)
    rows, columns = axes(True, False, True), axes(False, True, True)

    def operand(shape: Shape, summed: list[int], groups: list[list[int]]) -> tuple[Shape, Shape, Shape, Shape]:
        order = [i for group in groups for i in group]
        order = [] if order == sorted(order) else order + [i for i in range(ndim) if i not in order]
        return shape, tuple(summed), tuple(order), tuple(math.prod(sizes[i] for i in group) for group in groups)

    result = stack + rows + columns
    return _Recipe(
        (
            operand(left, axes(True, False, False), [stack, rows, inner]),
            operand(right, axes(False, True, False), [stack, inner, columns]),
        ),
        tuple(sizes[i] for i in result),
        () if result == sorted(result) else tuple(result.index(i) for i in sorted(result)),
        tuple(sizes[i] if i in result else 1 for i in range(ndim - len(target), ndim)),
    )


def contraction(
    backend: Backend, weights: FloatArray, before: Shape, after: Shape
) -> Callable[[FloatArray], FloatArray]:
    """The function that sums `weights * x` over the axes that `after` lacks or has at length 1.

    It takes arrays of shape `before` to `after`, at the cost of one matrix product. So a Markov matrix is never
    repeated over a grid.
    """
    xp, recipe = backend.xp, _recipe(tuple(weights.shape), tuple(before), tuple(after))
    if recipe is None:
        return lambda x: backend.expand(weights * x, after)

    def as_matrices(array: FloatArray, padded: Shape, summed: Shape, order: Shape, shape: Shape) -> FloatArray:
        array = backend.reshape(array, padded) if summed or order else array
        if summed:
            array = xp.sum(array, axis=summed, keepdims=True)
        return backend.reshape(xp.permute_dims(array, order) if order else array, shape)

    with backend.gradients(True):  # The function may be made with gradients off, and used with them on.
        left = as_matrices(weights, *recipe.operands[0])
        matrix = left[0, ...]

    _, summed, order, shape = recipe.operands[1]
    if left.shape[0] == 1 and left.shape[2] > 1 and recipe.shape == after and not (summed or order or recipe.order):
        # The usual case, such as a Markov matrix, is one plain product.
        shape, reshape = shape[1:], backend.reshape
        return lambda x: reshape(matrix @ reshape(x, shape), after)

    def contracted(x: FloatArray) -> FloatArray:
        right = as_matrices(x, *recipe.operands[1])
        if left.shape[2] == 1:
            product = left * right
        elif left.shape[1] == right.shape[2] == 1:
            product = xp.sum(left * xp.matrix_transpose(right), axis=2)
        else:
            product = left @ right
        if recipe.order:
            product = xp.permute_dims(backend.reshape(product, recipe.product_shape), recipe.order)
        return backend.expand(backend.reshape(product, recipe.shape), after)

    return contracted


def contract(backend: Backend, weights: FloatArray, x: FloatArray, shape: Shape) -> FloatArray:
    return contraction(backend, weights, x.shape, shape)(x)


def expectation(backend: Backend, probabilities: FloatArray, x: FloatArray) -> FloatArray:
    """The mean of `x` over the first axis of `probabilities`, where an outcome of probability 0 has no effect."""
    if x.ndim < probabilities.ndim or x.shape[0] == 1:
        return x if x.ndim < probabilities.ndim else x[0, ...]
    shape = joint_shape(probabilities, x)[1:]
    # Where each point has its own probabilities, there is no matrix product to be had.
    apart = x.shape[1:] == shape and x.ndim == probabilities.ndim and math.prod(probabilities.shape[1:]) > 64

    def mean(weights: FloatArray, x: FloatArray) -> FloatArray:
        return backend.weighted_sum(weights, x) if apart else contract(backend, weights, x, shape)

    # To ask a device whether all is finite would cost more than the second product does.
    if backend.sparing and backend.all_finite(plain := mean(probabilities, x)):
        return plain
    marks = mean(backend.as_real(probabilities > 0), _mark(backend, backend.detach(x)))
    return _as_marked(backend, mean(probabilities, backend.finite_or_zero(x)), marks)


def joint_expectation(backend: Backend, probabilities: Sequence[FloatArray], x: FloatArray) -> FloatArray:
    """The mean over several shocks, each of whose axes stands before that of the one listed before it."""
    for each in reversed(probabilities):
        x = expectation(backend, each, x)
    return x


@elementwise
def _mark(x: FloatArray) -> FloatArray:
    """A size for each kind of number that is not finite, so that a sum shows the kind that prevails."""
    zero = xp.where(xp.isfinite(x), x, 0.0) * 0
    return xp.where(
        xp.isnan(x),
        zero + MARK_OF_NAN,
        xp.where(x == -INF, zero + MARK_OF_MINUS_INF, xp.where(x == INF, zero + 1, zero)),
    )


@elementwise
def _as_marked(x: FloatArray, mark: FloatArray) -> FloatArray:
    return xp.where(
        mark >= MARK_OF_NAN, UNDEFINED, xp.where(mark >= MARK_OF_MINUS_INF, -INF, xp.where(mark >= 1, INF, x))
    )

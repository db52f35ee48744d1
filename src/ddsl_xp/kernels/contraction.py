"""Sums of products of broadcast arrays, by matrix products that never form the broadcast array."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

from ddsl_xp.backends import Backend, FloatArray, Shape, joint_shape


class _Recipe(NamedTuple):
    """How to bring two operands to the shapes (stack, rows, inner) and (stack, inner, columns), and back."""

    operands: tuple[tuple[Shape, Shape, Shape, Shape], ...]
    """For each: its padded shape, the axes to sum first, any new order of axes, and its matrix shape."""
    product_shape: Shape
    order: Shape
    shape: Shape


@lru_cache(maxsize=1024)
def _recipe(left: Shape, right: Shape, target: Shape) -> _Recipe:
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


def contract(backend: Backend, weights: FloatArray, x: FloatArray, shape: Shape) -> FloatArray:
    """`weights * x`, summed over the axes that `shape` lacks or has at length 1. The result broadcasts to `shape`.

    The cost is that of one matrix product, so a Markov matrix is never repeated over a grid.
    """
    xp, recipe = backend.xp, _recipe(tuple(weights.shape), tuple(x.shape), tuple(shape))
    matrices = []
    for array, (padded, summed, order, matrix) in zip((weights, x), recipe.operands, strict=True):
        array = xp.reshape(array, padded) if summed or order else array
        if summed:
            array = xp.sum(array, axis=summed, keepdims=True)
        matrices.append(xp.reshape(xp.permute_dims(array, order) if order else array, matrix))
    left, right = matrices
    if left.shape[2] == 1:
        product = left * right
    elif left.shape[1] == right.shape[2] == 1:
        product = xp.sum(left * xp.matrix_transpose(right), axis=2)
    else:
        product = left @ right
    if recipe.order:
        product = xp.permute_dims(xp.reshape(product, recipe.product_shape), recipe.order)
    return xp.reshape(product, recipe.shape)


def expectation(backend: Backend, probabilities: FloatArray, x: FloatArray) -> FloatArray:
    """The mean of `x` over the first axis of `probabilities`, where an outcome of probability 0 has no effect."""
    if x.ndim < probabilities.ndim or x.shape[0] == 1:
        return x if x.ndim < probabilities.ndim else x[0, ...]
    xp, shape = backend.xp, joint_shape(probabilities, x)[1:]
    if backend.all_finite(x):
        return contract(backend, probabilities, x, shape)
    mean = contract(backend, probabilities, xp.where(xp.isfinite(x), x, 0.0), shape)
    possible = backend.as_real(probabilities > 0)
    for special, mask in ((math.inf, x == math.inf), (-math.inf, x == -math.inf), (math.nan, xp.isnan(x))):
        if backend.any(mask):
            mean = xp.where(contract(backend, possible, backend.as_real(mask), shape) > 0, special, mean)
    return mean

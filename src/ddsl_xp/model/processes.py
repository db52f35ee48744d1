"""Markov chains, differentiable in their continuous arguments."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ddsl_xp.backends import Backend, FloatArray
from ddsl_xp.errors import ModelError


@dataclass(frozen=True)
class Chain:
    values: FloatArray
    matrix: FloatArray


def _spread(backend: Backend, rho: FloatArray, sigma: FloatArray) -> FloatArray:
    """The unconditional standard deviation of an AR(1)."""
    if rho.ndim or sigma.ndim or not abs(backend.to_host(rho)) < 1 or backend.to_host(sigma) < 0:
        raise ModelError("a chain needs one persistence inside (-1, 1), and one standard deviation of at least 0")
    return sigma / backend.xp.sqrt(1 - rho * rho)


def _even(backend: Backend, n: int) -> FloatArray:
    return backend.asarray(np.linspace(-1, 1, n) * (n > 1))


def rouwenhorst(
    backend: Backend, n: int, rho: FloatArray, sigma: FloatArray, intercept: FloatArray | float = 0.0
) -> Chain:
    """For `y' = intercept + rho * y + sigma * e`; it matches the mean, variance and persistence."""
    rho, sigma = backend.asarray(rho), backend.asarray(sigma)
    xp, spread, stay = backend.xp, _spread(backend, rho, sigma), (1 + rho) / 2
    matrix = backend.full((1, 1), 1.0)
    for size in range(1, n):
        column, row = backend.full((size, 1), 0.0), backend.full((1, size + 1), 0.0)
        left, right = xp.concat([matrix, column], axis=1), xp.concat([column, matrix], axis=1)
        matrix = xp.concat([stay * left + (1 - stay) * right, row]) + xp.concat([row, (1 - stay) * left + stay * right])
        matrix = matrix / xp.sum(matrix, axis=1, keepdims=True)
    return Chain(intercept / (1 - rho) + spread * math.sqrt(n - 1) * _even(backend, n), matrix)


def tauchen(
    backend: Backend,
    n: int,
    rho: FloatArray,
    sigma: FloatArray,
    intercept: FloatArray | float = 0.0,
    width: FloatArray | float = 3.0,
) -> Chain:
    """For the same AR(1), on `n` points within `width` unconditional standard deviations of the mean."""
    xp, rho, sigma = backend.xp, backend.asarray(rho), backend.asarray(sigma)
    points = width * _even(backend, n)
    values = _spread(backend, rho, sigma) * points + intercept / (1 - rho)
    edges = ((points[1:] + points[:-1]) / 2 - rho * points[:, None]) / xp.sqrt(1 - rho * rho)
    return Chain(values, normal_masses(backend, edges))


def normal_masses(backend: Backend, cuts: FloatArray) -> FloatArray:
    """A standard normal's probabilities below, between and above the points that rise along the last axis."""
    # The distribution function is a step less a signed tail. Differencing them apart keeps tiny probabilities accurate.
    xp, above, zero = backend.xp, backend.as_real(cuts > 0), backend.full((*cuts.shape[:-1], 1), 0.0)
    sign = 2 * above - 1
    step = xp.concat([zero, above, zero + 1], axis=-1)
    tail = xp.concat([zero, sign * _normal_tail(backend, sign * cuts), zero], axis=-1)
    return xp.maximum((step[..., 1:] - step[..., :-1]) - (tail[..., 1:] - tail[..., :-1]), 0.0)


def _normal_tail(backend: Backend, x: FloatArray) -> FloatArray:
    """The probability of exceeding `x`. Far out, where erf rounds to 1, it is Laplace's continued fraction."""
    xp, is_far = backend.xp, x > 3
    far = fraction = xp.where(is_far, x, 3.0)
    for k in range(50, 0, -1):
        fraction = far + k / fraction
    return xp.where(is_far, xp.exp(-far * far / 2) / (math.sqrt(2 * math.pi) * fraction), _normal_cdf(backend, -x))


def _normal_cdf(backend: Backend, x: FloatArray) -> FloatArray:
    return (1 + backend.erf(x / math.sqrt(2))) / 2


def product(backend: Backend, *chains: Chain) -> Chain:
    """Independent chains whose values add. The first changes slowest along the states."""

    def pair(a: Chain, b: Chain) -> Chain:
        values = backend.flat(a.values[:, None] + b.values)
        matrix = a.matrix[:, None, :, None] * b.matrix[None, :, None, :]
        return Chain(values, backend.xp.reshape(matrix, (values.shape[0], -1)))

    return reduce(pair, chains)


def stationary(backend: Backend, matrix: FloatArray) -> FloatArray:
    """By repeated squaring, which never subtracts, so tiny probabilities give no negative mass."""
    xp, n = backend.xp, matrix.shape[0]
    power = (matrix + backend.asarray(np.eye(n))) / 2
    for _ in range(70):
        power = power @ power
        power = power / xp.sum(power, axis=1, keepdims=True)
        if not backend.any(xp.abs(power - power[:1, :]) > math.sqrt(backend.eps) / 10):
            # Each further squaring doubles the correct digits, which the smallest masses need.
            for _ in range(3):
                power = power @ power
            return xp.mean(power / xp.sum(power, axis=1, keepdims=True), axis=0)
    raise ModelError("the chain has no unique stationary distribution")

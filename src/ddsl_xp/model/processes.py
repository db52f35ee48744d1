"""Markov chains and quadrature rules, differentiable in their continuous arguments."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from statistics import NormalDist

import numpy as np

from ddsl_xp.backends import Backend, FloatArray
from ddsl_xp.errors import ModelError

RULES = ("gauss_hermite", "equiprobable")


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
    # The distribution function is a step less a signed tail. Differencing them apart keeps tiny probabilities accurate.
    above, zero = backend.as_real(edges > 0), backend.full((n, 1), 0.0)
    sign = 2 * above - 1
    step = xp.concat([zero, above, zero + 1], axis=1)
    tail = xp.concat([zero, sign * _normal_tail(backend, sign * edges), zero], axis=1)
    return Chain(values, xp.maximum((step[:, 1:] - step[:, :-1]) - (tail[:, 1:] - tail[:, :-1]), 0.0))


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


def _cuts(n: int) -> np.ndarray:
    return np.array([-40, *(NormalDist().inv_cdf(k / n) for k in range(1, n)), 40])


def normal_nodes(backend: Backend, n: int, rule: str) -> tuple[FloatArray, FloatArray]:
    """Standard normal nodes and weights. Equiprobable nodes are the means of their bins."""
    if rule == "equiprobable":
        nodes, weights = -n * np.diff(np.exp(-(_cuts(n) ** 2) / 2)) / math.sqrt(2 * math.pi), np.ones(n)
    else:
        nodes, weights = np.polynomial.hermite_e.hermegauss(n)
    return backend.asarray(nodes), backend.asarray(weights / weights.sum())


def lognormal_nodes(
    backend: Backend, n: int, mean: FloatArray, sd: FloatArray, rule: str
) -> tuple[FloatArray, FloatArray]:
    """`mean` and `sd` are those of the log. Equiprobable nodes are the means of the level in their bins."""
    nodes, weights = normal_nodes(backend, n, rule)
    if rule != "equiprobable":
        return backend.xp.exp(mean + sd * nodes), weights
    below = _normal_cdf(backend, backend.asarray(_cuts(n)) - sd)
    return n * backend.xp.exp(backend.asarray(mean + sd * sd / 2)) * (below[1:] - below[:-1]), weights


def joint_normal_nodes(
    backend: Backend, n: int, mean: FloatArray, covariance: FloatArray, rule: str
) -> tuple[list[FloatArray], FloatArray]:
    """Each variable's nodes, and their weights, on a tensor rule. The covariance may be singular."""
    size, host = mean.shape[0], backend.to_host(covariance)
    slack = 100 * backend.eps * np.abs(host).max()
    if np.abs(host - host.T).max() > slack or np.linalg.eigvalsh(host).min() < -slack:
        raise ModelError("the covariance matrix must be symmetric and positive semidefinite")
    nodes, weights = normal_nodes(backend, n, rule)
    place = [backend.indices(each.reshape(-1)) for each in np.indices((n,) * size)]
    draws = mean[:, None] + backend.full((size, n**size), 0.0)
    for i in range(size):
        if backend.to_host(covariance[i, i]) > slack:
            column = covariance[:, i : i + 1] / backend.xp.sqrt(covariance[i, i])
            draws = draws + column * backend.gather(nodes, place[i])
            covariance = covariance - column * column[:, 0]
    return [draws[i, :] for i in range(size)], reduce(backend.multiply, (backend.gather(weights, i) for i in place))

"""The nodes and weights that stand in for a continuous distribution, differentiable in its arguments."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ddsl_xp.backends import Backend, FloatArray
from ddsl_xp.errors import ModelError, warn
from ddsl_xp.model import rules
from ddsl_xp.model.calibration import checked_probabilities
from ddsl_xp.model.processes import normal_masses
from ddsl_xp.model.rules import Rule

CONTINUOUS = ("Normal", "LogNormal", "Uniform", "Beta", "NormalMixture", "LogNormalMixture")
MAX_JOINT_NODES = 100_000
DIFFERENCE_STEP = 1e-5
"""Relative to an argument's scale. It balances the truncation of a central difference against its rounding."""


class Quadrature(NamedTuple):
    nodes: list[FloatArray]
    """Those of each variable. They rise if there is only one."""
    weights: FloatArray


def quadrature(
    backend: Backend, kind: str, arguments: Sequence[FloatArray], rule: Rule, names: Sequence[str]
) -> Quadrature:
    """For a distribution of the variables `names`."""
    if not backend.all_finite(*arguments):
        raise ModelError("its arguments must be finite")
    with backend.quiet():
        if len(names) > 1:
            columns, weights = _joint_normal(backend, rule, names, *arguments)
            found = Quadrature([backend.xp.exp(x) if kind == "LogNormal" else x for x in columns], weights)
        else:
            nodes, weights = _SINGLE[kind](backend, rule, *arguments)
            found = Quadrature([nodes], weights)
    vanish = kind.startswith("Log") and any(backend.any(x <= 0) for x in found.nodes)
    if vanish or not backend.all_finite(*found.nodes):
        raise ModelError("its nodes are too large or too small for floating point; is its spread that of the log?")
    return found


def _normal(backend: Backend, rule: Rule, mean: FloatArray, sd: FloatArray) -> tuple[FloatArray, FloatArray]:
    if mean.ndim or sd.ndim or backend.any(sd < 0):
        raise ModelError("it needs one mean and one standard deviation that is not negative")
    nodes, weights = map(backend.asarray, rules.standard_normal(rule))
    return mean + sd * nodes, weights


def _lognormal(backend: Backend, rule: Rule, mean: FloatArray, sd: FloatArray) -> tuple[FloatArray, FloatArray]:
    """`mean` and `sd` are those of the log. The node of a bin is the mean of the level in it."""
    logs, weights = _normal(backend, rule, mean, sd)
    if rule.is_gauss:
        return backend.xp.exp(logs), weights
    shares = normal_masses(backend, backend.asarray(rules.normal_cuts(rule)) - sd)
    return backend.xp.exp(backend.asarray(mean + sd * sd / 2)) * shares / weights, weights


def _uniform(backend: Backend, rule: Rule, low: FloatArray, high: FloatArray) -> tuple[FloatArray, FloatArray]:
    if low.ndim or high.ndim or backend.any(low > high):
        raise ModelError("it needs one lower end, and one upper end that is not below it")
    nodes, weights = map(backend.asarray, rules.beta(rule, np.ones(2)))
    return low + (high - low) * nodes, weights


def _beta(backend: Backend, rule: Rule, a: FloatArray, b: FloatArray) -> tuple[FloatArray, FloatArray]:
    if a.ndim or b.ndim or backend.any(a <= 0) or backend.any(b <= 0):
        raise ModelError("it needs two positive numbers")
    shapes = backend.xp.stack([a, b])
    return _from_host(backend, partial(rules.beta, rule), shapes, backend.to_host(shapes))


def _mixture(
    backend: Backend, rule: Rule, means: FloatArray, sds: FloatArray, probabilities: FloatArray, logs: bool = False
) -> tuple[FloatArray, FloatArray]:
    if means.ndim != 1 or not means.shape == sds.shape == probabilities.shape or backend.any(sds < 0):
        raise ModelError(
            "it needs lists of one length: means, standard deviations that are not negative, probabilities"
        )
    if not 0 < means.shape[0] <= rules.MAX_COMPONENTS:
        raise ModelError(f"a mixture has from 1 to {rules.MAX_COMPONENTS} components, not {means.shape[0]}")
    components = backend.xp.stack([means, sds, checked_probabilities(backend, probabilities)])
    centres, spreads, shares = backend.to_host(components)
    width = np.full(shares.size, shares @ (spreads + np.abs(centres - shares @ centres)) or 1.0)
    scales = np.stack([width, width, shares])
    return _from_host(backend, partial(rules.normal_mixture, rule, logs), components, scales)


_SINGLE: dict[str, Callable[..., tuple[FloatArray, FloatArray]]] = {
    "Normal": _normal,
    "LogNormal": _lognormal,
    "Uniform": _uniform,
    "Beta": _beta,
    "NormalMixture": _mixture,
    "LogNormalMixture": partial(_mixture, logs=True),
}


def _from_host(
    backend: Backend, rule_at: Callable[[np.ndarray], rules.Nodes], arguments: FloatArray, scales: np.ndarray
) -> tuple[FloatArray, FloatArray]:
    """A rule that SciPy works out. Its gradient is taken by central differences, in double precision."""
    at = backend.to_host(arguments).astype(float)
    found = backend.asarray(np.stack(rule_at(at)))
    if backend.tracks(arguments):
        if not scales.all():
            warn("a component of a mixture has the probability 0, so gradients omit the effect of raising that")
        change = backend.flat(backend.first_order(arguments) - backend.detach(arguments))
        for i in map(int, np.flatnonzero(scales)):
            step = np.zeros(at.shape)
            step.flat[i] = DIFFERENCE_STEP * scales.flat[i]
            slope = (np.stack(rule_at(at + step)) - np.stack(rule_at(at - step))) / (2 * step.flat[i])
            found = found + backend.asarray(slope) * change[i]
    return found[0, :], found[1, :]


def _joint_normal(
    backend: Backend, rule: Rule, names: Sequence[str], mean: FloatArray, covariance: FloatArray
) -> Quadrature:
    """By Cholesky's factor of a covariance that may be singular."""
    size = len(names)
    if tuple(mean.shape) != (size,) or tuple(covariance.shape) != (size, size):
        raise ModelError(f"it needs {size} means and a {size} × {size} covariance")
    if rule.name != "sobol" and rule.n**size > MAX_JOINT_NODES:
        raise ModelError(
            f"it may have at most {MAX_JOINT_NODES:,} nodes, not {rule.n} for each of {size} variables; "
            "`rule=sobol` needs far fewer"
        )
    host, slack = backend.to_host(covariance).astype(float), 100 * backend.eps
    _require_covariance(host, slack)
    standard, weights = map(backend.asarray, rules.independent_normals(rule, size))
    # Sobol points treat their axes unequally, so the variables take them by name, however they are declared.
    order = sorted(range(size), key=names.__getitem__) if rule.name == "sobol" else range(size)
    draws = mean[:, None] + backend.full(tuple(standard.shape), 0.0)
    for axis, i in enumerate(order):
        # What is left of a variance is held against that variance alone, so that units play no part.
        if backend.to_host(covariance[i, i]) > slack * host[i, i]:
            column = covariance[:, i : i + 1] / backend.xp.sqrt(covariance[i, i])
            draws = draws + column * standard[axis, :]
            covariance = covariance - column * column[:, 0]
    return Quadrature([draws[i, :] for i in range(size)], weights)


def _require_covariance(matrix: np.ndarray, slack: float) -> None:
    """The test is on the correlations, which have no units."""
    variances = np.diag(matrix)
    certain = variances <= 0
    sds = np.sqrt(np.where(certain, math.inf, variances))
    correlations = matrix / sds / sds[:, None]
    if (
        matrix[certain].any()
        or matrix[:, certain].any()
        or np.abs(correlations - correlations.T).max() > slack
        or np.linalg.eigvalsh(correlations).min() < -slack
    ):
        raise ModelError("the covariance matrix must be symmetric and positive semidefinite")

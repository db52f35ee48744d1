"""Quadrature rules on the host: Gauss rules, the means of bins, and Sobol points.

SciPy is imported where it is needed, since most models have only normal shocks and start sooner without it.
"""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import NamedTuple, TypeAlias

import numpy as np

from ddsl_xp.errors import ModelError

RULES = ("gauss", "gauss_hermite", "equiprobable", "sobol")
WITH_TAILS = "tails"
"""What a distribution calls the equiprobable rule with `tails`."""
MAX_COMPONENTS = 20
"""In a mixture, whose Gauss rule takes time in the cube of their number."""
TAIL_HALVINGS = 8
"""Of the outermost bins, in two steps each. With 100 bins, a normal's last node is beyond that of 7 Gauss nodes."""
FAR = 40.0
"""The standard deviations beyond which a normal has no mass in floating point."""
BISECTIONS = 100
"""They narrow a quantile's bracket to rounding, even beside a component that is far narrower than the others."""

Nodes: TypeAlias = tuple[np.ndarray, np.ndarray]
"""Nodes and their weights."""


class Rule(NamedTuple):
    name: str
    """One of `RULES`. The first two both mean the Gauss rule of the distribution at hand."""
    n: int
    """The nodes of each variable; for Sobol points, of all together."""
    tails: bool = False
    """Whether the two outermost of the equiprobable bins are cut further, so that far tails count too."""

    @property
    def is_gauss(self) -> bool:
        return self.name.startswith("gauss")

    @property
    def edges(self) -> np.ndarray:
        """The cumulative probabilities at which the bins begin and end."""
        tail = 0.5 ** np.arange(TAIL_HALVINGS * self.tails, 0, -0.5) / self.n
        return np.concatenate([[0], tail, np.arange(1, self.n) / self.n, 1 - tail[::-1], [1]])


def normal_cuts(rule: Rule) -> np.ndarray:
    """The points between the bins of a standard normal."""
    return np.array([NormalDist().inv_cdf(p) for p in rule.edges[1:-1]])


def standard_normal(rule: Rule) -> Nodes:
    if rule.is_gauss:
        nodes, weights = np.polynomial.hermite_e.hermegauss(rule.n)
        return nodes, weights / weights.sum()
    return _bin_means(rule, -_density(normal_cuts(rule)), 0.0)


def independent_normals(rule: Rule, size: int) -> Nodes:
    """A row of nodes for each of several standard normals."""
    if rule.name == "sobol":
        return _sobol(rule.n, size), np.full(rule.n, 1 / rule.n)
    nodes, weights = standard_normal(rule)
    places = np.indices((nodes.size,) * size).reshape(size, -1)
    return nodes[places], weights[places].prod(axis=0)


def _sobol(n: int, size: int) -> np.ndarray:
    """Scrambled points, the same each time, moved so that their means and covariances are exact."""
    from scipy.stats import qmc

    if n < 2 * size:
        raise ModelError(f"{size} variables need at least {2 * size} Sobol points, not {n}")
    points = qmc.Sobol(size, rng=0).random_base2(math.ceil(math.log2(n)))[:n].T
    # Each variable takes the mean of each of n bins once, so that no point falls far out in a tail by chance.
    normals = standard_normal(Rule("equiprobable", n))[0][points.argsort(axis=1).argsort(axis=1)]
    variances, axes = np.linalg.eigh(normals @ normals.T / n)
    if variances[0] < 1 / n**2:
        raise ModelError(f"{n} Sobol points are too few to tell {size} variables apart")
    return (axes / np.sqrt(variances)) @ axes.T @ normals


def beta(rule: Rule, shapes: np.ndarray) -> Nodes:
    from scipy.special import betainc, betaincinv

    (a, b), total = shapes, shapes.sum()
    if not rule.is_gauss:
        below = rule.edges[1:-1]
        cuts = betaincinv(a, b, below)
        # The second term makes up for a cut that rounds to 0 or to 1.
        partial_means = a / total * betainc(a + 1, b, cuts) + cuts * (below - betainc(a, b, cuts))
        nodes, weights = _bin_means(rule, partial_means, a / total)
        return np.sort(nodes.clip(0, 1)), weights
    # This is the recurrence of Jacobi's polynomials on [0, 1]. SciPy's own rule overflows at large shapes.
    k = np.arange(1, rule.n)
    span = 2 * k + total - 2
    diagonal = np.append(a / total, 0.5 + (a - b) * (total - 2) / (2 * span * (span + 2)))
    ratio = np.append(1.0, (k[1:] + total - 2) / (span[1:] - 1))
    return _golub_welsch(diagonal, np.sqrt(ratio * k * (k + a - 1) * (k + b - 1) / (span**2 * (span + 1))))


def normal_mixture(rule: Rule, logs: bool, components: np.ndarray) -> Nodes:
    """`components` has rows of means, standard deviations and probabilities. With `logs` they describe the log."""
    means, sds, shares = components[0], np.abs(components[1]), components[2] / components[2].sum()
    if not rule.is_gauss:
        return _mixture_bins(rule, logs, means, sds, shares)
    # The components' own rules together have all the moments that the mixture's rule must match.
    standard, weights = standard_normal(rule)
    points = (means[:, None] + sds[:, None] * standard)[shares > 0].ravel()
    nodes, weights = _gauss_rule_of(points, np.outer(shares[shares > 0], weights).ravel(), rule.n)
    return np.exp(nodes) if logs else nodes, weights


def _mixture_bins(rule: Rule, logs: bool, means: np.ndarray, sds: np.ndarray, shares: np.ndarray) -> Nodes:
    from scipy.special import ndtr

    def scores(x: np.ndarray) -> np.ndarray:
        return np.clip((x[:, None] - means) / np.maximum(sds, np.finfo(float).tiny), -FAR, FAR)

    below = rule.edges[1:-1]
    low, cuts = np.full(below.size, (means - FAR * sds).min()), np.full(below.size, (means + FAR * sds).max())
    for _ in range(BISECTIONS):
        middle = (low + cuts) / 2
        short = ndtr(scores(middle)) @ shares < below
        low, cuts = np.where(short, middle, low), np.where(short, cuts, middle)
    z, levels = scores(cuts), np.exp(means + sds**2 / 2) if logs else means
    parts = levels * ndtr(z - sds) if logs else levels * ndtr(z) - sds * _density(z)
    # A component with no spread is a mass point, which a cut may have to divide.
    divided = (np.exp(cuts) if logs else cuts) * (below - ndtr(z) @ shares)
    nodes, weights = _bin_means(rule, parts @ shares + divided, levels @ shares)
    return np.sort(nodes), weights


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def _bin_means(rule: Rule, partial_means: np.ndarray, mean: float) -> Nodes:
    """`partial_means` are the integrals of the variable up to each cut between two bins."""
    weights = np.diff(rule.edges) if rule.tails else np.full(rule.n, 1 / rule.n)
    return np.diff(partial_means, prepend=0.0, append=mean) / weights, weights


def _gauss_rule_of(points: np.ndarray, masses: np.ndarray, n: int) -> Nodes:
    """That of a discrete distribution, by Lanczos's reduction in its stable form, with reflections."""
    from scipy.linalg import hessenberg

    mean = masses @ points
    bordered = np.diag(np.append(0.0, points - mean))
    bordered[0, 1:] = bordered[1:, 0] = np.sqrt(masses)
    jacobi = hessenberg(bordered)[1 : n + 1, 1 : n + 1]
    nodes, weights = _golub_welsch(np.diag(jacobi), np.diag(jacobi, -1))
    return mean + nodes, weights


def _golub_welsch(diagonal: np.ndarray, beside: np.ndarray) -> Nodes:
    """The Gauss rule whose orthogonal polynomials have this tridiagonal matrix."""
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return nodes, vectors[0] ** 2

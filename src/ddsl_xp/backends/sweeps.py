"""Gauss-Seidel sweeps on the host, by SciPy's triangular solves or in plain Python."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ddsl_xp.extras import importing

LEAST_PIVOT = 1e-4
"""A state that nobody leaves has a pivot of 0, which is raised to this."""
FEW_ENTRIES, MOST_SWEPT = 30_000, 3_000_000
"""Without SciPy: the most entries of one matrix, and the most that a process sweeps in all."""
_SWEPT = [0]

Solve = Callable[[np.ndarray], np.ndarray]


@cache
def _scipy() -> tuple[Any, Any]:
    with importing():
        from scipy import sparse
        from scipy.sparse.linalg import splu
    return sparse, splu


def spares_scipy(entries: int) -> bool:
    """Importing SciPy takes longer than a small solve does, so it is put off until going without has cost as much."""
    return "scipy.sparse" not in sys.modules and entries <= FEW_ENTRIES and _SWEPT[0] < MOST_SWEPT


def symmetric_sweeps(rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, size: int) -> Solve:
    weights = weights.astype(float)
    pivots = 1 - np.bincount(rows, weights * (rows == columns), size)
    pivots = np.where(np.abs(pivots) < LEAST_PIVOT, LEAST_PIVOT, pivots)
    below, above = (np.flatnonzero(side & (weights != 0)) for side in (columns < rows, columns > rows))
    if spares_scipy(rows.size):
        below, above = below[np.argsort(rows[below], kind="stable")], above[np.argsort(-rows[above], kind="stable")]
        order = np.concatenate([below, above])
        return _in_python(rows[order], columns[order], weights[order] / pivots[rows[order]], pivots)
    up, down = (_triangular(rows[kept], columns[kept], weights[kept], pivots) for kept in (below, above))
    return lambda b: down(pivots * up(b.astype(float)))


def _triangular(rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, pivots: np.ndarray) -> Solve:
    (sparse, splu), diagonal = _scipy(), np.arange(pivots.size)
    places = np.concatenate([rows, diagonal]), np.concatenate([columns, diagonal])
    triangle = sparse.csc_array((np.concatenate([-weights, pivots]), places), shape=(pivots.size, pivots.size))
    # In its natural order and with no pivoting, a triangle is its own factor.
    return splu(triangle, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1).solve


def _in_python(rows: np.ndarray, columns: np.ndarray, scaled: np.ndarray, pivots: np.ndarray) -> Solve:
    entries = rows.tolist(), columns.tolist(), scaled.tolist()

    def sweep(b: np.ndarray) -> np.ndarray:
        x = (b / pivots).tolist()
        for row, column, weight in zip(*entries, strict=True):
            x[row] += weight * x[column]
        _SWEPT[0] += rows.size
        return np.array(x)

    return sweep

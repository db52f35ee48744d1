"""Gauss-Seidel sweeps on the host, by SciPy's triangular solves."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ddsl_xp.extras import importing

LEAST_PIVOT = 1e-4
"""A state that nobody leaves has a pivot of 0, which is raised to this."""


@cache
def _scipy() -> tuple[Any, Any]:
    with importing():
        from scipy import sparse
        from scipy.sparse.linalg import splu
    return sparse, splu


def symmetric_sweeps(
    rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, size: int
) -> Callable[[np.ndarray], np.ndarray]:
    sparse, splu = _scipy()
    weights = weights.astype(float)
    pivots = 1 - np.bincount(rows, weights * (rows == columns), size)
    pivots = np.where(np.abs(pivots) < LEAST_PIVOT, LEAST_PIVOT, pivots)
    diagonal = np.arange(size)

    def factor(kept: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        kept = kept & (weights != 0)
        places = np.concatenate([rows[kept], diagonal]), np.concatenate([columns[kept], diagonal])
        triangle = sparse.csc_array((np.concatenate([-weights[kept], pivots]), places), shape=(size, size))
        # In its natural order and with no pivoting, a triangle is its own factor.
        return splu(triangle, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1).solve

    up, down = factor(columns < rows), factor(columns > rows)
    return lambda b: down(pivots * up(b.astype(float)))

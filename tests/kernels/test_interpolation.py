"""Interpolation against NumPy's."""

import numpy as np
import pytest
from writing import close

import ddsl_xp as dx


def test_interpolation_of_many_rows(backend):
    rng = np.random.default_rng(0)
    grid, values, x = np.cumsum(rng.random((2, 3, 20)), axis=-1), rng.random((3, 20)), np.linspace(1, 5, 9)
    want = [[np.interp(x, g, v) for g, v in zip(rows, values, strict=True)] for rows in grid]
    close(dx.interpolate(*map(backend.asarray, (x, grid, values))), np.array(want))
    close(dx.interpolate([-1, 1, 3], [0, 1, 1, 2], [0, 1, 5, 6]), [-1, 5, 7])
    with pytest.raises(ValueError, match="falls"):
        dx.interpolate([1], [2, 1], [0, 0])

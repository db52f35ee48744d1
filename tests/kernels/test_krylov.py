"""GMRES, against dense solves."""

import numpy as np
import pytest
from writing import close

from ddsl_xp.kernels.krylov import gmres


@pytest.mark.parametrize("size", [1, 7, 400])
def test_it_solves_a_discounted_chain(backend, size):
    rng = np.random.default_rng(size)
    moves = np.eye(size, k=1) + np.eye(size, k=-3) + rng.random((size, size)) / size
    matrix, right = np.eye(size) - 0.995 * moves / moves.sum(axis=1, keepdims=True), rng.normal(size=size)
    on_device = backend.asarray(matrix)
    found, left = gmres(backend, lambda x: on_device @ x, lambda x: x * 2, backend.asarray(right), 1e-12, 2000)
    assert left <= 1e-12
    close(found, np.linalg.solve(matrix, right), 1e-7, 1e-8)


def test_it_says_when_there_is_no_solution(backend):
    singular = backend.asarray([[1.0, 1.0], [1.0, 1.0]])
    assert gmres(backend, lambda x: singular @ x, lambda x: x, backend.asarray([1.0, -1.0]), 1e-9, 50)[1] > 0.5

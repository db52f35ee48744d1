"""The law of motion as an operator and as a matrix."""

import numpy as np
from writing import close

import ddsl_xp as dx
from ddsl_xp.backends import to_host


def test_the_law_of_motion_its_transpose_and_its_matrix(housing, markets):
    for law in (dx.law_of_motion(housing, 1), dx.law_of_motion(housing, 1, "tenure_choice"), dx.law_of_motion(markets)):
        rng = np.random.default_rng(0)
        mass, outcome = rng.random(law.shape[1]), rng.random(law.shape[0])
        moved = to_host(law @ mass)
        close(moved.sum(), mass.sum(), 1e-12)
        close(outcome @ moved, to_host(law.T @ outcome) @ mass, 1e-12)
        matrix = law.matrix()
        dense = to_host(matrix.to_dense() if hasattr(matrix, "to_dense") else matrix.toarray())
        close(dense @ mass, moved, atol=1e-12)

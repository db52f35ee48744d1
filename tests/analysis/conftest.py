"""The model that the analyses share."""

import pytest

import ddsl_xp as dx


@pytest.fixture(scope="session")
def markets():
    return dx.load("incomplete_markets").with_parameters(n=60, n_e=3, beta=0.93, persistence=0.8, a_max=40, limit=0.1)

"""Solutions that several tests of populations share."""

import pytest

import ddsl_xp as dx


@pytest.fixture(scope="session")
def housing(solve):
    return solve(dx.load("housing_renting").with_settings(n=150, T=6))


@pytest.fixture(scope="session")
def markets(solve):
    return solve(dx.load("incomplete_markets").with_parameters(n=80, n_e=3, beta=0.95, persistence=0.9))

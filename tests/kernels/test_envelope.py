import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ddsl_xp.backends import to_host
from ddsl_xp.kernels.envelope import upper_envelope


def envelope(backend, *arrays, **options):
    return [to_host(x) for x in upper_envelope(*map(backend.asarray, arrays), **options)]


def brute_force(x, grid, value, policy):
    """The best of every segment that spans each x."""
    with np.errstate(all="ignore"):
        share = (x[:, None] - grid[:-1]) / np.diff(grid)
        heights = np.where((share >= 0) & (share <= 1), value[:-1] + share * np.diff(value), -np.inf)
        best, each = heights.argmax(axis=1), np.arange(x.size)
        return heights[each, best], (policy[:-1] + share * np.diff(policy))[each, best]


@given(st.integers(0, 10**6), st.integers(2, 40), st.sampled_from([0.0, 0.5, 2.0]), st.booleans())
def test_agrees_with_brute_force(backend, seed, n, drift, repeats):
    rng = np.random.default_rng(seed)
    grid = np.cumsum(rng.normal(drift, 1, (3, n)), axis=1)
    if repeats and n > 2:
        grid = np.round(grid) + np.arange(n) // (n - 1) * 0.5
    value, policy = rng.normal(size=(2, 3, n))
    x = rng.uniform(grid.min(axis=1, keepdims=True), grid.max(axis=1, keepdims=True), (3, 200))
    got_value, got_policy = envelope(backend, x, grid, value, policy)
    for row in range(3):
        want_value, want_policy = brute_force(x[row], grid[row], value[row], policy[row])
        np.testing.assert_allclose(got_value[row], want_value, atol=1e-9)
        np.testing.assert_allclose(got_policy[row], want_policy, atol=1e-9)


def test_pylcm_387_a_long_dominated_branch_is_dropped(backend):
    along = np.linspace(0, 10, 200)
    grid = np.concatenate([along, along[20:180]])
    value = np.concatenate([along, along[20:180] - 0.01])
    policy = np.concatenate([np.ones(200), np.full(160, 2.0)])
    x = np.linspace(0, 9.99, 500)
    got_value, got_policy = envelope(backend, x, grid, value, policy, m_bar=1e9)
    np.testing.assert_allclose(got_value, x, atol=1e-12)
    assert (got_policy == 1).all()


@pytest.mark.parametrize("crossing", [np.nextafter(2.0, 0), 2.0, np.nextafter(2.0, 3)])
def test_pylcm_439_branches_that_cross_on_a_node(backend, crossing):
    first, second = np.array([0.0, 1, 2, 3]), np.array([1.0, 2, 3, 4])
    grid, policy = np.concatenate([first, second]), np.repeat([1.0, 2.0], 4)
    value = np.concatenate([first, crossing + 2 * (second - crossing)])
    assert envelope(backend, [2 - 1e-12, 2.0, 2 + 1e-12], grid, value, policy)[1].tolist() == [1, 2, 2]


def test_a_policy_jumps_where_branches_cross(backend):
    value, policy = envelope(backend, [1.499999, 1.500001], [0, 2, 1, 3], [0, 2, 0.5, 4.5], [5, 5, 1, 1])
    assert policy.tolist() == [5, 1]
    np.testing.assert_allclose(value, [1.499999, 1.500002])


def test_hark_100_coinciding_points(backend):
    value, policy = envelope(backend, [0.5, 1, 1.5, 3], [0, 1, 1, 2, 2], [0, 1, 1, 2, 2], [0, 2, 2, 4, 4])
    assert value.tolist() == [0.5, 1, 1.5, 3]
    assert policy.tolist() == [1, 2, 3, 6]


def test_an_infinitely_bad_point_spoils_only_its_own_segment(backend):
    (value,) = envelope(backend, [0.5, 1, 1.5], [0, 1, 2], [-np.inf, 1, 2])
    assert value.tolist() == [-np.inf, 1, 1.5]


@pytest.mark.parametrize(("grid", "value"), [([0, np.nan], [0, 1]), ([0, 1], [0, np.nan]), ([0, 1, 2], [0, 1])])
def test_bad_points_are_refused(backend, grid, value):
    with pytest.raises(ValueError, match="finite|same last axis"):
        envelope(backend, [0.5], grid, value)

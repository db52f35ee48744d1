"""Native operations against their portable forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from writing import close

import ddsl_xp as dx
from ddsl_xp.analysis.doctor import fingerprint, small
from ddsl_xp.backends import Backend, EvenCubics, RationalCells, SortedRows, get_backend, sweeps, to_host
from ddsl_xp.evaluation.bounds import within


@given(st.integers(0, 10**6), st.integers(2, 30))
def test_native_operations_equal_the_portable_ones(backend, seed, n):
    rng = np.random.default_rng(seed)
    grid = np.sort(rng.choice([1e-13, 1, 1e6], (3, n)) * rng.integers(0, 9, (3, n)), axis=1)
    x, noise, index = (
        rng.choice(grid.ravel(), (3, 7)) + rng.choice([0, -1e-14, 0.5], (3, 7)),
        rng.normal(size=(3, n)),
        rng.integers(0, n - 1, n),
    )
    others, share = rng.integers(0, n - 1, 2 * n), rng.uniform(0.1, 0.9, n)
    mix = np.where(noise[2] > 0, share, -1.0)

    def results(each):
        real, whole = each.asarray, each.indices
        rows = SortedRows(real(grid.ravel()), whole(np.arange(3) * n), whole(np.arange(1, 4) * n - 1), n)
        knots, places = real(np.arange(n)), (real(np.where(index % 3, share, index % 2)), real(share + 1))
        cells = [real(x) for x in (*noise, noise[0].round(), noise[1], share, noise[2])]
        cubics = EvenCubics(real([0.5]), real([1.5]), n, real(np.vstack([noise, share])))
        return [
            each.locate(rows, whole([[0], [1], [2]]), real(x)),
            each.scatter_add(whole(index), real(noise[0]), n),
            each.scatter_max(whole(index), real(noise[0]), n),
            each.put(real(noise[0].copy()), whole(np.unique(index)), real(np.unique(index))),
            each.insert(real(noise[0]), whole(np.sort(index)), real(noise[1])),
            each.out_of_order(real(np.arange(n) + noise)),
            *each.best(real(noise.round())),
            each.framed(real(noise[:, :1]), [real(noise[:1]), real(noise)], real(noise[:, 1:2])),
            within(each, real(noise), real(-0.5), real(noise[:, :1] ** 2)),
            each.linear(knots, real(noise[0]), whole(index), real(index + 0.3)),
            each.erf(real(3 * noise)),
            each.power(real(noise**2), each.constant(real(index[0] / 2 - 4))),
            each.sparse_product(whole(index), whole(index[::-1].copy()), real(noise[0]), (n, n))(real(noise[1])),
            each.gathered_sums(whole(np.stack([index, index + 1, index])), real(noise))(real(noise[0])),
            each.gauss_seidel(whole(np.tile(index, 2)), whole(others), real(noise[:2].ravel() / 20), n)(real(noise[2])),
            each.weighted_sum(real(noise), real(noise[:, :1])),
            each.as_rows([real(noise[0]), real(noise[:, :1])], (3, n)),
            each.even_cubic(cubics, whole([0]), real(3 * noise + n / 2)),
            *each.rational(RationalCells(*cells, real(share)), whole(np.stack([index, others[:n]])), *places),
            *each.rational(RationalCells(*cells[:5], real(mix), cells[6], None), whole(index), *places),
        ]

    want = results(Backend("portable", np, "cpu", np.float64))
    for native in (backend, get_backend("numpy", compiled=False)):
        for got, expected in zip(results(native), want, strict=True):
            close(to_host(got) * 1.0, expected * 1.0, 1e-12, 1e-13)


AWKWARD = np.array([0.1, 0.1, np.nextafter(0.1, 1), -0.1, 1e300, -1e300, np.inf, -np.inf, -np.inf, 0.0, 1e-300, 1 / 3])


@pytest.mark.parametrize("size", [0, 1, 12, 40])
def test_operations_that_only_move_numbers_are_exact(backend, size):
    rng = np.random.default_rng(size)
    x, index, block = rng.choice(AWKWARD, size), rng.integers(0, 12, size), rng.choice(AWKWARD, (3, size + 1))
    distinct, knots = np.unique(index), np.unique(AWKWARD[np.isfinite(AWKWARD)])

    def results(each):
        real, whole = each.asarray, each.indices
        rows = SortedRows(real(np.tile(knots, 2)), whole([0, 8]), whole([7, 15]), 8)
        return [
            each.scatter_max(whole(index), real(x), 13),
            each.scatter_add(whole(distinct), real(AWKWARD[distinct]), 12),
            each.gather(real(AWKWARD), whole(index)),
            each.put(real(AWKWARD.copy()), whole(distinct), real(x[: distinct.size])),
            each.insert(real(AWKWARD), whole(np.sort(index)), real(x)),
            each.positions(real(x) > 0.1),
            each.at_least(real(x), real(0.1)),
            each.clip(real(x), -0.1, 1e300),
            each.running_max(real(block)),
            each.out_of_order(real(block)),
            *each.best(real(block)),
            each.locate(rows, whole(index % 2), real(x)),
        ]

    with np.errstate(all="ignore"):
        want = results(Backend("portable", np, "cpu", np.float64))
        for native in (backend, get_backend("numpy", compiled=False)):
            for i, (got, expected) in enumerate(zip(results(native), want, strict=True)):
                np.testing.assert_array_equal(to_host(got), expected, err_msg=f"operation {i} of {native}")


@pytest.mark.parametrize("name", dx.bundled_models())
def test_every_bundled_model_agrees_with_portable_numpy(on_backend, name):
    close(fingerprint(small(name), **on_backend), fingerprint(small(name), compiled=False), 1e-6, 1e-7)


@pytest.mark.parametrize("exponent", [-1.77, 0.3, -0.565, 7.3])
def test_compiled_powers_equal_the_librarys(exponent):
    x = np.concatenate(
        [[0, -1, np.inf, np.nan, 1e-310, 1e305, 1], np.exp(np.random.default_rng(0).normal(0, 15, 2000))]
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(get_backend(compiled=True).power(x, np.float64(exponent)), x**exponent, 2e-15)


def test_sweeps_in_plain_python_equal_scipys(monkeypatch):
    rng = np.random.default_rng(0)
    matrix, b, found = (*rng.integers(0, 40, (2, 150)), rng.uniform(0, 0.1, 150), 40), rng.normal(size=40), []
    for spared in (True, False):
        monkeypatch.setattr(sweeps, "spares_scipy", lambda _, spared=spared: spared)
        found.append(sweeps.symmetric_sweeps(*matrix)(b))
    close(*found, 1e-12)

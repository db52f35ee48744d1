"""Native operations against their portable forms, and what a solve asks of a device."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.overrides import TorchFunctionMode
from writing import close

import ddsl_xp as dx
from ddsl_xp.analysis.doctor import fingerprint, small
from ddsl_xp.backends import Backend, SortedRows, get_backend, to_host


@given(st.integers(0, 10**6), st.integers(2, 30))
def test_native_operations_equal_the_portable_ones(backend, seed, n):
    rng = np.random.default_rng(seed)
    grid = np.sort(rng.choice([1e-13, 1, 1e6], (3, n)) * rng.integers(0, 9, (3, n)), axis=1)
    x, noise, index = (
        rng.choice(grid.ravel(), (3, 7)) + rng.choice([0, -1e-14, 0.5], (3, 7)),
        rng.normal(size=(3, n)),
        rng.integers(0, n - 1, n),
    )

    def results(each):
        real, whole = each.asarray, each.indices
        rows = SortedRows(real(grid.ravel()), whole(np.arange(3) * n), whole(np.arange(1, 4) * n - 1), n)
        knots = real(np.arange(n))
        return [
            each.locate(rows, whole([[0], [1], [2]]), real(x)),
            each.scatter_add(whole(index), real(noise[0]), n),
            each.scatter_max(whole(index), real(noise[0]), n),
            each.put(real(noise[0].copy()), whole(np.unique(index)), real(np.unique(index))),
            each.insert(real(noise[0]), whole(np.sort(index)), real(noise[1])),
            each.out_of_order(real(np.arange(n) + noise)),
            *each.best(real(noise.round())),
            each.cubic(knots, real(noise[0]), real(noise[1]), whole(index), real(index + 0.3)),
            each.linear(knots, real(noise[0]), whole(index), real(index + 0.3)),
            each.erf(real(3 * noise)),
            each.power(real(noise**2), each.constant(real(index[0] / 2 - 4))),
            each.sparse_product(whole(index), whole(index[::-1].copy()), real(noise[0]), (n, n))(real(noise[1])),
        ]

    want = results(Backend("portable", np, "cpu", np.float64))
    for native in (backend, get_backend("numpy", compiled=False)):
        for got, expected in zip(results(native), want, strict=True):
            close(to_host(got) * 1.0, expected * 1.0, 1e-12, 1e-13)


@pytest.mark.parametrize("name", dx.bundled_models())
def test_every_bundled_model_agrees_with_portable_numpy(on_backend, name):
    close(fingerprint(small(name), **on_backend), fingerprint(small(name), compiled=False), 1e-6, 1e-7)


@pytest.mark.parametrize("name", ["housing_renting", "durables", "portfolio", "perpetual_youth"])
def test_no_array_is_made_off_the_device(name):
    model = small(name).with_settings(n=20, tol=1e-4)
    want = fingerprint(model)
    close(fingerprint(model, backend="strict", device="device1"), want, 1e-3)
    with torch.device("meta"):
        close(fingerprint(model, backend="torch", device="cpu"), want, 1e-3)


def test_blocks_and_threads_change_nothing(monkeypatch):
    want = fingerprint(small("housing_owner"))
    monkeypatch.setattr(get_backend("numpy"), "block_size", 3000)
    close(fingerprint(small("housing_owner")), want, 1e-11)


class Counter(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.calls = self.waits = self.moved = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.calls += function.__name__ != "__get__"
        self.waits += function.__name__ in ("__bool__", "__float__", "nonzero", "cpu", "repeat_interleave")
        self.moved += args[0].numel() if function.__name__ == "cpu" else 0
        return function(*args, **(kwargs or {}))


def work_per_period(model):
    counts = []
    for periods in (4, 8):
        with Counter() as counter:
            dx.solve(model.with_settings(T=periods), "torch")
        counts.append(np.array([counter.calls, counter.waits, counter.moved]))
    return (counts[1] - counts[0]) / 4


def test_launches_and_waits_do_not_grow_with_the_model(monkeypatch):
    monkeypatch.setattr(get_backend("torch"), "block_size", Backend.block_size)
    model = dx.load("housing_owner")
    few, many = (
        work_per_period(model.with_parameters(n=100, n_H=3)),
        work_per_period(model.with_parameters(n=400, n_H=7)),
    )
    assert many[2] == few[2] == 0
    assert (many[:2] < 1.5 * few[:2]).all()


def test_a_missing_backend_or_device_says_so():
    with pytest.raises(dx.BackendError, match="choose from"):
        dx.solve(small("job_search"), "jax")
    with pytest.raises(dx.BackendError, match="cuda:99"):
        dx.solve(small("job_search"), "torch", device="cuda:99")
    with pytest.raises(dx.BackendError, match="extra of ddsl-xp|no usable GPU"):
        dx.solve(small("job_search"), "cupy", device=99)


def test_interpolation_of_many_rows(backend):
    rng = np.random.default_rng(0)
    grid, values, x = np.cumsum(rng.random((2, 3, 20)), axis=-1), rng.random((3, 20)), np.linspace(1, 5, 9)
    want = [[np.interp(x, g, v) for g, v in zip(rows, values, strict=True)] for rows in grid]
    close(dx.interpolate(*map(backend.asarray, (x, grid, values))), np.array(want))
    close(dx.interpolate([-1, 1, 3], [0, 1, 1, 2], [0, 1, 5, 6]), [-1, 5, 7])
    with pytest.raises(ValueError, match="falls"):
        dx.interpolate([1], [2, 1], [0, 0])

"""What a solve asks of a device."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from writing import close

import ddsl_xp as dx
from ddsl_xp.analysis.doctor import fingerprint, small
from ddsl_xp.backends import Backend, get_backend


@pytest.mark.parametrize("name", ["housing_renting", "durables", "portfolio", "perpetual_youth"])
def test_no_array_is_made_off_the_device(name):
    model = small(name).with_settings(n=20, tol=1e-4)
    want = fingerprint(model)
    close(fingerprint(model, backend="strict", device="device1"), want, 1e-3)
    with torch.device("meta"):
        close(fingerprint(model, backend="torch", device="cpu"), want, 1e-3)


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
            dx.solve(model.with_settings(T=periods), "torch", verify=False)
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

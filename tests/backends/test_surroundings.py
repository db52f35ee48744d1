"""A solve in awkward surroundings: other GPUs, torch's other modes, and a Numba that does not work."""

import subprocess
import sys

import pytest
import torch
from writing import close

import ddsl_xp as dx
from ddsl_xp.analysis.doctor import examine
from ddsl_xp.backends.torch_backend import TorchBackend

SOLVE_TWICE = """
import ddsl_xp as dx
for dtype in ("float64", "float32"):
    solution = dx.solve(dx.load("job_search"), dtype=dtype)
print(solution.convergence.converged)
"""
BROKEN_NUMBA = {
    "cannot be imported": "import numpy; numpy.__version__ = '99.0.0'",
    "cannot write its cache": (
        "import numba.core.caching as caching\n"
        "def read_only(self): raise OSError(30, 'Read-only file system')\n"
        "caching._CacheLocator.ensure_cache_path = read_only"
    ),
}


def tensor(x):
    return torch.tensor(x, dtype=torch.float64)


def consumption(beta):
    model = dx.load("consumption_savings").with_settings(n=30).with_parameters(beta=beta)
    return dx.solve(model, "torch", verify=False).policy("consumption", "c")(m=2.0)


@pytest.mark.parametrize("fault", BROKEN_NUMBA)
def test_a_broken_numba_costs_only_speed_and_one_warning(fault):
    script = "import scipy.sparse, scipy.special, sympy\n" + BROKEN_NUMBA[fault] + SOLVE_TWICE
    done = subprocess.run([sys.executable, "-W", "always", "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr.count(fault)) == ("True\n", 1), done.stderr


def test_derivatives_that_would_lack_a_term_are_refused():
    functional = torch.autograd.functional
    with pytest.raises(dx.BackendError, match="reverse mode only"):
        functional.jvp(consumption, tensor(0.9), tensor(1.0))
    with pytest.raises(dx.BackendError, match="reverse mode only"):
        functional.hessian(consumption, tensor(0.9))
    with pytest.raises(dx.BackendError, match="torch.func"):
        torch.func.grad(consumption)(tensor(0.9))
    with torch.autograd.forward_ad.dual_level(), pytest.raises(dx.BackendError, match="forward_ad"):
        consumption(torch.autograd.forward_ad.make_dual(tensor(0.9), tensor(1.0)))
    slope = (consumption(0.9001) - consumption(0.8999)) / 2e-4
    close(functional.jacobian(consumption, tensor(0.9), create_graph=True), slope, 1e-3)


def test_autocast_changes_nothing():
    def assets():
        model = dx.load("incomplete_markets").with_settings(n=60, n_e=3, beta=0.9)
        return dx.stationary(dx.solve(model, "torch", dtype="float32", verify=False)).mean("household", "a")

    outside = assets()
    with torch.autocast("cpu"):
        close(assets(), outside, 0)


def test_the_doctor_catches_a_maximum_that_is_rounded(monkeypatch):
    assert not any(fault for _, fault in examine(["retirement"], "float64"))
    exact = TorchBackend.scatter_max
    monkeypatch.setattr(TorchBackend, "scatter_max", lambda *arguments: exact(*arguments).float().double())
    assert any("DIFFERS" in line and fault for line, fault in examine(["retirement"], "float64"))


def test_results_on_another_gpu_work_and_the_default_is_the_current_one(on_backend):
    cupy = pytest.importorskip("cupy") if on_backend["backend"] == "cupy" else pytest.skip("it needs CuPy")
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("it needs two GPUs")
    model = dx.load("incomplete_markets").with_settings(n=40, n_e=3, beta=0.9)

    def results(solution):
        population, law = dx.stationary(solution), dx.law_of_motion(solution)
        return [
            solution.policy("household", "c")(m=2.0, e=0),
            population.quantile("household", "c", 0.5),
            dx.simulate(solution, population, 50, periods=2).mean("household", "c"),
            law @ ([1.0] * law.shape[1]),
            dx.jacobian(solution, ["beta"], [("household", "c")], 3)["household", "c"]["beta"],
        ]

    with cupy.cuda.Device(1):
        second = dx.solve(model, "cupy", verify=False)
    for got, want in zip(results(second), results(dx.solve(model, verify=False)), strict=True):
        assert got.device.id == 1
        close(got, want, 1e-4, 1e-7)
    assert dx.solve(model, "cupy", verify=False).device.id == 0

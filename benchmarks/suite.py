"""What asv tracks: time, peak memory and accuracy. With DDSL_XP_SMALL set, only the smallest sizes run."""

import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

import ddsl_xp as dx
from ddsl_xp.backends import get_backend, to_host

from .launches import POINTS
from .reference import egm_points, retirement_value

SMALL = bool(os.environ.get("DDSL_XP_SMALL"))
BACKENDS = {
    "numpy": {"backend": "numpy", "compiled": True},
    "portable": {"backend": "numpy", "compiled": False},
    "torch": {"backend": "torch"},
    "cupy": {"backend": "cupy"},
}
OWNER = {"b": 0.5, "H": 0.0, "y_pre": 24}


def sizes(*full):
    return [30] if SMALL else list(full)


def options(backend):
    """The arguments of `solve`. asv skips a benchmark whose setup raises NotImplementedError."""
    warnings.simplefilter("ignore", dx.ModelWarning)
    try:
        get_backend(BACKENDS[backend]["backend"])
    except dx.BackendError as error:
        raise NotImplementedError(str(error)) from error
    return BACKENDS[backend]


class Benchmark:
    timeout, number, repeat, rounds = 600, 1, (1, 5, 10.0), 1


class Kernels(Benchmark):
    params, param_names = [["numpy"] if SMALL else ["numpy", "torch", "cupy"], sizes(1000, 10_000)], ["backend", "n"]

    def setup(self, backend, n):
        arrays = get_backend(options(backend)["backend"])
        self.x, _, self.grid, self.value, self.policy = map(arrays.asarray, egm_points(n))
        self.sorted = arrays.xp.sort(self.grid, axis=-1)
        self.time_envelope(backend, n)

    def time_envelope(self, backend, n):
        to_host(dx.upper_envelope(self.x, self.grid, self.value, self.policy)[0][0, 0])

    def time_interpolation(self, backend, n):
        to_host(dx.interpolate(self.x, self.sorted, self.policy)[0, 0])

    peakmem_envelope = time_envelope


class Solves(Benchmark):
    models = ["housing_owner", "housing_renting_49", "buffer_stock", "incomplete_markets", "retirement", "portfolio"]
    params = [models[:1] if SMALL else models, list(BACKENDS), sizes(100, 1000)]
    param_names = ["model", "backend", "n"]

    def setup(self, model, backend, n):
        self.model, self.options = dx.load(model).with_settings(n=n), options(backend)
        dx.solve(self.model.with_settings(n=30), **self.options)

    def time_solve(self, *_):
        dx.solve(self.model, **self.options)

    def peakmem_solve(self, *_):
        dx.solve(self.model, **self.options)

    def track_euler_error(self, *_):
        return max(each.mean for each in dx.solve(self.model, **self.options).euler_errors().values())


class Large(Benchmark):
    params, param_names = [sizes(2000, 20_000)], ["n"]

    def time_housing(self, n):
        dx.solve(dx.load("housing_owner").with_settings(n=n))

    def peakmem_housing(self, n):
        self.time_housing(n)


class Durables(Benchmark):
    params, param_names = [sizes(200)], ["n"]

    def time_solve(self, n):
        dx.solve(dx.load("durables").with_settings(n=n))

    def peakmem_solve(self, n):
        self.time_solve(n)


class Accuracy(Benchmark):
    params, param_names = [sizes(300, 3000)], ["n"]

    def track_retirement_error(self, n):
        assets = np.linspace(1, 400, 150)
        value = dx.solve(dx.load("retirement").with_settings(n=n)).value("labour_mkt_decision", "arrival")(a=assets)
        return float(np.abs(value / retirement_value(assets, 20) - 1).max())


class Populations(Benchmark):
    params, param_names = [["numpy"] if SMALL else ["numpy", "torch", "cupy"], sizes(1000)], ["backend", "n"]

    def setup(self, backend, n):
        self.solution = dx.solve(dx.load("housing_owner").with_settings(n=n), **options(backend))

    def time_cohort(self, *_):
        dx.push_forward(self.solution, OWNER)

    def peakmem_panel(self, _, n):
        dx.simulate(self.solution, OWNER, 100 * n)


class InfiniteHorizons(Benchmark):
    """A solve, with the stationary population where the model has assets."""

    cases = {
        "steady": ("incomplete_markets", {}),
        "steady_fine": ("incomplete_markets", {"n": 10_000}),
        "steady_patient": ("incomplete_markets", {"beta": 0.995, "a_max": 2000}),
        "hours": ("labour_supply", {"n": 1000, "n_e": 7}),
        "two_assets": ("two_assets", {}),
        "buffer_stock": ("buffer_stock", {}),
        "firm": (Path(__file__).parent / "by_hand/firm.yaml", {}),
    }
    params, param_names = [list(cases)[: 1 if SMALL else None], ["numpy", "portable"]], ["case", "backend"]

    def setup(self, case, backend):
        source, changes = self.cases[case]
        self.model, self.options = dx.load(source).with_parameters(**changes), options(backend)
        self.time_solve(case, backend)

    def time_solve(self, case, _):
        solution = dx.solve(self.model, **self.options)
        if case not in ("buffer_stock", "firm"):
            dx.stationary(solution)

    peakmem_solve = time_solve

    def track_backward_steps(self, *_):
        return dx.solve(self.model, **self.options).convergence.iterations


class Inventory(Benchmark):
    """A panel of a model whose states are all finite."""

    def setup(self):
        self.solution = dx.solve(dx.load(Path(__file__).with_name("inventory.yaml")))

    def time_panel(self):
        dx.simulate(self.solution, {"x": 0}, 20_000, periods=20)


class Launches(Benchmark):
    """What a solve asks of a GPU. The emulator takes over its process, so it gets one of its own."""

    params, param_names = [list(POINTS)[: 1 if SMALL else None], ["launches", "waits"]], ["model", "count"]

    def setup(self, model, _):
        command = [sys.executable, "-m", "benchmarks.launches", model]
        done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
        if "emulator" in done.stderr and "Traceback" not in done.stderr:
            raise NotImplementedError(done.stderr)
        done.check_returncode()
        self.line = done.stdout

    def track_count(self, _, count):
        return int(re.search(rf"(\d+) {count}", self.line)[1])

    track_count.unit = "calls"


class NewProcess(Benchmark):
    def timeraw_solve(self):
        return "import ddsl_xp as dx; dx.stationary(dx.solve(dx.load('incomplete_markets')))"


class Macro(Benchmark):
    params, param_names = [sizes(500)], ["n"]

    def setup(self, n):
        self.solution = dx.solve(dx.load("incomplete_markets").with_settings(n=n))

    def time_stationary(self, n):
        dx.stationary(self.solution)

    def time_jacobian(self, n):
        dx.jacobian(self.solution, ["r", "wage"], [("household", "a")], 300)


class Estimation(Benchmark):
    params, param_names = [["numpy", "torch"], sizes(200)], ["backend", "n"]

    def setup(self, backend, n):
        self.model, self.options = dx.load("incomplete_markets").with_settings(n=n), options(backend)
        self.betas = np.linspace(0.9, 0.96, 4 if SMALL else 64)

    def time_batch(self, *_):
        dx.solve(self.model, batch={"beta": self.betas}, **self.options)

    def time_loop(self, *_):
        for beta in self.betas:
            dx.solve(self.model.with_parameters(beta=beta), **self.options)


class Gradients(Benchmark):
    cases = {
        "incomplete_markets": ("beta rho r wage persistence spread", "household", {"k": 1.0, "e_pre": 3}),
        "housing_renting": (
            "beta gamma rho theta kappa iota r phi P_r Pi z_vals",
            "tenure_choice",
            {"a": 1.0, "H": 0.0, "y_pre": 1},
        ),
    }
    params, param_names = [list(cases)[: 1 if SMALL else 2], sizes(1000)], ["model", "n"]

    def setup(self, model, n):
        self.model, self.options = dx.load(model).with_settings(n=n), options("torch")

    def time_solve(self, *_):
        dx.solve(self.model, **self.options)

    def time_gradient(self, model, n):
        import torch

        names, stage, state = self.cases[model]
        leaves = {
            x: torch.tensor(self.model.parameters[x], dtype=torch.float64, requires_grad=True) for x in names.split()
        }
        dx.solve(self.model.with_parameters(**leaves), **self.options).value(stage, "arrival")(**state).backward()

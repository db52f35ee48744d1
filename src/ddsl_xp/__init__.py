"""Dynamic programs written as YAML stages, solved on NumPy, PyTorch or CuPy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ddsl_xp.extras import importing

with importing():
    from ddsl_xp.accuracy.report import Accuracy
    from ddsl_xp.errors import BackendError, ConvergenceError, ModelError, ModelWarning
    from ddsl_xp.evaluation.check import Finding, check
    from ddsl_xp.induction.verification import Verification
    from ddsl_xp.kernels.envelope import upper_envelope
    from ddsl_xp.kernels.interpolation import interpolate
    from ddsl_xp.model.model import Model
    from ddsl_xp.reading.loading import bundled_models, load, loads
    from ddsl_xp.results.cohort import Path, push_forward, stationary
    from ddsl_xp.results.population import Population
    from ddsl_xp.results.solution import Policy, Solution, load_solution
    from ddsl_xp.solving import solve

if TYPE_CHECKING:
    from ddsl_xp import plot
    from ddsl_xp.analysis.calibrate import Calibrated, calibrate
    from ddsl_xp.analysis.estimate import Estimate, estimate
    from ddsl_xp.analysis.jacobian import Jacobian, jacobian
    from ddsl_xp.analysis.likelihood import log_likelihood
    from ddsl_xp.analysis.sweep import sweep
    from ddsl_xp.analysis.transition import transition
    from ddsl_xp.analysis.welfare import consumption_equivalent
    from ddsl_xp.results.law import LawOfMotion, law_of_motion
    from ddsl_xp.results.panel import Panel, simulate

__all__ = [
    "Accuracy",
    "BackendError",
    "Calibrated",
    "ConvergenceError",
    "Estimate",
    "Finding",
    "Jacobian",
    "LawOfMotion",
    "Model",
    "ModelError",
    "ModelWarning",
    "Panel",
    "Path",
    "Policy",
    "Population",
    "Solution",
    "Verification",
    "bundled_models",
    "calibrate",
    "check",
    "consumption_equivalent",
    "estimate",
    "interpolate",
    "jacobian",
    "law_of_motion",
    "load",
    "load_solution",
    "loads",
    "log_likelihood",
    "plot",
    "push_forward",
    "simulate",
    "solve",
    "stationary",
    "sweep",
    "transition",
    "upper_envelope",
]

_LATER = {
    "plot": "plot",
    **dict.fromkeys(("Calibrated", "calibrate"), "analysis.calibrate"),
    **dict.fromkeys(("Jacobian", "jacobian"), "analysis.jacobian"),
    **dict.fromkeys(("Estimate", "estimate"), "analysis.estimate"),
    "log_likelihood": "analysis.likelihood",
    "consumption_equivalent": "analysis.welfare",
    "sweep": "analysis.sweep",
    "transition": "analysis.transition",
    **dict.fromkeys(("LawOfMotion", "law_of_motion"), "results.law"),
    **dict.fromkeys(("Panel", "simulate"), "results.panel"),
}
"""The modules that a solve does not need, which are imported on first use."""


def __getattr__(name: str) -> Any:
    if name not in _LATER:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_LATER[name]}")
    return module if name == "plot" else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

"""Dynamic programs written as YAML stages, solved on NumPy, PyTorch or CuPy."""

from ddsl_xp import plot
from ddsl_xp.analysis.calibrate import Calibrated, calibrate
from ddsl_xp.analysis.jacobian import Jacobian, jacobian
from ddsl_xp.analysis.sweep import sweep
from ddsl_xp.analysis.transition import transition
from ddsl_xp.errors import BackendError, ConvergenceError, ModelError, ModelWarning
from ddsl_xp.evaluation.check import Finding, check
from ddsl_xp.induction.verification import Verification
from ddsl_xp.kernels.envelope import upper_envelope
from ddsl_xp.kernels.interpolation import interpolate
from ddsl_xp.model.model import Model
from ddsl_xp.reading.loading import bundled_models, load
from ddsl_xp.results.law import LawOfMotion, law_of_motion
from ddsl_xp.results.panel import Panel, simulate
from ddsl_xp.results.population import Population, push_forward, stationary
from ddsl_xp.results.solution import Solution, load_solution
from ddsl_xp.solving import solve

__all__ = [
    "BackendError",
    "Calibrated",
    "ConvergenceError",
    "Finding",
    "Jacobian",
    "LawOfMotion",
    "Model",
    "ModelError",
    "ModelWarning",
    "Panel",
    "Population",
    "Solution",
    "Verification",
    "bundled_models",
    "calibrate",
    "check",
    "interpolate",
    "jacobian",
    "law_of_motion",
    "load",
    "load_solution",
    "plot",
    "push_forward",
    "simulate",
    "solve",
    "stationary",
    "sweep",
    "transition",
    "upper_envelope",
]

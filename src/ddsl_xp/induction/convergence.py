"""How near a fixed point an iteration must come, and how near it came."""

from __future__ import annotations

from dataclasses import dataclass

from typing_extensions import override

from ddsl_xp.evaluation.scope import Scope

MAX_ITERATIONS = 20_000


def tolerance(scope: Scope) -> float:
    return scope.setting("tol") or (1e-8 if scope.backend.precision == "float64" else 1e-3)


def max_iterations(scope: Scope) -> int:
    return int(scope.setting("max_iter") or MAX_ITERATIONS)


@dataclass(frozen=True)
class Convergence:
    """How an iteration ended. `distance` estimates the greatest relative gap to the fixed point.

    Where choices of nearly equal value keep swapping, the iteration `cycles`, and has no exact fixed point to reach.
    `distance` is then how far further steps can move the values, and it has `converged` if that is harmless.
    """

    converged: bool
    iterations: int
    distance: float
    tolerance: float
    cycles: bool = False

    @override
    def __str__(self) -> str:
        outcome = "converged" if self.converged else "did not converge"
        limit = "going round a cycle" if self.cycles else f"tolerance {self.tolerance:g}"
        return f"{outcome} in {self.iterations} iterations (distance {self.distance:.1e}, {limit})"

"""Fixed points of contractions, with Anderson mixing and a tolerance on the distance to the fixed point."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from ddsl_xp.backends import Backend, FloatArray

MEMORY = 8
"""How many past steps the mixing combines."""
WARM_UP = 12
"""Plain steps, during which the iteration must be seen to contract, before any are mixed."""
PATIENCE = 60
"""Mixed steps without progress after which the iteration goes back to plain ones for as long."""


@dataclass(frozen=True)
class Convergence:
    """How an iteration ended. `distance` estimates the greatest relative gap to the fixed point."""

    converged: bool
    iterations: int
    distance: float
    tolerance: float

    @override
    def __str__(self) -> str:
        outcome = "converged" if self.converged else "did not converge"
        return f"{outcome} in {self.iterations} iterations (distance {self.distance:.1e}, tolerance {self.tolerance:g})"


class _Mixer:
    """Anderson mixing (Walker and Ni, 2011). Only its small least-squares problem is solved on the host."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.images: FloatArray | None = None
        self.residuals: FloatArray | None = None
        self.gram = np.zeros((MEMORY, MEMORY))
        self.clear()

    def clear(self) -> None:
        self.last: tuple[FloatArray, FloatArray] | None = None
        self.count = 0

    def mix(self, image: FloatArray, residual: FloatArray) -> FloatArray:
        backend, last, self.last = self.backend, self.last, (image, residual)
        if last is None:
            return image
        if self.images is None or self.residuals is None:
            self.images, self.residuals = (backend.full((MEMORY, image.shape[0]), 0.0) for _ in range(2))
        newest = self.count % MEMORY
        self.images[newest, :], self.residuals[newest, :] = image - last[0], residual - last[1]
        self.count += 1
        used = min(self.count, MEMORY)
        past = self.residuals[:used, :]
        self.gram[newest, :used] = self.gram[:used, newest] = backend.to_host(past @ past[newest, :])
        gram, right = self.gram[:used, :used], backend.to_host(past @ residual)
        size = np.sqrt(np.diag(gram))
        if not (np.isfinite(gram).all() and size.all()):
            self.clear()
            return image
        weights = np.linalg.solve(gram / np.outer(size, size) + 1e4 * backend.eps * np.eye(used), right / size) / size
        return image - backend.asarray(weights) @ self.images[:used, :]


def fixed_point(
    backend: Backend,
    step: Callable[[FloatArray], FloatArray | None],
    start: FloatArray,
    weigh: Callable[[FloatArray], FloatArray],
    tolerance: float,
    max_steps: int,
    report: Callable[[int, float], None] | None = None,
    cautious: bool = True,
    modulus: Callable[[], float] = lambda: 0.0,
    stalled: Callable[[int], bool] = lambda waited: False,
    mix: bool = True,
) -> tuple[FloatArray, Convergence]:
    """Iterate `step` on a finite 1-D array. `weigh(x)` gives the weights that make errors near `x` relative.

    `step` may refuse a mixed point by returning None. Unless `cautious`, it is known to be stable. The
    iteration gives up once `stalled` holds of the number of steps since the error last halved.

    A small step proves little when the contraction is slow. So the distance left is taken as the last step times
    the greatest ratio seen between an earlier point's distance from here and its own step, and at least
    1 / (1 - `modulus()`), where that gives a known rate of contraction. It is asked once, near the end.
    """
    xp, mixer = backend.xp, _Mixer(backend)
    x = image = start
    weights = weigh(start)
    landmarks: list[tuple[FloatArray, float]] = []
    moves: list[float] = []
    best, best_at, plain_until, distance, count = math.inf, 0, WARM_UP, math.inf, 0

    least, halved, halved_at = 0.0, math.inf, 0

    def size(change: FloatArray) -> float:
        return float(xp.max(xp.abs(change)))

    for count in range(1, max_steps + 1):
        stepped = step(x)
        if stepped is None:
            x, plain_until = image, count + WARM_UP
            mixer.clear()
            continue
        image, mixing = stepped, mix and count > plain_until
        if not mixing or count % 25 == 0:
            fresh = weigh(image)
            if not mixing or backend.any(xp.abs(fresh - weights) > 0.5 * weights):
                weights = fresh
                mixer.clear()
        residual = (image - x) * weights
        error = size(residual)
        if not math.isfinite(error):
            break
        if not landmarks or error < landmarks[-1][1] / 5:
            landmarks = [*landmarks[-5:], (x, error)]
        if error <= tolerance:
            gaps = [xp.abs(image - past) * weights / then for past, then in landmarks if then > 20 * error]
            # An entry that went from infinite to finite, or back, says nothing about the rate.
            ratios = [size(xp.where(gap < 1e6, gap, 0.0)) for gap in gaps]
            distance = (
                2
                * error
                * max([*ratios, least := least or 1 / (1 - min(modulus(), 1 - 1e-9))] if ratios or not error else [1e3])
            )
            if distance <= tolerance or error <= 4 * backend.eps:
                return image, Convergence(True, count, distance, tolerance)
        else:
            distance = error
        if error < halved / 2:
            halved, halved_at = error, count
        elif stalled(count - halved_at):
            break
        if report:
            report(count, error)
        if not mixing:
            # Mixing would also find a fixed point that repels, so it waits until the steps themselves shrink.
            moves = [*moves[-4:], size(image - x)]
            if cautious and count == plain_until and moves[-1] >= moves[0]:
                plain_until += 1
            best, best_at = error, count
        elif error < best:
            best, best_at = error, count
        elif count - best_at > PATIENCE:
            plain_until = count + PATIENCE
        x = mixer.mix(image, residual) if mixing else image
    return image, Convergence(False, count, distance, tolerance)

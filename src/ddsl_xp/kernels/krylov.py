"""Large linear systems, by the generalised minimal residual method (Saad and Schultz, 1986)."""

from __future__ import annotations

import math
from collections.abc import Callable

from ddsl_xp.backends import Backend, FloatArray

Linear = Callable[[FloatArray], FloatArray]

FEWEST_VECTORS, MOST_VECTORS, MOST_ELEMENTS = 20, 120, 2**24
"""Of a basis. A long one converges in fewer products, if there is room for it."""
LONG = 5000


def gmres(
    backend: Backend,
    product: Linear,
    precondition: Linear,
    right: FloatArray,
    reduction: float,
    most: int,
    flexible: bool = False,
) -> tuple[FloatArray, float]:
    """An `x` with `product(x)` near the 1-D `right`, and the norm of its residual as a share of that of `right`.

    It stops at the share `reduction`, after about `most` products, or when a restart gains nothing. It must be
    `flexible` if the preconditioner is itself an iteration, and so not quite linear.
    """
    precondition = _twice(product, precondition) if right.shape[0] > LONG and not flexible else precondition
    solution, residual, first = right * 0, right, _norm(right)
    size, count, room = first, 0, min(max(MOST_ELEMENTS // right.shape[0], FEWEST_VECTORS), MOST_VECTORS)
    while size > reduction * first and count < most:
        # A basis stays orthogonal only until the residual has fallen by about the root of the precision.
        wanted, vectors = max(reduction * first / size, backend.eps**0.55), min(room, most - count)
        change, left, products = _cycle(backend, product, precondition, residual / size, wanted, vectors, flexible)
        solution, count = solution + change * size, count + products
        if left * size <= reduction * first:
            return solution, left * size / first
        residual = right - product(solution)
        size, before = _norm(residual), size
        if not size < 0.99 * before:
            break
    return solution, size / first if first else 0.0


def _twice(product: Linear, precondition: Linear) -> Linear:
    """Two rounds of a preconditioner. They halve the basis, whose upkeep costs more than products of long vectors."""

    def both(right: FloatArray) -> FloatArray:
        first = precondition(right)
        return first + precondition(right - product(first))

    return both


def _norm(x: FloatArray) -> float:
    return math.sqrt(float(x @ x))


def _cycle(
    backend: Backend, product: Linear, precondition: Linear, unit: FloatArray, wanted: float, most: int, flexible: bool
) -> tuple[FloatArray, float, int]:
    """From a residual of norm 1: the best change in one Krylov space, the residual's norm, and the space's size."""
    xp, directions, problem = backend.xp, [], _LeastSquares()
    basis = xp.empty((most, unit.shape[0]), dtype=backend.dtype, device=backend.device)
    for size in range(1, most + 1):
        basis[size - 1, :], direction = unit, precondition(unit)
        directions += [direction] if flexible else []
        # Arnoldi's step: the part of the product that is new to the basis.
        image, known = product(direction), basis[:size, :]
        along = known @ image
        rest = image - along @ known
        column = backend.to_host(xp.concat([along, backend.reshape(rest @ rest, (1,))])).tolist()
        length = math.sqrt(column.pop())
        if not problem.add([*column, length]) or problem.residual <= wanted:
            break
        unit = rest * (1 / length)
    if not (count := problem.size):
        return unit * 0, 1.0, 1
    weights = backend.asarray(problem.solution())
    change = weights @ xp.stack(directions[:count]) if flexible else precondition(weights @ basis[:count, :])
    return change, problem.residual, count


class _LeastSquares:
    """The small problem of GMRES, kept triangular by Givens rotations. It is solved on the host."""

    def __init__(self) -> None:
        self._columns: list[list[float]] = []
        self._rotations: list[tuple[float, float]] = []
        self._right = [1.0]

    @property
    def residual(self) -> float:
        return abs(self._right[-1])

    def add(self, column: list[float]) -> bool:
        """Takes one more column of the Hessenberg matrix, unless it would make the problem singular."""
        carried = column[0]
        for i, (cosine, sine) in enumerate(self._rotations):
            below = column[i + 1]
            column[i], carried = cosine * carried + sine * below, cosine * below - sine * carried
        column[-2] = carried
        length = math.hypot(*column[-2:])
        if not 0 < length < math.inf:
            return False
        cosine, sine = column[-2] / length, column[-1] / length
        self._rotations.append((cosine, sine))
        self._columns.append([*column[:-2], length])
        self._right[-1:] = cosine * self._right[-1], -sine * self._right[-1]
        return True

    @property
    def size(self) -> int:
        return len(self._columns)

    def solution(self) -> list[float]:
        """By back substitution."""
        left, weights = self._right[:-1], []
        for column in reversed(self._columns):
            weights.append(weight := left[-1] / column[-1])
            left = [x - weight * entry for x, entry in zip(left[:-1], column, strict=False)]
        return weights[::-1]

"""The parameters or prices at which stated moments hit their targets."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddsl_xp.backends import to_host
from ddsl_xp.errors import ConvergenceError, ModelError, collecting_warnings, warn
from ddsl_xp.model.model import Model
from ddsl_xp.results.population import Population, push_forward, stationary
from ddsl_xp.results.solution import Solution
from ddsl_xp.solving import solve

Moment = Callable[[Any, Mapping[str, Any]], Any]


@dataclass(frozen=True)
class Calibrated:
    parameters: dict[str, float]
    residuals: dict[str, float]
    solution: Solution
    population: Population | list[Population]
    evaluations: int


def calibrate(
    model: Model,
    unknowns: Mapping[str, tuple[float, float]],
    targets: Mapping[str, Moment],
    *,
    initial: Mapping[str, Any] | None = None,
    tol: float = 1e-6,
    **options: Any,
) -> Calibrated:
    """The values of `unknowns`, each within its (low, high), at which every target is within `tol` of 0.

    A target is a function of the population and the model's parameters. The population is the stationary one, or
    the path of a cohort from `initial`. Each solve starts from the last. `options` go to `solve`.
    """
    from scipy import optimize

    if not unknowns or len(unknowns) != len(targets):
        raise ValueError(f"there must be one target for each unknown, not {len(targets)} for {len(unknowns)}")
    low, high = np.array(list(unknowns.values()), dtype=float).T
    if not (low < high).all():
        raise ValueError("each unknown needs a range (low, high)")
    last: Calibrated | None = None
    raised: list[str] = []

    def residuals(x: Any) -> np.ndarray:
        nonlocal last, raised
        values = dict(zip(unknowns, np.atleast_1d(x).tolist(), strict=True))
        if last is None or values != last.parameters:
            with collecting_warnings() as raised:
                try:
                    solution = solve(model.with_parameters(**values), start=last.solution if last else None, **options)
                    earlier = last.population if last and isinstance(last.population, Population) else None
                    population = (
                        stationary(solution, start=earlier) if initial is None else push_forward(solution, initial)
                    )
                except ModelError as error:
                    raise type(error)(f"at {values}: {error}; narrow the range") from error
            gaps = {
                name: float(to_host(target(population, solution.model.parameters))) for name, target in targets.items()
            }
            last = Calibrated(values, gaps, solution, population, 1 + (last.evaluations if last else 0))
        found = np.array(list(last.residuals.values()))
        return np.where(np.abs(found).max() <= tol, 0.0, found)

    if len(unknowns) == 1:
        ends = [residuals(end)[0] for end in (low, high)]
        if not ends[0] * ends[1] <= 0:
            raise ConvergenceError(
                f"the target does not change sign on the range: it is {ends[0]:.6g} and {ends[1]:.6g} at the ends"
            )
        known = {low[0]: ends[0], high[0]: ends[1]}
        best = optimize.brentq(lambda x: known[x] if x in known else residuals(x)[0], low[0], high[0], xtol=1e-14)
    else:
        # Shares of the ranges, counted from 1 so that the relative difference step is never tiny.
        given = np.array([model.parameters.get(name, np.nan) for name in unknowns], dtype=float)
        start = np.where((low < given) & (given < high), (given - low) / (high - low), 0.5) + 1
        fit = optimize.least_squares(
            lambda u: residuals(low + (u - 1) * (high - low)),
            start,
            bounds=(1, 2),
            diff_step=1e-4,
            ftol=1e-12,
            xtol=1e-12,
            gtol=1e-14,
            max_nfev=60,
        )
        best = low + (fit.x - 1) * (high - low)
    missed = residuals(best).any()
    assert last is not None
    if missed:
        raise ConvergenceError(
            f"no values within the ranges hit the targets; the best, {last.parameters}, leave {last.residuals}"
        )
    for each in raised:
        warn(each)
    return last

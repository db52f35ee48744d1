"""The parameters or prices at which stated moments hit their targets."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddsl_xp.analysis.trials import Trials
from ddsl_xp.backends import to_host
from ddsl_xp.errors import ConvergenceError, ModelError, collecting_warnings, warn
from ddsl_xp.model.model import Model
from ddsl_xp.results.calls import require_model
from ddsl_xp.results.population import Population
from ddsl_xp.results.solution import Solution
from ddsl_xp.results.statistic import read_statistic

Moment = Callable[[Any, Mapping[str, Any]], Any]


@dataclass(frozen=True)
class Calibrated:
    """The values that were found, the gaps that they leave, their solution and population, and the solves taken."""

    parameters: dict[str, float]
    residuals: dict[str, float]
    solution: Solution
    population: Population | list[Population]
    evaluations: int


def calibrate(
    model: Model,
    unknowns: Mapping[str, tuple[float, float]],
    targets: Mapping[str, Moment | float],
    *,
    initial: Mapping[str, Any] | None = None,
    tol: float = 1e-6,
    **options: Any,
) -> Calibrated:
    """Find the parameters or prices at which statistics hit their targets.

    Args:
        model: A model, as `load` gives.
        unknowns: The range of each parameter that is sought, as (low, high). The search starts from the model's own
            values.
        targets: One for each unknown: a statistic's text with its target, or a name with a function that must come to
            0. Such a function takes the population and the model's parameters.
        initial: The state of the cohort that is followed. With none, the population is the stationary one.
        tol: How near each target must come.
        **options: They go to `solve`, but for `weights`, `permanent` and `shares`, which go to `push_forward`. The
            members of a `batch` are permanent types. It, `shares` and `weights` may be functions of the unknowns.

    Returns:
        A `Calibrated`, with the `parameters`, and their `solution` and `population`.

    Example:
        >>> found = dx.calibrate(dx.load("buffer_stock"), {"beta": (0.9, 0.97)}, {"mean(household, a)": 0.3})
        >>> round(found.parameters["beta"], 2)
        0.91
    """
    from scipy import optimize

    require_model(model, "calibrate")
    if not isinstance(targets, Mapping) or not isinstance(unknowns, Mapping):
        raise TypeError('give `unknowns` as {"beta": (0.9, 0.99)}, and `targets` as {"mean(stage, a)": 2.0}')
    if not unknowns or len(unknowns) != len(targets):
        raise ValueError(f"there must be one target for each unknown, not {len(targets)} for {len(unknowns)}")
    # A function may take the members of a batch apart, so they are merged unasked only if every target is a text.
    trials = Trials(model, unknowns, initial, options, merge=not any(map(callable, targets.values())))
    functions = {name: _as_function(model, name, x, initial is not None) for name, x in targets.items()}
    low, high, raised = trials.low, trials.high, list[str]()
    last: Calibrated | None = None

    def residuals(x: Any) -> np.ndarray:
        nonlocal last, raised
        values = dict(zip(unknowns, np.atleast_1d(x).tolist(), strict=True))
        if last is None or values != last.parameters:
            try:
                solution, population, raised = trials.at(list(values.values()))
            except ModelError as error:
                raise type(error)(f"at {values}: {error}; narrow the range") from error
            with collecting_warnings() as more:
                gaps = {name: float(to_host(f(population, solution.model.parameters))) for name, f in functions.items()}
            raised += more
            last = Calibrated(values, gaps, solution, population, trials.count)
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
        fit = optimize.least_squares(
            lambda shares: residuals(trials.levels(shares)),
            trials.shares(trials.start),
            bounds=(1, 2),
            diff_step=1e-4,
            ftol=1e-12,
            xtol=1e-12,
            gtol=1e-14,
            max_nfev=60,
        )
        best = trials.levels(fit.x)
    missed = residuals(best).any()
    assert last is not None
    if missed:
        raise ConvergenceError(
            f"no values within the ranges hit the targets; the best, {last.parameters}, leave {last.residuals}"
        )
    for each in dict.fromkeys(raised):
        warn(each)
    trials.confirm(last.solution)
    return last


def _as_function(model: Model, name: str, target: Moment | float, cohort: bool) -> Moment:
    if callable(target):
        return target
    statistic = read_statistic(name).check(model, cohort)

    def gap(population: Any, _: Any) -> Any:
        if np.ndim(to_host(found := statistic(population))):
            raise ValueError(f"`{name}` has a value for each member of the batch; give their `shares` to merge them")
        return found - float(target)

    return gap

"""Choosing the grids and the shock nodes that meet an accuracy."""

from __future__ import annotations

import math
import numbers
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from ddsl_xp.accuracy.approximations import Approximation, Reading
from ddsl_xp.accuracy.measurement import Announce, Measurement, unmeasured
from ddsl_xp.accuracy.report import Accuracy
from ddsl_xp.errors import ModelError, collecting_warnings
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.model.model import Model

SEEN = 0.5
"""The share of an error that a second solve shows, if doubling a density halves the error, as it does at a kink."""
OVERSHADOWED = 0.1
"""A change under this share of the greatest may be only an echo of that one, so it waits for a later round."""
HELPED = 0.75
"""A round has helped if it cut an error to this share of the least so far."""
MOST_ROUNDS = 20
"""Each round at least doubles the cost of a solve, so no model that can meet its accuracy needs as many."""


class Solved(Protocol):
    model: Model
    batch: dict[str, Any]
    periods: SolvedPeriods


Result = TypeVar("Result", bound=Solved)


class Choice(NamedTuple, Generic[Result]):
    solution: Result
    report: Accuracy
    warnings: list[str]
    """Those of its solve."""
    shortfall: str
    """A message, if the accuracy was not met or could not be confirmed."""


def require_accuracy(accuracy: Any) -> None:
    if not isinstance(accuracy, numbers.Real) or not 0 < float(accuracy) < 1:
        raise ValueError(f"`accuracy` is a relative error above 0 and below 1, such as 1e-3, not {accuracy!r:.40}")


def choose(
    model: Model, accuracy: float, solve: Callable[[Model, Result | None], Result], announce: Announce
) -> Choice[Result]:
    """Mends what is at fault, round after round. `solve` takes a model, and the last solution to start from."""
    with collecting_warnings() as raised:
        solution = solve(model, None)
    readings: dict[Approximation, list[Reading]] = defaultdict(list)
    given_up: dict[Approximation, str] = {}
    mending: list[Approximation] = []
    measurement = Measurement(solution.model, solution.batch, solution.periods, announce)
    for _ in range(MOST_ROUNDS):
        # The others are measured again only once those that were being mended pass.
        mending = _at_fault(measurement, mending, accuracy, readings, given_up) or _at_fault(
            measurement, measurement.approximations, accuracy, readings, given_up
        )
        if not mending:
            break
        if better := _improved(solution, mending, _allowed(measurement, accuracy), readings, given_up, solve, announce):
            solution, raised = better
            measurement = Measurement(solution.model, solution.batch, solution.periods, announce)
    report = measurement.report()
    return Choice(solution, report, raised, _shortfall(report, accuracy, readings, given_up))


def _allowed(measurement: Measurement, accuracy: float) -> float:
    """The change that each approximation may show, so that errors add up to about the accuracy at most."""
    return accuracy * SEEN / math.sqrt(max(len(measurement.approximations) - 1, 1))


def _at_fault(
    measurement: Measurement,
    among: Sequence[Approximation],
    accuracy: float,
    readings: Mapping[Approximation, list[Reading]],
    given_up: dict[Approximation, str],
) -> list[Approximation]:
    """Those to mend next. It notes their readings, and gives up those that no longer fall."""
    errors, refinement = {}, measurement.model.recipe.refinement
    for each in (x for x in among if x in measurement.approximations and x not in given_up):
        errors[each] = measurement.row(each).error
    is_met = max(errors.values(), default=0.0) <= SEEN * accuracy and sum(errors.values()) <= accuracy
    faults = {} if is_met else {each: x for each, x in errors.items() if x > _allowed(measurement, accuracy)}
    for each, error in list(faults.items()):
        if _has_stalled([*(reading.error for reading in readings[each]), error], each.patience):
            given_up[each] = "refining it has stopped helping"
            del faults[each]
    mending = [each for each, error in faults.items() if error >= OVERSHADOWED * max(faults.values())]
    for each in mending:
        readings[each].append(Reading(refinement, faults[each]))
    return mending


def _has_stalled(errors: Sequence[float], patience: int) -> bool:
    return len(errors) > patience and min(errors[-patience:]) > HELPED * min(errors[:-patience])


def _improved(
    solution: Result,
    mending: Sequence[Approximation],
    allowed: float,
    readings: Mapping[Approximation, list[Reading]],
    given_up: dict[Approximation, str],
    solve: Callable[[Model, Result | None], Result],
    announce: Announce,
) -> tuple[Result, list[str]] | None:
    """A better solution and its warnings. If the full step cannot be solved, it takes that of a trial, which was."""
    model = bold = solution.model
    for each in mending:
        bold = bold.refined(each.mended(bold, readings[each], allowed))
    worst = max(mending, key=lambda each: readings[each][-1].error)
    reason = worst.at_its_limit
    for refinement in (bold.recipe.refinement, *worst.trials(model)) if bold is not model else ():
        announce("solving on the chosen grids")
        try:
            with collecting_warnings() as raised:
                return solve(model.refined(refinement), solution), raised
        except ModelError as error:
            reason = error.cause
    given_up.update(dict.fromkeys(mending, reason))
    return None


def _shortfall(
    report: Accuracy,
    accuracy: float,
    readings: Mapping[Approximation, list[Reading]],
    given_up: Mapping[Approximation, str],
) -> str:
    reasons = {each.subject: reason for each, reason in given_up.items()}
    missed = [
        f"{row.subject}, with {row.trial}, still changes the answer by {row.error:.1e}: "
        + reasons.get(row.subject, "use that" if row.subject == "Arithmetic" else "refining was stopped")
        for row in report.rows
        if row.error > accuracy
    ]
    if not (missed or unmeasured(report)):
        return ""
    verdict = f"the accuracy of {accuracy:g} was not {'met' if missed else 'confirmed'}"
    unknown = {row.subject for row in report.rows if row.failed}
    last = [each[-1].error for x, each in readings.items() if each and x.subject in unknown]
    before = [f"Before it was last refined, it changed the answer by {max(last):.1e}"] if last else []
    return "\n".join([f"{verdict}, and this solution is as far as it got", *missed, *unmeasured(report), *before])

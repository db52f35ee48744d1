"""Choosing the grids and the shock nodes that meet an accuracy."""

from __future__ import annotations

import numbers
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from ddsl_xp.accuracy.approximations import Approximation, Reading
from ddsl_xp.accuracy.measurement import ARITHMETIC, Announce, Measurement, unmeasured
from ddsl_xp.accuracy.report import Accuracy
from ddsl_xp.errors import ModelError, collecting_warnings
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.model.model import Model

SEEN = 0.5
"""The share of an error that a second solve shows, if doubling a density halves the error, as it does at a kink."""
OVERSHADOWED = 0.1
"""A change under this share of the greatest may be only an echo of that one, so it waits for a later round."""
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
    rounds, mending = _Rounds(model, accuracy, solve, announce), list[Approximation]()
    for _ in range(MOST_ROUNDS):
        # The others are measured again only once those that were being mended pass.
        mending = rounds.at_fault(mending) or rounds.at_fault(rounds.measurement.approximations)
        if not mending:
            break
        rounds.mend(mending)
    report = rounds.measurement.report()
    return Choice(rounds.solution, report, rounds.warnings, rounds.shortfall(report))


class _Rounds(Generic[Result]):
    """The latest solution, and what each approximation's error was in the rounds that mended it."""

    def __init__(
        self, model: Model, accuracy: float, solve: Callable[[Model, Result | None], Result], announce: Announce
    ) -> None:
        self._accuracy, self._solve, self._announce = accuracy, solve, announce
        self._readings: dict[Approximation, list[Reading]] = defaultdict(list)
        self._given_up: dict[Approximation, str] = {}
        self._move_to(model, None)

    def _move_to(self, model: Model, last: Result | None) -> None:
        self._announce("solving")
        with collecting_warnings() as raised:
            solution = self._solve(model, last)
        self.solution: Result = solution
        self.warnings = raised
        self.measurement = Measurement(solution.model, solution.batch, solution.periods, self._announce)

    @property
    def _allowed(self) -> float:
        """The change at which each approximation is aimed, so that together they stay within the accuracy."""
        return self._accuracy * min(SEEN, 1 / max(len(self.measurement.approximations), 1))

    def at_fault(self, among: Sequence[Approximation]) -> list[Approximation]:
        """Those to mend next, the worst first."""
        live = [each for each in among if each in self.measurement.approximations and each not in self._given_up]
        errors = {each: self.measurement.row(each).error for each in live}
        worst = max(errors.values(), default=0.0)
        if worst <= SEEN * self._accuracy and sum(errors.values()) <= self._accuracy:
            return []
        faults = [each for each in live if errors[each] > max(self._allowed, OVERSHADOWED * worst)]
        return sorted(faults, key=lambda each: -errors[each])

    def mend(self, faults: Sequence[Approximation]) -> None:
        """Solves with all of them improved. One that has stopped gaining goes back to where it was best."""
        model = better = self.solution.model
        for each in faults:
            readings = self._readings[each]
            readings.append(Reading(model.recipe.refinement, self.measurement.row(each).error))
            if each.has_stalled([reading.error for reading in readings]):
                self._given_up[each] = "refining it has stopped helping"
                best = min(readings, key=lambda reading: reading.error)
                better = better.refined(each.restored(better.recipe.refinement, best.refinement))
            elif (mended := better.refined(each.mended(better, readings, self._allowed))) is better:
                self._given_up[each] = each.at_its_limit
            else:
                better = mended
        if better is model:
            return
        # If that step cannot be solved, there is the smaller one by which the worst fault was measured.
        for refinement in (better.recipe.refinement, *faults[0].trials(model)):
            try:
                return self._move_to(model.refined(refinement), self.solution)
            except ModelError as error:
                reason = error.cause
        self._given_up.update(dict.fromkeys(faults, reason))

    def shortfall(self, report: Accuracy) -> str:
        lines, missed = unmeasured(report), [row for row in report.rows if row.error > self._accuracy]
        for each in self.measurement.approximations:
            row, readings = self.measurement.row(each), self._readings[each]
            if row.error > self._accuracy:
                reason = self._given_up.get(each, f"it was refined in {len(readings)} rounds")
                lines.append(f"{row.subject}, with {row.trial}, still changes the answer by {row.error:.1e}: {reason}")
            elif row.failed and readings:
                lines.append(f"{row.subject} changed the answer by {readings[-1].error:.1e} before its last refinement")
        for row in (row for row in missed if row.subject == ARITHMETIC):
            lines.append(f"Solving with {row.trial} changes the answer by {row.error:.1e}, so do that")
        verdict = f"the accuracy of {self._accuracy:g} was not {'met' if missed else 'confirmed'}"
        return "\n".join([f"{verdict}, and this solution is as far as it got", *lines]) if lines else ""

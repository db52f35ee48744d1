"""Solving a model again with one thing improved at a time, and reporting what changes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

from ddsl_xp.accuracy.approximations import Approximation, approximations
from ddsl_xp.accuracy.comparison import Comparison
from ddsl_xp.accuracy.report import Accuracy, Row, to_paste
from ddsl_xp.accuracy.sample import samples
from ddsl_xp.backends import Backend, get_backend, to_host
from ddsl_xp.errors import BackendError, ConvergenceError, MemoryLimitError, ModelError, collecting_warnings
from ddsl_xp.evaluation.scope import scope_for
from ddsl_xp.induction.backward import solve_periods
from ddsl_xp.induction.safeguard import solve_safely
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.model.model import Model
from ddsl_xp.solvers.base import UnsuitableError

Announce = Callable[[str], None]

ARITHMETIC = "Arithmetic"
"""The subject of the row on precision and tolerance."""
TIGHT_TOLERANCE = 1e-6
"""A looser `tol` than this may be a visible part of the error, and so is measured against this one."""


class Measurement:
    """The second solves of one solution. Each is made once, when it is first asked for."""

    def __init__(self, model: Model, batch: Mapping[str, Any], solved: SolvedPeriods, announce: Announce) -> None:
        self.model, self._batch = without_gradients(model, batch)
        self._solved, self._announce, self._rows = solved, announce, dict[Approximation, Row]()
        with self._quietly():
            self._listed = approximations(self.model, solved)
        self.approximations = [each for each in self._listed if isinstance(each, Approximation)]

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        backend = self._solved.scope.backend
        with collecting_warnings(), backend.quiet(), backend.gradients(False):
            yield

    @cached_property
    def _comparison(self) -> Comparison:
        return Comparison(self._solved, samples(self.model, self._batch, self._solved))

    def report(self) -> Accuracy:
        rows = [self.row(each) if isinstance(each, Approximation) else each for each in self._listed]
        return Accuracy((*rows, *self._arithmetic()), to_paste(self.model.recipe.refinement))

    def row(self, approximation: Approximation) -> Row:
        if approximation not in self._rows:
            with self._quietly():
                self._rows[approximation] = self._measured(approximation)
        return self._rows[approximation]

    def _measured(self, approximation: Approximation) -> Row:
        """By the first of its trials that can be solved."""
        failures = []
        for refinement in approximation.trials(self.model):
            row = Row(approximation.subject)
            try:
                trial = self.model.refined(refinement)
                row = replace(row, trial=approximation.describe(self.model, trial))
                return self._compared(row, trial, self._solved.scope.backend)
            except ModelError as error:
                failures.append(_failed(row, error))
                if isinstance(error, MemoryLimitError):
                    break
        return failures[0] if failures else Row(approximation.subject, note=approximation.at_its_limit)

    def _arithmetic(self) -> Iterator[Row]:
        """What float32 or a loose tolerance costs, if the solve had either."""
        backend, model = self._solved.scope.backend, self.model
        is_loose = model.horizon is None and (self._solved.scope.setting("tol") or 0.0) > TIGHT_TOLERANCE
        changes = ["float64"] * (backend.precision != "float64") + [f"tol {TIGHT_TOLERANCE:g}"] * is_loose
        if not changes:
            return
        row = Row(ARITHMETIC, " and ".join(changes))
        try:
            exact = backend if backend.precision == "float64" else get_backend(backend.name, backend.device, "float64")
            with self._quietly(), exact.quiet():
                row = self._compared(row, model.with_settings(tol=TIGHT_TOLERANCE) if is_loose else model, exact)
        except (ModelError, BackendError) as error:
            row = _failed(row, error)
        yield row

    def _compared(self, row: Row, trial: Model, backend: Backend) -> Row:
        self._announce(f"{row.subject}: {row.trial}")
        policy, value = self._comparison.changes(self._solve(trial, backend))
        return replace(row, policy=policy, value=value)

    def _solve(self, trial: Model, backend: Backend) -> SolvedPeriods:
        """By the methods that the solution ended with, if they hold, so that only the grids and nodes differ."""
        scope, keep = scope_for(trial, backend, self._batch), self._comparison.periods
        with suppress(UnsuitableError, ConvergenceError), backend.serial():
            solved = SolvedPeriods(solve_periods(self._solved.plan, scope, keep, None, self._solved.last)[0])
            solved.first.prepare()
            return solved
        return solve_safely(trial.structure, scope, keep).periods


def _failed(row: Row, error: Exception) -> Row:
    return replace(row, note=f"not measured: {getattr(error, 'cause', error)}", failed=True)


def without_gradients(model: Model, batch: Mapping[str, Any]) -> tuple[Model, dict[str, Any]]:
    """The same numbers as plain arrays, for solves that no gradient passes through."""
    plain = {name: to_host(list(x) if isinstance(x, range) else x) for name, x in batch.items()}
    return model.with_parameters(**model.plain_overrides()) if model.overrides else model, plain


def unmeasured(report: Accuracy) -> list[str]:
    """A message on each part of the error that is unknown."""
    return [f"{row.subject}, with {row.trial or 'more points'}, was {row.note}" for row in report.rows if row.failed]


@contextmanager
def announcing(model: Model, wanted: bool) -> Iterator[Announce]:
    """A progress bar that counts the solves and names the current one."""
    if not wanted:
        yield lambda text: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=f"Accuracy of {model.name}", unit=" solves", delay=1.0, leave=False, mininterval=0) as bar:

        def announce(text: str) -> None:
            bar.set_postfix_str(text, refresh=False)
            bar.update()

        yield announce

"""A solved model."""

from __future__ import annotations

import html
import io
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
from typing_extensions import override

from ddsl_xp.backends import Array
from ddsl_xp.errors import suggestion
from ddsl_xp.induction.convergence import Convergence
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.induction.verification import Verification, verify
from ddsl_xp.model.model import Model
from ddsl_xp.model.symbols import VALUE
from ddsl_xp.model.syntax import normal
from ddsl_xp.results import queries
from ddsl_xp.results.atomic import replacing
from ddsl_xp.results.devices import on_own_device
from ddsl_xp.results.labelled import solution_dataset
from ddsl_xp.results.storage import Saved, read_solution, write_solution
from ddsl_xp.solvers.egm import Egm

if TYPE_CHECKING:
    import xarray

PERCHES = ("arrival", "decision", "continuation")


@dataclass(frozen=True)
class EulerErrors:
    """Relative errors in consumption, between the nodes of the grid and where no limit binds."""

    mean: float
    median: float
    max: float

    @override
    def __str__(self) -> str:
        return f"median {self.median:.1e}, mean {self.mean:.1e}, max {self.max:.1e}"


class Solution:
    """Made by `solve` or `load_solution`.

    `model`, `seconds` and `convergence` (None for a finite horizon) describe the solve; `batch` holds its
    parameter sets, if any; `methods` says how each stage was solved; `verification` is the
    result of the quick verification, if `solve` made one.
    """

    def __init__(
        self,
        model: Model,
        batch: dict[str, Any],
        periods: SolvedPeriods,
        convergence: Convergence | None,
        seconds: float,
        verification: Verification | None = None,
    ) -> None:
        self.verification = verification
        self.model, self.batch, self.convergence, self.seconds = model, batch, convergence, seconds
        self.periods, self.scope, first = periods, periods.scope, periods.first
        self.backend, self.device = first.scope.backend.name, first.scope.backend.device
        self.methods = dict(first.plan.methods)

    def policy(self, stage: str, name: str, t: int = 0) -> Callable[..., Array]:
        """A control or a poststate, as a function of the stage's states by name. It is NaN where nothing is feasible.

        With taste shocks, discrete choices take their likeliest option, unless they are passed with the states.
        """
        (period, found), name = self.periods.stage(stage, t), normal(name)
        if name not in queries.policy_names(found):
            raise KeyError(f"the stage `{stage}` has no policy `{name}`{suggestion(name, queries.policy_names(found))}")
        return lambda **states: queries.policy(period, found, name, states)

    def probabilities(self, stage: str, name: str, t: int = 0) -> Callable[..., Array]:
        """The probability of each option of a discrete choice, along a new last axis."""
        period, found = self.periods.stage(stage, t)
        control = queries.discrete_choice(period, found, normal(name)).control
        return lambda **states: queries.probabilities(period, found, control, states)

    def value(
        self, stage: str, perch: str = "decision", t: int = 0, *, branch: str | None = None, quantity: str = VALUE
    ) -> Callable[..., Array]:
        """The value at a perch, as a function of that perch's variables. It is -inf where nothing is feasible.

        `quantity` names another recursive quantity of the model, such as a bond price, to give in its place.
        """
        (period, found), quantity = self.periods.stage(stage, t), normal(quantity)
        if quantity not in period.plan.quantities:
            raise KeyError(
                f"the model has no recursive quantity `{quantity}`{suggestion(quantity, period.plan.quantities)}"
            )
        if perch not in PERCHES:
            raise ValueError(f"`perch` must be one of {', '.join(PERCHES)}, not {perch!r}")

        def function(**states: Any) -> Array:
            names = set(map(normal, states))
            labels = [label for label in found.branches if branch in (None, label)]
            labels = labels if len(labels) == 1 else [x for x in labels if found.branches[x].poststates.keys() == names]
            if perch == "continuation" and len(labels) != 1:
                raise TypeError(f"name one of the branches of `{stage}` with `branch=`: {', '.join(found.branches)}")
            return queries.value(period, found, perch, labels[0] if labels else "", states, quantity=quantity)

        return function

    @on_own_device
    def euler_errors(self, t: int = 0) -> dict[str, EulerErrors]:
        """For each stage that EGM solves and at which the Euler equation holds somewhere."""
        period, errors = self.periods.at(t), {}
        backend = period.scope.backend
        with backend.quiet(), backend.gradients(False):
            for node in (each for each in period.states if isinstance(each, Egm)):
                found = backend.to_host(node.euler_errors(period, 50))
                if (found := found[np.isfinite(found)]).size:
                    errors[node.stage.key] = EulerErrors(
                        float(found.mean()), float(np.median(found)), float(found.max())
                    )
        return errors

    @on_own_device
    def verify(self) -> Verification:
        """Hold the policies and values against the Bellman lines as they are written, at a sample of states.

        The result has `ok`, and as text gives each problem's stage, period, state, size and remedy. It takes more
        periods and states than the quick verification of `solve`.
        """
        return verify(self.periods)

    def summary(self) -> str:
        """The time, the convergence, the Euler errors and the verification."""
        lines = [repr(self)[1:-1], *([f"Infinite horizon: {self.convergence}"] if self.convergence else [])]
        t = min(self.periods.kept)
        errors = [f"Euler errors of {key}, period {t}: {x}" for key, x in self.euler_errors(t).items()]
        return "\n".join([*lines, *errors, str(self.verification or "Not verified; call `verify()`")])

    @on_own_device
    def to_xarray(self, stage: str, t: int | None = 0, **points: Any) -> xarray.Dataset:
        """A stage's policies and decision value on its states' grids, or on `points`. `t=None` gives every period."""

        return solution_dataset(self.periods, self.batch, stage, t, points).assign_attrs(model=self.model.name)

    def save(self, path: str | os.PathLike) -> None:
        """Write the solution and its model to one file, for `load_solution`."""
        with replacing(path) as file:
            self._write(file)

    def _write(self, file: BinaryIO) -> None:
        write_solution(Saved(self.model, self.batch, self.periods, self.convergence, self.seconds), file)

    @override
    def __reduce__(self) -> tuple:
        """A pickle holds what `save` writes, and opens on the same backend and device. It has no gradient."""
        self._write(file := io.BytesIO())
        device = getattr(self.device, "id", self.device)
        return _unpickled, (file.getvalue(), self.backend, device), {"verification": self.verification}

    @override
    def __repr__(self) -> str:
        horizon = "infinite horizon" if self.model.horizon is None else f"{self.model.horizon} periods"
        batch = f", batch of {self.periods.scope.size}" if self.periods.scope.size else ""
        backend = self.periods.scope.backend
        return f"<Solution of {self.model.name}: {horizon}{batch}, on {backend} in {self.seconds:.2f} s>"

    def _repr_html_(self) -> str:
        rows = "".join(f"<tr><th>{html.escape(k)}</th><td>{html.escape(x)}</td></tr>" for k, x in self.methods.items())
        notes = "".join(f"<p>{html.escape(str(x))}</p>" for x in (self.convergence, self.verification) if x)
        return f"<b>{html.escape(repr(self)[1:-1])}</b>{notes}<table>{rows}</table>"


def _unpickled(data: bytes, backend: str, device: Any) -> Solution:
    return Solution(*read_solution(io.BytesIO(data), backend, device, None))


def load_solution(
    path: str | os.PathLike, backend: str = "numpy", *, device: Any = None, dtype: Any = None
) -> Solution:
    """A saved solution with its model, on any backend. It needs none of the model's files."""
    return Solution(*read_solution(path, backend, device, dtype))

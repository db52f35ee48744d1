"""A solved model."""

from __future__ import annotations

import html
import io
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
from typing_extensions import override

from ddsl_xp.accuracy.measurement import Measurement, announcing, unmeasured
from ddsl_xp.accuracy.report import Accuracy, to_paste
from ddsl_xp.backends import Array
from ddsl_xp.errors import suggestion, warn
from ddsl_xp.induction.convergence import Convergence
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.policies import require_policy
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.induction.verification import Verification, verify
from ddsl_xp.model.model import Model
from ddsl_xp.model.structure import Interval, Stage
from ddsl_xp.model.symbols import VALUE
from ddsl_xp.model.syntax import normal
from ddsl_xp.results import queries
from ddsl_xp.results.atomic import replacing
from ddsl_xp.results.calls import on_own_device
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


class _Function:
    """A function of states by name. A pickle holds the call of a solution's method that made it."""

    def __init__(self, names: Iterable[str], function: Callable[[Mapping[str, Any]], Array], made: Callable) -> None:
        self._names, self._function, self._made = list(dict.fromkeys(names)), function, made

    def __call__(self, /, *unnamed: Any, **states: Any) -> Array:
        if unnamed:
            raise TypeError(f"give each state by name, as in ({', '.join(f'{name}=...' for name in self._names)})")
        return self._function(states)

    @override
    def __reduce__(self) -> tuple:
        return self._made, ()


class Policy(_Function):
    """A policy function. Call it with the stage's states by name, as numbers or arrays that broadcast."""

    def __init__(self, period: Period, stage: Stage, name: str, made: Callable[[], Policy]) -> None:
        super().__init__(stage.states, partial(queries.policy, period, stage, name), made)
        self._period, self._stage, self._name = period, stage, name

    def derivative(self, state: str) -> Callable[..., Array]:
        """The slope of the policy, such as the marginal propensity to consume.

        Args:
            state: The continuous state in which it is taken.

        Returns:
            A function of the states by name. At a jump it gives the slope beside the jump.

        Example:
            >>> solution = dx.solve(dx.load("buffer_stock"))
            >>> round(float(solution.policy("household", "c").derivative("m")(m=0.1)), 2)
            1.0
        """
        continuous = [name for name, v in self._stage.states.items() if isinstance(v.space, Interval)]
        if (state := normal(state)) not in continuous:
            raise KeyError(f"`{state}` is no continuous state of `{self._stage.key}`{suggestion(state, continuous)}")
        slope = partial(queries.slope, self._period, self._stage, self._name, state)
        return _Function(self._stage.states, slope, partial(self.derivative, state))

    @override
    def __repr__(self) -> str:
        return f"<Policy {self._name}({', '.join(self._stage.states)}) of {self._stage.key}>"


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
        self.measured_accuracy: Accuracy | None = None
        self.model, self.batch, self.convergence, self.seconds = model, batch, convergence, seconds
        self.periods, self.scope, first = periods, periods.scope, periods.first
        self.backend, self.device = first.scope.backend.name, first.scope.backend.device
        self.methods = dict(first.plan.methods)

    def policy(self, stage: str, name: str, t: int = 0) -> Policy:
        """A policy function.

        Give a discrete state by its value or its label. A choice among branches comes back as 0 for the first, 1 for
        the second, and so on. With taste shocks, discrete choices take their likeliest option, unless they are passed
        with the states.

        Args:
            stage: The stage's key.
            name: A control, or a poststate or a local definition that follows from the choice for certain.
            t: The period, counted from 0. An infinite horizon takes any.

        Returns:
            A function of the stage's states by name, which is NaN where nothing is feasible.

        Example:
            >>> solution = dx.solve(dx.load("buffer_stock"))
            >>> solution.policy("household", "c")(m=[1.0, 2.0]).round(2).tolist()
            [0.87, 1.1]
        """
        (period, found), name = self.periods.stage(stage, t), normal(name)
        require_policy(found, name)
        return Policy(period, found, name, partial(self.policy, stage, name, t))

    def probabilities(self, stage: str, name: str, t: int = 0) -> Callable[..., Array]:
        """The probabilities of a discrete choice.

        Args:
            stage: The stage's key.
            name: The discrete control.
            t: The period, counted from 0. An infinite horizon takes any.

        Returns:
            A function of the stage's states by name, with the options along a new last axis.

        Example:
            >>> solution = dx.solve(dx.load("retirement_logit").with_settings(T=5))
            >>> solution.probabilities("labour_mkt_decision", "d")(a=60.0).round(2).tolist()
            [0.98, 0.02]
        """
        period, found = self.periods.stage(stage, t)
        control = queries.discrete_choice(period, found, normal(name)).control
        function = partial(queries.probabilities, period, found, control)
        return _Function(found.states, function, partial(self.probabilities, stage, name, t))

    def value(
        self, stage: str, perch: str = "decision", t: int = 0, *, branch: str | None = None, quantity: str = VALUE
    ) -> Callable[..., Array]:
        """A value function.

        Args:
            stage: The stage's key.
            perch: `"arrival"`, before the stage's shocks; `"decision"`, at its choice; or `"continuation"`, after it.
            t: The period, counted from 0. An infinite horizon takes any.
            branch: The branch whose continuation value is meant, if the names of the poststates do not tell.
            quantity: Another recursive quantity of the model, such as a bond price, to give in place of the value.

        Returns:
            A function of that perch's variables by name, which is -inf where nothing is feasible; a cost is +inf there.

        Example:
            >>> solution = dx.solve(dx.load("buffer_stock"))
            >>> round(float(solution.value("household")(m=2.0)), 1)
            -16.2
        """
        (period, found), quantity = self.periods.stage(stage, t), normal(quantity)
        if quantity not in period.plan.quantities:
            raise KeyError(
                f"the model has no recursive quantity `{quantity}`{suggestion(quantity, period.plan.quantities)}"
            )
        if perch not in PERCHES:
            raise ValueError(f"`perch` must be one of {', '.join(PERCHES)}, not {perch!r}")

        def function(states: Mapping[str, Any]) -> Array:
            names = set(map(normal, states))
            labels = [label for label in found.branches if branch in (None, label)]
            labels = labels if len(labels) == 1 else [x for x in labels if found.branches[x].poststates.keys() == names]
            if perch == "continuation" and len(labels) != 1:
                raise TypeError(f"name one of the branches of `{stage}` with `branch=`: {', '.join(found.branches)}")
            return queries.value(period, found, perch, labels[0] if labels else "", states, quantity=quantity)

        after = [name for each in found.branches.values() for name in each.poststates]
        names = {"arrival": found.prestates, "decision": found.states}.get(perch, after)
        return _Function(names, function, partial(self.value, stage, perch, t, branch=branch, quantity=quantity))

    @on_own_device
    def euler_errors(self, t: int = 0) -> dict[str, EulerErrors]:
        """The relative errors in consumption between the nodes of the grids.

        Args:
            t: The period, counted from 0. An infinite horizon takes any.

        Returns:
            The `mean`, `median` and `max`, for each stage that EGM solves and at which the Euler equation holds
            somewhere.

        Example:
            >>> solution = dx.solve(dx.load("buffer_stock"))
            >>> solution.euler_errors()["household"].max < 1e-4
            True
        """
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
        """Hold the policies and values against the Bellman lines as they are written.

        It takes more periods and states than the quick verification of `solve`.

        Returns:
            A report with `ok`, which as text gives each problem's stage, period, state, size and remedy.

        Example:
            >>> solution = dx.solve(dx.load("buffer_stock"))
            >>> solution.verify().ok
            True
        """
        return verify(self.periods)

    def accuracy(self, *, progress: bool = False) -> Accuracy:
        """An error bar: how much the policies and values change on finer and longer grids, and with more shock nodes.

        The model is solved again for each of those, unless that has been done already.

        Args:
            progress: Whether to show a progress bar.

        Returns:
            A report with `policy_error` and `value_error`, the greatest relative changes over the lower 80% of the
            model's own grids, away from jumps. As text it has a row for each grid and shock, with where that change is.

        Example:
            >>> solution = dx.solve(dx.load("incomplete_markets"))
            >>> solution.accuracy().policy_error < 1e-3
            True
        """
        if self.measured_accuracy is None:
            with announcing(self.model, progress) as announce:
                self.measured_accuracy = Measurement(self.model, self.batch, self.periods, announce).report()
        for message in unmeasured(self.measured_accuracy):
            warn(message)
        return self.measured_accuracy

    def summary(self, t: int | None = None) -> str:
        """Describe the solve.

        Args:
            t: The period whose Euler errors are given; the first that was kept, unless given.

        Returns:
            Text that gives the time, the convergence, the Euler errors, the verification and any accuracy measured.

        Example:
            >>> solution = dx.solve(dx.load("buffer_stock"))
            >>> "converged" in solution.summary()
            True
        """
        lines = [repr(self)[1:-1], *([f"Infinite horizon: {self.convergence}"] if self.convergence else [])]
        t = min(self.periods.kept) if t is None else t
        when = "" if self.convergence and len(self.periods.kept) == 1 else f", period {t}"
        errors = [f"Euler errors of {key}{when}: {x}" for key, x in self.euler_errors(t).items()]
        verified = str(self.verification or "Not verified; call `verify()`")
        measured = str(self.measured_accuracy or to_paste(self.model.recipe.refinement))
        return "\n".join(filter(None, [*lines, *errors, verified, measured]))

    @on_own_device
    def to_xarray(self, stage: str, t: int | None = 0, **points: Any) -> xarray.Dataset:
        """A stage's policies and value as a labelled table.

        Args:
            stage: The stage's key.
            t: The period, or None for every period.
            **points: Points for some states, in place of their grids.

        Returns:
            An xarray dataset.

        Example:
            >>> solution = dx.solve(dx.load("buffer_stock"))
            >>> list(solution.to_xarray("household", m=[1.0, 2.0]))
            ['c', 'a', 'V']
        """

        return solution_dataset(self.periods, self.batch, stage, t, points).assign_attrs(model=self.model.name)

    def save(self, path: str | os.PathLike) -> None:
        """Write the solution and its model to one file, for `load_solution`.

        Args:
            path: The file. One that exists is replaced only when the new one is complete.

        Example:
            >>> dx.solve(dx.load("job_search")).save("search.ddsl")
        """
        with replacing(path) as file:
            self._write(file)

    def _write(self, file: BinaryIO) -> None:
        write_solution(Saved(self.model, self.batch, self.periods, self.convergence, self.seconds), file)

    @override
    def __reduce__(self) -> tuple:
        """A pickle holds what `save` writes, and opens on the same backend and device. It has no gradient."""
        self._write(file := io.BytesIO())
        device = getattr(self.device, "id", self.device)
        reports = {"verification": self.verification, "measured_accuracy": self.measured_accuracy}
        return _unpickled, (file.getvalue(), self.backend, device), reports

    @override
    def __repr__(self) -> str:
        horizon = "infinite horizon" if self.model.horizon is None else f"{self.model.horizon} periods"
        batch = f", batch of {self.periods.scope.size}" if self.periods.scope.size else ""
        backend = self.periods.scope.backend
        return f"<Solution of {self.model.name}: {horizon}{batch}, on {backend} in {self.seconds:.2f} s>"

    def _repr_html_(self) -> str:
        rows = "".join(f"<tr><th>{html.escape(k)}</th><td>{html.escape(x)}</td></tr>" for k, x in self.methods.items())
        notes = "".join(f"<p>{html.escape(str(x))}</p>" for x in (self.convergence, self.verification) if x)
        measured = self.measured_accuracy._repr_html_() if self.measured_accuracy else ""
        return f"<b>{html.escape(repr(self)[1:-1])}</b>{notes}<table>{rows}</table>{measured}"


def periods_of(solution: Solution) -> Callable[[int], Period]:
    """Its period at each `t`, as a function that can be pickled."""
    return partial(_period_of, solution)


def _period_of(solution: Solution, t: int) -> Period:
    return solution.periods.at(t)


def _unpickled(data: bytes, backend: str, device: Any) -> Solution:
    return Solution(*read_solution(io.BytesIO(data), backend, device, None))


def load_solution(
    path: str | os.PathLike, backend: str = "numpy", *, device: Any = None, dtype: Any = None
) -> Solution:
    """Open a saved solution, on any backend. It needs none of the model's files.

    Args:
        path: The file that `Solution.save` wrote.
        backend: `"numpy"`, `"torch"` or `"cupy"`.
        device: The device, such as `"cuda:0"`.
        dtype: The precision; that in which it was solved, unless given.

    Returns:
        The solution, with its `model`.

    Example:
        >>> dx.solve(dx.load("job_search")).save("search.ddsl")
        >>> dx.load_solution("search.ddsl").model.name
        'job_search'
    """
    return Solution(*read_solution(path, backend, device, dtype))

"""`solve`: from a model to its solution on a backend."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ddsl_xp.accuracy.choice import choose, require_accuracy
from ddsl_xp.accuracy.measurement import announcing
from ddsl_xp.backends import Backend, backend_for_solve, copied
from ddsl_xp.errors import warn
from ddsl_xp.evaluation.check import check
from ddsl_xp.evaluation.scope import scope_for
from ddsl_xp.induction.composition import cuts
from ddsl_xp.induction.iteration import CYCLE_REMEDY, Report
from ddsl_xp.induction.plan import plan_for
from ddsl_xp.induction.safeguard import solve_safely
from ddsl_xp.induction.size import is_small
from ddsl_xp.induction.stand_ins import cut_off_choice
from ddsl_xp.model.model import Model
from ddsl_xp.results.calls import require_model
from ddsl_xp.results.solution import Solution


def solve(
    model: Model,
    backend: str = "numpy",
    *,
    device: Any = None,
    dtype: Any = None,
    batch: Mapping[str, Any] | None = None,
    keep: Iterable[int] | None = None,
    start: Solution | None = None,
    compiled: bool | None = None,
    progress: bool = False,
    verify: bool = True,
    accuracy: float | None = None,
) -> Solution:
    """Solve a model.

    Args:
        model: A model, as `load` gives.
        backend: `"numpy"`, `"torch"` or `"cupy"`.
        device: The device, such as `"cuda:0"`.
        dtype: `"float64"`, unless `"float32"` is given.
        batch: Parameters with one value for each member. All results then gain a leading axis.
        keep: The periods to store. All are kept unless this is given.
        start: An earlier solution from which an infinite horizon starts.
        compiled: Turns Numba on numpy, or `torch.compile` on torch, on or off. Numba is on if it is installed.
        progress: Whether to show a progress bar.
        verify: Whether to hold the solution against the Bellman lines at a small sample of states. A stage that fails
            is solved again by a safer method, and if that fails too, a `ModelWarning` says where and why.
        accuracy: A relative error, such as 1e-3. Grids are then lengthened and refined, and shocks given more nodes,
            until `Solution.accuracy` is within it. If that cannot be reached, a `ModelWarning` says what was.

    Returns:
        The solution.

    Example:
        >>> solution = dx.solve(dx.load("buffer_stock"))
        >>> round(float(solution.policy("household", "c")(m=2.0)), 2)
        1.1
    """
    require_model(model, "solve")
    if accuracy is not None:
        keep = None if keep is None else list(keep)
        options: dict[str, Any] = {"device": device, "dtype": dtype, "batch": batch, "keep": keep, "compiled": compiled}

        def once(trial: Model, last: Solution | None) -> Solution:
            return solve(trial, backend, start=last or start, progress=progress, verify=verify, **options)

        return _solve_accurately(model, accuracy, once, progress)
    began, model = time.perf_counter(), model.snapshot()
    batch = {name: copied(x.to_numpy() if hasattr(x, "to_numpy") else x) for name, x in (batch or {}).items()}
    arrays = backend_for_solve(backend, device, dtype, compiled, lambda plain: not batch and _is_small(model, plain))
    for finding in check(model):
        warn(str(finding))
    with arrays.quiet(), _progress(model, progress) as report:
        scope = scope_for(model, arrays, batch)
        count = sum(length or 1 for length in scope.lengths)
        kept = None if keep is None else {t + count if t < 0 else t for t in keep}
        if kept is not None and (not kept or not kept <= set(range(count))):
            raise ValueError(f"`keep` must list periods from 0 to {count - 1}")
        earlier = start.periods.last if start else None
        periods, convergence, verification = solve_safely(model.structure, scope, kept, verify, report, earlier)
    if convergence is not None and not convergence.converged:
        warn(f"{periods.last.where}: the infinite horizon {convergence}. {CYCLE_REMEDY}")
    if cut_off := cut_off_choice(periods.last, periods.first):
        warn(cut_off.message)
    # Verification would put a control that has no best level down to a short grid.
    if verification is not None and not verification.ok and not (cut_off and cut_off.endless):
        warn(str(verification))
    return Solution(model, batch, periods, convergence, time.perf_counter() - began, verification)


def _solve_accurately(
    model: Model, accuracy: float, once: Callable[[Model, Solution | None], Solution], progress: bool
) -> Solution:
    require_accuracy(accuracy)
    began = time.perf_counter()
    with announcing(model, progress) as announce:
        solution, report, raised, shortfall = choose(model, accuracy, once, announce)
    solution.measured_accuracy, solution.seconds = report, time.perf_counter() - began
    if progress and report.refinement:
        print(report.refinement, file=sys.stderr)
    for message in filter(None, (*raised, shortfall)):
        warn(message)
    return solution


def _is_small(model: Model, backend: Backend) -> bool:
    with backend.quiet():
        scope = scope_for(model, backend, {})
        return is_small(plan_for(model.structure, cuts(plan_for(model.structure), scope)), scope)


@contextmanager
def _progress(model: Model, wanted: bool) -> Iterator[Report | None]:
    if not wanted:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(total=model.horizon, desc=model.name, unit=" periods", delay=1.0, leave=False) as bar:

        def report(count: int, step: float) -> None:
            bar.set_postfix_str("" if math.isnan(step) else f"change {step:.1e}", refresh=False)
            bar.update()

        yield report

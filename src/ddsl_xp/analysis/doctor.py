"""Each backend's availability, and its agreement with NumPy on the bundled models."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ddsl_xp.backends import BACKENDS, get_backend, to_host
from ddsl_xp.errors import BackendError, collecting_warnings
from ddsl_xp.induction.plan import plan_for
from ddsl_xp.model.model import Model
from ddsl_xp.model.structure import FiniteSet
from ddsl_xp.reading.loading import load
from ddsl_xp.results import queries
from ddsl_xp.results.cohort import push_forward
from ddsl_xp.results.solution import Solution
from ddsl_xp.solving import solve

AGREEMENT = {"float64": 1e-5, "float32": 2e-2}
"""The greatest relative gap to NumPy in float64 that counts as agreement."""


def small(name: str) -> Model:
    """A bundled model on coarse grids."""
    model = load(name)
    planes = any(len(solver.layout.continuous) > 1 for solver in plan_for(model.structure).tabulating)
    changes = {"n": 12 if planes else 60, "T": 4}
    return model.with_settings(**{key: x for key, x in changes.items() if key in model.settings})


def fingerprint(model: Model, **options: Any) -> np.ndarray:
    """The value at a few states, and the population totals of every control two periods on."""
    with collecting_warnings():
        return _population_totals(solve(model, verify=False, **options))


def _population_totals(solution: Solution) -> np.ndarray:
    period, stage = solution.periods.stage(solution.model.stages[0], 0)
    with period.scope.backend.quiet():
        axes = period.plan.layout(stage.prestates).coordinates(period.scope)
    states = {name: x[np.array([2, 3, 4]) * x.size // 7] for name, x in axes.items()}
    found = [queries.value(period, stage, "arrival", "", states)]
    last = push_forward(solution, states, periods=3)[-1]
    assert period.phase is not None
    found += [last.total(key, name) for key in period.phase.stages for name in period.plan.stages[key].controls]
    return np.concatenate([to_host(x).reshape(-1) for x in found])


def folding(name: str) -> Model:
    """A bundled model that is still quick, but large enough for its endogenous grids to fold back."""
    model = small(name)
    if model.horizon is None or not plan_for(model.structure).regularity.discrete_choices:
        return model
    changes = {"n": 100, "T": 6}
    return model.with_settings(**{key: x for key, x in changes.items() if key in model.settings})


def whole_grids(model: Model, **options: Any) -> np.ndarray:
    """The first period's policies and values at every node of each stage's grid, and a population's totals."""
    with collecting_warnings():
        solution = solve(model, verify=False, **options)
        period, found = solution.periods.at(0), [_population_totals(solution)]
        assert period.phase is not None
        for stage in map(period.plan.stages.__getitem__, period.phase.stages):
            if all(v.grid or isinstance(v.space, FiniteSet) for v in stage.states.values()):
                with period.scope.backend.quiet():
                    axes = period.plan.layout(stage.states).coordinates(period.scope)
                mesh = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij", sparse=True), strict=True))
                value = to_host(queries.value(period, stage, "decision", "", mesh))
                policies = [to_host(queries.policy(period, stage, name, mesh)) for name in stage.policies()]
                found += [value, *(np.where(np.isfinite(value), x, np.nan) for x in policies)]
    return np.concatenate([x.reshape(-1) for x in found])


def _gap(found: np.ndarray, reference: np.ndarray, dtype: str) -> float:
    """The greatest relative gap. In float32 a jump may move past a node, so the worst hundredth is left out."""
    with np.errstate(all="ignore"):
        same = (found == reference) | (np.isnan(found) & np.isnan(reference))
        gaps = np.where(same, 0.0, np.nan_to_num(np.abs(found - reference) / (np.abs(reference) + 0.1), nan=1.0))
    return float(np.quantile(gaps, 1.0 if dtype == "float64" else 0.99, method="higher"))


def examine(models: Sequence[str], dtype: str) -> Iterator[tuple[str, bool]]:
    """Lines of a report, each with whether it shows a fault."""
    wanted = [("numpy", None), *((name, None) for name in BACKENDS[1:]), ("torch", "cuda")]
    reference = {name: whole_grids(folding(name), compiled=False) for name in models}
    for backend, device in wanted:
        try:
            yield f"{get_backend(backend, device, dtype)}:", False
        except BackendError as error:
            yield f"{backend}{f' on {device}' if device else ''}: not available. {error}", False
            continue
        for name in models:
            try:
                found = whole_grids(folding(name), backend=backend, device=device, dtype=dtype)
            except Exception as error:
                yield f"  {name:22} FAILED: {type(error).__name__}: {error}", True
                continue
            gap = _gap(found, reference[name], dtype)
            yield (
                f"  {name:22} {'agrees' if gap <= AGREEMENT[dtype] else 'DIFFERS'} (gap {gap:.0e})",
                not gap <= AGREEMENT[dtype],
            )

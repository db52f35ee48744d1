"""Each backend's availability, and its agreement with NumPy on the bundled models."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ddsl_xp.backends import BACKENDS, get_backend, to_host
from ddsl_xp.errors import BackendError
from ddsl_xp.model.model import Model
from ddsl_xp.reading.loading import load
from ddsl_xp.results import queries
from ddsl_xp.results.population import push_forward
from ddsl_xp.solving import solve

AGREEMENT = {"float64": 1e-5, "float32": 2e-2}
"""The greatest relative gap to NumPy in float64 that counts as agreement."""


def small(name: str) -> Model:
    """A bundled model on coarse grids."""
    model = load(name)
    changes = {"n": 60, "T": 4}
    return model.with_settings(**{key: x for key, x in changes.items() if key in model.settings})


def fingerprint(model: Model, **options: Any) -> np.ndarray:
    """The value at a few states, and the population totals of every control two periods on."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = solve(model, verify=False, **options)
        period, stage = solution.periods.stage(model.stages[0], 0)
        axes = period.plan.layout(stage.prestates).coordinates(period.scope)
        states = {name: x[np.array([2, 3, 4]) * x.size // 7] for name, x in axes.items()}
        found = [queries.value(period, stage, "arrival", "", states, False)]
        last = push_forward(solution, states, periods=3)[-1]
        assert period.phase is not None
        found += [last.total(key, name) for key in period.phase.stages for name in period.plan.stages[key].controls]
    return np.concatenate([to_host(x).reshape(-1) for x in found])


def examine(models: Sequence[str], dtype: str) -> Iterator[tuple[str, bool]]:
    """Lines of a report, each with whether it shows a fault."""
    wanted = [("numpy", None), *((name, None) for name in BACKENDS[1:]), ("torch", "cuda")]
    reference = {name: fingerprint(small(name), compiled=False) for name in models}
    for backend, device in wanted:
        try:
            yield f"{get_backend(backend, device, dtype)}:", False
        except BackendError as error:
            yield f"{backend}{f' on {device}' if device else ''}: not available. {error}", False
            continue
        for name in models:
            try:
                found = fingerprint(small(name), backend=backend, device=device, dtype=dtype)
            except Exception as error:
                yield f"  {name:22} FAILED: {type(error).__name__}: {error}", True
                continue
            gap = float(np.max(np.abs(found - reference[name]) / (np.abs(reference[name]) + 0.1)))
            yield (
                f"  {name:22} {'agrees' if gap <= AGREEMENT[dtype] else 'DIFFERS'} (gap {gap:.0e})",
                not gap <= AGREEMENT[dtype],
            )

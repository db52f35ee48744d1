"""Solving a model again and again at trial values of some parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ddsl_xp.errors import ModelError, collecting_warnings, suggestion
from ddsl_xp.model.model import Model
from ddsl_xp.model.syntax import normal
from ddsl_xp.results.cohort import Path, push_forward, stationary
from ddsl_xp.results.population import Population
from ddsl_xp.results.solution import Solution
from ddsl_xp.solving import solve


class Trial(NamedTuple):
    solution: Solution
    population: Population | Path
    warnings: list[str]


class Trials:
    """Each starts from the last. The population is the stationary one, or the path of a cohort from `initial`."""

    def __init__(self, model: Model, unknowns: Mapping[str, Any], initial: Any, options: Mapping[str, Any]) -> None:
        self._model, self.names, self._initial, self._options = model, list(unknowns), initial, dict(options)
        self._weights, self._permanent = self._options.pop("weights", None), self._options.pop("permanent", None)
        self.count = 0
        self._last: Trial | None = None
        if model.horizon is not None and initial is None:
            raise ValueError("a finite horizon needs `initial`, the state of its cohort")
        scalars = {name: x for name, x in {**model.parameters, **model.settings}.items() if np.ndim(x) == 0}
        for name, ends in unknowns.items():
            if normal(name) not in scalars:
                raise ModelError(f"`{name}` is not a scalar parameter{suggestion(name, scalars)}")
            if np.shape(ends) != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
                raise ValueError(f"`{name}` needs a finite range (low, high) in which to search, not {ends!r:.40}")
        self.low, self.high = np.array(list(unknowns.values()), dtype=float).reshape(-1, 2).T
        given = np.array([scalars[normal(name)] for name in unknowns])
        self.start = np.where((self.low < given) & (given < self.high), given, (self.low + self.high) / 2)

    def at(self, x: Any) -> Trial:
        """`x` has an entry for each unknown."""
        model = self._model.with_parameters(**{name: x[i] for i, name in enumerate(self.names)})
        last, self.count = self._last, self.count + 1
        with collecting_warnings() as raised:
            solution = solve(model, start=last.solution if last else None, **self._options)
            population: Population | Path
            if self._initial is None:
                earlier = last.population if last and isinstance(last.population, Population) else None
                population = stationary(solution, start=earlier, permanent=self._permanent)
            else:
                population = push_forward(solution, self._initial, weights=self._weights, permanent=self._permanent)
        self._last = Trial(solution, population, raised)
        return self._last

    def shares(self, x: np.ndarray) -> np.ndarray:
        """Of the ranges, counted from 1 so that a relative difference step is never tiny."""
        return (x - self.low) / (self.high - self.low) + 1

    def levels(self, shares: np.ndarray) -> np.ndarray:
        return self.low + (shares - 1) * (self.high - self.low)

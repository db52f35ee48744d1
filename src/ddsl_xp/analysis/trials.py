"""Solving a model again and again at trial values of some parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ddsl_xp.errors import ModelError, collecting_warnings, suggestion, warn
from ddsl_xp.model.model import Model
from ddsl_xp.model.syntax import normal
from ddsl_xp.results.cohort import Path, push_forward, stationary
from ddsl_xp.results.population import Population
from ddsl_xp.results.solution import Solution
from ddsl_xp.solving import solve

_OF_POPULATION = ("weights", "permanent", "shares")
"""The options that do not go to `solve`."""
_FOLLOWING = ("batch", "shares", "weights")
"""The options that may be functions of the unknowns."""


class Trial(NamedTuple):
    solution: Solution
    population: Population | Path
    warnings: list[str]


def trial_of(model: Model, initial: Any, options: Mapping[str, Any], last: Trial | None, merge: bool) -> Trial:
    """The solution, and its stationary population or the path of a cohort from `initial`.

    `options` go to `solve`, but for those of a population. The members of a batch are merged if their `shares` are
    given, and otherwise in equal shares if asked to.
    """
    options = dict(options)
    weights, permanent, shares = (options.pop(name, None) for name in _OF_POPULATION)
    with collecting_warnings() as raised:
        solution = solve(model, start=last.solution if last else None, **options)
        if shares is None and merge and solution.scope.size:
            shares = np.ones(solution.scope.size)
        population: Population | Path
        if initial is not None:
            population = push_forward(solution, initial, weights=weights, permanent=permanent, shares=shares)
        elif weights is not None:
            raise ValueError("`weights` are for the points of `initial`; the shares of types go in `shares`")
        else:
            earlier = last.population if last and isinstance(last.population, Population) else None
            population = stationary(solution, start=earlier, permanent=permanent, shares=shares)
    return Trial(solution, population, raised)


class Trials:
    """Each starts from the last.

    An unknown need not be a parameter of the model if an option, such as the batch, is a function of the unknowns.
    With `accuracy`, the grids are chosen once, at the start, since grids that changed would make the statistics jump.
    """

    def __init__(
        self, model: Model, unknowns: Mapping[str, Any], initial: Any, options: Mapping[str, Any], merge: bool = True
    ) -> None:
        self._model, self.names, self._initial, self._options = model, list(unknowns), initial, dict(options)
        self._merge, self.count = merge, 0
        self._last: Trial | None = None
        if model.horizon is not None and initial is None:
            raise ValueError("a finite horizon needs `initial`, the state of its cohort")
        self._scalars = {name: x for name, x in {**model.parameters, **model.settings}.items() if np.ndim(x) == 0}
        is_open, batch = any(callable(options.get(name)) for name in _FOLLOWING), options.get("batch")
        for name, ends in unknowns.items():
            if normal(name) not in self._scalars and not is_open:
                raise ModelError(f"`{name}` is not a scalar parameter{suggestion(name, self._scalars)}")
            if isinstance(batch, Mapping) and normal(name) in map(normal, batch):
                raise ValueError(f"`{name}` is sought, but `batch` sets it; make `batch` a function of the unknowns")
            if np.shape(ends) != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
                raise ValueError(f"`{name}` needs a finite range (low, high) in which to search, not {ends!r:.40}")
        self.low, self.high = np.array(list(unknowns.values()), dtype=float).reshape(-1, 2).T
        given = np.array([self._scalars.get(normal(name), np.nan) for name in unknowns])
        self.start = np.where((self.low < given) & (given < self.high), given, (self.low + self.high) / 2)
        self._accuracy = self._options.pop("accuracy", None)
        if self._accuracy is not None:
            start, given_options = self._arguments(self.start)
            own = {name: x for name, x in given_options.items() if name not in _OF_POPULATION}
            with collecting_warnings():
                self._model = model.refined(solve(start, accuracy=self._accuracy, **own).model.recipe.refinement)

    def at(self, x: Any) -> Trial:
        """`x` has an entry for each unknown."""
        model, options = self._arguments(x)
        self.count += 1
        self._last = trial_of(model, self._initial, options, self._last, self._merge)
        return self._last

    def confirm(self, solution: Solution) -> None:
        """Warns if the grids that were chosen at the start miss the accuracy at the solution that was found."""
        if self._accuracy is None:
            return
        report = solution.accuracy()
        if (error := max(report.policy_error, report.value_error)) > self._accuracy:
            warn(
                f"the grids were chosen at the starting values, and at the values found their error is {error:.1e}, "
                f"not {self._accuracy:g}; start again from `.solution.model`, or see `.solution.accuracy()`"
            )

    def _arguments(self, x: Any) -> tuple[Model, dict[str, Any]]:
        values = {name: x[i] for i, name in enumerate(self.names)}
        model = self._model.with_parameters(**{k: value for k, value in values.items() if normal(k) in self._scalars})
        options = {k: each(values) if k in _FOLLOWING and callable(each) else each for k, each in self._options.items()}
        return model, options

    def shares(self, x: np.ndarray) -> np.ndarray:
        """Of the ranges, counted from 1 so that a relative difference step is never tiny."""
        return (x - self.low) / (self.high - self.low) + 1

    def levels(self, shares: np.ndarray) -> np.ndarray:
        return self.low + (shares - 1) * (self.high - self.low)

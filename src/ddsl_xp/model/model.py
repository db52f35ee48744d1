"""A model: a structure, and the numbers that it is solved at."""

from __future__ import annotations

import json
import math
import posixpath
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from ddsl_xp.backends import Backend, copied, get_backend, require_plain, to_host
from ddsl_xp.errors import ModelError, suggestion
from ddsl_xp.model import display
from ddsl_xp.model.labels import in_model_order, labelled
from ddsl_xp.model.numbers import Numbers, Recipe
from ddsl_xp.model.refinement import Refinement
from ddsl_xp.model.structure import Structure
from ddsl_xp.model.syntax import normal
from ddsl_xp.model.validation import SOLVER_SETTINGS, validate


class Origin(NamedTuple):
    """The files that a model was read from, and the function that reads them again."""

    path: str
    library: str
    files: tuple[tuple[str, bytes], ...]
    reopen: Callable[..., Model]


class Model:
    """Made by `load`, and never changed.

    Its public parts are `name`, `description`, `stages`, `horizon`, `parameters`, `settings`, `with_parameters`,
    `with_settings`, `with_horizon` and `summary`.
    """

    def __init__(
        self, structure: Structure, recipe: Recipe, origin: Origin, overrides: Mapping[str, Any], is_copy: bool = False
    ) -> None:
        self.structure, self.recipe, self.origin = structure, recipe, origin
        self.overrides = MappingProxyType(dict(overrides))
        self._is_live = not is_copy and any(map(_holds_gradient, overrides.values()))
        self.name, self.description, self.stages = structure.name, structure.description, tuple(structure.stages)
        self.host = Numbers(recipe, overrides, get_backend("numpy", compiled=False))
        validate(structure, recipe, self.host)
        self._numbers: dict[Backend, Numbers] = {}

    @override
    def __setattr__(self, name: str, value: Any) -> None:
        if hasattr(self, "_numbers"):
            raise AttributeError("a model is never changed; `with_parameters` and `with_settings` give a new one")
        super().__setattr__(name, value)

    @property
    def horizon(self) -> int | None:
        """The number of periods, or None if they never end."""
        return None if None in self.host.lengths else sum(filter(None, self.host.lengths))

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The calibration, evaluated: floats and NumPy arrays."""
        return self._values(self.recipe.entries.keys() - self.recipe.settings)

    @property
    def settings(self) -> Mapping[str, Any]:
        return self._values({*self.recipe.settings, *SOLVER_SETTINGS})

    def _values(self, names: Collection[str]) -> Mapping[str, Any]:
        chosen = {name: x for name, x in self.snapshot().host.parameters.items() if name in names}
        return MappingProxyType({name: np.array(x) if x.ndim else float(x) for name, x in chosen.items()})

    def with_parameters(self, /, **values: Any) -> Model:
        """Change some parameters.

        Args:
            **values: Numbers, arrays or tensors, by name.

        Returns:
            A new model, in which everything that is derived from them follows.

        Example:
            >>> dx.load("buffer_stock").with_parameters(beta=0.9).parameters["beta"]
            0.9
        """
        changed = dict(self.overrides)
        for name, value in values.items():
            name, known = normal(name), [*self.recipe.entries, *SOLVER_SETTINGS]
            if name not in known:
                raise ModelError(
                    f"the model has no parameter or setting `{name}`{suggestion(name, known)}", self.structure.where
                )
            entry = self.recipe.entries.get(name)
            where = entry.where if entry else self.structure.where
            require_plain(value)
            if table := labelled(value):
                value = in_model_order(table, name, self.structure, self.recipe)
            try:
                host = to_host(value)
            except ValueError:
                host = np.array(None)
            if host.dtype.kind not in "biuf" or np.isnan(host).any():
                raise ModelError(f"`{name}` must be a number or an array of numbers, not {value!r:.60}", where)
            if entry and name not in self.host.parameters:
                raise ModelError(f"`{name}` is a chain; change the parameters that it is built from", where)
            changed[name] = value if _holds_gradient(value) else np.array(host, dtype=float)
        return Model(self.structure, self.recipe, self.origin, changed)

    def with_settings(self, /, **values: Any) -> Model:
        """Change some settings, such as the size of a grid or `tol`.

        Args:
            **values: Numbers, by name.

        Returns:
            A new model.

        Example:
            >>> dx.load("buffer_stock").with_settings(n=100).settings["n"]
            100.0
        """
        return self.with_parameters(**values)

    def with_horizon(self, horizon: int | str) -> Model:
        """Change the number of periods.

        Where the horizon is a setting such as `T`, a number changes that setting, and all that is derived from it.

        Args:
            horizon: A number of periods, or `"infinite"`.

        Returns:
            A new model.

        Example:
            >>> dx.load("buffer_stock").with_horizon(30).horizon
            30
        """
        if len(self.recipe.lengths) > 1:
            raise ModelError("the model has several `periods`; change the lengths that they name", self.structure.where)
        if horizon != "infinite" and (isinstance(horizon, bool | str) or horizon != int(horizon) or horizon < 1):
            raise ModelError(f'a horizon is a whole number of periods or "infinite", not {horizon!r}')
        (length,) = self.recipe.lengths
        if horizon != "infinite" and length is not None and length.tree.kind == "name":
            return self.with_parameters(**{length.tree.value: horizon})
        origin = self._derived("horizon", str(horizon))
        return origin.reopen(*origin[:3], self.overrides)

    def refined(self, refinement: Refinement) -> Model:
        """The model with this under `refine`. It shares the structure, so nothing is analysed again."""
        if refinement.written() == self.recipe.refinement.written():
            return self
        recipe, origin = replace(self.recipe, refinement=refinement), self._derived("refine", refinement.written())
        return Model(self.structure, recipe, origin, self.overrides, is_copy=not self._is_live)

    def _derived(self, key: str, value: Any) -> Origin:
        """The origin of a file that has this model as its base and changes one key. It is saved as any other is."""
        path, library, files, reopen = self.origin
        folder, base = posixpath.split(path)
        keys = {"base": base, "name": self.name, "description": self.description, key: value}
        top = f"{folder}/<{key} {len(files)}>"
        return Origin(top, library, (*files, (top, json.dumps(keys, ensure_ascii=False).encode())), reopen)

    def snapshot(self) -> Model:
        """The model as it is now. A tensor that is being learnt changes in place, so this has a copy of each."""
        if not self._is_live:
            return self
        overrides = {name: copied(x) for name, x in self.overrides.items()}
        return Model(self.structure, self.recipe, self.origin, overrides, is_copy=True)

    def domain(self, name: str) -> tuple[float, float]:
        """The ends of a parameter's declared domain."""
        number = self.host.calculator.number
        own = [domain for each, domain in self.recipe.domains if each == name]
        low = max((number(domain.low, "an end") for domain in own), default=-math.inf)
        return low, min((number(domain.high, "an end") for domain in own), default=math.inf)

    def numbers(self, backend: Backend) -> Numbers:
        if backend.calibrates_on_host or (backend.name == "numpy" and backend.precision == "float64"):
            return self.host
        if any(map(_holds_gradient, self.overrides.values())):
            return Numbers(self.recipe, self.overrides, backend)
        if backend not in self._numbers:
            self._numbers[backend] = Numbers(self.recipe, self.overrides, backend)
        return self._numbers[backend]

    def plain_overrides(self) -> dict[str, Any]:
        return {name: to_host(value).tolist() for name, value in self.overrides.items()}

    @override
    def __reduce__(self) -> tuple:
        return self.origin.reopen, (*self.origin[:3], self.plain_overrides())

    def summary(self) -> str:
        """Describe the model.

        Returns:
            Text that gives its variables, equations and parameters, as `ddsl-xp show` prints it.

        Example:
            >>> "a = m - c" in dx.load("buffer_stock").summary()
            True
        """
        return display.as_text(self._title(), display.sections(self.structure, self.parameters, self.settings))

    def _title(self) -> str:
        horizon = "an infinite horizon" if self.horizon is None else f"{self.horizon} periods"
        return f"{self.name}, with {horizon}" + f": {self.description}" * bool(self.description)

    def _repr_html_(self) -> str:
        return display.as_html(self._title(), display.sections(self.structure, self.parameters, self.settings))

    @override
    def __repr__(self) -> str:
        horizon = "infinite horizon" if self.horizon is None else f"{self.horizon} periods"
        return f"<Model {self.name}: {horizon}; stages {', '.join(self.stages)}>"


def _holds_gradient(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_gradient, value))
    return bool(getattr(value, "requires_grad", False))

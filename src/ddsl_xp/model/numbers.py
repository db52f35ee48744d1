"""The numbers of a model for one set of parameters: its calibration, sets, grids and shock nodes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ddsl_xp.backends import Array, Backend, FloatArray, IndexArray, adopt
from ddsl_xp.errors import ModelError, Where, suggestion
from ddsl_xp.model.calibration import CONSTANTS, MAX_ELEMENTS, Calculator, checked_probabilities, elements
from ddsl_xp.model.processes import Chain
from ddsl_xp.model.quadrature import CONTINUOUS, quadrature
from ddsl_xp.model.refinement import Refinement, lengthened, subdivided
from ddsl_xp.model.rules import WITH_TAILS, Rule
from ddsl_xp.model.structure import FiniteSet, Shock
from ddsl_xp.model.syntax import Line

MAX_PERIODS = 100_000
MAX_NODES = 150
"""Quadrature nodes for one variable."""
MAX_BINS = 20_000
"""The equiprobable nodes that `refine` may give one variable. At a threshold the error falls only as 1/n."""
DEFAULT_NODES = 7
"""For one variable, or for each component of a mixture."""
DEFAULT_SOBOL_POINTS, MAX_SOBOL_POINTS = 2**8, 2**16
"""Sobol points are most even at powers of 2."""
FINER_BINS, FINER_SOBOL_POINTS = 100, 2**12
"""The least in a finer quadrature. They give the probability of passing a threshold to about half a percent."""
FINER_FACTOR = 4
"""A finer quadrature has at least so many times the nodes of a rule of its own kind."""
MAX_HELD = 5 * MAX_ELEMENTS
"""Elements in all the arrays of one model."""


class Distribution(NamedTuple):
    kind: str
    """One of `CONTINUOUS`, `Discrete` or `DiscreteMarkov`."""
    arguments: tuple[Line, ...]
    nodes: Line | None = None
    rule: str | None = None
    joint_nodes: int = 1
    """The number of variables among which `nodes` is shared, as in 49 nodes for two."""


class Domain(NamedTuple):
    low: Line
    high: Line
    low_open: bool
    high_open: bool
    whole: bool = False
    members: str | None = None
    """The key of the set to which the value must belong."""
    shape: tuple[Line, ...] = ()
    """That of an array, if it is declared."""


class Knots(NamedTuple):
    """What an `interp` in an equation asks of the calibration."""

    gaps: tuple[sp.Expr, ...]
    """Between its points. They must be positive."""
    arrays: tuple[str, ...]
    size: int
    """The length that those arrays had when the equation was written out."""


@dataclass(eq=False)
class Recipe:
    """How each number of a model follows from its calibration and settings."""

    entries: dict[str, Line] = field(default_factory=dict)
    settings: set[str] = field(default_factory=set)
    domains: list[tuple[str, Domain]] = field(default_factory=list)
    sets: dict[str, tuple[Line, ...]] = field(default_factory=dict)
    """One line for an array of members; or the first, the second and the last of an even sequence."""
    grids: dict[str, tuple[Line, ...]] = field(default_factory=dict)
    """One line for an array of points; or the min, max, n and power."""
    distributions: dict[Shock, Distribution] = field(default_factory=dict)
    lengths: list[Line | None] = field(default_factory=list)
    newborns: dict[str, tuple[Line, Line]] = field(default_factory=dict)
    scales: dict[str, Where] = field(default_factory=dict)
    """Where each stage's taste shocks are given."""
    knots: dict[Knots, Where] = field(default_factory=dict)
    refinement: Refinement = field(default_factory=Refinement)
    shock_names: dict[Shock, str] = field(default_factory=dict)
    """Those by which the refinement knows them."""

    def is_quadrature(self, shock: Shock) -> bool:
        """Whether the shock's nodes stand in for a continuous distribution."""
        return self.distributions[shock].kind in CONTINUOUS

    @cached_property
    def order(self) -> tuple[str, ...]:
        """The entries, each after those that it reads."""
        reads = {name: [x for x in line.tree.names() if x in self.entries] for name, line in self.entries.items()}
        try:
            return tuple(TopologicalSorter(reads).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            raise ModelError(
                f"the calibration has a cycle: {' → '.join(cycle)}", self.entries[cycle[0]].where
            ) from None


class Draws(NamedTuple):
    values: dict[str, Array]
    """By variable; positions, for a finite one."""
    probabilities: FloatArray
    ages: bool
    """Whether they differ from period to period."""


class Numbers:
    def __init__(self, recipe: Recipe, overrides: Mapping[str, Any], backend: Backend) -> None:
        self._recipe, self.backend = recipe, backend
        self._values: dict[str, Any] = {name: adopt(backend, value) for name, value in overrides.items()}
        self._held = 0
        self._draws: dict[tuple[Shock, int, bool], Draws] = {}
        self.calculator = calculator = Calculator(backend, self._lookup)
        for name in (each for each in recipe.order if each not in overrides):
            self._values[name] = self._hold(calculator.value(recipe.entries[name]), recipe.entries[name].where)
        values = {name: self._values[name] for name in (*recipe.entries, *overrides)}
        self.parameters = {name: x for name, x in values.items() if not isinstance(x, Chain)}
        for name, domain in recipe.domains:
            self._check_domain(name, domain, recipe.entries[name].where)
        self.sets = {key: self._hold(self._set(key, lines), lines[0].where) for key, lines in recipe.sets.items()}
        self.grids = {key: self._hold(self._grid(key, lines), lines[0].where) for key, lines in recipe.grids.items()}
        self.lengths = tuple(line and calculator.count(line, "the horizon", 1, MAX_PERIODS) for line in recipe.lengths)
        self.newborns = {name: self._discrete(calculator, *lines) for name, lines in recipe.newborns.items()}

    def _hold(self, x: Any, where: Where) -> Any:
        self._held += elements(x)
        if self._held > MAX_HELD:
            raise ModelError(f"the model's arrays have more than {MAX_HELD:,} elements in all", where)
        return x

    def _lookup(self, name: str) -> Any:
        if name in self._values:
            return self._values[name]
        if name in CONSTANTS:
            return self.backend.asarray(CONSTANTS[name])
        raise ModelError(f"`{name}` is not in the calibration or the settings{suggestion(name, self._recipe.entries)}")

    def _check_domain(self, name: str, domain: Domain, where: Where) -> None:
        if name not in self.parameters:
            return
        x = self.backend.to_host(self.parameters[name])
        if domain.shape and all(each in self._values for size in domain.shape for each in size.tree.names()):
            shape = tuple(self.calculator.count(size, "the size of an array", 1, MAX_ELEMENTS) for size in domain.shape)
            if x.shape != shape:
                raise ModelError(f"`{name}` has shape {x.shape}, but {shape} is declared at {domain.low.where}", where)
        if domain.members:
            members = self.backend.to_host(self._set(domain.members, self._recipe.sets[domain.members]))
            if not np.allclose(members[_nearest(members, x)], x, rtol=1e-6):
                raise ModelError(
                    f"`{name}` is outside its domain, {domain.members}, declared at {domain.low.where}", where
                )
        low, high = (self.calculator.number(end, "the end of a domain") for end in (domain.low, domain.high))
        outside = (x < low) | (x > high) | (domain.whole & (x != np.round(x)))
        outside |= np.isfinite(x) & ((domain.low_open & (x == low)) | (domain.high_open & (x == high)))
        if outside.any():
            ends = f"{'[('[domain.low_open]}{low:g}, {high:g}{'])'[domain.high_open]}"
            kind = "whole numbers in " * domain.whole
            cause = (
                f"`{name}` = {x[outside].flat[0]:g} is outside its domain, {kind}{ends}, declared at {domain.low.where}"
            )
            raise ModelError(cause, where)

    def _set(self, key: str, lines: tuple[Line, ...]) -> FloatArray:
        if len(lines) == 1:
            members = self.calculator.array(lines[0])
        else:
            first, second, last = (self.calculator.number(line, "a member of a set") for line in lines)
            steps = (last - first) / (second - first) if second != first else -1
            if not 0 <= steps < MAX_ELEMENTS or abs(steps - round(steps)) > 1e-4:
                raise ModelError(f"the set {key} is empty, too large or does not reach {last:g}", lines[0].where)
            members = self.backend.asarray(np.linspace(first, last, round(steps) + 1))
        host = self.backend.to_host(members)
        if host.ndim != 1 or not host.size or len(set(host.tolist())) < host.size or not np.isfinite(host).all():
            raise ModelError(f"the set {key} must be a list of distinct finite numbers", lines[0].where)
        return members

    def _grid(self, key: str, lines: tuple[Line, ...]) -> FloatArray:
        where, what, stretch = lines[0].where, f"the grid of `{key}`", self._recipe.refinement.stretch(key)
        if len(lines) == 1:
            grid = self.calculator.array(lines[0])
            points = self.backend.to_host(grid)
        else:
            low, high, power = (self.calculator.number(lines[i], f"each setting of {what}") for i in (0, 1, 3))
            if not -math.inf < low < high < math.inf:
                raise ModelError(
                    f"{what} is reversed, empty or infinite: its min is {low:g} and its max {high:g}", where
                )
            if not 0 < power <= 20:
                raise ModelError(f"the power of {what} must be above 0 and at most 20, not {power:g}", lines[3].where)
            n = self.calculator.count(lines[2], f"the size of {what}", 2, MAX_ELEMENTS)
            n = _refined_size(n, stretch.density, what, where)
            shares, (start, end) = np.linspace(0, 1, n) ** power, map(self.calculator.array, lines[:2])
            points, grid = low + (high - low) * shares, start + (end - start) * self.backend.asarray(shares)
        if points.ndim != 1 or points.size < 2 or not (np.diff(points) > 0).all() or not np.isfinite(points).all():
            raise ModelError(f"{what} must have at least 2 finite points, each above the one before", where)
        if len(lines) == 1:
            _refined_size(points.size, stretch.density, what, where)
            grid = subdivided(self.backend, grid, stretch.density)
            points = self.backend.to_host(grid)
        return lengthened(self.backend, grid, points, stretch)

    def stated_part(self, key: str, shares: np.ndarray) -> np.ndarray:
        """Shares of the width of a grid as it was stated, as shares of the width that `refine` has given it."""
        stretch = self._recipe.refinement.stretch(key)
        return (stretch.below + shares) / (stretch.below + 1 + stretch.above)

    def density(self, key: str) -> int:
        """How many cells `refine` makes of each in a grid, or in that which a bounded variable gets unasked."""
        return self._recipe.refinement.stretch(key).density

    def grid_setting(self, key: str, end: str) -> str:
        """What a user changes to move a grid's `min` or `max`, for a message."""
        lines = self._recipe.grids.get(key, ())
        line = lines[end == "max" and len(lines) > 1] if lines else None
        if line and line.tree.kind == "name":
            return f"the setting `{line.tree.value}`"
        return f"its {end}" + (f" ({line.where})" if line else "")

    def is_quadrature(self, shock: Shock) -> bool:
        """Whether the shock's nodes stand in for a continuous distribution."""
        return self._recipe.is_quadrature(shock)

    def rule(self, shock: Shock, t: int = 0) -> Rule:
        """That of such a shock: the one under `refine`, or else the one that its distribution states."""
        if refined := self._recipe.refinement.shocks.get(self._recipe.shock_names[shock]):
            return refined
        distribution, now = self._recipe.distributions[shock], self._in_period(t)
        components = elements(now.array(distribution.arguments[0])) if "Mixture" in distribution.kind else 1
        return _rule(distribution, now, len(shock.variables), components)

    def _in_period(self, t: int) -> Calculator:
        return Calculator(self.backend, lambda name: self.backend.asarray(t) if name == "t" else self._lookup(name))

    def can_refine(self, shock: Shock, t: int) -> bool:
        """Whether they do, and are not yet as fine as a finer quadrature would make them."""
        if not self.is_quadrature(shock):
            return False
        rule = self.rule(shock, t)
        if len(shock.variables) == 1:
            return not (has_many_bins(rule) and rule.tails)
        return rule.name != "sobol" or rule.n < FINER_SOBOL_POINTS

    def draws(self, shock: Shock, t: int, finer: bool = False) -> Draws:
        """With `finer`, a quadrature has many nodes that suit a threshold: bins, or Sobol points if it is joint."""
        distribution = self._recipe.distributions[shock]
        ages = any("t" in line.tree.names() for line in distribution.arguments)
        key = shock, t if ages else 0, finer
        if key not in self._draws:
            try:
                with self.backend.gradients(True):
                    self._draws[key] = Draws(*self._nodes(shock, distribution, t, finer), ages)
            except ModelError as error:
                period = f" in period {t}" * ages
                where = Where(error.file, error.line) if error.file and error.line else shock.where
                raise ModelError(f"the shock `{shock.key}`{period}: {error.cause}", where) from None
        return self._draws[key]

    def _nodes(
        self, shock: Shock, distribution: Distribution, t: int, finer: bool
    ) -> tuple[dict[str, Array], FloatArray]:
        backend, variable, arguments, now = self.backend, shock.variables[0], distribution.arguments, self._in_period(t)
        if distribution.kind == "DiscreteMarkov":
            return self._markov(shock, arguments, now)
        if distribution.kind == "Discrete":
            values, probabilities = self._discrete(now, *arguments)
            if isinstance(variable.space, FiniteSet):
                members, drawn = backend.to_host(self.sets[variable.space.key]), backend.to_host(values)
                places = _nearest(members, drawn)
                if not np.allclose(members[places], drawn, rtol=1e-6):
                    raise ModelError(f"it draws values that are not in its set {variable.space.key}")
                return {variable.name: backend.indices(places)}, probabilities
            return {variable.name: values}, probabilities
        given, names = [now.array(line) for line in arguments], [each.name for each in shock.variables]
        rule = self.rule(shock, t)
        nodes, weights = quadrature(
            backend, distribution.kind, given, _finer(rule, len(names)) if finer else rule, names
        )
        return dict(zip(names, nodes, strict=True)), weights

    def _markov(
        self, shock: Shock, arguments: tuple[Line, ...], now: Calculator
    ) -> tuple[dict[str, IndexArray], FloatArray]:
        assert shock.given is not None
        matrix = now.value(arguments[0])
        matrix = matrix.matrix if isinstance(matrix, Chain) else matrix
        sets = [self.backend.to_host(self.sets[v.set_key]) for v in (shock.given, shock.variables[0])]
        shape = (sets[0].size, sets[1].size)
        if tuple(matrix.shape) != shape:
            raise ModelError(
                f"its matrix has shape {tuple(matrix.shape)}, but its states need {shape}", arguments[0].where
            )
        if (sets[1] != np.arange(shape[1])).any():
            raise ModelError(f"it draws an index, so its space must be {{0, ..., {shape[1] - 1}}}")
        for line in arguments[1:]:
            if tuple(now.array(line).shape)[:1] != shape[1:]:
                raise ModelError(
                    f"it has {shape[1]} states, but values of shape {tuple(now.array(line).shape)}", line.where
                )
        return {shock.variables[0].name: self.backend.arange(shape[1])}, self._probabilities(matrix, arguments[0])

    def _discrete(self, now: Calculator, values: Line, probabilities: Line) -> tuple[FloatArray, FloatArray]:
        nodes, weights = (self.backend.flat(now.array(line)) for line in (values, probabilities))
        if nodes.shape != weights.shape:
            raise ModelError(f"there are {nodes.shape[0]} values but {weights.shape[0]} probabilities", values.where)
        return nodes, self._probabilities(weights, probabilities)

    def _probabilities(self, probabilities: FloatArray, line: Line) -> FloatArray:
        """Checked probabilities. A fault in a bare name is placed where that name gets its value."""
        entry = self._recipe.entries.get(line.tree.value) if line.tree.kind == "name" else None
        return self._hold(checked_probabilities(self.backend, probabilities, (entry or line).where), line.where)


def _rule(distribution: Distribution, now: Calculator, variables: int, components: int) -> Rule:
    name, nodes, sharing = distribution.rule or "gauss", distribution.nodes, distribution.joint_nodes
    if name == "sobol":
        if variables == 1:
            raise ModelError("`rule=sobol` is for a joint shock; for one variable, `rule=equiprobable` is as even")
        n = now.count(nodes, "the number of Sobol points", 1, MAX_SOBOL_POINTS) if nodes else DEFAULT_SOBOL_POINTS
        return Rule(name, n)
    name, tails = ("equiprobable", True) if name == WITH_TAILS else (name, False)
    if nodes is None:
        return Rule(name, DEFAULT_NODES * components, tails)
    n = now.count(nodes, "the number of nodes", 1, MAX_NODES**sharing)
    each = round(n ** (1 / sharing))
    n = each if each**sharing == n else n
    if n > MAX_NODES:
        raise ModelError(f"a variable may have at most {MAX_NODES} nodes, not {n}", nodes.where)
    return Rule(name, n, tails)


def has_many_bins(rule: Rule) -> bool:
    """Whether it is even enough for a threshold, unless that lies in a tail."""
    return rule.name == "equiprobable" and rule.n >= FINER_BINS


def _finer(rule: Rule, variables: int) -> Rule:
    more = 0 if rule.is_gauss else FINER_FACTOR * rule.n
    if variables == 1:
        return Rule("equiprobable", rule.n if has_many_bins(rule) else max(FINER_BINS, more), tails=True)
    return Rule("sobol", min(max(FINER_SOBOL_POINTS, more), MAX_SOBOL_POINTS))


def _refined_size(n: int, density: int, what: str, where: Where) -> int:
    if (size := (n - 1) * density + 1) > MAX_ELEMENTS:
        raise ModelError(f"`refine` would give {what} more than {MAX_ELEMENTS:,} points", where)
    return size


def _nearest(members: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The position of the member nearest to each `x`."""
    order = np.argsort(members)
    return order[np.searchsorted((members[order][1:] + members[order][:-1]) / 2, x)]

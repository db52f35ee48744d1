"""The faults that show only when a model's equations meet its numbers."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import sympy as sp

from ddsl_xp.errors import ModelError, Where
from ddsl_xp.model.numbers import SUM_SLACK, Numbers, Recipe
from ddsl_xp.model.structure import FiniteSet, Stage, Structure
from ddsl_xp.model.symbols import PERIOD, Element, Parameter

SOLVER_SETTINGS = {"tol": (1e-15, 1.0), "max_iter": (1, 1e9), "search_points": (3, 1e5), "max_memory_gb": (1e-3, 1e9)}
"""Settings that any model accepts, with their ranges."""


def validate(structure: Structure, recipe: Recipe, numbers: Numbers) -> None:
    for name, (least, most) in SOLVER_SETTINGS.items():
        value, entry = numbers.parameters.get(name), recipe.entries.get(name)
        if value is not None and (value.ndim or not least <= value <= most):
            raise ModelError(
                f"`{name}` must be a number from {least:g} to {most:g}", entry.where if entry else structure.where
            )
    for line in recipe.scales:
        if "t" not in line.tree.names() and numbers.calculator.number(line, "a taste shock's scale") < 0:
            raise ModelError("a taste shock's scale must not be negative", line.where)
    start = 0
    for phase, length in zip(structure.phases, numbers.lengths, strict=True):
        periods = np.arange(start, start + (length or 1))
        for stage in map(structure.stages.__getitem__, phase.stages):
            _check_stage(structure, stage, numbers, periods, length is None)
        start += length or 0


def _check_stage(structure: Structure, stage: Stage, numbers: Numbers, periods: np.ndarray, endless: bool) -> None:
    plain, elements, ages = _uses(structure, stage)
    for shock in (*stage.arrival_shocks, *stage.decision_shocks):
        if numbers.draws(shock, int(periods[0])).ages:
            ages = True
            for t in periods:
                numbers.draws(shock, int(t))
    if ages and endless:
        raise ModelError(f"the stage `{stage.key}` uses the period `t`, which an infinite horizon has not", stage.where)
    for name, indices in [*((name, 0) for name in plain), *((x.args[0].name, len(x.args) - 1) for x in elements)]:
        if name not in numbers.parameters:
            raise ModelError(
                f"`{name}` is a chain; take its `values(...)` or `matrix(...)` in the calibration", stage.where
            )
        if numbers.parameters[name].ndim != indices:
            shape = numbers.parameters[name].shape
            what = f"an array of shape {shape}" if shape else "a number"
            raise ModelError(
                f"`{name}` is {what}, but the stage `{stage.key}` uses it with {indices} indices", stage.where
            )
    finite = {v.symbol: numbers.sets[v.space.key] for v in stage.variables() if isinstance(v.space, FiniteSet)}
    for element in elements:
        name = element.args[0].name
        for index, size in zip(element.args[1:], numbers.parameters[name].shape, strict=True):
            shift, symbol = index.as_coeff_Add()
            taken = periods if symbol == PERIOD else np.zeros(1) if symbol == 0 else finite.get(symbol)
            if taken is not None:
                _check_index(name, taken + float(shift), size, stage.where)
    chances = [branch.chance for branch in stage.branches.values() if branch.chance is not None]
    total = sp.Add(*chances)
    if chances and total != 1 and not total.atoms(sp.Function) and all(s.name in plain for s in total.free_symbols):
        total = float(total.xreplace({s: sp.Float(float(numbers.parameters[s.name])) for s in total.free_symbols}))
        if abs(total - 1) > SUM_SLACK:
            raise ModelError(f"the probabilities of the branches sum to {total:.9g}, not 1", stage.where)


def _check_index(name: str, taken: np.ndarray, size: int, where: Where) -> None:
    wrong = taken[(taken < 0) | (taken >= size) | (taken != np.round(taken))]
    if wrong.size:
        raise ModelError(f"`{name}` has {size} entries, counted from 0, but is read at {wrong[-1]:g}", where)


@lru_cache(maxsize=256)
def _uses(structure: Structure, stage: Stage) -> tuple[set[str], set[sp.Expr], bool]:
    """The parameters that a stage uses as numbers, its entries of arrays, and whether it uses the period."""
    ends = [end for v in stage.variables() for end in (getattr(v.space, "low", None), getattr(v.space, "high", None))]
    survival = structure.demography.survival.get(stage.key) if structure.demography else None
    equations = [x for x in (*stage.equations(), *ends, stage.taste_scale, survival) if x is not None]
    plain = {name for x in (*equations, structure.terminal.get(stage.key, sp.S.Zero)) for name in _plain(x)}
    return plain, {each for x in equations for each in x.atoms(Element)}, any(x.has(PERIOD) for x in equations)


def _plain(expression: sp.Expr) -> Iterator[str]:
    if isinstance(expression, Parameter) and expression != PERIOD:
        yield expression.name
    for each in expression.args[isinstance(expression, Element) :]:
        yield from _plain(each)

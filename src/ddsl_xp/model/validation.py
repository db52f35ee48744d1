"""The faults that show only when a model's equations meet its numbers."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from ddsl_xp.errors import ModelError
from ddsl_xp.model.calibration import SUM_SLACK
from ddsl_xp.model.cases import Cases
from ddsl_xp.model.numbers import Numbers, Recipe
from ddsl_xp.model.structure import FiniteSet, Interval, Stage, Structure
from ddsl_xp.model.symbols import PERIOD, Element, Parameter, Step

SOLVER_SETTINGS = {"tol": (1e-15, 1.0), "max_iter": (1, 1e9), "search_points": (3, 1e5), "max_memory_gb": (1e-3, 1e9)}
"""Settings that any model accepts, with their ranges."""


class _Uses(NamedTuple):
    """What the equations of a stage ask of the calibration."""

    axes: list[tuple[str, int]]
    """Each parameter, and how many indices it is given."""
    elements: list[tuple[sp.Expr, sp.Expr]]
    """Each entry of an array, and what is 0 where a comparison keeps it from being read."""
    ages: bool


def validate(structure: Structure, recipe: Recipe, numbers: Numbers) -> None:
    for name, (least, most) in SOLVER_SETTINGS.items():
        value, entry = numbers.parameters.get(name), recipe.entries.get(name)
        whole = name in ("max_iter", "search_points")
        if value is not None and (value.ndim or not least <= value <= most or (whole and value % 1)):
            cause = f"`{name}` must be a {'whole ' * whole}number from {least:g} to {most:g}"
            raise ModelError(cause, entry.where if entry else structure.where)
    _check_knots(recipe, numbers)
    start = 0
    for phase, length in zip(structure.phases, numbers.lengths, strict=True):
        periods = np.arange(start, start + (length or 1))
        for stage in map(structure.stages.__getitem__, phase.stages):
            _check_shapes(_uses(structure, stage), stage, numbers, periods, length is None)
            sets = {v.symbol: numbers.sets[v.space.key] for v in stage.variables() if isinstance(v.space, FiniteSet)}
            cases = Cases(numbers.parameters, {PERIOD: periods, **sets})
            _check_indices(_uses(structure, stage), stage, cases)
            _check_ranges(stage, recipe, cases)
        start += length or 0


def _check_knots(recipe: Recipe, numbers: Numbers) -> None:
    cases = Cases(numbers.parameters, {PERIOD: np.arange(sum(length or 1 for length in numbers.lengths))})
    for (gaps, arrays, size), where in recipe.knots.items():
        for name in (name for name in arrays if np.shape(numbers.parameters.get(name, 0))[-1:] != (size,)):
            cause = f"`interp` was read with {size} points in `{name}`; to change their number, load a model"
            raise ModelError(f"{cause} that has this one as its `base`, with the new points in its calibration", where)
        if any((gap <= 0).any() for gap in cases.of(*gaps)):
            raise ModelError("the `xs` of `interp(x, xs, ys)` must rise", where)


def _check_shapes(uses: _Uses, stage: Stage, numbers: Numbers, periods: np.ndarray, endless: bool) -> None:
    ages = uses.ages
    for shock in (*stage.arrival_shocks, *stage.decision_shocks):
        if numbers.draws(shock, int(periods[0])).ages:
            ages = True
            for t in periods:
                numbers.draws(shock, int(t))
    if ages and endless:
        raise ModelError(f"the stage `{stage.key}` uses the period `t`, which an infinite horizon has not", stage.where)
    for name, indices in uses.axes:
        if name not in numbers.parameters:
            cause = f"`{name}` is a chain; take its `values(...)` or `matrix(...)` in the calibration"
            raise ModelError(cause, stage.where)
        if numbers.parameters[name].ndim != indices:
            shape = numbers.parameters[name].shape
            what = f"an array of shape {shape}" if shape else "a number"
            cause = f"`{name}` is {what}, but the stage `{stage.key}` uses it with {indices} indices"
            raise ModelError(cause, stage.where)


def _check_indices(uses: _Uses, stage: Stage, cases: Cases) -> None:
    for element, guard in uses.elements:
        name = element.args[0].name
        for index, size in zip(element.args[1:], cases.parameters[name].shape, strict=True):
            if values := cases.of(index, guard):
                taken = values[0][values[1] != 0]
                wrong = taken[(taken < 0) | (taken >= size) | (np.floor(taken) < taken)]
                if wrong.size:
                    cause = f"`{name}` has {size} entries, counted from 0, but is read at {wrong[-1]:g}"
                    raise ModelError(cause, stage.where)


def _check_ranges(stage: Stage, recipe: Recipe, cases: Cases) -> None:
    if stage.taste_scale is not None and (scale := cases.of(stage.taste_scale)) and (scale[0] < 0).any():
        raise ModelError("a taste shock's scale must not be negative", recipe.scales[stage.key])
    for v in stage.variables():
        if isinstance(v.space, Interval) and v.space.low is not None and v.space.high is not None:
            if (ends := cases.of(v.space.low, v.space.high)) and (ends[0] > ends[1]).all():
                cause = f"the space of `{v.name}` is empty: it runs from {ends[0][0]:g} to {ends[1][0]:g}"
                raise ModelError(cause, v.where)
    if probabilities := cases.of(
        *(branch.probability for branch in stage.branches.values() if branch.probability is not None)
    ):
        totals = np.sum(probabilities, axis=0)
        if (wrong := totals[np.abs(totals - 1) > SUM_SLACK]).size:
            cause = f"the probabilities of the branches sum to {wrong[0]:.9g}, not 1"
            raise ModelError(f"{cause}; a discount factor must be a parameter that multiplies all of them", stage.where)
        if (least := np.min(probabilities)) < -SUM_SLACK:
            raise ModelError(f"the probability of a branch is negative: {least:g}", stage.where)


@lru_cache(maxsize=256)
def _uses(structure: Structure, stage: Stage) -> _Uses:
    ends = [end for v in stage.variables() for end in (getattr(v.space, "low", None), getattr(v.space, "high", None))]
    survival = structure.demography.survival.get(stage.key) if structure.demography else None
    equations = [x for x in (*stage.equations(), *ends, stage.taste_scale, survival) if x is not None]
    others = [structure.terminal.get(stage.key, sp.S.Zero), *(x for d in stage.declared for x in (d.left, d.right))]
    return _Uses(
        sorted({use for x in (*equations, *others) for use in _axes(x)}),
        list(dict.fromkeys(pair for x in equations for pair in _elements(x, sp.S.One))),
        any(x.has(PERIOD) for x in equations),
    )


def _axes(expression: sp.Expr) -> Iterator[tuple[str, int]]:
    if isinstance(expression, Element):
        yield expression.args[0].name, len(expression.args) - 1
    elif isinstance(expression, Parameter) and expression != PERIOD:
        yield expression.name, 0
    for each in expression.args[isinstance(expression, Element) :]:
        yield from _axes(each)


def _elements(expression: sp.Expr, guard: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    if isinstance(expression, Element):
        yield expression, guard
    tests = [x for x in expression.args if expression.is_Mul and (isinstance(x, Step) or isinstance(1 - x, Step))]
    for each in expression.args:
        yield from _elements(each, guard if each in tests else sp.Mul(guard, *tests))

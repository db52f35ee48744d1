"""Which entries of the calibration a model uses, and how far along its arrays it reads."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np
import sympy as sp

from ddsl_xp.errors import suggestion
from ddsl_xp.model.cases import Cases
from ddsl_xp.model.model import Model
from ddsl_xp.model.numbers import Recipe
from ddsl_xp.model.structure import Structure
from ddsl_xp.model.symbols import PERIOD, Element, Parameter
from ddsl_xp.model.syntax import Line
from ddsl_xp.model.validation import SOLVER_SETTINGS


def _expressions(structure: Structure) -> list[sp.Expr]:
    found = [*structure.terminal.values(), *(structure.demography.survival.values() if structure.demography else ())]
    for stage in structure.stages.values():
        ends = [getattr(v.space, end, None) for v in stage.variables() for end in ("low", "high")]
        declared = [side for line in stage.declared for side in (line.left, line.right)]
        found += [x for x in (*stage.equations(), *ends, *declared, stage.taste_scale) if x is not None]
    return found


def _lines(recipe: Recipe) -> Iterator[Line]:
    """Those that use the calibration, apart from its own."""
    for lines in (*recipe.sets.values(), *recipe.grids.values(), *recipe.newborns.values()):
        yield from lines
    for distribution in recipe.distributions.values():
        yield from filter(None, (*distribution.arguments, distribution.nodes))
    yield from filter(None, recipe.lengths)


def used_entries(structure: Structure, recipe: Recipe) -> set[str]:
    """Those that the model reads, itself or through others."""
    symbols = {symbol for each in _expressions(structure) for symbol in sp.S(each).free_symbols}
    waiting = [*SOLVER_SETTINGS, *(x.name for x in symbols if isinstance(x, Parameter))]
    waiting += [name for line in _lines(recipe) for name in line.tree.names()]
    used: set[str] = set()
    while waiting:
        if (name := waiting.pop()) in recipe.entries and name not in used:
            used.add(name)
            waiting += recipe.entries[name].tree.names()
    return used


def idle_entries(model: Model, own: Collection[str]) -> Iterator[str]:
    """A message on those of the model's `own` entries that nothing reads, which may be misspelt."""
    recipe, used = model.recipe, used_entries(model.structure, model.recipe)
    read = used | {name for line in recipe.entries.values() for name in line.tree.names()}
    idle = [name for name in own if name in recipe.entries and name not in read]
    hints = {name: suggestion(name, used) for name in idle}
    for name in (name for name in idle if "did you mean" in hints[name]):
        yield f"{recipe.entries[name].where}: nothing uses `{name}`{hints[name]}"
    if others := [name for name in idle if "did you mean" not in hints[name]]:
        yield f"{recipe.entries[others[0]].where}: nothing uses {', '.join(f'`{name}`' for name in others)}"


def long_arrays(model: Model, own: Collection[str]) -> Iterator[str]:
    """A message on each of its `own` written-out vectors that is read by period alone, and never to its end."""
    if model.horizon is None:
        return
    recipe, cases = model.recipe, Cases(model.host.parameters, {PERIOD: np.arange(model.horizon)})
    elements = {x for each in _expressions(model.structure) for x in sp.S(each).atoms(Element)}
    elsewhere = {name for line in (*_lines(recipe), *recipe.entries.values()) for name in line.tree.names()}
    for name in (name for name in own if name in recipe.entries and name not in elsewhere):
        indices = [x.args[1] for x in elements if x.args[0].name == name]
        if recipe.entries[name].tree.kind not in ("array", "list") or not all(x.has(PERIOD) for x in indices):
            continue
        size, read = np.shape(model.host.parameters[name])[:1], cases.of(*indices)
        if size and read and (last := int(np.max(read))) < size[0] - 1:
            yield (
                f"{recipe.entries[name].where}: `{name}` has {size[0]} entries, but the {model.horizon} periods read "
                f"only the first {last + 1}; does it start at the right age, and with no heading?"
            )

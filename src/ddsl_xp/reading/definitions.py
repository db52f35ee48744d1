"""The local definitions of a stage's transitions, as its movers see them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import sympy as sp

from ddsl_xp.errors import ModelError, Where
from ddsl_xp.model.structure import Variable
from ddsl_xp.model.symbols import variable
from ddsl_xp.model.syntax import Line, Tree

Locals = dict[str, Any]
"""As in `Context.local`."""


def names_in(lines: Iterable[Line]) -> set[str]:
    """Those that the right sides read."""
    return {
        name for line in lines for side in line.tree.children[1:] if isinstance(side, Tree) for name in side.names()
    }


def defined_in(lines: Iterable[Line]) -> set[str]:
    return {str(line.tree.children[0].value) for line in lines if line.tree.kind == "equation"}


def meaning_of(definition: Any, where: Where) -> sp.Expr:
    return definition[1].translate(Line(definition[0], where)) if isinstance(definition, tuple) else definition


def carried_to_decision(
    defined: Locals,
    sources: list[Variable],
    states: dict[str, Variable],
    arrival: dict[str, sp.Expr],
    taken: set[str],
    where: Where,
) -> Locals:
    """The arrival's local definitions as the decision sees them. What they read is added to its states."""
    carried = {}
    for name, definition in defined.items():
        meaning = meaning_of(definition, where)
        for source in (v for v in sources if meaning.has(v.symbol)):
            if source.symbol not in arrival.values():
                if source.name in taken:
                    cause = f"`{name}` needs the arrival's `{source.name}`, which the decision does not know"
                    raise ModelError(f"{cause}; declare `{name}` under `states`", where)
                states[source.name], arrival[source.name] = replace(source, symbol=variable(source.name)), source.symbol
        carried[name] = meaning.xreplace(
            {x: states[key].symbol for key, x in arrival.items() if x.is_Symbol and x in {v.symbol for v in sources}}
        )
    return carried


def shared_by_branches(by_branch: list[Locals], bellman: list[Line]) -> Locals:
    """The local definitions of all branches. One that the Bellman block reads must mean the same in each."""
    shared: Locals = {}
    read, where = names_in(bellman) - defined_in(bellman), bellman[0].where
    for name, definition in (pair for defined in by_branch for pair in defined.items()):
        first = shared.setdefault(name, definition)
        if name in read and meaning_of(first, where) != meaning_of(definition, where):
            raise ModelError(f"`{name}` is defined otherwise in two branches; give each its own name", where)
    return shared

"""Recursive quantities beside the value, such as a bond price."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import sympy as sp

from ddsl_xp.errors import ModelError, Where
from ddsl_xp.model.structure import Quantity, Stage
from ddsl_xp.model.symbols import DECISION_VALUE, VALUE, Expect, IsZero, at_decision, continuation, variable
from ddsl_xp.model.syntax import Line, Tree
from ddsl_xp.reading.bellman import Block, random_on_arrival, require_averaged
from ddsl_xp.reading.decision import lines_by_branch, on_each_branch
from ddsl_xp.reading.definitions import defined_in
from ddsl_xp.reading.equations import perch_of
from ddsl_xp.reading.shocks import weighted


class Mentions(NamedTuple):
    """The names in one stage's movers that may be recursive quantities."""

    defined: set[str]
    read: set[str]
    """As `Q[>]`, or by being listed under `values` and defined beside the value."""


def mentions(
    arrival: Sequence[Line], decision: Sequence[Line], variables: Collection[str], values: Collection[str]
) -> Mentions:
    names = (x for line in decision for side in line.tree.children if isinstance(side, Tree) for x in side.walk())
    read = {x.value for x in names if x.kind == "name" and x.children[0] == ">"}
    read = {
        name for name in read if name not in variables and perch_of(Tree("name", name, ("",)), values)[0] not in values
    }
    for lines in (arrival, decision):
        if len(listed := defined_in(lines) & set(values)) > 1 and VALUE in listed:
            read |= listed
    return Mentions(defined_in([*arrival, *decision]) - set(variables), read - {VALUE})


def quantities_among(stages: Iterable[Mentions]) -> list[str]:
    """A name is a recursive quantity if one mover defines it, and one reads it from what follows."""
    defined, read = (set[str]().union(*each) for each in zip(*stages, strict=True))
    return sorted(defined & read)


def read_quantities(stage: Stage, names: Collection[str], arriving: Block, deciding: Block) -> dict[str, Quantity]:
    """Where a mover leaves a quantity out, its expectation passes through."""
    lines = {}
    for name in names:
        line = deciding.defined.get(name)
        written = deciding.context.translate(line) if line else _passed_back(stage, name)
        lines[name] = lines_by_branch(stage, written, deciding, line.where if line else stage.where)
    decided = {DECISION_VALUE: stage.value_lines or stage.objectives, **{at_decision(k): x for k, x in lines.items()}}
    quantities = {}
    for name in names:
        if (line := arriving.defined.get(name)) is None:
            arrival = Expect(at_decision(name)) if stage.arrival_shocks else at_decision(name)
            quantities[name] = Quantity(weighted(arrival, stage.arrival_shocks), lines[name])
            continue
        arrival = arriving.context.translate(line)
        require_averaged(arrival, random_on_arrival(stage, names), line.where)
        parts = {part: sp.Symbol(f"{name}[{i}]") for i, part in enumerate(_chosen_parts(stage, arrival, line.where))}
        outcomes = {symbol: _outcome(stage, part, decided) for part, symbol in parts.items()}
        quantities[name] = Quantity(weighted(arrival.xreplace(parts), stage.arrival_shocks), lines[name], outcomes)
    return quantities


def _passed_back(stage: Stage, name: str) -> sp.Expr:
    terms = []
    for label, branch in stage.branches.items():
        weight = sp.S.One if branch.probability is None else branch.probability
        weight *= sp.Mul(*(IsZero(control - value) for control, value in branch.picked.items()))
        terms.append(weight * continuation(label, name))
    return Expect(sp.Add(*terms)) if stage.decision_shocks else sp.Add(*terms)


def _chosen_parts(stage: Stage, arrival: sp.Expr, where: Where) -> list[sp.Expr]:
    """The integrands that hold a control. Under taste shocks, each is averaged over the options as a whole."""
    controls = [*(v.symbol for v in stage.controls.values()), *map(variable, filter(None, [stage.branch_control]))]
    parts = [x.args[0] for x in sorted(arrival.atoms(Expect), key=sp.default_sort_key)] or [arrival]
    parts = [x for x in parts if x.free_symbols & set(controls)]
    if arrival.xreplace(dict.fromkeys(parts, sp.Dummy())).free_symbols & set(controls):
        raise ModelError("a control is not known on arrival, so it must stand inside the expectation", where)
    return parts


def _outcome(stage: Stage, part: sp.Expr, decided: dict[sp.Symbol, tuple[sp.Expr, ...]]) -> tuple[sp.Expr, ...]:
    return tuple(
        line.xreplace({symbol: lines[i] for symbol, lines in decided.items()})
        for i, line in enumerate(on_each_branch(stage, part))
    )

"""The lines that a stage may declare beside its Bellman equation, read so that they can be checked."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

import sympy as sp

from ddsl_xp.errors import ModelError
from ddsl_xp.model.structure import Declared, FiniteSet, Stage, Variable
from ddsl_xp.model.symbols import marginal, variable
from ddsl_xp.model.syntax import Line, Tree
from ddsl_xp.reading.bellman import operator
from ddsl_xp.reading.documents import Node
from ddsl_xp.reading.equations import Context, Translation
from ddsl_xp.reading.grammar import statements

LABELS = ("InvEuler", "Euler", "MarginalBellman", "ShadowBellman", "cntn_to_dcsn_transition")


def read_declared(stage: Stage, label: str, node: Node, context: Context, arrival: bool) -> Iterator[Declared]:
    blocks = node.value if isinstance(node.value, dict) else {None: node}
    for branch, block in blocks.items():
        if branch is not None and branch not in stage.branches:
            raise ModelError(f"unknown branch `{branch}`", block.where)
        inside = _context(stage, context, branch)
        for line in statements(block, label):
            solves = (operator(line.tree, inside) or ("",))[0] == "solve"
            for tree in line.tree.children if solves else [line.tree]:
                if tree.kind != "equation":
                    raise ModelError(f"each line of {label} must be an equation", line.where)
                try:
                    left, right = (inside.translate(Line(side, line.where)) for side in tree.children)
                except ModelError as error:
                    if not error.cause.startswith("unknown "):
                        raise
                    yield Declared(label, line.where, sp.S.Zero, sp.S.Zero, arrival, branch, fault=error.cause)
                else:
                    yield Declared(label, line.where, left, right, arrival, branch)


def declared_derivatives(context: Context) -> Iterator[Declared]:
    """Each function `u_c` or `d_{c}u` that is written out beside its `u`, as an equation with the derivative."""
    for base, function in context.functions.items():
        for argument in function.arguments:
            for name in (f"{base}_{argument}", f"d_{{{argument}}}{base}"):
                written = context.functions.get(name)
                if written is None or not {argument} <= set(written.arguments) <= set(function.arguments):
                    continue
                inside = replace(context, local={each: variable(each) for each in function.arguments})
                try:
                    slope, body = inside.translate(written.body), inside.translate(function.body)
                except ModelError:  # It reads a stage's variables, and is checked in the lines that call it.
                    continue
                yield Declared(name, written.body.where, slope, sp.diff(body, variable(argument)), identity=True)


def _context(stage: Stage, context: Context, branch: str | None) -> Context:
    """Any variable may carry any tag, as `c[>]` does, and `dV` and `d_{a}V` are marginal values."""
    after = [v for label, b in stage.branches.items() if branch in (None, label) for v in b.poststates.values()]
    perches = {"<": [*stage.prestates.values()], "": [*stage.states.values()], ">": after}
    loose = {(v.name, tag): v.symbol for v in (*stage.variables(), *stage.states.values()) for tag in perches}
    exact = {(v.name, tag): v.symbol for tag, variables in perches.items() for v in variables}

    def special(tree: Tree, inside: Context, translate: Translation) -> sp.Expr | None:
        found = re.fullmatch(r"d(?:_\{(\w+)\})?V(_arvl|_dcsn|_cntn)?", tree.value) if tree.kind == "name" else None
        if tree.kind == "index" and re.fullmatch(r"d(_\{\w+\})?V\w*", str(tree.children[0].value)):
            return translate(tree.children[0], _context(stage, context, str(tree.children[1].value)))
        if not found:
            return context.special(tree, inside, translate) if context.special else None
        tag = {"_arvl": "<", "_cntn": ">"}.get(found[2] or "", tree.children[0])
        continuous: list[Variable] = [v for v in perches[tag] if not isinstance(v.space, FiniteSet)]
        name = found[1] or ""
        matches = [v for v in continuous if v.name == name] or [v for v in continuous if v.name.startswith(name)]
        if not matches and len(continuous) != 1:
            raise translate.fail(f"`{tree.value}` names no continuous variable of its perch")
        return marginal((matches or continuous)[0].symbol)

    return replace(context, variables={**loose, **exact, **context.variables}, special=special, inverses=True)

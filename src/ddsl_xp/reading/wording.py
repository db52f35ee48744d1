"""A stage as it was written, and expressions in its terms, such as the `c/m` of a statistic."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import sympy as sp

from ddsl_xp.errors import ModelError, Where
from ddsl_xp.model.structure import Interval, Stage, Wording
from ddsl_xp.model.symbols import VALUE, Expect, IsZero, at_decision, on_arrival, policy_slope, variable
from ddsl_xp.model.syntax import Tree
from ddsl_xp.reading.bellman import Block, Values
from ddsl_xp.reading.definitions import Locals, meaning_of
from ddsl_xp.reading.documents import Node
from ddsl_xp.reading.equations import Context, Translation, known_as, perch_of
from ddsl_xp.reading.grammar import parse

_ROLES = {
    **dict.fromkeys(("prestate", "prestates"), "arrives with"),
    "exogenous": "shock",
    "states": "state",
    "controls": "control",
    "poststates": "leaves with",
}
_STEPS = {
    "arvl_to_dcsn_transition": "on arrival",
    "dcsn_to_cntn_transition": "after the choice",
    "cntn_to_dcsn_mover": "Bellman",
    "dcsn_to_arvl_mover": "value on arrival",
}
_BRANCH = sp.Dummy("branch", real=True)


def wording_of(
    stage: Stage,
    symbols: Mapping[str, Node],
    equations: Mapping[str, Node],
    shocks: Mapping[str, sp.Expr],
    arriving: Block,
    deciding: Block,
    raised: Callable[[str, sp.Expr], Sequence[sp.Expr]],
) -> Wording:
    """`shocks` gives what the name of each stands for."""
    variables = [
        (role, *pair) for key, role in _ROLES.items() if key in symbols for pair in _declarations(symbols[key])
    ]
    spaces = [("space", *pair) for pair in _declarations(symbols["spaces"])] if "spaces" in symbols else []
    lines = [(step, line) for key, step in _STEPS.items() if key in equations for line in _lines(equations[key])]
    reader = _Reader(stage, shocks, arriving, deciding)
    return Wording(
        [*variables, *spaces], lines, list(shocks), list(reader.local), raised, lru_cache(maxsize=256)(reader.read)
    )


def _declarations(group: Node, branch: str = "") -> Iterator[tuple[str, str]]:
    for name, node in group.entries("a group of variables").items():
        if isinstance(node.value, dict) and not any(key.startswith("@") for key in node.value):
            yield from _declarations(node, f" ({name})")
        else:
            yield name, re.sub(r"@(in|def) ", "in ", _text(node)).replace("@dist", "~") + branch


def _text(node: Node) -> str:
    if isinstance(node.value, dict):
        return ", ".join(f"{key} {_text(each)}" for key, each in node.value.items())
    return ", ".join(map(_text, node.value)) if isinstance(node.value, list) else str(node.value).strip()


def _lines(node: Node) -> list[str]:
    """Of a mover, its Bellman block alone; of a transition, each branch's."""
    if isinstance(node.value, list):
        return [line for each in node.value for line in _lines(each)]
    if isinstance(node.value, str):
        return [line.rstrip() for line in node.value.splitlines() if line.strip()]
    if "Bellman" in node.value:
        return _lines(node.value["Bellman"])
    return [f"{label}: {line}" for label, each in node.value.items() for line in _lines(each)]


class _Reader:
    """A bare name is a control, else a state, else a poststate, else a shock, else a prestate."""

    def __init__(self, stage: Stage, shocks: Mapping[str, sp.Expr], arriving: Block, deciding: Block) -> None:
        self._stage, values = stage, deciding.context.special
        assert isinstance(values, Values)
        self._values = values
        after = {name: v for branch in stage.branches.values() for name, v in branch.poststates.items()}
        known = {
            **known_as(stage.prestates, "", "<"),
            **{(name, ""): x for name, x in shocks.items()},
            **known_as(after, "", ">"),
            **known_as({**stage.states, **stage.controls}, ""),
            **({(stage.branch_control, ""): _BRANCH} if stage.branch_control else {}),
        }
        defined = {**arriving.context.local, **deciding.context.local}
        self.local: Locals = {k: x for k, x in defined.items() if (k, "") not in known and k not in stage.quantities}
        labels = {label: sp.Integer(i) for i, label in enumerate(stage.branches) if stage.branch_control}
        constants = {**deciding.context.constants, **labels}
        self._context = replace(
            deciding.context, variables=known, local=self.local, constants=constants, special=self._special
        )

    def read(self, text: str) -> sp.Expr:
        stage, where = self._stage, Where("", 0)
        try:
            found = meaning_of((parse(text, where), self._context), where)
        except ModelError as error:
            raise KeyError(f"at the stage `{stage.key}`, {error.cause}") from None
        if found.has(Expect):
            raise KeyError(f"`{text}` holds an expectation; take the mean of what is inside it")
        # A statistic counts branches by their position, and the stage's own lines by their place in the control's set.
        picks = [(*pair, i) for i, branch in enumerate(stage.branches.values()) for pair in branch.picked.items()]
        members = {control: sp.Add(*(x * IsZero(_BRANCH - i) for _, x, i in picks)) for control, _, _ in picks}
        return found.xreplace(members).xreplace({_BRANCH: variable(stage.branch_control or "")})

    def _special(self, tree: Tree, context: Context, translate: Translation) -> sp.Expr | None:
        if tree.kind == "name" and (slope := re.fullmatch(r"d_\{(\w+)\}(\w+)", tree.value)):
            state, policy = self._stage.states.get(slope[1]), slope[2]
            if (
                state is None
                or not isinstance(state.space, Interval)
                or policy not in (*self._stage.policies(), *self.local)
            ):
                raise translate.fail(f"`{tree.value}` must be the slope of a policy in a continuous state")
            return policy_slope(policy, slope[1])
        if tree.kind == "name" and tree.value not in context.local:
            name, tag = perch_of(tree, self._values.names)
            name = VALUE if name in (VALUE, *self._values.names) and (name, "") not in context.variables else name
            if name in (VALUE, *self._stage.quantities) and tag != ">" and (name, "") not in context.variables:
                return on_arrival(name) if tag else at_decision(name)
        return self._values(tree, context, translate)

"""One stage, from its symbols and equations."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import sympy as sp

from ddsl_xp.errors import ModelError, Where, suggestion
from ddsl_xp.model.numbers import Recipe
from ddsl_xp.model.structure import Branch, Declared, Stage, Variable
from ddsl_xp.model.symbols import variable
from ddsl_xp.model.syntax import Line, Tree
from ddsl_xp.reading.bellman import (
    Block,
    Values,
    random_on_arrival,
    require_averaged,
    split_block,
)
from ddsl_xp.reading.decision import raised_lines, with_decision
from ddsl_xp.reading.declared import LABELS, declared_derivatives, read_declared
from ddsl_xp.reading.definitions import Locals, carried_to_decision, defined_in, names_in, shared_by_branches
from ddsl_xp.reading.documents import Node
from ddsl_xp.reading.equations import CONSTANTS, Context, Known, known_as, perch_of, read_functions
from ddsl_xp.reading.grammar import statements
from ddsl_xp.reading.quantities import Mentions, mentions, read_quantities
from ddsl_xp.reading.shocks import Exogenous, weighted
from ddsl_xp.reading.spaces import Spaces
from ddsl_xp.reading.wording import wording_of

_KEYS = (
    "name",
    "description",
    "kind",
    "branch_control",
    "symbols",
    "equations",
    "dolo_plus",
    "calibration",
    "domain",
    "options",
)
_SYMBOLS = (
    *("spaces", "prestate", "prestates", "states", "poststates", "controls", "exogenous", "functions"),
    *("values", "values_marginal", "shadow_value", "parameters", "settings"),
)
_EQUATIONS = (
    *("arvl_to_dcsn_transition", "dcsn_to_cntn_transition", "cntn_to_dcsn_transition"),
    *("cntn_to_dcsn_mover", "dcsn_to_arvl_mover"),
)


def mover_key(key: str) -> str:
    return re.sub(r"_(opr|builder)\b", "_mover", key)


class Mover(NamedTuple):
    lines: list[Line]
    """Those of its Bellman block."""
    declared: dict[str, Node]


class StageReader:
    def __init__(self, key: str, node: Node, recipe: Recipe, model: Context) -> None:
        self.key, self.where, self.recipe = key, node.where, recipe
        self.top = node.entries(f"the stage `{key}`", _KEYS)
        self.symbols = self._part(self.top, "symbols").entries("`symbols`", _SYMBOLS)
        written = self._part(self.top, "equations")
        renamed = {mover_key(name): each for name, each in written.entries("`equations`").items()}
        if len(renamed) < len(written.entries("`equations`")):
            raise ModelError("a mover is given twice: `_mover`, `_opr` and `_builder` mean the same", written.where)
        self.equations = Node(renamed, written.where).entries("`equations`", _EQUATIONS)
        self.parameters = self._listed("parameters") | self._listed("settings")
        branches = self._part(self.symbols, "poststates").entries("`poststates`")
        self.spaces = Spaces(self._part(self.symbols, "spaces"), recipe, self.parameters, branches)
        own = read_functions(self.functions())
        constants = {name: x for name, x in CONSTANTS.items() if name not in self.parameters}
        self.context = replace(model, functions={**own, **model.functions}, constants=constants)
        names = self._part(self.symbols, "values").entries("`values`")
        self.value_names = {re.sub(r"(_cntn|_arvl|_dcsn)?(\[.*)?$", "", name) for name in names} or {"V"}
        self.quantities: Collection[str] = ()
        self.optima: dict[str, Where] = {}
        """Where the stage takes a `max` or a `min`, once it is read."""
        self._read_later: set[str] = set()
        """The names that the lines after a transition read."""

    def _part(self, entries: Mapping[str, Node], key: str) -> Node:
        return entries.get(key, Node("", self.where))

    def functions(self) -> dict[str, Node]:
        return self._part(self.symbols, "functions").entries("`functions`")

    def _variables(self, node: Node, tag: str, known: Known) -> dict[str, Variable]:
        entries = node.entries("a group of variables")
        context = replace(self.context, variables=known)
        variables = {}
        for name, each in entries.items():
            if not name.isidentifier() or name in ("t", *self.value_names, *self.quantities):
                raise ModelError(f"`{name}` cannot name a variable", each.where)
            declaration = self.spaces.declaration(name, each)
            if declaration.distribution:
                raise ModelError(f"`{name}` has a distribution, so it belongs under `exogenous`", each.where)
            space = self.spaces.space(declaration, context)
            variables[name] = Variable(name, variable(name, tag), space, each.where)
        return variables

    def _listed(self, group: str) -> dict[str, Node]:
        """Parameters or settings, each with its declaration if it has one."""
        node = self._part(self.symbols, group)
        if isinstance(node.value, dict):
            return dict(node.value)
        return {each.word(group): Node("", each.where) for each in node.items(f"`{group}`")}

    def _domains(self) -> None:
        for name, node in self.parameters.items():
            if name in self.recipe.entries and not node.is_empty:
                self.recipe.domains.append(
                    (name, self.spaces.domain(self.spaces.declaration(name, node), self.context))
                )

    def _name_labels(self, variables: Iterable[Variable]) -> None:
        """Lets equations name the members of a set such as `{sick, well}`, where the name has one meaning."""
        places = {(label, i) for v in variables for i, label in enumerate(v.labels)}
        labels = {label: sp.Integer(i) for label, i in places if sum(label == other for other, _ in places) == 1}
        self.context = replace(self.context, constants={**self.context.constants, **labels})

    def _transition(
        self, node: Node, targets: Mapping[str, Variable], tag: str, context: Context, passing: Known
    ) -> tuple[dict[str, sp.Expr], Locals]:
        """Each target's expression, and the local definitions."""
        moved: dict[str, sp.Expr] = {}
        lines = statements(node, "a transition")
        used = names_in(lines) | self._read_later
        for line in lines:
            if line.tree.kind != "equation" or line.tree.children[0].kind != "name":
                raise ModelError("each line of a transition must be `name = expression`", line.where)
            (left, right), where = line.tree.children, line.where
            name = perch_of(left, targets)[0]
            if name in moved:
                raise ModelError(f"`{name}` is set twice", where)
            if name in targets:
                moved[name] = context.translate(Line(right, where))
                # A bare name is at the decision perch if there is one there, and else the poststate just set.
                context = replace(
                    context, variables={(name, ""): moved[name], **context.variables, (name, tag): moved[name]}
                )
            elif left.children[0] or name not in used or (name, "") in context.variables:
                raise ModelError(f"`{name}` is not a variable of the next perch{suggestion(name, targets)}", where)
            else:
                context = context.defining(name, right)
        for name, target in targets.items():
            if name not in moved and (name, "") not in passing:
                raise ModelError(f"no transition sets `{name}`, and nothing of that name passes through", target.where)
        return {name: moved[name] if name in moved else passing[name, ""] for name in targets}, dict(context.local)

    def _mover(self, key: str, default: str) -> Mover:
        node = self._part(self.equations, key)
        parts = node.entries(key, ("Bellman", *LABELS)) if isinstance(node.value, dict) else {"Bellman": node}
        lines = statements(parts.pop("Bellman", Node("", node.where)), "a Bellman block")
        if not lines and not default:
            raise ModelError(f"the stage `{self.key}` needs a Bellman line under {key}", node.where)
        return Mover(lines or statements(Node(default, node.where), ""), parts)

    def _branches(self) -> tuple[dict[str, Node], dict[str, Node]]:
        """Each branch's poststates and its transition, as they are written."""
        node, moves = self._part(self.symbols, "poststates"), self._part(self.equations, "dcsn_to_cntn_transition")
        entries = node.entries("`poststates`")
        kind = self.top["kind"].word("`kind`") if "kind" in self.top else ""
        if kind not in ("", "branching", "sequential"):
            raise ModelError(f"unknown kind `{kind}`; did you mean `branching`?", self.top["kind"].where)
        if kind == "branching" or any(isinstance(each.value, dict) for each in entries.values()):
            return entries, moves.entries("the transition of a branching stage", entries)
        if not entries and not moves.is_empty:
            raise ModelError("the stage has a transition to poststates, but declares no `poststates`", moves.where)
        return ({"": node} if entries else {}), {"": moves}

    def _poststates(self, known: Known) -> tuple[dict[str, dict[str, Variable]], dict[str, Node]]:
        groups, transitions = self._branches()
        poststates = {}
        for label, group in groups.items():
            own: Known = {(name, tag): variable(name, ">") for name in group.entries("a branch") for tag in ("", ">")}
            poststates[label] = self._variables(group, ">", {**own, **known})
        return poststates, transitions

    def _needed(self, bellman: list[Line]) -> set[str]:
        """The names that the decision reads or passes through, and that its poststates do not account for."""

        def read(line: Line) -> set[str]:
            sides = [side for side in line.tree.children[1:] if isinstance(side, Tree)]
            names = [x for side in sides for x in side.walk() if x.kind == "name" and not x.children[0]]
            return {x.value.removesuffix("_dcsn") for x in names}

        groups, transitions = self._branches()
        needed = {name for line in bellman for name in read(line)}
        needed -= self._poststate_names()
        for label, group in groups.items():
            targets, done = group.entries("a branch"), set[str]()
            for line in statements(transitions.get(label, Node("", self.where)), "a transition"):
                needed |= read(line) - done
                if line.tree.kind == "equation" and line.tree.children[0].kind == "name":
                    done.add(perch_of(line.tree.children[0], targets)[0])
            needed |= targets.keys() - done
        return needed

    def _defined_after(self, bellman: list[Line]) -> set[str]:
        """The names that the decision's transitions or its Bellman block set."""
        lines = [*bellman, *(x for node in self._branches()[1].values() for x in statements(node, "a transition"))]
        return defined_in(lines)

    def _movers(self) -> tuple[Mover, Mover]:
        """The arrival's and the decision's."""
        name = min(self.value_names)
        return self._mover("dcsn_to_arvl_mover", f"{name}[<] = {name}"), self._mover("cntn_to_dcsn_mover", "")

    def _declared_names(self, *groups: str) -> set[str]:
        return {name for group in groups for name in self._part(self.symbols, group).entries(f"`{group}`")}

    def _poststate_names(self) -> set[str]:
        return {name for group in self._branches()[0].values() for name in group.entries("a branch")}

    def _names_in_bounds(self) -> set[str]:
        """Those in the spaces of the controls and the poststates that mean nothing else there."""

        def words(group: Node) -> set[str]:
            texts = (x.value for x in group.entries("a group of variables").values() if isinstance(x.value, str))
            return {word for text in texts if "{" not in text for word in re.findall(r"\w+", text)}

        after = set[str]().union(*map(words, self._branches()[0].values())) - self._poststate_names()
        others = {*self.recipe.entries, *self._declared_names("controls", "spaces"), "in", "R", "Z"}
        return (words(self._part(self.symbols, "controls")) | after) - others

    def mentions(self) -> Mentions:
        """What the stage says of recursive quantities beside its value."""
        shocks = {name for key in self._declared_names("exogenous") for name in re.findall(r"\w+", key)}
        variables = self._declared_names("prestate", "prestates", "states", "controls") | self._poststate_names()
        arrival, decision = self._movers()
        return mentions(arrival.lines, decision.lines, variables | shocks, self.value_names)

    def read(self, quantities: Collection[str] = ()) -> Stage:
        """`quantities` are the model's recursive ones beside the value."""
        self.quantities, self.value_names = quantities, self.value_names - set(quantities) or {"V"}
        self._domains()
        names = self._declared_names("prestate", "prestates", "states", "controls")
        exogenous = Exogenous(
            self.key, self._part(self.symbols, "exogenous"), names, self.spaces, self.context, self.recipe
        )
        prestates = self._variables(self.symbols.get("prestates") or self._part(self.symbols, "prestate"), "<", {})
        states = self._variables(self._part(self.symbols, "states"), "", {})
        chosen: Known = {(name, ""): variable(name) for name in self._declared_names("controls")}
        arrival_mover, mover = self._movers()
        arrived = {**prestates, **{name: exogenous.variables[name] for name in exogenous.drawn_in(arrival_mover.lines)}}
        for name in sorted(self._names_in_bounds() & arrived.keys() - states.keys()):
            states[name] = replace(arrived[name], symbol=variable(name))
        controls = self._variables(self._part(self.symbols, "controls"), "", {**chosen, **known_as(states, "")})
        for clash in controls.keys() & {*states, *exogenous.variables}:
            raise ModelError(f"`{clash}` is both a control and a state or a shock", controls[clash].where)
        self._name_labels([*prestates.values(), *states.values(), *controls.values(), *exogenous.variables.values()])

        # What the decision needs of the arrival passes through to it as a state.
        arrival_shocks, early = exogenous.drawn(arrival_mover.lines, prestates, self.context)
        needed = self._needed(mover.lines) | exogenous.arguments(mover.lines)
        for source in (*map(exogenous.variables.__getitem__, early), *prestates.values()):
            if source.name not in {*states, *controls} and (source.name in needed or "states" not in self.symbols):
                states[source.name] = replace(source, symbol=variable(source.name))
        decision_shocks, late = exogenous.drawn(mover.lines, {**states, **controls}, self.context)
        for both in early.keys() & late.keys():
            raise ModelError(f"the shock `{both}` is drawn both before and after the decision", mover.lines[0].where)
        unused = {name: v for name, v in exogenous.variables.items() if name not in early and name not in late}

        stage = Stage(
            self.key, self.where, prestates, states, controls, arrival_shocks, {}, sp.S.Zero, decision_shocks, {}, ()
        )
        self._read_later = needed | names_in([*mover.lines, *arrival_mover.lines])
        own = {*states, *controls, *late, *self._poststate_names()}
        read_later = needed - own - self._defined_after(mover.lines)
        stage, arriving, carried = self._arrival(stage, arrival_mover, known_as(unused, ""), early, read_later, own)
        stage, deciding, raised = self._decision(stage, mover, known_as(unused, ""), late, carried)
        self.optima = deciding.optima()
        stage = replace(stage, quantities=read_quantities(stage, quantities, arriving, deciding))
        for shock in unused.values():
            if any(x.has(shock.symbol) for x in stage.equations()):
                raise ModelError(
                    f"the shock `{shock.name}` is used, but no `E_{{{shock.name}}}` says when it is drawn", shock.where
                )
        declared = self._declared(stage, (arrival_mover, arriving), (mover, deciding))
        wording = wording_of(stage, self.symbols, self.equations, {**early, **late}, arriving, deciding, raised)
        return replace(stage, declared=(*declared, *declared_derivatives(self.context)), wording=wording)

    def _arrival(
        self,
        stage: Stage,
        mover: Mover,
        unused: Known,
        drawn: Mapping[str, sp.Expr],
        read_later: set[str],
        own: set[str],
    ) -> tuple[Stage, Block, Locals]:
        """The stage with its arrival, that mover, and the local definitions that are `read_later` at the decision."""
        before = {**unused, **known_as(stage.prestates, "", "<"), **{(name, ""): x for name, x in drawn.items()}}
        context, states = replace(self.context, variables=before), dict(stage.states)
        transition = self._part(self.equations, "arvl_to_dcsn_transition")
        arrival, defined = self._transition(transition, states, "", context, before)
        nodes = [v for shock in stage.arrival_shocks for v in shock.variables]
        read = {name: x for name, x in defined.items() if name in read_later}
        carried = carried_to_decision(
            read, [*stage.prestates.values(), *nodes], states, arrival, own, mover.lines[0].where
        )
        known = {**known_as(stage.controls, ""), **before, **{(name, ""): x for name, x in arrival.items()}}
        values = Values(self.value_names, None, drawn, self.quantities)
        block = split_block(mover.lines, replace(context, variables=known, special=values, local=defined), values)
        value = weighted(block.context.translate(block.value), stage.arrival_shocks)
        for control in (v for v in stage.controls.values() if value.has(v.symbol)):
            raise ModelError(f"the control `{control.name}` cannot enter the arrival's value", block.value.where)
        stage = replace(stage, states=states, arrival=arrival, arrival_value=value)
        require_averaged(value, random_on_arrival(stage, self.quantities), block.value.where)
        return stage, block, carried

    def _decision(
        self, stage: Stage, mover: Mover, unused: Known, drawn: Mapping[str, sp.Expr], carried: Locals
    ) -> tuple[Stage, Block, Callable[[str, sp.Expr], Sequence[sp.Expr]]]:
        """The stage with its branches and objectives, that mover, and what `Wording.raised` is."""
        shocks = {(name, tag): x for name, x in drawn.items() for tag in ("", ">")}
        now = {**unused, **shocks, **known_as(stage.states, ""), **known_as(stage.controls, "")}
        poststates, transitions = self._poststates(now)
        self._name_labels(v for targets in poststates.values() for v in targets.values())
        context, self._read_later = replace(self.context, variables=now, local=carried), names_in(mover.lines)
        branches, by_branch = {}, []
        for label, targets in poststates.items():
            node = transitions.get(label, Node("", self.where))
            moved, defined = self._transition(node, targets, ">", context, {**now, **shocks})
            branches[label] = Branch(targets, moved, node.where)
            by_branch.append(defined)
        after = {key: symbol for targets in poststates.values() for key, symbol in known_as(targets, "", ">").items()}
        values = Values(self.value_names, list(branches), {}, self.quantities)
        context = replace(
            context,
            variables={**after, **now, **{key: x for key, x in after.items() if key[1]}},
            local={**carried, **shared_by_branches(by_branch, mover.lines)},
            special=values,
        )
        block = split_block(mover.lines, context, values)
        stage = replace(stage, where=block.value.where, branches=branches)
        who = self.top.get("branch_control")
        return with_decision(stage, block, who), block, partial(raised_lines, stage, mover.lines, context, who)

    def _declared(self, stage: Stage, arrival: tuple[Mover, Block], decision: tuple[Mover, Block]) -> list[Declared]:
        """They are checked by the envelope theorem, which holds only where the value alone is maximised."""
        if stage.value_lines or stage.quantities:
            return []
        block = decision[1]
        declared = [
            Declared(
                f"arg{min(self.optima)}",
                x.where,
                stage.objectives[0],
                block.context.translate(Line(x.tree.children[0], x.where)),
            )
            for x in block.policies
            if len(stage.objectives) == len(x.tree.children) == 1
        ]
        if "cntn_to_dcsn_transition" in self.equations:
            decision[0].declared.setdefault("cntn_to_dcsn_transition", self.equations["cntn_to_dcsn_transition"])
        for (mover, block), is_arrival in ((decision, False), (arrival, True)):
            for label, node in mover.declared.items():
                declared += read_declared(stage, label, node, block.context, is_arrival)
        return declared

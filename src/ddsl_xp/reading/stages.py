"""One stage, from its symbols and equations."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from ddsl_xp.errors import ModelError, Where, suggestion
from ddsl_xp.model.numbers import Recipe
from ddsl_xp.model.structure import Branch, Declared, FiniteSet, Interval, Shock, Stage, Variable
from ddsl_xp.model.symbols import DECISION_VALUE, Expect, continuation, variable
from ddsl_xp.model.syntax import Line, Tree
from ddsl_xp.reading.bellman import Values, expectations, operator, require_averaged, split_block
from ddsl_xp.reading.declared import LABELS, declared_derivatives, read_declared
from ddsl_xp.reading.documents import Node
from ddsl_xp.reading.equations import CONSTANTS, Context, Function, perch_of, read_functions
from ddsl_xp.reading.grammar import statements
from ddsl_xp.reading.spaces import INDEX, Declaration, Spaces, index_set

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
Known = dict[tuple[str, str], sp.Expr]
Locals = dict[str, Any]
"""As in `Context.local`."""


def mover_key(key: str) -> str:
    return re.sub(r"_(opr|builder)\b", "_mover", key)


def _known(variables: Mapping[str, Variable], *tags: str) -> Known:
    return {(name, tag): each.symbol for name, each in variables.items() for tag in tags}


class StageReader:
    def __init__(self, key: str, node: Node, recipe: Recipe, functions: Mapping[str, Function]) -> None:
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
        own = read_functions(self._part(self.symbols, "functions").entries("`functions`"))
        constants = {name: x for name, x in CONSTANTS.items() if name not in self.parameters}
        self.context = Context(recipe.entries, {**own, **functions}, constants=constants)
        names = self._part(self.symbols, "values").entries("`values`")
        self.value_names = {re.sub(r"(_cntn|_arvl|_dcsn)?(\[.*)?$", "", name) for name in names} or {"V"}
        self.shock_variables: dict[str, Variable] = {}
        self.declarations: dict[tuple[str, ...], Declaration] = {}
        self._read_later: set[str] = set()
        """The names that the lines after a transition read."""

    def _part(self, entries: Mapping[str, Node], key: str) -> Node:
        return entries.get(key, Node("", self.where))

    def _variables(self, node: Node, tag: str, known: Known) -> dict[str, Variable]:
        entries = node.entries("a group of variables")
        context = replace(self.context, variables=known)
        variables = {}
        for name, each in entries.items():
            if not name.isidentifier() or name == "t" or name in self.value_names:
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
        places = {(label, i) for v in variables for i, label in enumerate(getattr(v.space, "labels", ()))}
        labels = {label: sp.Integer(i) for label, i in places if sum(label == other for other, _ in places) == 1}
        self.context = replace(self.context, constants={**self.context.constants, **labels})

    def _shocks(self) -> None:
        for key, node in self._part(self.symbols, "exogenous").entries("`exogenous`").items():
            names, declaration = tuple(re.findall(r"\w+", key)), self.spaces.declaration(key, node)
            kind = declaration.distribution.kind if declaration.distribution else None
            if not names or (len(names) > 1 and kind not in ("Normal", "LogNormal")):
                raise ModelError("only Normal and LogNormal draw several variables jointly", node.where)
            self.declarations[names] = declaration
            for name in names:
                if name in self.shock_variables or name == "t":
                    raise ModelError(f"`{name}` is the period, or a shock declared already", node.where)
                space = self.spaces.space(declaration, self.context)
                if declaration.distribution and kind == "DiscreteMarkov" and (space == INDEX or not declaration.space):
                    space = index_set(self.recipe, declaration.distribution.arguments[0], f"{self.key}.{name}")
                elif space == INDEX or (kind in ("Normal", "LogNormal")):
                    space = Interval()
                elif kind == "DiscreteMarkov" and not isinstance(space, FiniteSet):
                    raise ModelError(
                        f"`{name}` is drawn as an index, so its space must be {{0, ..., n - 1}}", node.where
                    )
                self.shock_variables[name] = Variable(name, variable(name, "~"), space, node.where)

    def _variable_names(self) -> set[str]:
        groups = ("prestate", "prestates", "states", "controls")
        return {name for group in groups for name in self._part(self.symbols, group).entries(f"`{group}`")}

    def _drawn(self, lines: list[Line], givens: Mapping[str, Variable]) -> tuple[Shock, ...]:
        """The shocks that a mover takes its expectation over."""
        shocks: dict[tuple[str, ...], Shock] = {}
        for line in lines:
            for name, given in expectations(line.tree, self.context).items():
                names = next((names for names in self.declarations if name in names), None)
                if names is None:
                    raise ModelError(
                        f"`{name}` is not under `exogenous`{suggestion(name, self.shock_variables)}", line.where
                    )
                _, distribution, where = self.declarations[names]
                if distribution is None:
                    raise ModelError(f'the shock `{name}` has no distribution; give it one with "@dist ..."', where)
                if names in shocks:
                    continue
                for used in (each for argument in distribution.arguments for each in argument.tree.names()):
                    if used in self._variable_names() and used not in self.recipe.entries:
                        cause = (
                            f"a distribution cannot depend on `{used}`; put it in the transition, or branch by nature"
                        )
                        raise ModelError(cause, where)
                condition = None
                if distribution.kind == "DiscreteMarkov":
                    condition = self._condition(self.shock_variables[name], given, givens, line.where)
                shocks[names] = Shock(", ".join(names), tuple(self.shock_variables[n] for n in names), where, condition)
                self.recipe.distributions[shocks[names]] = distribution
        return tuple(shocks.values())

    def _condition(self, drawn: Variable, given: list[str], givens: Mapping[str, Variable], where: Where) -> Variable:
        finite = {name: each for name, each in givens.items() if isinstance(each.space, FiniteSet)}
        found = [finite[name] for name in given if name in finite]
        if len(found) != 1:
            found = [each for each in found or ([] if given else finite.values()) if each.space in (drawn.space, INDEX)]
        if len(found) != 1:
            raise ModelError(
                f"the Markov shock `{drawn.name}` needs its last value: carry that from period to period as a finite "
                f"state, and name it as in `E_{{{drawn.name}|{drawn.name}_pre}}`",
                where,
            )
        if found[0].space == INDEX:
            found[0].space = drawn.space
        return found[0]

    def _transition(
        self, node: Node, targets: Mapping[str, Variable], tag: str, context: Context, passing: Known
    ) -> tuple[dict[str, sp.Expr], Locals]:
        """Each target's expression, and the local definitions."""
        moved: dict[str, sp.Expr] = {}
        lines = statements(node, "a transition")
        used = _names_in(lines) | self._read_later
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

    def _mover(self, key: str, default: str) -> tuple[list[Line], dict[str, Node]]:
        node = self._part(self.equations, key)
        parts = node.entries(key, ("Bellman", *LABELS)) if isinstance(node.value, dict) else {"Bellman": node}
        lines = statements(parts.pop("Bellman", Node("", node.where)), "a Bellman block")
        if not lines and not default:
            raise ModelError(f"the stage `{self.key}` needs a Bellman line under {key}", node.where)
        return lines or statements(Node(default, node.where), ""), parts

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
        needed -= {name for group in groups.values() for name in group.entries("a branch")}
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
        return _defined_in(lines)

    def read(self) -> Stage:
        self._domains()
        self._shocks()
        name = min(self.value_names)
        prestates = self._variables(self.symbols.get("prestates") or self._part(self.symbols, "prestate"), "<", {})
        states = self._variables(self._part(self.symbols, "states"), "", {})
        chosen: Known = {
            (name, ""): variable(name) for name in self._part(self.symbols, "controls").entries("`controls`")
        }
        controls = self._variables(self._part(self.symbols, "controls"), "", {**chosen, **_known(states, "")})
        for clash in controls.keys() & {*states, *self.shock_variables}:
            raise ModelError(f"`{clash}` is both a control and a state or a shock", controls[clash].where)
        self._name_labels([*prestates.values(), *states.values(), *controls.values(), *self.shock_variables.values()])

        arrival_lines, arrival_extras = self._mover("dcsn_to_arvl_mover", f"{name}[<] = {name}")
        lines, extras = self._mover("cntn_to_dcsn_mover", "")
        arrival_shocks = self._drawn(arrival_lines, prestates)
        early = {v.name: v for shock in arrival_shocks for v in shock.variables}
        needed = self._needed(lines)
        for source in (*early.values(), *prestates.values()):
            if source.name not in {*states, *controls} and (source.name in needed or "states" not in self.symbols):
                states[source.name] = replace(source, symbol=variable(source.name))
        decision_shocks = self._drawn(lines, {**states, **controls})
        late = {v.name: v for shock in decision_shocks for v in shock.variables}
        for both in early.keys() & late.keys():
            raise ModelError(f"the shock `{both}` is drawn both before and after the decision", lines[0].where)
        unused = {n: v for n, v in self.shock_variables.items() if n not in early and n not in late}

        before = {**_known(unused, ""), **_known(prestates, "", "<"), **_known(early, "")}
        context = replace(self.context, variables=before)
        self._read_later = needed | _names_in([*lines, *arrival_lines])
        arrival, defined = self._transition(
            self._part(self.equations, "arvl_to_dcsn_transition"), states, "", context, before
        )
        own = {
            *states,
            *controls,
            *late,
            *(x for group in self._branches()[0].values() for x in group.entries("a branch")),
        }
        read = {name: x for name, x in defined.items() if name in needed - own - self._defined_after(lines)}
        carried = _carried(read, [*prestates.values(), *early.values()], states, arrival, own, lines[0].where)
        values = Values(self.value_names, None, {n: v.symbol for n, v in early.items()})
        arriving = replace(
            context, variables={**before, **{(n, ""): x for n, x in arrival.items()}}, special=values, local=defined
        )
        arriving, line, _ = split_block(arrival_lines, arriving, self.value_names, arrival_lines[0].where)
        arrival_value = arriving.translate(line)
        drawn = [v.symbol for v in early.values()]
        random = [*drawn, *([DECISION_VALUE] if drawn and any(x.has(*drawn) for x in arrival.values()) else [])]
        require_averaged(arrival_value, random, line.where)

        now = {**_known(unused, ""), **_known(late, "", ">"), **_known(states, ""), **_known(controls, "")}
        poststates, transitions = self._poststates(now)
        self._name_labels(v for targets in poststates.values() for v in targets.values())
        context, branches, self._read_later = replace(self.context, variables=now, local=carried), {}, _names_in(lines)
        by_branch = []
        for label, targets in poststates.items():
            node = transitions.get(label, Node("", self.where))
            moved, defined = self._transition(node, targets, ">", context, {**now, **_known(late, "")})
            branches[label] = Branch(targets, moved, node.where)
            by_branch.append(defined)
        context = replace(context, local={**carried, **_shared(by_branch, lines)})
        after = {key: symbol for targets in poststates.values() for key, symbol in _known(targets, "", ">").items()}
        values = Values(self.value_names, list(branches), {})
        context = replace(
            context, variables={**after, **now, **{k: x for k, x in after.items() if k[1]}}, special=values
        )
        context, line, policies = split_block(lines, context, self.value_names, lines[0].where)
        stage = Stage(
            self.key,
            line.where,
            prestates,
            states,
            controls,
            arrival_shocks,
            arrival,
            arrival_value,
            decision_shocks,
            branches,
            (),
        )
        stage = self._decision(stage, line, context)
        for shock in unused.values():
            if any(x.has(shock.symbol) for x in stage.equations()):
                raise ModelError(
                    f"the shock `{shock.name}` is used, but no `E_{{{shock.name}}}` says when it is drawn", shock.where
                )

        declared = [
            Declared(
                "argmax", each.where, stage.objectives[0], context.translate(Line(each.tree.children[0], each.where))
            )
            for each in policies
            if len(stage.objectives) == len(each.tree.children) == 1
        ]
        if "cntn_to_dcsn_transition" in self.equations:
            extras.setdefault("cntn_to_dcsn_transition", self.equations["cntn_to_dcsn_transition"])
        for parts, inside, is_arrival in ((extras, context, False), (arrival_extras, arriving, True)):
            declared += [
                x for label, node in parts.items() for x in read_declared(stage, label, node, inside, is_arrival)
            ]
        return replace(stage, declared=(*declared, *declared_derivatives(self.context)))

    def _decision(self, stage: Stage, line: Line, context: Context) -> Stage:
        """The stage with its objectives, and with who picks its branch."""
        kind, over, _ = operator(line.tree, context) or ("", [], [])
        trees, over = (line.tree.children, over) if kind == "max" else ((line.tree,), [])
        for name in sorted(set(over) ^ set(stage.controls)):
            if name in over:
                raise ModelError(f"`{name}` is not under `controls`{suggestion(name, stage.controls)}", line.where)
            if getattr(stage.controls[name].space, "labels", ()) != tuple(stage.branches) or len(trees) > 1:
                raise ModelError(f"the Bellman line does not maximise over the control `{name}`", line.where)
        objectives = [context.translate(Line(tree, line.where)) for tree in trees]
        labels, branches = list(stage.branches), stage.branches
        drawn = [v.symbol for shock in stage.decision_shocks for v in shock.variables]
        for label, branch in branches.items():
            random = [
                branch.poststates[name].symbol for name, x in branch.transition.items() if drawn and x.has(*drawn)
            ]
            for objective in objectives:
                require_averaged(objective, [*drawn, *random, *([continuation(label)] if random else [])], line.where)
        picker = next(
            (
                n
                for n, v in stage.controls.items()
                if any(labels) and set(getattr(v.space, "labels", ())) == set(labels)
            ),
            None,
        )
        controls = {name: each for name, each in stage.controls.items() if name != picker}
        who = self.top["branch_control"].word("`branch_control`") if "branch_control" in self.top else "agent"
        if who not in ("agent", "nature"):
            raise ModelError("`branch_control` is `agent` or `nature`", self.top["branch_control"].where)
        if who == "nature" and not any(labels):
            raise ModelError(
                "nature has no branches to pick; group the poststates by branch", self.top["branch_control"].where
            )
        if any(labels) and who == "agent":
            if picker is None or len(objectives) != len(labels):
                cause = f'branching needs a control "@in {{{", ".join(labels)}}}", and a term in the max for each'
                raise ModelError(cause, line.where)
            named = [[label for label in labels if x.has(continuation(label))] for x in objectives]
            order = [found[0] if found else label for found, label in zip(named, labels, strict=True)]
            if sorted(order) != sorted(labels) or any(len(found) > 1 for found in named):
                raise ModelError("each term of the maximum must hold the value of its own branch alone", line.where)
            members = getattr(stage.controls[picker].space, "labels", ())
            picked = {label: {variable(picker): sp.Integer(members.index(label))} for label in labels}
            objectives = [objectives[order.index(label)].xreplace(picked[label]) for label in labels]
            branches = {
                label: replace(
                    branch,
                    transition={n: x.xreplace(picked[label]) for n, x in branch.transition.items()},
                    picked=picked[label],
                )
                for label, branch in branches.items()
            }
            return replace(
                stage, controls=controls, objectives=tuple(objectives), branches=branches, branch_control=picker
            )
        if len(objectives) != 1:
            raise ModelError("the maximum takes one expression, unless the agent picks a branch", line.where)
        if any(labels):
            branches = {
                label: replace(branches[label], probability=x)
                for label, x in _probabilities(objectives[0], labels, line.where).items()
            }
        return replace(stage, controls=controls, objectives=tuple(objectives), branches=branches)


def _names_in(lines: Iterable[Line]) -> set[str]:
    """Those that the right sides read."""
    return {
        name for line in lines for side in line.tree.children[1:] if isinstance(side, Tree) for name in side.names()
    }


def _defined_in(lines: Iterable[Line]) -> set[str]:
    return {str(line.tree.children[0].value) for line in lines if line.tree.kind == "equation"}


def _meaning(definition: Any, where: Where) -> sp.Expr:
    return definition[1].translate(Line(definition[0], where)) if isinstance(definition, tuple) else definition


def _carried(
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
        meaning = _meaning(definition, where)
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


def _shared(by_branch: list[Locals], bellman: list[Line]) -> Locals:
    """The local definitions of all branches. One that the Bellman block reads must mean the same in each."""
    shared: Locals = {}
    read, where = _names_in(bellman) - _defined_in(bellman), bellman[0].where
    for name, definition in (pair for defined in by_branch for pair in defined.items()):
        first = shared.setdefault(name, definition)
        if name in read and _meaning(first, where) != _meaning(definition, where):
            raise ModelError(f"`{name}` is defined otherwise in two branches; give each its own name", where)
    return shared


def _probabilities(objective: sp.Expr, labels: list[str], where: Where) -> dict[str, sp.Expr]:
    """The weight of each branch's value, without a factor such as the discount factor that all of them share."""
    flat = objective.replace(Expect, lambda x: x)
    weights = [sp.diff(flat, continuation(label)) for label in labels]
    if any(weight.has(*map(continuation, labels)) or weight == 0 for weight in weights):
        raise ModelError("where nature picks the branch, the value must be a weighted sum of every branch's", where)
    shared = set.intersection(*({f for f in sp.Mul.make_args(weight) if not f.is_number} for weight in weights))
    return {label: weight / sp.Mul(*shared) for label, weight in zip(labels, weights, strict=True)}

"""A stage's decision: what is maximised, who picks the branch, and how the choice is valued."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy as sp

from ddsl_xp.errors import ModelError, Where, suggestion
from ddsl_xp.model.structure import Branch, Stage
from ddsl_xp.model.symbols import (
    VALUE,
    Expect,
    IsNonNegative,
    IsPositive,
    IsZero,
    Parameter,
    Step,
    continuation,
    variable,
)
from ddsl_xp.model.syntax import Line, Tree
from ddsl_xp.reading.bellman import OPTIMA, Block, Values, operator, require_averaged, split_block
from ddsl_xp.reading.definitions import meaning_of
from ddsl_xp.reading.documents import Node
from ddsl_xp.reading.equations import Context
from ddsl_xp.reading.shocks import weighted


def with_decision(stage: Stage, block: Block, branch_control: Node | None) -> Stage:
    """The stage with its objectives, and with who picks its branch."""
    line = _choosing_line(block)
    objectives, labels = _objectives(stage, block, line), list(stage.branches)
    named = (name for name, v in stage.controls.items() if set(v.labels) == set(labels))
    picker = next(named, None) if any(labels) else None
    who = branch_control.word("`branch_control`") if branch_control else "agent"
    if branch_control and who not in ("agent", "nature"):
        raise ModelError("`branch_control` is `agent` or `nature`", branch_control.where)
    if branch_control and who == "nature" and not any(labels):
        raise ModelError("nature has no branches to pick; group the poststates by branch", branch_control.where)
    controls = {name: each for name, each in stage.controls.items() if name != picker}
    if any(labels) and who == "agent":
        stage = _picked_by_agent(stage, objectives, picker, line.where)
    elif len(objectives) != 1:
        raise ModelError("the maximum takes one expression, unless the agent picks a branch", line.where)
    else:
        branches = _picked_by_nature(stage.branches, objectives[0], line.where) if any(labels) else stage.branches
        stage = replace(stage, objectives=tuple(objectives), branches=branches)
    stage = replace(
        stage, controls=controls, objectives=tuple(weighted(x, stage.decision_shocks) for x in stage.objectives)
    )
    if line is block.value:
        return stage
    lines = lines_by_branch(stage, block.context.translate(block.value), block, block.value.where)
    return stage if lines == stage.objectives else replace(stage, value_lines=lines)


def raised_lines(
    stage: Stage, mover: Sequence[Line], context: Context, branch_control: Node | None, name: str, factor: sp.Expr
) -> tuple[sp.Expr, ...]:
    """The lines that value the choice, with a factor on a control or a local definition. The transitions have none."""
    local, lines = {**context.local, "*": factor}, list(mover)
    if name in context.local:
        local[name] = factor * meaning_of(context.local[name], stage.where)
    for i, (tree, where) in enumerate(lines):
        left, right = tree.children
        if left.value == name and name not in stage.controls:
            product = Tree("product", ("*",), (Tree("name", "*", ("",)), right))
            lines[i] = Line(tree._replace(children=(left, product)), where)
    assert isinstance(context.special, Values)
    found = with_decision(stage, split_block(lines, replace(context, local=local), context.special), branch_control)
    lines_found = [sp.S(x) for x in found.value_lines or found.objectives]
    if name not in found.controls:
        return tuple(lines_found)
    control = found.controls[name].symbol
    budgets = [x for branch in stage.branches.values() for x in branch.transition.values() if x.has(control)]
    return tuple(_raised(x, control, factor, budgets) for x in lines_found)


def _raised(part: sp.Expr, control: sp.Symbol, factor: sp.Expr, budgets: Sequence[sp.Expr]) -> sp.Expr:
    """With the factor on a control, except in what is left after it is spent. That is a bequest, under any name."""
    if part == control:
        return factor * control
    if not part.has(control) or (part.is_Add and any(_is_remainder(part, control, x) for x in budgets)):
        return part
    return part.func(*(_raised(each, control, factor, budgets) for each in part.args))


def _is_remainder(total: sp.Expr, control: sp.Symbol, poststate: sp.Expr) -> bool:
    """Whether a sum holds the control only through a poststate, so that more to spend it from would offset it."""
    rate, price = sp.diff(total, control), sp.diff(poststate, control)
    if price == 0 or rate.has(control) or price.has(control) or sp.expand(poststate - price * control) == 0:
        return False
    rest = sp.expand(total - poststate * rate / price)
    resources = {x for x in total.free_symbols & poststate.free_symbols if not isinstance(x, Parameter)} - {control}
    return rest == 0 or bool(resources - rest.free_symbols)


def _choosing_line(block: Block) -> Line:
    """The value's line if it holds the maximum, and else the `argmax` line, if there is one."""
    if not block.policies or (operator(block.value.tree, block.context) or ("",))[0] in OPTIMA:
        return block.value
    for other in block.policies[1:]:
        if repr(other.tree) != repr(block.policies[0].tree):
            raise ModelError(
                "all of a stage's controls are chosen by one `argmax`, as in `argmax_{c, l}(...)`", other.where
            )
    return block.policies[0]


def _objectives(stage: Stage, block: Block, line: Line) -> list[sp.Expr]:
    kind, over, _ = operator(line.tree, block.context) or ("", [], [])
    trees, over = (line.tree.children, over) if kind in OPTIMA or line is not block.value else ((line.tree,), [])
    for name in sorted(set(over) ^ set(stage.controls)):
        if name in over:
            raise ModelError(f"`{name}` is not under `controls`{suggestion(name, stage.controls)}", line.where)
        if stage.controls[name].labels != tuple(stage.branches) or len(trees) > 1:
            verb = "minimise" if kind.endswith("min") else "maximise"
            raise ModelError(f"the Bellman line does not {verb} over the control `{name}`", line.where)
    objectives = [block.context.translate(Line(tree, line.where)) for tree in trees]
    for objective in objectives:
        require_averaged(objective, _random(stage, block), line.where)
    return objectives


def _random(stage: Stage, block: Block) -> list[sp.Symbol]:
    """The decision's shocks, and all that depends on them."""
    random = drawn = [v.symbol for shock in stage.decision_shocks for v in shock.variables]
    for label, branch in stage.branches.items():
        if moved := [
            branch.poststates[name].symbol for name, x in branch.transition.items() if drawn and x.has(*drawn)
        ]:
            random = [*random, *moved, *(continuation(label, name) for name in (VALUE, *block.quantities))]
    return random


def _picked_by_agent(stage: Stage, objectives: Sequence[sp.Expr], picker: str | None, where: Where) -> Stage:
    labels = list(stage.branches)
    if picker is None or len(objectives) != len(labels):
        cause = f'branching needs a control "@in {{{", ".join(labels)}}}", and a term in the max for each'
        raise ModelError(cause, where)
    named = [[label for label in labels if _reads(x, label)] for x in objectives]
    spare = iter(label for label in labels if [label] not in named)
    order = [found[0] if found else next(spare, "") for found in named]
    if sorted(order) != sorted(labels) or any(len(found) > 1 for found in named):
        raise ModelError("each term of the maximum must hold the value of its own branch alone", where)
    members, branches = stage.controls[picker].labels, {}
    for label, branch in stage.branches.items():
        picked = {variable(picker): sp.Integer(members.index(label))}
        transition = {name: x.xreplace(picked) for name, x in branch.transition.items()}
        branches[label] = replace(branch, transition=transition, picked=picked)
    ordered = tuple(objectives[order.index(label)].xreplace(branches[label].picked) for label in labels)
    return replace(stage, objectives=ordered, branches=branches, branch_control=picker)


def _reads(expression: sp.Expr, label: str) -> bool:
    """Whether it holds the value, or another recursive quantity, that follows a branch."""
    return any(symbol.name.endswith(f"[>][{label}]") for symbol in expression.free_symbols)


def _picked_by_nature(branches: Mapping[str, Branch], objective: sp.Expr, where: Where) -> dict[str, Branch]:
    """A branch's probability is the weight of its value, less any factor that all share, such as a discount factor."""
    flat, values = objective.replace(Expect, lambda x: x), list(map(continuation, branches))
    weights = [sp.diff(flat, value) for value in values]
    if any(weight.has(*values) or weight == 0 for weight in weights):
        raise ModelError("where nature picks the branch, the value must be a weighted sum of every branch's", where)
    shared = sp.Mul(*set.intersection(*({f for f in sp.Mul.make_args(x) if not f.is_number} for x in weights)))
    pairs = zip(branches.items(), weights, strict=True)
    return {label: replace(branch, probability=weight / shared) for (label, branch), weight in pairs}


def lines_by_branch(stage: Stage, expression: sp.Expr, block: Block, where: Where) -> tuple[sp.Expr, ...]:
    """An expression that is taken at the choice, in the form of the stage's objectives."""
    require_averaged(expression, _random(stage, block), where)
    lines = on_each_branch(stage, weighted(expression, stage.decision_shocks))
    for line, label in zip(lines, stage.branches if stage.branch_control else (), strict=False):
        for other in (each for each in stage.branches if each != label and _reads(line, each)):
            cause = f"this reads what follows `{other}` even where `{label}` is taken"
            raise ModelError(f"{cause}; multiply that by `({stage.branch_control} == {other})`", where)
    return lines


def on_each_branch(stage: Stage, expression: sp.Expr) -> tuple[sp.Expr, ...]:
    """Once for each branch that the agent can pick, with the comparisons that this settles worked out."""
    if stage.branch_control is None:
        return (expression,)
    return tuple(
        expression.xreplace(branch.picked).replace(lambda x: isinstance(x, Step) and x.args[0].is_Number, _settled)
        for branch in stage.branches.values()
    )


def _settled(step: Step) -> sp.Expr:
    gap = step.args[0]
    return sp.Integer(bool({IsZero: gap.is_zero, IsPositive: gap > 0, IsNonNegative: gap >= 0}[type(step)]))

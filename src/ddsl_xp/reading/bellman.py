"""The Bellman line of a mover: its values, its expectations and its maximum."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import sympy as sp

from ddsl_xp.errors import ModelError, Where, suggestion
from ddsl_xp.model.structure import Stage
from ddsl_xp.model.symbols import VALUE, Expect, at_decision, continuation
from ddsl_xp.model.syntax import Line, Tree
from ddsl_xp.reading import hints
from ddsl_xp.reading.equations import Context, Translation, perch_of

OPTIMA, CHOICES = ("max", "min"), ("argmax", "argmin")


def operator(tree: Tree, context: Context) -> tuple[str, list[str], list[str]] | None:
    """The kind, the subscripts and the conditioning variables of `max_{c}(...)`, `E_y(...)` and the like."""
    if tree.kind == "operator":
        kind, subscript = tree.value
    elif tree.kind == "call" and _names_operator(tree.value, context):
        kind, subscript = tree.value.split("_", 1)
    else:
        return None
    over, given = (re.findall(r"\w+", part) for part in subscript.partition("|")[::2])
    return kind, over, given


def _names_operator(name: str, context: Context) -> bool:
    """A function does not, nor an array such as `min_wage`, whose entry may be written as a call."""
    if name in context.functions:
        return False
    return bool(
        re.match(r"(E|max|argmax)_", name) or (re.match(r"(arg)?min_", name) and name not in context.parameters)
    )


def expectations(tree: Tree, context: Context) -> dict[str, list[str]]:
    """Each shock that the tree takes an expectation over, with what that is conditioned on."""
    found: dict[str, list[str]] = {}
    kind, over, given = operator(tree, context) or ("", [], [])
    if kind == "E":
        found = {name: given[i : i + 1] if len(given) == len(over) else given for i, name in enumerate(over)}
    for child in tree.children:
        found.update(expectations(child, context) if isinstance(child, Tree) else {})
    return found


class Values:
    """Translates `V`, `V[>]`, `V[>][branch]` and `E_`. With `branches` None, the mover is the arrival's."""

    def __init__(
        self,
        names: Collection[str],
        branches: Sequence[str] | None,
        shocks: Mapping[str, sp.Expr],
        quantities: Collection[str],
    ) -> None:
        self.names, self.branches, self.shocks, self.quantities = names, branches, shocks, quantities

    def __call__(self, tree: Tree, context: Context, translate: Translation) -> sp.Expr | None:
        if found := operator(tree, context):
            if found[0] != "E":
                kind = "min" if found[0].endswith("min") else "max"
                raise translate.fail(
                    f"the {kind}imum must be the whole right side, as in `V = {kind}_{{c}}(...)`; "
                    "to choose after a shock, take its expectation in dcsn_to_arvl_mover"
                )
            if len(tree.children) != 1:
                raise translate.fail("an expectation takes one argument")
            if again := set(found[1]) & expectations(tree.children[0], context).keys():
                raise translate.fail(
                    f"`{min(again)}` is averaged twice, one inside the other; put its mean in the calibration"
                )
            drawn = {(name, ""): self.shocks[name] for name in found[1] if name in self.shocks}
            inside = (
                context if self.branches is not None else replace(context, variables={**context.variables, **drawn})
            )
            return _flattened(translate(tree.children[0], inside), translate)
        if tree.kind == "index" and (name := self._quantity(tree.children[0], context)):
            label = str(tree.children[1].value)
            if name == VALUE and not any(self.branches or ()):
                raise translate.fail(f"unknown branch: this mover has none; {hints.NEXT_VALUE}")
            if label not in (self.branches or ()):
                raise translate.fail(f"unknown branch `{label}`{suggestion(label, filter(None, self.branches or ()))}")
            return continuation(label, name)
        if not (name := self._quantity(tree, context)):
            return None
        tag = perch_of(tree, self.names)[1]
        if self.branches is None and not tag:
            return at_decision(name)
        if self.branches is None or tag != ">" or list(self.branches) != [""]:
            wanted = name + ("" if self.branches is None else "[>][branch]" if any(self.branches) else "[>]")
            raise translate.fail(
                f"the value here must be `{wanted}`"
                if self.branches != []
                else "nothing follows a stage with no poststates"
            )
        return continuation("", name)

    def _quantity(self, tree: Tree, context: Context) -> str | None:
        """The recursive quantity that a name stands for, which may be the value."""
        if tree.kind != "name":
            return None
        if tree.value in self.quantities:
            return tree.value if tree.children[0] or tree.value not in context.local else None
        return VALUE if tree.value not in context.local and perch_of(tree, self.names)[0] in self.names else None


def _flattened(integrand: sp.Expr, translate: Translation) -> sp.Expr:
    """One expectation for nested ones, which is right for independent shocks if the inner enters linearly."""
    for inner in integrand.atoms(Expect):
        marker = sp.Dummy()
        marked = integrand.xreplace({inner: marker})
        if sp.diff(marked, marker).has(marker, Expect):
            raise translate.fail("an expectation stands nonlinearly inside another; put the two in separate stages")
    return Expect(integrand.replace(Expect, lambda x: x))


class Block(NamedTuple):
    """The right sides of a mover's Bellman block."""

    context: Context
    """With the block's local definitions."""
    value: Line
    policies: list[Line]
    """The `argmax` or `argmin` lines."""
    defined: dict[str, Line]
    """The lines of those `quantities` that it defines."""
    quantities: Collection[str]

    def optima(self) -> dict[str, Where]:
        """Where it takes a `max`, and where a `min`."""
        found = ((operator(line.tree, self.context), line.where) for line in (*self.policies, self.value))
        return {x[0].removeprefix("arg"): where for x, where in found if x and x[0] in (*OPTIMA, *CHOICES)}


def split_block(lines: Sequence[Line], context: Context, values: Values) -> Block:
    value, policies, defined = None, [], {}
    for line in lines:
        if line.tree.kind != "equation" or line.tree.children[0].kind != "name":
            hint = f"; {hints.LEFT_SIDE}" * (line.tree.kind == "equation")
            raise ModelError(f"each line must be `name = expression`{hint}", line.where)
        left, right = line.tree.children
        if perch_of(left, values.names)[0] in values.names:
            if value is not None:
                raise ModelError("the value is defined twice", line.where)
            value = Line(right, line.where)
        elif (operator(right, context) or ("",))[0] in CHOICES:
            policies.append(Line(right, line.where))
        elif left.value in values.quantities:
            if left.value in defined or left.children[0] != ("<" if values.branches is None else ""):
                perch = f"{left.value}[<]" if values.branches is None else left.value
                raise ModelError(f"this mover may define `{perch}`, and only once", line.where)
            defined[left.value] = Line(right, line.where)
            context = context if values.branches is None else context.defining(left.value, right)
        elif (left.value, left.children[0]) in context.variables:
            raise ModelError(f"`{left.value}` is a variable, so it cannot be a local definition too", line.where)
        else:
            context = context.defining(left.value, right)
    if value is None:
        raise ModelError("the Bellman block has no line `V = ...`", lines[0].where)
    return Block(context, value, policies, defined, values.quantities)


def random_on_arrival(stage: Stage, quantities: Collection[str]) -> list[sp.Symbol]:
    """The arrival's shocks, and the values at the decision if those depend on them."""
    drawn = [v.symbol for shock in stage.arrival_shocks for v in shock.variables]
    moved = drawn and any(x.has(*drawn) for x in stage.arrival.values())
    return [*drawn, *map(at_decision, (VALUE, *quantities) if moved else ())]


def require_averaged(expression: sp.Expr, random: Collection[sp.Symbol], where: Where) -> None:
    """Refuses a shock, or a value that depends on one, outside its expectation."""
    outside = expression.xreplace({each: sp.Dummy() for each in expression.atoms(Expect)})
    if loose := sorted(str(each).removesuffix("[~]") for each in outside.free_symbols & set(random)):
        raise ModelError(f"`{loose[0]}` is random here, so it must stand inside an expectation `E_{{...}}(...)`", where)

"""Taking points from one perch to the next, and across the links between stages."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import sympy as sp

from ddsl_xp.backends import Array, BoolArray, FloatArray, IndexArray, SortedRows, joint_shape
from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.scope import MEMBER, Points, Scope
from ddsl_xp.model.structure import FiniteSet, Link, Shock, Stage, Variable, sets_of


class Transition:
    """New variables from old. `conditions` are the bounds that a choice must respect; `strict` ones exclude 0.

    A finite target that misses its set makes the choice infeasible if it depends on one of `chosen`.
    """

    def __init__(
        self,
        targets: Mapping[str, Variable],
        expressions: Mapping[str, sp.Expr],
        finite: Mapping[str, str],
        conditions: Sequence[tuple[sp.Expr, bool]] = (),
        chosen: Collection[sp.Symbol] = (),
        simplify: bool = True,
    ) -> None:
        self.targets = targets
        self.continuous: dict[str, sp.Expr] = {}
        self._kept: dict[str, str] = {}
        self._snapped: list[tuple[Variable, sp.Expr, bool]] = []
        for name, variable in targets.items():
            expression = sp.S(expressions[name])
            if not isinstance(variable.space, FiniteSet):
                self.continuous[variable.symbol.name] = expression
            elif type(expression) is sp.Symbol and finite.get(expression.name) == variable.space.key:
                self._kept[variable.symbol.name] = expression.name
            else:
                self._snapped.append((variable, expression, bool(chosen) and expression.has(*chosen)))
        self.conditions = conditions
        self.snapped = [expression for _, expression, _ in self._snapped]
        """The expressions of the finite targets that are not simply kept."""
        outputs = [*self.continuous.values(), *(e for _, e, _ in self._snapped), *(e for e, _ in conditions)]
        self._formula = Formula(outputs, finite, simplify=simplify)

    def apply(self, scope: Scope, points: Points) -> tuple[dict[str, Array], list[BoolArray]]:
        """The new points, and masks of those that lie outside their spaces."""
        reached, missed, amounts = self.apply_with_amounts(scope, points)
        return reached, missed + [x <= 0 if strict else x < 0 for x, strict in amounts]

    def apply_with_amounts(
        self, scope: Scope, points: Points
    ) -> tuple[dict[str, Array], list[BoolArray], list[tuple[FloatArray, bool]]]:
        """The new points, masks of those that miss a finite set, and the conditions at the points."""
        outputs = iter(self._formula(scope, points))
        reached = {name: next(outputs) for name in self.continuous}
        reached.update({name: points[source] for name, source in self._kept.items()})
        if MEMBER in points:
            reached[MEMBER] = points[MEMBER]
        outside = []
        for variable, _, optional in self._snapped:
            value = next(outputs)
            if optional:
                reached[variable.symbol.name], missed = nearest(scope, variable, points, value)
                outside.append(missed)
            else:
                reached[variable.symbol.name] = position(scope, variable, points, value)
        return reached, outside, [(x, strict) for x, (_, strict) in zip(outputs, self.conditions, strict=True)]


def nearest(
    scope: Scope, variable: Variable, points: Points, value: FloatArray, slack: float = 1e-9
) -> tuple[IndexArray, BoolArray]:
    """The position of the member of a finite variable's set that is nearest each value, and where it is not near."""
    backend, xp = scope.backend, scope.backend.xp
    key = variable.set_key
    members = scope.set(key)

    def prepare() -> tuple:
        table = backend.detach(xp.reshape(members.array, (-1, members.shape[0])))
        order, ordered = xp.argsort(table, axis=1), xp.sort(table, axis=1)
        starts = xp.concat([ordered[:, :1], (ordered[:, 1:] + ordered[:, :-1]) / 2], axis=1)
        first = backend.arange(table.shape[0]) * table.shape[1]
        return SortedRows(backend.flat(starts), first, first + table.shape[1] - 1, table.shape[1]), backend.flat(order)

    rows, order = scope.keep(("nearest", key), prepare)
    found = backend.gather(order, backend.locate(rows, points[MEMBER] if members.batched else rows.first[0], value))
    gap = xp.abs(members.at(points, found) - value)
    return found, ~(gap <= max(slack, 64 * backend.eps) * (1 + xp.abs(value)))


def position(scope: Scope, variable: Variable, points: Points, value: FloatArray, slack: float = 1e-9) -> IndexArray:
    """The position of each value in a finite variable's set, to which they must all belong."""
    backend = scope.backend
    found, missed = nearest(scope, variable, points, value, slack)
    if backend.any(missed):
        example = backend.to_host(backend.expand(value, missed.shape))[backend.to_host(missed)].flat[0]
        members = [f"{x:.7g}" for x in scope.host_set(variable.set_key)]
        listed = ", ".join(members if len(members) <= 10 else [*members[:3], "...", members[-1]])
        raise ModelError(f"`{variable.name}` = {example:.7g} is not in its set {{{listed}}}", variable.where)
    return found


def level(scope: Scope, variable: Variable, points: Points, x: Array) -> Array:
    """A variable's value: for a finite one, the member at each position `x`."""
    return scope.set(variable.space.key).at(points, x) if isinstance(variable.space, FiniteSet) else x


def linked(
    scope: Scope, poststates: Mapping[str, Variable], link: Link, stage: Stage, reached: Points
) -> tuple[dict[str, Array], dict[str, str]]:
    """Poststates as the prestates of `stage`, and the source of each continuous prestate, by symbol name."""
    points = {MEMBER: reached[MEMBER]} if MEMBER in reached else {}
    renames = {}
    for name, source_name in link.sources.items():
        target, source = stage.prestates[name], poststates[source_name]
        x = reached[source.symbol.name]
        if not isinstance(target.space, FiniteSet):
            x, renames[target.symbol.name] = level(scope, source, reached, x), source.symbol.name
        elif source.space != target.space:
            x = position(scope, target, reached, level(scope, source, reached, x))
        points[target.symbol.name] = x
    return points, renames


def shock_probabilities(scope: Scope, shock: Shock, points: Points, ndim: int, nominal: bool = False) -> FloatArray:
    """The probability of each of a shock's nodes, on a leading axis before `ndim` others."""
    probabilities = scope.draws(shock)[0]
    node = scope.counting(probabilities.shape[-1], ndim)
    if shock.probability is not None and not nominal:
        formula = scope.keep(
            (shock, "formula"), lambda: Formula([shock.probability], sets_of(shock.known), shock.where), False
        )
        (found,) = formula(scope, {**points, shock.variables[0].symbol.name: node})
        return scope.backend.expand(found, joint_shape(found, node))
    given = () if shock.given is None else (points[shock.given.symbol.name],)
    return probabilities.at(points, *given, node)

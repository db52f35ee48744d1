"""What a stage's equations say of the set in which a searched control lies, and of its special points."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import sympy as sp

from ddsl_xp.calculus.algebra import affine, derivative, domain, invert, jumps, line_in, variables_in
from ddsl_xp.calculus.choice import Choice, space_conditions
from ddsl_xp.calculus.powers import is_constant
from ddsl_xp.model.structure import Interval, Variable
from ddsl_xp.model.symbols import Expect, IsPositive, Larger, Step


@dataclass(frozen=True)
class Region:
    """Where one control may lie, given the states and the controls that are searched outside it."""

    bounds: tuple[sp.Expr, ...]
    """Straight lines in the control that must not be negative."""
    roots: tuple[sp.Expr, ...]
    """The same, from the roots of conditions that are parabolas. A grid still stands in for a missing bound."""
    random_bounds: tuple[sp.Expr, ...]
    """The same, for those that hold a shock and so must hold at each of its nodes."""
    guards: tuple[sp.Expr, ...]
    """Other conditions that the search itself must test."""
    thresholds: tuple[sp.Expr, ...]
    """The levels of the control at which a comparison, `max` or `abs` switches."""
    hidden_jumps: bool
    """Whether the objective may jump in the control at other levels than those."""
    gridded: tuple[Variable, sp.Expr] | None
    """A variable with a grid that is a straight line in the control. That grid stands in for a missing bound."""
    budget: sp.Expr | None
    """The one poststate that the control moves, if it is certain."""
    cliffs_in_budget: bool
    """Whether any cliff that is no threshold lies at a fixed level of that poststate."""
    poles: tuple[bool, bool] = (False, False)
    """Whether the reward may be singular at the control's lower bound, and at its upper one."""


def search_order(choice: Choice, controls: Sequence[Variable]) -> list[Variable]:
    """The controls from the outermost in.

    One comes after those that its space uses. Otherwise one with thresholds comes first, so that the searches which
    are repeated most often are the smooth ones; then one with bounds of its own, since those of the others
    may be known only once it is. Names break ties, so the order of declaration plays no part.
    """
    switching = variables_in(*switches(*choice.expressions()))

    def uses(control: Variable) -> int:
        bounds = variables_in(*space_conditions(control, sp.S.Zero))
        return sum(other.symbol in bounds for other in controls)

    def ends(control: Variable) -> int:
        return len(space_conditions(control, control.symbol))

    return sorted(
        controls, key=lambda control: (uses(control), control.symbol not in switching, -ends(control), control.name)
    )


def regions(
    choice: Choice, controls: Sequence[Variable], conditions: Sequence[sp.Expr], solved: Collection[sp.Symbol] = ()
) -> list[Region]:
    """The region of each of `controls`, which are nested in this order, outside the `solved` ones.

    With `solved` controls, nothing inside tests the `conditions`, so those that are no bounds become guards.
    """
    found, inner, tests = [], set(solved), switches(*choice.expressions())
    for control in reversed(controls):
        symbol = control.symbol
        own = [x for x in dict.fromkeys(conditions) if x.has(symbol)]
        lines = [x for x in own if (line := affine(x, symbol)) and line[1] != 0]
        certain = [x for x in lines if not variables_in(x) & choice.shocks]
        guards = [x for x in own if solved and x not in certain and not variables_in(x) & choice.shocks]
        curved = [x for x in own if x not in lines and not variables_in(x) & {*choice.shocks, *inner}]
        moved = [x for branch in choice.branches.values() for x in branch.transition.values() if x.has(symbol)]
        is_budget = len(moved) == 1 and not variables_in(moved[0]) & {*choice.shocks, *inner}
        solved_tests = _thresholds(choice, tests, symbol, inner)
        hidden_jumps = _has_other_jumps(choice, symbol, solved_tests)
        other_limits = [x for x in own if x not in certain and not (is_budget and _is_limit_on(moved[0], x))]
        region = Region(
            bounds=tuple(certain),
            roots=tuple(x for each in curved for x in _between_roots(each, symbol)),
            random_bounds=tuple(x for x in lines if x not in certain and not solved),
            guards=tuple(guards),
            thresholds=tuple(dict.fromkeys(solved_tests.values())),
            hidden_jumps=hidden_jumps,
            gridded=_gridded(choice, control, inner),
            budget=moved[0] if is_budget else None,
            cliffs_in_budget=is_budget
            and not (hidden_jumps or other_limits or inner)
            and _continuous_poststates(choice) == 1,
            poles=_poles(choice, symbol),
        )
        found.append(region)
        conditions = [*(x for x in conditions if x not in own), *_eliminated(certain, symbol)]
        # The best value inside has a kink or a jump where one of its bounds meets another, or meets a threshold.
        edges = [-intercept / slope for intercept, slope in (line_in(x, symbol) for x in certain)]
        tests = [*tests, *(a - b for i, a in enumerate(edges) for b in (*edges[:i], *region.thresholds))]
        inner.add(symbol)
    return found[::-1]


def _poles(choice: Choice, symbol: sp.Symbol) -> tuple[bool, bool]:
    slopes = [derivative(base, symbol) for x in choice.expressions() for base in domain(x, [symbol])]
    return any(not slope.is_negative for slope in slopes), any(not slope.is_positive for slope in slopes)


def _between_roots(condition: sp.Expr, symbol: sp.Symbol) -> list[sp.Expr]:
    """The bounds that a condition sets where it is a concave parabola, as a budget with an adjustment cost is.

    Without them, a scan can step over all the feasible levels.
    """
    if (slope := affine(derivative(condition, symbol), symbol)) is None or switches(condition) or slope[1] == 0:
        return []
    (rise, bend), applies = slope, _is_positive(-slope[1])
    if applies == 0 or jumps(condition, [symbol]):
        return []
    level = condition.xreplace({symbol: sp.S.Zero})
    peak, reach = -rise / bend, sp.sqrt(Larger(rise**2 - 2 * bend * level, 0)) / -bend
    return [applies * (symbol - peak + reach), applies * (peak + reach - symbol)]


def _continuous_poststates(choice: Choice) -> int:
    return sum(isinstance(v.space, Interval) for branch in choice.branches.values() for v in branch.poststates.values())


def _eliminated(lines: Sequence[sp.Expr], symbol: sp.Symbol) -> list[sp.Expr]:
    """The conditions under which the lines leave room for `symbol` (Fourier-Motzkin elimination)."""
    pairs = [line_in(x, symbol) for x in lines]
    conditions = []
    for i, (low, rise) in enumerate(pairs):
        for high, fall in (pair for j, pair in enumerate(pairs) if j != i):
            applies = _is_positive(rise) * _is_positive(-fall)
            if applies != 0 and variables_in(room := high * rise - low * fall):
                conditions.append(applies * room)
    return conditions


def _is_limit_on(amount: sp.Expr, condition: sp.Expr) -> bool:
    return is_constant(condition - amount) or is_constant(condition + amount)


def _is_positive(x: sp.Expr) -> sp.Expr:
    return sp.Integer(bool(x > 0)) if x.is_number and not x.has(Step, Larger) else IsPositive(x)


def switches(*expressions: sp.Expr) -> list[sp.Expr]:
    """What passes through 0 where a comparison, `max` or `abs` in the expressions switches."""
    parts = {part for each in expressions for part in each.atoms(Step, Larger, sp.Abs)}
    tests = {part.args[0] - part.args[1] if isinstance(part, Larger) else part.args[0] for part in parts}
    return sorted(tests, key=sp.default_sort_key)


def _thresholds(
    choice: Choice, tests: Sequence[sp.Expr], symbol: sp.Symbol, inner: Collection[sp.Symbol]
) -> dict[sp.Expr, sp.Expr]:
    """Each test that can be solved for the control, with its solution."""
    unknown = {*inner, *choice.shocks, *choice.values}
    tests = [x for x in tests if x.has(symbol) and not x.has(Expect, *unknown)]
    roots = {test: invert(test, symbol, sp.S.Zero) for test in tests}
    return {test: x for test, x in roots.items() if x is not None and not x.has(sp.zoo, sp.nan, sp.I)}


def _has_other_jumps(choice: Choice, symbol: sp.Symbol, solved: Collection[sp.Expr]) -> bool:
    steps = {step: sp.Dummy() for x in choice.expressions() for step in x.atoms(Step) if step.args[0] in solved}
    return any(jumps(x.xreplace(steps), [symbol]) for x in choice.expressions())


def _gridded(choice: Choice, control: Variable, inner: Collection[sp.Symbol]) -> tuple[Variable, sp.Expr] | None:
    """A poststate that equals the control; else the control, if it has a grid; else a poststate that it moves."""
    moved = [
        (variable, x)
        for branch in choice.branches.values()
        for name, x in sorted(branch.transition.items())
        if isinstance((variable := branch.poststates[name]).space, Interval)
        and not variables_in(x) & {*choice.shocks, *inner}
        and (line := affine(x, control.symbol))
        and line[1] != 0
    ]
    candidates = [*(pair for pair in moved if pair[1] == control.symbol), (control, control.symbol), *moved]
    return next((pair for pair in candidates if pair[0].grid is not None), None)

"""A stage's maximisation, written out in its states, controls and shocks, with the conditions for feasibility."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import sympy as sp

from ddsl_xp.calculus.algebra import domain, terms, variables_in
from ddsl_xp.calculus.powers import is_constant, with_log_limits
from ddsl_xp.model.structure import Branch, FiniteSet, Interval, Shock, Stage, Variable
from ddsl_xp.model.symbols import Expect, continuation


@dataclass(frozen=True)
class Choice:
    """A maximisation, with every poststate written out in states, controls and shocks."""

    objective: sp.Expr
    branches: Mapping[str, Branch]
    conditions: tuple[sp.Expr, ...]
    """Beside the poststates' spaces: what must not be negative."""
    shocks: frozenset[sp.Symbol]
    controls: tuple[Variable, ...] = ()
    following: Mapping[sp.Symbol, tuple[str, str]] = field(default_factory=dict)
    """The other recursive quantities that it reads beside the value, each with its branch and its name."""
    late_conditions: tuple[sp.Expr, ...] = ()
    """The conditions that hold those, and so are known only once they are looked up."""

    @property
    def values(self) -> list[sp.Symbol]:
        """All that it reads of what follows."""
        return [*map(continuation, self.branches), *self.following]

    def expressions(self) -> list[sp.Expr]:
        return [self.objective, *(x for branch in self.branches.values() for x in branch.transition.values())]

    def certain_conditions(self) -> list[sp.Expr]:
        """Every condition that must hold whichever branch nature picks."""
        each = [poststate_conditions(branch) for branch in self.branches.values()]
        shared = [x for x in each[0] if all(x in other for other in each)] if each else []
        return list(dict.fromkeys([*self.conditions, *shared]))

    @property
    def finite_controls(self) -> list[Variable]:
        return [v for v in self.controls if isinstance(v.space, FiniteSet)]

    @property
    def continuous_controls(self) -> list[Variable]:
        return [v for v in self.controls if isinstance(v.space, Interval)]


def choices_of(stage: Stage, lines: Sequence[sp.Expr] = ()) -> list[Choice]:
    """The stage's maximisation: one for each branch if the agent picks the branch, and else one.

    `lines` take the place of its objectives.
    """
    lines = lines or stage.objectives
    if stage.branch_control is None:
        return [_choice(stage, lines[0], stage.branches)]
    pairs = zip(lines, stage.branches.items(), strict=True)
    return [_choice(stage, line, {label: branch}) for line, (label, branch) in pairs]


def _choice(stage: Stage, objective: sp.Expr, branches: Mapping[str, Branch]) -> Choice:
    written = {v.symbol: b.transition[name] for b in branches.values() for name, v in b.poststates.items()}
    objective = with_log_limits(sp.S(objective)).xreplace(written)
    limits = [x for branch in branches.values() for x in poststate_conditions(branch)]
    used = variables_in(objective, *written.values(), *limits)
    used |= variables_in(
        *(x for v in stage.controls.values() if v.symbol in used for x in space_conditions(v, v.symbol))
    )
    controls = [v for v in stage.controls.values() if v.symbol in used or stage.branch_control is None]
    picked = {symbol: x for branch in branches.values() for symbol, x in branch.picked.items()}
    conditions = [c.xreplace(picked) for v in controls for c in space_conditions(v, v.symbol)]
    chosen, values = [v.symbol for v in controls], [continuation(label) for label in branches]
    others = {continuation(label, name): (label, name) for label in branches for name in stage.quantities}
    following = {symbol: x for symbol, x in others.items() if symbol in used}
    bases = [c for x in (objective, *written.values()) for c in domain(x, chosen) if not c.has(*values)]
    late = [c for c in bases if c.free_symbols & following.keys() and not c.has(Expect)]
    conditions += [c for c in bases if not c.free_symbols & following.keys()]
    shocks = frozenset(v.symbol for shock in stage.decision_shocks for v in shock.variables)
    return Choice(
        objective, branches, tuple(dict.fromkeys(conditions)), shocks, tuple(controls), following, tuple(late)
    )


def as_multiple(line: Choice, choice: Choice) -> tuple[sp.Expr, sp.Expr] | None:
    """A constant and a rest that reads nothing that follows, if `line = constant * choice's objective + rest`."""

    def apart(each: Choice) -> tuple[sp.Expr, sp.Expr]:
        parts = terms(each.objective, each.values)
        later = [x for x in parts if x.has(*each.values, Expect)]
        return sp.Add(*(x for x in parts if x not in later)), sp.Add(*later)

    (own_now, own_later), (now, later) = apart(line), apart(choice)
    own_later, later = (sp.factor_terms(x.replace(Expect, _constants_outside)) for x in (own_later, later))
    multiple = own_later / later if later != 0 else sp.nan
    return (multiple, own_now - multiple * now) if is_constant(multiple) and not multiple.has(sp.nan) else None


def _constants_outside(integrand: sp.Expr) -> sp.Expr:
    constant = sp.Mul(*filter(is_constant, sp.Mul.make_args(integrand)))
    return constant * Expect(integrand / constant)


def shocks_of(stage: Stage, choice: Choice) -> list[Shock]:
    """Those of the decision's shocks that matter to a choice."""
    used = variables_in(*choice.expressions())
    return [shock for shock in stage.decision_shocks if any(v.symbol in used for v in shock.variables)]


def without_conditions(choice: Choice, dropped: list[sp.Expr]) -> Choice:
    return replace(choice, conditions=tuple(x for x in choice.conditions if x not in dropped))


def space_conditions(variable: Variable, value: sp.Expr) -> list[sp.Expr]:
    """What must not be negative for `value` to lie in a continuous variable's space."""
    space = variable.space
    if not isinstance(space, Interval):
        return []
    return [*([] if space.low is None else [value - space.low]), *([] if space.high is None else [space.high - value])]


def poststate_conditions(branch: Branch) -> list[sp.Expr]:
    written = {each.symbol: branch.transition[name] for name, each in branch.poststates.items()}
    conditions = [c for each in branch.poststates.values() for c in space_conditions(each, each.symbol)]
    return [each.xreplace({**written, **branch.picked}) for each in conditions]


def open_ends(variables: Mapping[str, Variable]) -> list[bool]:
    """For each of the variables' `space_conditions`, whether it excludes 0."""
    spaces = [v.space for v in variables.values() if isinstance(v.space, Interval)]
    return [is_open for s in spaces for end, is_open in ((s.low, s.low_open), (s.high, s.high_open)) if end is not None]

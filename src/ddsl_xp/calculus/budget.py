"""Finding the consumption-saving problem in a stage's equations, which is what EGM needs.

The problem is `max U(spending) + K(savings)` with `spending + savings = resources`, where nothing but the
resources, and variables that the choice leaves alone, depends on the state.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from ddsl_xp.calculus.algebra import affine, cancelled, derivative, domain, line_in, substitute, terms, variables_in
from ddsl_xp.calculus.powers import is_constant
from ddsl_xp.model.structure import Branch, Interval, Variable
from ddsl_xp.model.symbols import Expect, Larger, Step, continuation

SPENDING = sp.Symbol("spending[egm]", real=True)
SAVINGS = sp.Symbol("savings[egm]", real=True)


class NotEgmError(Exception):
    """Why EGM cannot solve a problem."""


@dataclass(frozen=True)
class Choice:
    """A maximisation, with every poststate written out in states, controls and shocks."""

    objective: sp.Expr
    branches: Mapping[str, Branch]
    conditions: tuple[sp.Expr, ...]
    """Beside the poststates' spaces: what must not be negative."""
    shocks: frozenset[sp.Symbol]


@dataclass(frozen=True)
class Budget:
    control: Variable
    level: sp.Expr
    """The control, in `SPENDING` or in `SAVINGS`."""
    resources: sp.Expr
    reward: sp.Expr
    """U, in `SPENDING`."""
    future: Choice
    """K, in `SAVINGS`."""
    extra: sp.Expr
    """The part of the objective that the choice does not affect."""
    spending_conditions: tuple[sp.Expr, ...]
    savings_conditions: tuple[sp.Expr, ...]
    """Straight lines that must not be negative. Those of the savings may hold shocks."""
    poststate: Variable
    """The variable whose grid the savings take."""
    direct: bool
    """Whether the savings are that poststate itself, and not only what it is computed from."""
    second: Variable | None = None
    income: sp.Expr = sp.S.Zero
    """A second control, and what it adds to the budget. `SPENDING` is then gross of that."""


def space_conditions(variable: Variable, value: sp.Expr) -> list[sp.Expr]:
    """What must not be negative for `value` to lie in a continuous variable's space."""
    space = variable.space
    if not isinstance(space, Interval):
        return []
    return [*([] if space.low is None else [value - space.low]), *([] if space.high is None else [space.high - value])]


def poststate_conditions(branch: Branch) -> list[sp.Expr]:
    written = {each.symbol: branch.transition[name] for name, each in branch.poststates.items()}
    conditions = [c for name, each in branch.poststates.items() for c in space_conditions(each, each.symbol)]
    return [each.xreplace(written) for each in conditions]


def find_budget(
    choice: Choice, control: Variable, continuous: Collection[sp.Symbol], second: Variable | None = None
) -> Budget:
    """The problem in `control`, and in a `second` control of the same budget. `continuous` are the other inputs."""
    c = control.symbol
    poststate, savings, direct = _savings(choice, control, continuous)
    intercept, slope = line_in(savings, c)
    income = sp.S.Zero
    if second is not None:
        income = sp.Add(*(term for term in terms(intercept, [second.symbol]) if term.has(second.symbol)))
        if income == 0 or slope.has(second.symbol) or income.has(Step, Larger):
            raise NotEgmError(f"`{second.name}` does not add smoothly to the budget that `{control.name}` spends")
        intercept = sp.Add(*(term for term in terms(intercept, [second.symbol]) if not term.has(second.symbol)))
    by_savings = (SAVINGS - intercept - income) / slope
    values = [continuation(label) for label in choice.branches]
    parts = terms(choice.objective, [c, *values, *([second.symbol] if second else [])])

    def in_savings(expression: sp.Expr) -> sp.Expr:
        return substitute(expression, c, by_savings)

    def follows_savings(expression: sp.Expr) -> bool:
        """Whether, given the savings, it no longer depends on what makes up the resources."""
        left = variables_in(in_savings(expression)) - variables_in(expression) - {SAVINGS}
        return not left and not (second and in_savings(expression).has(second.symbol))

    def is_glow(part: sp.Expr) -> bool:
        """A reward from the savings themselves. If the control is the savings, one that holds a state is not."""
        return part.has(c) and follows_savings(part) and bool(variables_in(intercept) or variables_in(part) == {c})

    later = [part for part in parts if part.has(*values, Expect) or is_glow(part)]
    now = [part for part in parts if part not in later and part.has(c, *([second.symbol] if second else []))]
    if not any(part.has(c) for part in now):
        raise NotEgmError(f"`{control.name}` has no reward of its own beside the continuation value")
    for part in later:
        if not follows_savings(part):
            raise NotEgmError(f"`{control.name}` and the continuation value do not stand in separate terms")

    # Where the control is the savings itself, the spending is what the reward is a function of.
    spent = c
    if not variables_in(intercept):
        spent = next((base for base in domain(sp.Add(*now), [c]) if affine(base, c)), c)
    offset, rate = line_in(spent, c)
    price = -slope / rate
    if price.is_negative or price.has(*continuous) and not direct:
        raise NotEgmError(f"`{control.name}` does not draw on a budget")
    by_spending = (SPENDING / price - offset) / rate
    reward = substitute(sp.Add(*now), c, by_spending)
    marginal = derivative(reward, SPENDING)
    if not marginal.has(SPENDING) or any(part.has(SPENDING) for part in reward.atoms(Step, Larger, sp.Abs)):
        raise NotEgmError(f"the reward is not smooth and strictly concave in `{control.name}`")

    branches = {}
    for label, branch in choice.branches.items():
        for name, expression in branch.transition.items():
            if not follows_savings(expression):
                raise NotEgmError(f"the choice moves `{name}` other than through `{poststate.name}`")
        transition = {name: in_savings(expression) for name, expression in branch.transition.items()}
        probability = None if branch.probability is None else in_savings(branch.probability)
        branches[label] = replace(branch, transition=transition, probability=probability)

    of_spending: list[sp.Expr] = []
    of_savings: list[sp.Expr] = []
    others: list[sp.Expr] = []
    for condition in choice.conditions:
        spending_form, savings_form = substitute(condition, c, by_spending), in_savings(condition)
        if second and condition.has(second.symbol) and not condition.has(c):
            continue
        if not condition.has(c):
            others.append(condition)
        elif affine(spending_form, SPENDING) and variables_in(spending_form) <= variables_in(reward, price):
            of_spending.append(spending_form)
        elif follows_savings(condition):
            (of_savings if affine(savings_form, SAVINGS) else others).append(savings_form)
        elif affine(spending_form, SPENDING) or condition not in domain(choice.objective, [c]):
            raise NotEgmError(f"a bound on `{control.name}` is neither on it alone nor on `{poststate.name}` alone")
    for branch in branches.values():
        if branch.probability is None or direct:
            of_savings += [x for x in poststate_conditions(branch) if x.has(SAVINGS) and affine(x, SAVINGS)]
    if not direct and not of_savings:
        raise NotEgmError("no bound on the savings is a straight line in them")

    future = Choice(in_savings(sp.Add(*later)), branches, tuple(others), choice.shocks)
    budget = Budget(
        control=control,
        level=by_spending if spent == c else by_savings,
        resources=cancelled(intercept + price * offset),
        reward=reward,
        future=future,
        extra=sp.Add(*(part for part in parts if part not in later and part not in now)),
        spending_conditions=tuple(of_spending),
        savings_conditions=tuple(dict.fromkeys(of_savings)),
        poststate=poststate,
        direct=direct,
        second=second,
        income=income,
    )
    if not variables_in(budget.resources) & set(continuous) - passive_symbols(budget) and set(
        continuous
    ) & variables_in(budget.resources):
        raise NotEgmError("the state matters other than through the resources that it provides")
    return budget


def passive_symbols(budget: Budget) -> set[sp.Symbol]:
    """The variables, beside the resources, on which the solution depends."""
    future = budget.future
    used: list[sp.Expr] = [budget.reward, budget.income, future.objective, *future.conditions]
    used += [*budget.spending_conditions, *budget.savings_conditions]
    for branch in future.branches.values():
        used += [*branch.transition.values(), *poststate_conditions(branch)]
    own = {SPENDING, SAVINGS, *future.shocks, *map(continuation, future.branches)}
    if budget.second:
        used += space_conditions(budget.second, budget.second.symbol)
        own.add(budget.second.symbol)
    return variables_in(*used) - own


def _savings(choice: Choice, control: Variable, continuous: Collection[sp.Symbol]) -> tuple[Variable, sp.Expr, bool]:
    """The poststate that the control moves, the savings as a line in the control, and whether they are the same."""
    c = control.symbol
    moved: Sequence[tuple[Variable, sp.Expr]] = [
        (branch.poststates[name], expression)
        for branch in choice.branches.values()
        for name, expression in branch.transition.items()
        if expression.has(c) and isinstance(branch.poststates[name].space, Interval)
    ]
    if not moved:
        raise NotEgmError(f"`{control.name}` moves no continuous poststate")

    def is_budget(expression: sp.Expr) -> bool:
        line = affine(expression, c)
        return line is not None and line[1] != 0 and not variables_in(expression) & choice.shocks

    # A poststate that the control lowers is the likeliest budget; one that only records it comes last.
    for variable, expression in sorted(moved, key=lambda pair: not variables_in(pair[1]) - {c}):
        if is_budget(expression):
            return variable, expression, True
    for variable, expression in moved:
        for part in sp.postorder_traversal(expression):
            certain = sp.Add(*(term for term in sp.Add.make_args(part) if not variables_in(term) & choice.shocks))
            if certain.is_Add and certain.has(*continuous) and is_budget(certain):
                slope = derivative(certain, c)
                if is_constant(slope) and slope.could_extract_minus_sign():
                    return variable, certain, False
    raise NotEgmError(f"`{control.name}` does not draw on a budget")

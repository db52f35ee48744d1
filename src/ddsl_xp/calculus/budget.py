"""Finding the consumption-saving problem in a stage's equations, which is what EGM needs.

The problem is `max U(spending) + K(savings)` with `spending + savings = resources`, where nothing but the
resources, and variables that the choice leaves alone, depends on the state.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from ddsl_xp.calculus.algebra import affine, cancelled, derivative, domain, line_in, substitute, terms, variables_in
from ddsl_xp.calculus.choice import Choice, poststate_conditions
from ddsl_xp.calculus.powers import is_constant
from ddsl_xp.model.structure import Interval, Variable
from ddsl_xp.model.symbols import Element, Expect, Larger, Step

SPENDING = sp.Symbol("spending[egm]", real=True)
SAVINGS = sp.Symbol("savings[egm]", real=True)


class NotEgmError(Exception):
    """Why EGM cannot solve a problem."""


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
    second_bounds: tuple[sp.Expr, ...] = ()
    """Straight lines in the second control that must not be negative."""
    joint_conditions: tuple[sp.Expr, ...] = ()
    """Other conditions on the second control. EGM holds only where they do not bind."""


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
        if income == 0 or slope.has(second.symbol) or not _is_smooth(income, [second.symbol]):
            raise NotEgmError(f"`{second.name}` does not add smoothly to the budget that `{control.name}` spends")
        intercept = sp.Add(*(term for term in terms(intercept, [second.symbol]) if not term.has(second.symbol)))
    by_savings = (SAVINGS - intercept - income) / slope
    values = choice.values
    if choice.late_conditions:
        raise NotEgmError(f"the reward of `{control.name}` depends on a recursive quantity")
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
    elif second is not None:
        # So it is where the second control is subtracted inside the reward, as in Greenwood-Hercowitz-Huffman utility.
        spent = next((x for x in domain(sp.Add(*now), [c]) if affine(x, c) and x.has(second.symbol)), c)
    offset, rate = line_in(spent, c)
    price = -slope / rate
    if second is not None and (price.has(second.symbol) or income.has(*choice.shocks)):
        raise NotEgmError(f"`{second.name}` does not add smoothly to the budget that `{control.name}` spends")
    if _looks_negative(price) or price.has(*continuous) and not direct:
        raise NotEgmError(f"`{control.name}` does not draw on a budget")
    by_spending = (SPENDING / price - offset) / rate
    reward = substitute(sp.Add(*now), c, by_spending)
    chosen = [SPENDING, *([second.symbol] if second else [])]
    if not derivative(reward, SPENDING).has(SPENDING) or not _is_smooth(reward, chosen):
        raise NotEgmError(f"the reward is not smooth and strictly concave in `{control.name}`")
    shared = sp.Add(*(term for term in terms(offset, chosen) if second and term.has(second.symbol)))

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
    of_second: list[sp.Expr] = []
    joint: list[sp.Expr] = []
    others: list[sp.Expr] = []
    for condition in choice.conditions:
        spending_form, savings_form = substitute(condition, c, by_spending), in_savings(condition)
        if second and condition.has(second.symbol) and not condition.has(c):
            (of_second if affine(condition, second.symbol) else joint).append(condition)
        elif second and spending_form.has(second.symbol) and not follows_savings(condition):
            joint.append(spending_form)
        elif not condition.has(c):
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

    future = Choice(in_savings(sp.Add(*later)), branches, tuple(others), choice.shocks, following=choice.following)
    budget = Budget(
        control=control,
        level=by_spending if spent == c else by_savings,
        resources=cancelled(
            intercept + price * sp.Add(*(x for x in terms(offset, chosen) if not (second and x.has(second.symbol))))
        ),
        reward=reward,
        future=future,
        extra=sp.Add(*(part for part in parts if part not in later and part not in now)),
        spending_conditions=tuple(of_spending),
        savings_conditions=tuple(dict.fromkeys(of_savings)),
        poststate=poststate,
        direct=direct,
        second=second,
        income=income + price * shared,
        second_bounds=tuple(of_second),
        joint_conditions=tuple(joint),
    )
    if not variables_in(budget.resources) & set(continuous) - passive_symbols(budget) and set(
        continuous
    ) & variables_in(budget.resources):
        raise NotEgmError("the state matters other than through the resources that it provides")
    return budget


def _looks_negative(price: sp.Expr) -> bool:
    """Whether it is negative if every parameter and variable in it is positive."""
    positive = {part: sp.Dummy(positive=True) for part in price.atoms(Element, sp.Symbol)}
    return bool(price.xreplace(positive).is_negative)


def _is_smooth(expression: sp.Expr, symbols: Collection[sp.Symbol]) -> bool:
    return not any(part.has(*symbols) for part in expression.atoms(Step, Larger, sp.Abs, sp.floor, Element))


def passive_symbols(budget: Budget) -> set[sp.Symbol]:
    """The variables, beside the resources, on which the solution depends."""
    future = budget.future
    used: list[sp.Expr] = [budget.reward, budget.income, future.objective, *future.conditions]
    used += [*budget.spending_conditions, *budget.savings_conditions]
    for branch in future.branches.values():
        used += [*branch.transition.values(), *poststate_conditions(branch)]
    own = {SPENDING, SAVINGS, *future.shocks, *future.values}
    if budget.second:
        used += [*budget.second_bounds, *budget.joint_conditions]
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

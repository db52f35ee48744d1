"""Whether a model's equations have kinks or jumps, and whether they are linear in the value."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from ddsl_xp.calculus.algebra import affine, domain, jumps, terms, variables_in
from ddsl_xp.calculus.choice import choices_of, poststate_conditions, space_conditions
from ddsl_xp.model.structure import Interval, Stage, Structure, Variable
from ddsl_xp.model.symbols import DECISION_VALUE, Expect, Larger, Step, continuation


def _equations(stage: Stage, structure: Structure) -> tuple[list[sp.Expr], list[sp.Symbol]]:
    """A stage's equations and bounds, and the variables in them that vary continuously."""
    drawn = {v.symbol for shock in (*stage.arrival_shocks, *stage.decision_shocks) for v in shock.variables}
    continuous = [v.symbol for v in stage.variables() if isinstance(v.space, Interval) and v.symbol not in drawn]
    bounds = [x for v in stage.variables() for x in space_conditions(v, v.symbol)]
    return [*stage.equations(), *bounds, structure.terminal.get(stage.key, sp.S.Zero)], continuous


def has_jump(stage: Stage, structure: Structure) -> bool:
    """Whether a value may jump in a state. A fixed cost, which is a jump in a control alone, does not make it."""
    equations, continuous = _equations(stage, structure)
    states = [symbol for symbol in continuous if symbol.name not in stage.controls]
    return any(
        jumps(each, states if each in (*stage.objectives, *stage.value_lines) else continuous) for each in equations
    )


def has_kink(stage: Stage, structure: Structure) -> bool:
    equations, continuous = _equations(stage, structure)
    return any(part.has(*continuous) for each in equations for part in each.atoms(Step, Larger, sp.Abs, sp.floor))


def has_opening(stage: Stage) -> bool:
    """Whether an option of a discrete choice may be open at some levels of a continuous state and shut at others.

    The value jumps there, unless the option is worth -inf as it opens. A condition counts if anything but a
    continuous control is subtracted in it.
    """
    states = {v.symbol for v in stage.states.values() if isinstance(v.space, Interval)}
    for choice in choices_of(stage):
        if stage.branch_control is None and not choice.finite_controls:
            continue
        spent = [v.symbol for v in choice.continuous_controls]
        limits = [x for branch in choice.branches.values() for x in poststate_conditions(branch)]
        for condition in (x for x in (*choice.conditions, *limits) if variables_in(x) & {*states, *spent}):
            parts = terms(condition, variables_in(condition))
            if any(part.could_extract_minus_sign() and not (spent and part.has(*spent)) for part in parts):
                return True
    return False


def most_detailed(stage: Stage, variables: Sequence[Variable]) -> Variable:
    """The continuous state or prestate along which a value is likeliest to jump, bend or have a pole.

    Names break ties, so the order of declaration plays no part.
    """
    choices, written = choices_of(stage), stage.equations()
    controls = [v.symbol for v in stage.controls.values() if isinstance(v.space, Interval)]
    moves = [(b.poststates[name], x) for b in stage.branches.values() for name, x in b.transition.items()]
    chosen = [(variable, x) for variable, x in moves if controls and x.has(*controls)]

    def plainness(variable: Variable) -> tuple[bool | str, ...]:
        symbols = [
            variable.symbol,
            *(stage.states[k].symbol for k, x in stage.arrival.items() if x.has(variable.symbol)),
        ]
        return (
            not any(jumps(x, symbols) for x in written),
            not any(variable.grid == poststate.grid for poststate, _ in chosen),
            not any(part.has(*symbols) for x in written for part in x.atoms(Step, Larger, sp.Abs)),
            not any(x.has(*symbols) for _, x in chosen),
            not any(domain(choice.objective, symbols) for choice in choices),
            variable.name,
        )

    return min(variables, key=plainness)


def is_linear(stage: Stage) -> bool:
    """Whether the stage's Bellman lines are linear in the values that follow them."""
    lines = [
        x.replace(Expect, lambda inside: inside) for x in (stage.arrival_value, *stage.objectives, *stage.value_lines)
    ]
    return all(affine(line, value) for line in lines for value in (DECISION_VALUE, *map(continuation, stage.branches)))

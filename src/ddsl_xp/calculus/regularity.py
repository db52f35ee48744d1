"""Whether a model's equations have kinks or jumps."""

from __future__ import annotations

import sympy as sp

from ddsl_xp.calculus.algebra import jumps
from ddsl_xp.model.structure import Interval, Stage, Structure
from ddsl_xp.model.symbols import Larger, Step


def _equations(stage: Stage, structure: Structure) -> tuple[list[sp.Expr], list[sp.Symbol]]:
    """A stage's equations, and the variables in them that vary continuously."""
    drawn = {v.symbol for shock in (*stage.arrival_shocks, *stage.decision_shocks) for v in shock.variables}
    continuous = [v.symbol for v in stage.variables() if isinstance(v.space, Interval) and v.symbol not in drawn]
    return [*stage.equations(), structure.terminal.get(stage.key, sp.S.Zero)], continuous


def has_jump(stage: Stage, structure: Structure) -> bool:
    equations, continuous = _equations(stage, structure)
    return any(jumps(each, continuous) for each in equations)


def has_kink(stage: Stage, structure: Structure) -> bool:
    equations, continuous = _equations(stage, structure)
    return any(part.has(*continuous) for each in equations for part in each.atoms(Step, Larger, sp.Abs, sp.floor))

"""Warnings of households who leave their grids or the feasible set."""

from __future__ import annotations

from ddsl_xp.backends import BoolArray
from ddsl_xp.errors import warn
from ddsl_xp.population.cross_section import CrossSection
from ddsl_xp.solvers.base import FEASIBLE

NEGLIGIBLE = 1e-6
"""The share of a population that may leave its grids, or the feasible set, without a warning."""


class Leaks:
    """The greatest share that was ever beyond each grid, or had no feasible choice."""

    def __init__(self) -> None:
        self.shares: dict[tuple[str, str], float] = {}

    def note(self, population: CrossSection) -> None:
        push, masses, backend = population.push, population.masses, population.backend
        now: dict[tuple[str, str], float] = {}

        def add(key: tuple[str, str], mask: BoolArray, distribution: int) -> None:
            if backend.any(mask):
                held = backend.xp.where(mask, masses[distribution], 0.0)
                now[key] = now.get(key, 0.0) + float(backend.to_host(backend.xp.sum(held)))

        for variable, gap, distribution in push.overflows:
            span = population.period.scope.span(variable.grid) if variable.grid else 1.0
            add(("max", variable.grid or variable.name), gap > 1e-10 * span, distribution)
            add(("min", variable.grid or variable.name), gap < -1e-7 * span, distribution)
        for record in push.records:
            if FEASIBLE in record.points:
                add(("feasible", record.stage), ~record.points[FEASIBLE], record.distribution)
        for key, share in now.items():
            self.shares[key] = max(self.shares.get(key, 0.0), share)

    def warn(self, population: CrossSection) -> None:
        period, messages = population.period, []
        for (kind, name), share in self.shares.items():
            if share > NEGLIGIBLE and kind == "feasible":
                messages.append(
                    f"{share:.3%} of the population has no feasible choice at `{name}`; refine the grid there"
                )
            elif share > NEGLIGIBLE:
                setting = period.scope.members[0].grid_setting(name, kind)
                side, verb = ("top", "raise") if kind == "max" else ("bottom", "lower")
                messages.append(
                    f"{share:.3%} of the population is held at the {side} of the grid of `{name}`; {verb} {setting}"
                )
        hard = [x.stage.key for x in period.plan.choices if x.is_hard(period.scope, every_member=False)]
        if population.tracking and (hard or period.regularity.kinks or period.regularity.may_jump):
            cause = f"the discrete choice of `{hard[0]}`; give it `taste_shocks`" if hard else "jumps in a policy"
            messages.append(f"gradients of this population omit the households who cross the threshold of {cause}")
        for message in messages:
            warn(message)

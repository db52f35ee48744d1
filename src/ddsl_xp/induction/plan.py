"""The solvers of a whole model, and the order in which they work."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias
from weakref import WeakKeyDictionary

from ddsl_xp.calculus.regularity import has_jump, has_kink, has_opening, is_linear
from ddsl_xp.evaluation.grids import Axis, TensorGrid
from ddsl_xp.induction.methods import StageSolvers
from ddsl_xp.model.structure import Phase, Structure, Variable
from ddsl_xp.solvers.base import GridSolver, Regularity
from ddsl_xp.solvers.interpolated import StoredEntry

_PLANS: WeakKeyDictionary[Structure, dict[tuple, Plan]] = WeakKeyDictionary()


Rejected: TypeAlias = Mapping[str, Mapping[str, str]]
"""By stage: the methods that have failed at a model's numbers, each with the reason."""


def plan_for(structure: Structure, rejected: Rejected | None = None) -> Plan:
    """The plan, made on first use."""
    rejected = rejected or {}
    plans, key = _PLANS.setdefault(structure, {}), tuple((k, *x.items()) for k, x in sorted(rejected.items()))
    if key not in plans:
        plans[key] = Plan(structure, rejected)
    return plans[key]


class Plan:
    """The solvers of a model's stages. It holds no numbers, so every parameter set, age and batch shares it."""

    def __init__(self, structure: Structure, rejected: Rejected) -> None:
        self.stages, self.phases, self.demography = structure.stages, structure.phases, structure.demography
        self.rejected = rejected
        self._layouts: dict[tuple[Variable, ...], TensorGrid] = {}
        lowered = {key: StageSolvers(stage, rejected.get(key, {})) for key, stage in self.stages.items()}
        self.methods = {key: "; ".join(each.methods) for key, each in lowered.items()}
        self.decisions = {key: each.decision for key, each in lowered.items()}
        self.options = {key: each.options for key, each in lowered.items()}
        """The decision on each branch that the agent can pick, or else the one decision."""
        self.arrivals = {key: each.arrival for key, each in lowered.items()}
        self.solvers = {key: each.tabulating for key, each in lowered.items()}
        self.choices = [solver for each in lowered.values() for solver in each.discrete]
        self.terminals = {key: lowered[key].terminal(value) for key, value in structure.terminal.items()}
        crossed = [entry for phase in self.phases for entry in phase.entries if self._crosses(phase, entry)]
        self.stored_entries = {key: StoredEntry(self.arrivals[key]) for key in crossed}
        self.tabulating = [
            *(solver for solvers in self.solvers.values() for solver in solvers),
            *self.stored_entries.values(),
        ]

        shocks = [s for stage in self.stages.values() for s in (*stage.arrival_shocks, *stage.decision_shocks)]
        self.chains = [shock for shock in shocks if shock.given is not None]
        remembered = {shock.given.space for shock in self.chains if shock.given}
        self.conditioning = {
            v.symbol.name for stage in self.stages.values() for v in stage.variables() if v.space in remembered
        }
        """The variables from which a Markov shock may be drawn. A block of work keeps their axes whole."""
        self.is_linear = all(map(is_linear, self.stages.values()))
        """Whether every Bellman line is linear in the values that follow it."""
        self.regularity = Regularity(
            discrete_choices=bool(self.choices),
            kinks=any(has_kink(stage, structure) for stage in self.stages.values()),
            jumps=any(has_jump(stage, structure) for stage in self.stages.values()),
            openings=any(map(has_opening, self.stages.values())),
        )

    def layout(self, variables: Mapping[str, Variable]) -> TensorGrid:
        """The grid on which a population of these variables is held."""
        key = tuple(variables.values())
        return self._layouts.get(key) or self._layouts.setdefault(key, TensorGrid(map(Axis, key)))

    def label(self, solver: GridSolver) -> str:
        """A table's name in a saved solution."""
        own = self.solvers[solver.stage.key]
        return f"{solver.stage.key}/{own.index(solver) if solver in own else 'entry'}"

    def order(self, phase: Phase) -> list[GridSolver]:
        """A period's tables, each after those that it needs."""
        entries = [self.stored_entries[key] for key in phase.entries if key in self.stored_entries]
        return [*(solver for key in reversed(phase.stages) for solver in self.solvers[key]), *entries]

    def _crosses(self, phase: Phase, key: str) -> bool:
        """Whether some way from this stage to the next period meets no table."""
        links = [phase.links.get((key, label)) or phase.last_links[key, label] for label in self.stages[key].branches]
        stage, solved = self.stages[key], len(self.solvers[key])
        untabled = not solved or (stage.branch_control is not None and solved < len(stage.branches))
        return untabled and any(link.next_period or self._crosses(phase, link.stage) for link in links)

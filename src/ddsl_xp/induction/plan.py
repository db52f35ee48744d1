"""The solvers of a whole model, and the order in which they work."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import sympy as sp

from ddsl_xp.calculus.regularity import has_jump, has_kink, has_opening, is_linear
from ddsl_xp.evaluation.grids import Axis, TensorGrid
from ddsl_xp.induction.methods import StageSolvers
from ddsl_xp.induction.remedies import COMPOSITION, EXACT_SLOPE, Rejected, detail_of
from ddsl_xp.model.structure import Phase, Structure, Variable
from ddsl_xp.model.symbols import VALUE
from ddsl_xp.solvers.base import GridSolver, Regularity
from ddsl_xp.solvers.interpolated import StoredEntry

_PLANS: WeakKeyDictionary[Structure, dict[tuple, Plan]] = WeakKeyDictionary()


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
        self.policy: Callable[[int], Any] | None = None
        """The solved period, by `t`, whose choices a `revalued` plan takes."""
        self._layouts: dict[tuple[Variable, ...], TensorGrid] = {}
        self.orders: dict[Phase, list[GridSolver]] = {}
        self._lowered = lowered = {
            key: StageSolvers(stage, rejected.get(key, {})) for key, stage in self.stages.items()
        }
        self.methods = {key: "; ".join(each.methods) for key, each in lowered.items()}
        self.decisions = {key: each.decision for key, each in lowered.items()}
        self.options = {key: each.options for key, each in lowered.items()}
        """The decision on each branch that the agent can pick, or else the one decision."""
        self.values = {(key, name): x for key, each in lowered.items() for name, x in each.values.items()}
        self.arrivals = {(key, name): x for key, each in lowered.items() for name, x in each.arrivals.items()}
        """Both by stage and recursive quantity, the value among them."""
        self.quantities = sorted({name for _, name in self.arrivals})
        self.only_maximises = not any(stage.value_lines or stage.quantities for stage in self.stages.values())
        """Whether all that a period passes back is the maximum of its objective."""
        self.solvers = {key: each.tabulating for key, each in lowered.items()}
        self.choices = [solver for each in lowered.values() for solver in each.discrete]
        self.terminals = {key: lowered[key].terminal(value) for key, value in structure.terminal.items()}
        self._reading_past = {key for key, each in lowered.items() if each.reads_past_tables}
        self.lengthened = {x[:2] for denied in rejected.values() for x in detail_of(denied).longer}
        """Each grid that the tables go on beyond, with that end."""
        self.gathering = {key for key, denied in rejected.items() if COMPOSITION in denied}
        reached = {link.stage for phase in self.phases for link in phase.last_links.values() if not link.next_period}
        self.always_stored = {
            pair for pair in self.arrivals if pair[0] in self.gathering or (pair[0] in reached and self._is_dear(*pair))
        }
        """The arrivals that the earlier stages of their own period look up in a table too."""
        crossed = [pair for phase in self.phases for pair in self._crossed(phase)]
        self.stored_entries = {
            (key, name): StoredEntry(self.arrivals[key, name], name, detail_of(rejected.get(key, {}), COMPOSITION))
            for key, name in (*sorted(self.always_stored), *crossed)
        }
        self.tabulating: list[GridSolver] = [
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
        # What is taken at a choice, and not maximised by it, jumps where a hard choice switches.
        switches = not self.only_maximises and any(x.stage.taste_scale is None for x in self.choices)
        switches = switches and any(solver.layout.continuous for solver in self.stored_entries.values())
        feeds_back = any(x.stage.value_lines or any(choice.following for choice in x.choices) for x in lowered.values())
        self.jagged = [key for key, solvers in self.solvers.items() if solvers and feeds_back]
        """The stages whose policy's slope enters earlier choices. Each kink in it makes the policy before it jump."""
        switches = switches or any(EXACT_SLOPE not in rejected.get(key, {}) for key in self.jagged)
        self.regularity = Regularity(
            discrete_choices=bool(self.choices),
            kinks=any(has_kink(stage, structure) for stage in self.stages.values()),
            jumps=switches or any(has_jump(stage, structure) for stage in self.stages.values()),
            openings=any(map(has_opening, self.stages.values())),
        )

    def revalued(self, lines: Mapping[str, Sequence[sp.Expr]], policy: Callable[[int], Any]) -> Plan:
        """A plan that makes no choice, but values those of the periods that `policy` gives by other lines."""
        plan = copy.copy(self)
        plan.policy, plan.quantities, plan.only_maximises = policy, [VALUE], True
        plan.solvers, plan.always_stored = {key: [] for key in self.stages}, {(key, VALUE) for key in self.gathering}
        plan.arrivals = {(key, VALUE): each.revalued(lines[key]) for key, each in self._lowered.items()}
        stored = {*(key for phase in self.phases for key in phase.entries), *self.gathering}
        plan.stored_entries = {
            (key, VALUE): StoredEntry(plan.arrivals[key, VALUE], VALUE, detail_of(self.rejected.get(key, {})))
            for key in sorted(stored)
        }
        plan.tabulating, plan.orders = list(plan.stored_entries.values()), {}
        return plan

    def layout(self, variables: Mapping[str, Variable]) -> TensorGrid:
        """The grid on which a population of these variables is held."""
        key = tuple(variables.values())
        return self._layouts.get(key) or self._layouts.setdefault(key, TensorGrid(map(Axis, key)))

    def label(self, solver: GridSolver) -> str:
        """A table's name in a saved solution."""
        if isinstance(solver, StoredEntry):
            return f"{solver.stage.key}/entry" + ("" if solver.quantity == VALUE else f" {solver.quantity}")
        return f"{solver.stage.key}/{self.solvers[solver.stage.key].index(solver)}"

    def order(self, phase: Phase) -> list[GridSolver]:
        """A period's tables, each after those that it needs."""
        if phase not in self.orders:
            order: list[GridSolver] = []
            for key in reversed(phase.stages):
                pairs = [
                    (key, name) for name in self.quantities if key in phase.entries or (key, name) in self.always_stored
                ]
                order += [*self.solvers[key], *(self.stored_entries[x] for x in pairs if x in self.stored_entries)]
            self.orders[phase] = order
        return self.orders[phase]

    def _is_dear(self, key: str, quantity: str) -> bool:
        """Whether each evaluation would choose a continuous control anew."""
        return bool(self.solvers[key]) and (quantity != VALUE or key in self._reading_past)

    def _crossed(self, phase: Phase) -> list[tuple[str, str]]:
        """The entries, each with a quantity, from which some way to the next period meets no table."""
        crossing: set[str] = set()
        for key in reversed(phase.stages):
            stage, solved = self.stages[key], len(self.solvers[key])
            links = [phase.links.get((key, label)) or phase.last_links[key, label] for label in stage.branches]
            untabled = not solved or (stage.branch_control is not None and solved < len(stage.branches))
            onward = any(link.next_period or link.stage in crossing for link in links)
            if (untabled or key in self._reading_past) and onward and (key, VALUE) not in self.always_stored:
                crossing.add(key)
        # Any other quantity than the value reads past the tables of the choices at which it is taken.
        return [(key, name) for key in phase.entries for name in self.quantities if key in crossing or name != VALUE]

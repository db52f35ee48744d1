"""The choice of a method for one stage, made from the structure of its equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy as sp

from ddsl_xp.calculus.algebra import affine, derivative, domain, variables_in
from ddsl_xp.calculus.budget import (
    SAVINGS,
    SPENDING,
    Budget,
    Choice,
    NotEgmError,
    find_budget,
    passive_symbols,
    poststate_conditions,
    space_conditions,
)
from ddsl_xp.calculus.intervals import interval
from ddsl_xp.calculus.powers import with_log_limits
from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.transition import Transition
from ddsl_xp.model.structure import Branch, FiniteSet, Interval, Stage, Variable
from ddsl_xp.model.symbols import DECISION_VALUE, continuation
from ddsl_xp.solvers.base import GridSolver, Solver
from ddsl_xp.solvers.discrete import BranchChoice, DiscreteChoice, FiniteChoice
from ddsl_xp.solvers.egm import Egm
from ddsl_xp.solvers.expectation import Expectation, Successor
from ddsl_xp.solvers.search import Limits, Search


class StageSolvers:
    """One stage as nested solvers: its branch, then its finite controls, then its continuous ones."""

    def __init__(self, stage: Stage, why_not_egm: str | None) -> None:
        self.stage = stage
        self.why_not_egm = "the model asks for it" if stage.method == "vfi" else why_not_egm
        self.finite = stage.finite()
        self.methods: list[str] = []
        self.tabulating: list[GridSolver] = []
        self.discrete: list[DiscreteChoice] = []
        self.decision: Solver
        if stage.branch_control is None:
            self.decision = self._option(stage.objectives[0], stage.branches)
        else:
            pairs = zip(stage.objectives, stage.branches.items(), strict=True)
            children = [self._option(objective, {label: branch}) for objective, (label, branch) in pairs]
            self.decision = self._noted(
                BranchChoice(stage, stage.branch_control, children), f"branch `{stage.branch_control}`"
            )
        self.methods = list(dict.fromkeys(reversed(self.methods))) or ["no choice: composed with what follows"]
        successor = Successor(
            DECISION_VALUE, Transition(stage.states, stage.arrival, self.finite), decision=self.decision
        )
        value = with_log_limits(stage.arrival_value)
        self.arrival = Expectation(stage, stage.arrival_shocks, [successor], value, self.finite, arrives=True)

    def terminal(self, value: sp.Expr) -> Expectation:
        value = with_log_limits(sp.S(value))
        prestates = [v.symbol for v in self.stage.prestates.values()]
        return Expectation(self.stage, (), (), value, self.finite, domain(value, prestates))

    def _noted(self, solver: DiscreteChoice, what: str) -> DiscreteChoice:
        self.discrete.append(solver)
        how = "every option is valued" if self.stage.taste_scale is None else "logit over every option"
        self.methods.append(f"discrete choice of {what}: {how}")
        return solver

    def _option(self, objective: sp.Expr, branches: Mapping[str, Branch]) -> Solver:
        stage = self.stage
        written = {v.symbol: b.transition[name] for b in branches.values() for name, v in b.poststates.items()}
        objective = with_log_limits(sp.S(objective)).xreplace(written)
        used = variables_in(objective, *written.values())
        controls = [v for v in stage.controls.values() if v.symbol in used or stage.branch_control is None]
        conditions = [c for v in controls for c in space_conditions(v, v.symbol)]
        values = [continuation(label) for label in branches]
        conditions += [c for c in domain(objective, [v.symbol for v in controls]) if not c.has(*values)]
        shocks = frozenset(v.symbol for shock in stage.decision_shocks for v in shock.variables)
        choice = Choice(objective, branches, tuple(dict.fromkeys(conditions)), shocks)
        finite = [v for v in controls if isinstance(v.space, FiniteSet)]
        solver = self._continuous(choice, [v for v in controls if v not in finite], [*stage.states.values(), *finite])
        for control in reversed(finite):
            pick = FiniteChoice(stage, control.symbol.name, self.finite[control.symbol.name], solver)
            solver = self._noted(pick, f"`{control.name}`")
        return solver

    def _expectation(self, choice: Choice, strict: bool = False, settled: Sequence[sp.Expr] = ()) -> Expectation:
        """`settled` are conditions that hold already. With `strict`, the open end of a space is infeasible."""
        successors, chosen = [], [v.symbol for v in self.stage.controls.values()]
        for label, branch in choice.branches.items():
            spaces = [v.space for v in branch.poststates.values() if isinstance(v.space, Interval)]
            opens = [o for s in spaces for end, o in ((s.low, s.low_open), (s.high, s.high_open)) if end is not None]
            pairs = zip(poststate_conditions(branch), opens, strict=True)
            conditions = [(x, is_open and strict) for x, is_open in pairs if x not in settled]
            transition = Transition(branch.poststates, branch.transition, self.finite, conditions, chosen)
            successors.append(Successor(continuation(label), transition, label, probability=branch.probability))
        used = variables_in(choice.objective, *(x for b in choice.branches.values() for x in b.transition.values()))
        shocks = [s for s in self.stage.decision_shocks if any(v.symbol in used for v in s.variables)]
        conditions_left = [x for x in choice.conditions if x not in settled]
        return Expectation(self.stage, shocks, successors, choice.objective, self.finite, conditions_left)

    def _continuous(self, choice: Choice, controls: list[Variable], given: list[Variable]) -> Solver:
        stage = self.stage
        if not controls:
            return self._expectation(choice, strict=bool(stage.controls or stage.branch_control))
        names = " and ".join(f"`{control.name}`" for control in controls)
        if len(controls) > 2:
            raise ModelError(
                f"stage `{stage.key}` has {len(controls)} continuous controls, and no method covers more than two; "
                "choose them in separate stages",
                stage.where,
            )
        reasons = [self.why_not_egm] if self.why_not_egm else []
        orders = [] if reasons else [(controls[0], None)] if len(controls) == 1 else [controls, controls[::-1]]
        for nested in (False, True)[: len(controls)]:
            for control, other in orders:
                try:
                    if nested and other is not None:
                        return self._nested(choice, control, other, given)
                    return self._egm(self._budget(choice, control, given, other), given)
                except NotEgmError as reason:
                    reasons.append(str(reason))
        if len(controls) == 2:
            raise ModelError(
                f"no method covers the two continuous controls {names} of stage `{stage.key}`: EGM can take neither "
                f"({reasons[-1]}), and a search takes one; choose them in separate stages",
                stage.where,
            )
        lines = [x for b in choice.branches.values() if b.probability is None for x in poststate_conditions(b)]
        lines = self._lines([*choice.conditions, *lines], controls[0], choice)
        moved = [x for b in choice.branches.values() for x in b.transition.values() if x.has(controls[0].symbol)]
        budget = moved[0] if len(moved) == 1 and not variables_in(moved[0]) & choice.shocks else None
        self.methods.append(f"search (vfi) over {names}, because {reasons[0]}")
        return self._search(controls[0], lines, budget, self._expectation(choice), choice, given)

    def _budget(self, choice: Choice, control: Variable, given: list[Variable], second: Variable | None) -> Budget:
        return find_budget(choice, control, [v.symbol for v in given if isinstance(v.space, Interval)], second)

    def _egm(self, budget: Budget, given: list[Variable]) -> Egm:
        future = self._expectation(budget.future, settled=budget.savings_conditions)
        needed = passive_symbols(budget) | {shock.given.symbol for shock in future.shocks if shock.given}
        if needed - {v.symbol for v in given}:
            raise NotEgmError("the two controls are tied other than by one budget")
        solver = Egm(self.stage, budget, [v for v in given if v.symbol in needed], future, self.finite)
        self.tabulating.append(solver)
        inverse = "in closed form" if solver.utility.closed_form else "numerically"
        second = f", with `{budget.second.name}` from its first-order condition" if budget.second else ""
        self.methods.append(
            f"EGM for `{budget.control.name}`{second}, because it is paid for from `{budget.poststate.name}` and has "
            f"a concave reward of its own; the Euler equation is inverted {inverse}"
        )
        return solver

    def _nested(self, choice: Choice, control: Variable, outer: Variable, given: list[Variable]) -> Search:
        """EGM for `control` at each level of `outer`, which is searched for."""
        grid_source = self._grid_source(outer, choice)
        outer = replace(outer, grid=grid_source.grid if grid_source else None)
        own = [x for x in choice.conditions if x.has(outer.symbol) and not x.has(control.symbol)]
        inner = replace(choice, conditions=tuple(x for x in choice.conditions if x not in own))
        budget = self._budget(inner, control, [*given, outer], None)
        child = self._egm(budget, [*given, outer])
        least = interval(budget.spending_conditions, SPENDING)[0] + interval(budget.savings_conditions, SAVINGS)[0]
        own += [x for b in choice.branches.values() for x in poststate_conditions(b) if not x.has(control.symbol)]
        lines = self._lines([*own, *([] if least.has(-sp.oo) else [budget.resources - least])], outer, choice)
        self.methods.append(f"search over `{outer.name}`, with EGM nested inside")
        return self._search(outer, lines, None, child, choice, given)

    def _lines(self, conditions: Sequence[sp.Expr], control: Variable, choice: Choice) -> list[sp.Expr]:
        """The conditions that bound the control whatever the shocks."""
        certain = [x for x in dict.fromkeys(conditions) if not variables_in(x) & choice.shocks]
        return [x for x in certain if affine(x, control.symbol) and derivative(x, control.symbol) != 0]

    def _grid_source(self, control: Variable, choice: Choice) -> Variable | None:
        """The control, or a poststate that equals it, whichever has a grid."""
        same = [
            b.poststates[n] for b in choice.branches.values() for n, x in b.transition.items() if x == control.symbol
        ]
        return next((v for v in (*same, control) if v.grid is not None), None)

    def _search(
        self,
        control: Variable,
        lines: list[sp.Expr],
        budget: sp.Expr | None,
        child: Solver,
        choice: Choice,
        given: list[Variable],
    ) -> Search:
        solver = Search(
            self.stage, given, control, Limits(lines, self._grid_source(control, choice), budget), child, self.finite
        )
        self.tabulating.append(solver)
        return solver

"""The choice of a method for one stage, made from the structure of its equations."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import sympy as sp

from ddsl_xp.calculus.algebra import domain, jumps, variables_in
from ddsl_xp.calculus.budget import SAVINGS, SPENDING, Budget, NotEgmError, find_budget, passive_symbols
from ddsl_xp.calculus.choice import (
    Choice,
    as_multiple,
    choices_of,
    open_ends,
    poststate_conditions,
    shocks_of,
    without_conditions,
)
from ddsl_xp.calculus.intervals import interval
from ddsl_xp.calculus.powers import with_log_limits
from ddsl_xp.calculus.region import regions, search_order, switches
from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.transition import Transition
from ddsl_xp.induction.remedies import (
    ANY_EGM,
    COMPOSITION,
    EXACT_SLOPE,
    USUAL_GRID,
    USUAL_SAVINGS,
    USUAL_SCAN,
    described,
    detail_of,
    reach_of,
)
from ddsl_xp.model.structure import Interval, Stage, Variable
from ddsl_xp.model.symbols import VALUE, at_decision, continuation
from ddsl_xp.solvers.base import GridSolver, Solver
from ddsl_xp.solvers.discrete import BranchChoice, DiscreteChoice, FiniteChoice
from ddsl_xp.solvers.egm import Egm
from ddsl_xp.solvers.expectation import Expectation, Successor
from ddsl_xp.solvers.search import Concavity, Maximum, Search
from ddsl_xp.solvers.valuation import AtControls, AtOptions, Valuation

MAX_CONTROLS = 3
"""Continuous ones, in one stage."""


class StageSolvers:
    """One stage as nested solvers: its branch, then its finite controls, then its continuous ones.

    `rejected` gives the methods that have failed at the model's numbers, each with the reason.
    """

    def __init__(self, stage: Stage, rejected: Mapping[str, str]) -> None:
        self.stage, self.finite = stage, stage.finite()
        self.rejected = {ANY_EGM: "the model asks for it", **rejected} if stage.method == "vfi" else rejected
        self.methods: list[str] = []
        self.tabulating: list[GridSolver] = []
        self.discrete: list[DiscreteChoice] = []
        self.choices = choices_of(stage)
        self.options = options = [self._option(choice) for choice in self.choices]
        self.decision: Solver = options[0]
        if stage.branch_control is not None:
            branches = BranchChoice(stage, stage.branch_control, options)
            self.decision = self._noted(branches, f"branch `{stage.branch_control}`")
        self.methods = list(dict.fromkeys(reversed(self.methods))) or ["no choice: composed with what follows"]
        self.methods += described(rejected)
        self.reach = reach_of(rejected)
        self.methods += ["the choice is valued by its own line"] if stage.value_lines else []
        if EXACT_SLOPE in rejected:
            self.methods.append(
                f"the policy's slope is smoothed over {self.reach:.0%} of the state, because {rejected[EXACT_SLOPE]}"
            )
        self.methods += [f"tabulated on arrival, because {rejected[COMPOSITION]}"] if COMPOSITION in rejected else []
        self.is_revalued = self.reads_past_tables = False
        """Whether the value at the decision looks up what follows, even where the stage has a table."""
        self.values = {name: self.valuation(each.lines) for name, each in stage.quantities.items()}
        """Each recursive quantity at the decision perch, the value among them."""
        self.values[VALUE] = self.valuation(stage.value_lines, True) if stage.value_lines else self.decision
        self.arrivals = {name: self.arrival(name, x.arrival, x.outcomes) for name, x in stage.quantities.items()}
        self.arrivals[VALUE] = self.arrival(VALUE, stage.arrival_value, {})

    def revalued(self, lines: Sequence[sp.Expr]) -> Expectation:
        """The value on arrival if the stage's choices stay as they are, but are valued by other lines."""
        other = copy.copy(self)
        other.values, other.reach, other.is_revalued = dict(self.values), reach_of({}), True
        other.values[VALUE] = other.valuation(lines, True)
        return other.arrival(VALUE, self.stage.arrival_value, {})

    def arrival(self, quantity: str, line: sp.Expr, outcomes: Mapping[sp.Symbol, Sequence[sp.Expr]]) -> Expectation:
        stage, line = self.stage, with_log_limits(sp.S(line))
        arriving = Transition(stage.states, stage.arrival, self.finite)
        successors = [
            Successor(at_decision(name), arriving, decision=solver, quantity=name)
            for name, solver in self.values.items()
            if line.has(at_decision(name)) or name == quantity == VALUE
        ]
        for symbol, lines in outcomes.items():
            # An outcome of the choice may use what was known on arrival too.
            drawn = [v for shock in stage.arrival_shocks for v in shock.variables]
            known = {v.symbol.name: v for v in (*stage.prestates.values(), *drawn) if v.symbol in variables_in(*lines)}
            kept = {name: v.symbol for name, v in known.items()}
            transition = Transition({**stage.states, **known}, {**stage.arrival, **kept}, self.finite)
            successors.append(Successor(symbol, transition, decision=self.valuation(lines), quantity=symbol.name))
        return Expectation(stage, stage.arrival_shocks, successors, line, self.finite, arrives=True)

    def valuation(self, lines: Sequence[sp.Expr], is_value: bool = False) -> Solver:
        """Lines in the form of the objectives, taken at the choices that those make."""
        options = []
        for solver, made, line in zip(self.options, self.choices, choices_of(self.stage, lines), strict=True):
            for control in (v for v in line.controls if v not in made.controls and line.objective.has(v.symbol)):
                cause = f"`{control.name}` is used on a branch whose objective does not choose it"
                raise ModelError(cause, self.stage.where)
            options.append(self._valued(solver, made, line, is_value))
        return AtOptions(self.decision, is_value, options) if isinstance(self.decision, BranchChoice) else options[0]

    def _valued(self, solver: Solver, made: Choice, line: Choice, is_value: bool) -> Valuation:
        if isinstance(solver, FiniteChoice):
            return AtOptions(solver, is_value, [self._valued(solver.child, made, line, is_value)])
        controls = tuple(v.symbol.name for v in made.continuous_controls)
        if is_value and isinstance(solver, Egm) and not self.is_revalued and (found := as_multiple(line, made)):
            # EGM's marginal values then follow from its policy alone, and no error in a value can grow through them.
            rest = Expectation(self.stage, (), (), found[1], self.finite)
            return AtControls(
                solver, is_value, rest, controls, self.reach, Formula(found[:1], self.finite, self.stage.where)
            )
        self.reads_past_tables |= is_value
        successors, chosen = [], [v.symbol for v in self.stage.controls.values()]
        reads = {**{continuation(label): (label, VALUE) for label in line.branches}, **line.following}
        for symbol, (label, name) in ((symbol, x) for symbol, x in reads.items() if line.objective.has(symbol)):
            branch = line.branches[label]
            transition = Transition(branch.poststates, branch.transition, self.finite, chosen=chosen)
            successors.append(Successor(symbol, transition, label, quantity=name))
        at_controls = Expectation(self.stage, shocks_of(self.stage, line), successors, line.objective, self.finite)
        return AtControls(solver, is_value, at_controls, controls, self.reach)

    def terminal(self, value: sp.Expr) -> Expectation:
        value = with_log_limits(sp.S(value))
        prestates = [v.symbol for v in self.stage.prestates.values()]
        return Expectation(self.stage, (), (), value, self.finite, domain(value, prestates))

    def _noted(self, solver: DiscreteChoice, what: str) -> DiscreteChoice:
        self.discrete.append(solver)
        how = "every option is valued" if self.stage.taste_scale is None else "logit over every option"
        self.methods.append(f"discrete choice of {what}: {how}")
        return solver

    def _option(self, choice: Choice) -> Solver:
        if choice.continuous_controls:
            solver = self._continuous(choice, [*self.stage.states.values(), *choice.finite_controls])
        else:
            solver = self._expectation(choice, strict=bool(self.stage.controls or self.stage.branch_control))
        for control in reversed(choice.finite_controls):
            options = FiniteChoice(self.stage, control.symbol.name, control.set_key, solver)
            solver = self._noted(options, f"`{control.name}`")
        return solver

    def _expectation(self, choice: Choice, strict: bool = False, settled: Sequence[sp.Expr] = ()) -> Expectation:
        """`settled` are conditions that hold already. With `strict`, the open end of a space is infeasible."""
        successors, chosen = [], [v.symbol for v in self.stage.controls.values()]
        for label, branch in choice.branches.items():
            pairs = zip(poststate_conditions(branch), open_ends(branch.poststates), strict=True)
            conditions = [(x, is_open and strict) for x, is_open in pairs if x not in settled]
            transition = Transition(branch.poststates, branch.transition, self.finite, conditions, chosen)
            successors.append(Successor(continuation(label), transition, label, probability=branch.probability))
        transitions = {each.label: each.transition for each in successors}
        for symbol, (label, name) in choice.following.items():
            successors.append(Successor(symbol, transitions[label], label, quantity=name))
        shocks, left = shocks_of(self.stage, choice), [x for x in choice.conditions if x not in settled]
        return Expectation(
            self.stage, shocks, successors, choice.objective, self.finite, left, late_conditions=choice.late_conditions
        )

    def _continuous(self, choice: Choice, given: list[Variable]) -> Solver:
        """EGM for as many controls as it can take, inside a search for the others."""
        controls = choice.continuous_controls
        if len(controls) > MAX_CONTROLS:
            raise ModelError(
                f"stage `{self.stage.key}` has {len(controls)} continuous controls, and no method covers more than "
                f"{MAX_CONTROLS}; choose them in separate stages",
                self.stage.where,
            )
        reasons = [reason for key, reason in self.rejected.items() if key.startswith(ANY_EGM)]
        for taken in () if ANY_EGM in self.rejected else _roles(choice):
            if _egm_key(taken) not in self.rejected:
                try:
                    return self._with_egm(choice, taken, given)
                except NotEgmError as reason:
                    reasons.append(str(reason))
        self.methods.append(f"search (vfi) over {_names(search_order(choice, controls))}, because {reasons[0]}")
        return self._search(choice, controls, choice.certain_conditions(), self._expectation(choice, True), given)

    def _with_egm(self, choice: Choice, taken: Sequence[Variable], given: list[Variable]) -> Solver:
        outer = [_on_grid(v, choice) for v in choice.continuous_controls if v not in taken]
        inner, searched = [v.symbol for v in taken], [v.symbol for v in outer]
        own = [x for x in choice.certain_conditions() if outer and x.has(*searched) and not x.has(*inner)]
        own = [x for x in own if not variables_in(x) & choice.shocks]
        continuous = [v.symbol for v in (*given, *outer) if isinstance(v.space, Interval)]
        budget = find_budget(without_conditions(choice, own), taken[0], continuous, *taken[1:])
        if outer:
            _require_smooth_rows(budget, outer)
        solver = self._egm(budget, [*given, *outer], _egm_key(taken))
        if not outer:
            return solver
        least = interval(budget.spending_conditions, SPENDING)[0] + interval(budget.savings_conditions, SAVINGS)[0]
        if budget.second is None and not least.has(-sp.oo, *choice.shocks):
            own.append(budget.resources - least)
        self.methods.append(f"search over {_names(search_order(choice, outer))}, with EGM nested inside")
        return self._search(choice, outer, own, solver, given, inner)

    def _egm(self, budget: Budget, given: list[Variable], key: str) -> Egm:
        future = self._expectation(budget.future, settled=budget.savings_conditions)
        needed = passive_symbols(budget) | ({x for shock in future.shocks for x in shock.reads} - budget.future.shocks)
        if needed - {v.symbol for v in given}:
            raise NotEgmError("the controls are tied other than by one budget")
        passive = [v for v in given if v.symbol in needed]
        solver = Egm(self.stage, budget, passive, future, self.finite, key, detail_of(self.rejected, USUAL_SAVINGS))
        self.tabulating.append(solver)
        inverse = "in closed form" if solver.utility.closed_form else "numerically"
        second = f", with `{budget.second.name}` from its first-order condition" if budget.second else ""
        self.methods.append(
            f"EGM for `{budget.control.name}`{second}, because it is paid for from `{budget.poststate.name}` and has "
            f"a concave reward of its own; the Euler equation is inverted {inverse}"
        )
        return solver

    def _search(
        self,
        choice: Choice,
        controls: list[Variable],
        conditions: Sequence[sp.Expr],
        solver: Solver,
        given: list[Variable],
        solved: Sequence[sp.Symbol] = (),
    ) -> Search:
        """A search for each of `controls`, one inside another, around a `solver` that takes the `solved` ones."""
        # A price that jumps leaves peaks at its cliffs, which are narrower than the usual scan.
        order, thorough = search_order(choice, controls), USUAL_SCAN in self.rejected or bool(choice.late_conditions)
        for control, region in reversed(list(zip(order, regions(choice, order, conditions, solved), strict=True))):
            concavity = Concavity(self.stage, choice, control) if len(order) == 1 and not solved else None
            solver = Maximum(self.stage, control, region, solver, self.finite, len(order), thorough, concavity)
        assert isinstance(solver, Maximum)
        search = Search(given, solver, detail_of(self.rejected, USUAL_GRID))
        self.tabulating.append(search)
        return search


def _roles(choice: Choice) -> Iterator[tuple[Variable, ...]]:
    """The controls that EGM might take, with the one whose Euler equation is inverted first. Pairs come first.

    A control with no upper bound, and with the fewest variables in its terms, is the likeliest to be consumption.
    The order in which controls are declared plays no part.
    """

    def unlikeliness(control: Variable) -> tuple[bool, int, str]:
        parts = [x for x in sp.Add.make_args(choice.objective) if x.has(control.symbol)]
        high = control.space.high if isinstance(control.space, Interval) else None
        return high is not None and not variables_in(high), len(variables_in(*parts)), control.name

    ranked = sorted(choice.continuous_controls, key=unlikeliness)
    yield from itertools.permutations(ranked, 2)
    yield from ((control,) for control in ranked)


def _egm_key(taken: Sequence[Variable]) -> str:
    return " ".join([ANY_EGM, *(control.name for control in taken)])


def _names(controls: Sequence[Variable]) -> str:
    return " and ".join(f"`{control.name}`" for control in controls)


def _on_grid(control: Variable, choice: Choice) -> Variable:
    """The control with the grid of a poststate that equals it, if there is one."""
    same = [b.poststates[n] for b in choice.branches.values() for n, x in b.transition.items() if x == control.symbol]
    return replace(control, grid=next((v.grid for v in (*same, control) if v.grid is not None), None))


def _require_smooth_rows(budget: Budget, outer: Sequence[Variable]) -> None:
    """EGM's rows are interpolated across a searched control, which needs a grid and no switch in that control."""
    inside = [budget.reward, budget.income, *budget.future.expressions()]
    for control in (v for v in outer if v.symbol in passive_symbols(budget)):
        space = control.space
        ends = (space.low, space.high) if isinstance(space, Interval) else ()
        if control.grid is None and any(end is None or variables_in(end) for end in ends):
            raise NotEgmError(f"`{control.name}` has neither a grid nor fixed bounds")
        if any(x.has(control.symbol) for x in switches(*inside)) or any(jumps(x, [control.symbol]) for x in inside):
            raise NotEgmError(f"the problem has a kink or a jump in `{control.name}`")

"""Expressions in a stage's variables, among the households of a period."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property, lru_cache, partial
from typing import TypeAlias

import sympy as sp

from ddsl_xp.backends import FloatArray
from ddsl_xp.calculus.algebra import is_straight, variables_in
from ddsl_xp.errors import suggestion
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.scope import MEMBER, Points
from ddsl_xp.evaluation.transition import Transition
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.policies import continuation_at, mean_policy_slope_at, policy_slope_at, require_policy
from ddsl_xp.model.structure import FiniteSet, Stage, Variable
from ddsl_xp.model.symbols import VALUE, IsPositive, at_decision, continuation, on_arrival, policy_slope
from ddsl_xp.model.syntax import normal
from ddsl_xp.population.cells import shock_spacing
from ddsl_xp.population.push_forward import PushForward, Record
from ddsl_xp.population.thresholds import Thresholds
from ddsl_xp.solvers.base import SLACK, Solver

Stages: TypeAlias = str | Sequence[str] | None
"""One stage, several taken together, or None for all at which the expression holds a control or a definition."""
LookUp: TypeAlias = tuple[set[str], Callable[[Period, Points], FloatArray]]
"""The variables from which a value or a slope follows, and how it does."""


def _names(variables: Iterable[Variable]) -> set[str]:
    return {v.symbol.name for v in variables}


class Outcome:
    """Several expressions, among the households for whom all of them are defined.

    They are taken at the `perch` by which everything in them is known. The variables that are `kept` have to be
    carried there from earlier in the stage.
    """

    def __init__(self, stage: Stage, texts: Sequence[str], at_limit: bool = False, smooth: bool = False) -> None:
        """With `at_limit`, an expression that says whether a borrowing limit binds comes before the others.

        If `smooth`, the slope of a policy is its mean over a cell, which has the right derivative.
        """
        self.stage, self._finite, self._smooth = stage, stage.finite(), smooth
        binds = [1 - IsPositive(sp.Symbol(SLACK, real=True))] if at_limit else []
        self.expressions = [*binds, *map(stage.read, texts)]
        self._formula, used = Formula(self.expressions, self._finite), {x.name for x in variables_in(*self.expressions)}
        self.look_ups = {name: x for name, x in self._possible_look_ups().items() if name in used}
        slopes = {policy_slope(x, at): at for x in (*stage.policies(), *stage.words.local) for at in stage.states}
        self.slopes = variables_in(*self.expressions) & slopes.keys()
        """The symbols of the policies' slopes among them."""
        self._sloped = {slopes[symbol] for symbol in self.slopes}
        self.needed = (used - self.look_ups.keys()).union(*(names for names, _ in self.look_ups.values()))
        self._certain_moves: dict[int, Transition] = {}
        self.perch, self.kept = self._perch()

    def _perch(self) -> tuple[str, set[str]]:
        stage, needed = self.stage, self.needed
        states, after = (
            _names(stage.states.values()),
            _names(v for x in stage.branches.values() for v in x.poststates.values()),
        )
        decided = states | _names(stage.controls.values()) | {SLACK, *filter(None, [stage.branch_control])}
        perches = {
            "arrival": _names(stage.prestates.values()),
            "states": states,
            "decision": decided,
            "continuation": after,
        }
        if perch := next((perch for perch, names in perches.items() if needed <= names), None):
            return perch, set()
        late = _names(v for shock in stage.decision_shocks for v in shock.variables)
        by_nature = any(branch.probability is not None for branch in stage.branches.values())
        random = {
            v.symbol.name
            for branch in stage.branches.values()
            for name, v in branch.poststates.items()
            if by_nature or {x.name for x in branch.transition[name].free_symbols} & late
        }
        if needed & (late | random):
            if not stage.branches:
                raise KeyError(f"nobody leaves `{stage.key}`, so the shocks after its decision are not recorded")
            return "continuation", needed - after
        perch = "decision" if needed & (after | (decided - states)) else "states"
        return perch, needed - perches[perch] - after

    @property
    def bends_in_a_slope(self) -> bool:
        """Whether an expression is other than a straight line in the policies' slopes."""
        return not all(is_straight(x, self.slopes) for x in self.expressions)

    @cached_property
    def thresholds(self) -> Thresholds:
        discrete = [*(symbol.name for symbol in self.slopes), *filter(None, [self.stage.branch_control])]
        return Thresholds(self.expressions, self._finite, discrete)

    def known_at(self, push: PushForward) -> list[tuple[Record, Points]]:
        """The records at which the expressions are defined, each with all that they read there."""
        period, backend, found = push.period, push.backend, []
        for record in (x for x in push.records if x.stage == self.stage.key and x.perch.startswith(self.perch)):
            points = dict(record.points)
            if self.perch == "decision" and self.stage.branches and not self.needed <= points.keys():
                picker = self.stage.branch_control
                branch = int(period.scope.backend.to_host(points[picker]).flat[0]) if picker else 0
                points.update(self._certain(branch).apply(period.scope, points)[0])
            if self.needed <= points.keys():
                shape, axes = push.shapes[record.distribution], push.axes[record.distribution]
                for state in self._sloped if self._smooth or backend.recording() else ():
                    level = backend.expand(backend.detach(points[state]), shape)
                    points[_window(state)] = shock_spacing(backend, level, axes) / 2
                found.append((record, self.known(period, points)))
        return found

    def _certain(self, branch: int) -> Transition:
        """To the poststates that are needed, which follow from the decision without a shock."""
        if branch not in self._certain_moves:
            own = list(self.stage.branches.values())[branch]
            targets = {name: v for name, v in own.poststates.items() if v.symbol.name in self.needed}
            self._certain_moves[branch] = Transition(targets, own.transition, self._finite)
        return self._certain_moves[branch]

    def known(self, period: Period, points: Points) -> Points:
        """The points, with the values and the slopes that the expressions read."""
        known = dict(points)
        if self.look_ups:
            period.prepare()
        for name, (_, look_up) in self.look_ups.items():
            known[name] = look_up(period, points)
        if self.stage.branch_control in known:
            known[self.stage.branch_control] = period.scope.backend.as_real(known[self.stage.branch_control])
        return known

    def values(self, period: Period, known: Points) -> list[FloatArray]:
        return [period.scope.backend.asarray(x) for x in self._formula(period.scope, known)]

    def _possible_look_ups(self) -> dict[str, LookUp]:
        stage, found = self.stage, dict[str, LookUp]()
        states, prestates = _names(stage.states.values()), _names(stage.prestates.values())
        for name in (VALUE, *stage.quantities):
            found[at_decision(name).name] = states, partial(self._value, "values", name, states)
            found[on_arrival(name).name] = prestates, partial(self._value, "arrivals", name, prestates)
            for label, branch in stage.branches.items():
                moved = {x.name for x in variables_in(*branch.transition.values())}
                found[continuation(label, name).name] = moved, partial(self._continuation, label, name)
        for policy in (*stage.policies(), *stage.words.local):
            for state in states:
                found[policy_slope(policy, state).name] = states, partial(self._slope, policy, state)
        return found

    def _value(self, perch: str, quantity: str, names: Collection[str], period: Period, points: Points) -> FloatArray:
        solver: Solver = getattr(period.plan, perch)[self.stage.key, quantity]
        return period.evaluate(solver, _only(points, names))[0]

    def _continuation(self, label: str, quantity: str, period: Period, points: Points) -> FloatArray:
        return continuation_at(period, self.stage, label, quantity, points)

    def _slope(self, policy: str, state: str, period: Period, points: Points) -> FloatArray:
        """Any discrete choice that was made is held."""
        require_policy(stage := self.stage, policy)
        discrete = [
            *(name for name, v in stage.controls.items() if isinstance(v.space, FiniteSet)),
            stage.branch_control,
        ]
        own = _only(points, [*stage.states, *filter(None, discrete), _window(state)])
        width = 3 * period.plan.decisions[stage.key].fan_out(period)
        slope_at = mean_policy_slope_at if self._smooth else policy_slope_at
        return period.blockwise(
            lambda part: [slope_at(period, stage, policy, state, *_apart(part, state))], own, width
        )[0]


def _window(state: str) -> str:
    """Among the points: how far to each side of a state lie the households for whom a point stands."""
    return f"window[{state}]"


def _apart(points: Points, state: str) -> tuple[Points, FloatArray | float]:
    return {name: x for name, x in points.items() if name != _window(state)}, points.get(_window(state), 0.0)


def _only(points: Points, names: Collection[str]) -> Points:
    return {name: x for name, x in points.items() if name in names or name == MEMBER}


@lru_cache(maxsize=512)
def outcome_of(stage: Stage, texts: tuple[str, ...], at_limit: bool = False, smooth: bool = False) -> Outcome:
    return Outcome(stage, texts, at_limit, smooth)


def outcomes_in(period: Period, stages: Stages, texts: Sequence[str], smooth: bool = False) -> list[Outcome]:
    for text in texts:
        if not isinstance(text, str):
            raise TypeError(f'a statistic takes the text of an expression, such as "c/m" or "a > 0", not {text!r:.40}')
    chosen = chosen_stages(period, stages, texts[0] if texts else "")
    return [outcome_of(stage, tuple(texts), False, smooth) for stage in chosen]


def kept_by(outcomes: Iterable[Outcome]) -> dict[str, set[str]]:
    kept: dict[str, set[str]] = {}
    for outcome in (each for each in outcomes if each.kept):
        kept.setdefault(outcome.stage.key, set()).update(outcome.kept)
    return kept


def named_variable(stage: Stage, text: str) -> Variable | None:
    """The variable that an expression consists of, if it is only that."""
    expression = stage.read(text)
    return next((v for v in stage.variables() if v.symbol == expression), None)


def labels_of(stage: Stage, text: str) -> Sequence[str]:
    """Those of a branch's control or of a variable such as `{sick, well}`."""
    if normal(text) == stage.branch_control:
        return list(stage.branches)
    variable = named_variable(stage, text)
    return variable.labels if variable else ()


def by_label(stage: Stage, name: str) -> list[str]:
    """The expressions whose means describe a variable: itself, or for one with labels, the share of each."""
    return [f"{name} == {label}" for label in labels_of(stage, name) if _is_label(stage, label)] or [name]


def _is_label(stage: Stage, label: str) -> bool:
    """Whether a variable or a parameter of its name does not hide it."""
    try:
        return bool(stage.read(label).is_Integer)
    except KeyError:
        return False


def chosen_stages(period: Period, stages: Stages, text: str = "") -> list[Stage]:
    """Those of the stages that are in this period. The model must have them all."""
    assert period.phase is not None
    every = period.plan.stages
    if stages is None:
        keys = [key for key, stage in every.items() if _holds_control(stage, text)]
        if not keys:
            raise KeyError(f"no stage has a control in `{text}`; name the stages to take it from")
    else:
        keys = [normal(key) for key in ([stages] if isinstance(stages, str) else stages)]
    for key in (key for key in keys if key not in every):
        raise KeyError(f"there is no stage `{key}`{suggestion(key, every)}")
    return [every[key] for key in keys if key in period.phase.stages]


def _holds_control(stage: Stage, text: str) -> bool:
    try:
        stage.read(text)
    except KeyError:
        return False
    names = {re.sub(r"d_\{\w+\}", "", x) for x in re.findall(r"(?:d_\{\w+\})?\w+(?!\w|\s*\[[<>])", normal(text))}
    return bool(names & {*stage.controls, stage.branch_control, *stage.words.local})

"""What a solution rests on that could be better: the density and the ends of each grid, and each shock's nodes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from typing_extensions import override

from ddsl_xp.accuracy.report import Row
from ddsl_xp.calculus.powers import is_constant
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.grids import INSET, UNSTATED_POINTS, Axis
from ddsl_xp.induction.size import axes_of
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.model.model import Model
from ddsl_xp.model.numbers import MAX_BINS, MAX_NODES, MAX_SOBOL_POINTS
from ddsl_xp.model.quadrature import MAX_JOINT_NODES
from ddsl_xp.model.refinement import Refinement
from ddsl_xp.model.rules import Rule
from ddsl_xp.model.structure import Interval, Shock

USUAL_ORDER, ORDERS = 2.0, (0.75, 4.0)
"""The power of the density at which an error falls: until that has been seen, and the range in which it is believed."""
LEAST_GROWTH, MOST_GROWTH = 1.5, 8.0
"""Of a density or a number of nodes in one round. Less would not show an order, and more would trust it too far."""
GROSS = 0.3
"""A change as large as this follows no order, and may not be the grid's fault at all. So a round only doubles then."""
MARGIN = 0.7
"""A round aims at this share of the error that is allowed, so that it seldom falls just short."""
HELPED, HARMED = 0.75, 4.0
"""A round has helped if it cut an error to the first share of the least so far, and harmed if it grew by the second."""
GAUSS_ORDER = 1.5
"""A Gauss rule gains far faster than this power of its nodes on a smooth integrand, and slower at a kink or a jump."""
FIRST_RULES = 4
"""The rounds in which a shock may still be finding its rule."""
FIRST_BINS, FIRST_SOBOL_POINTS = 48, 2**9
"""With fewer, these rules are no better than the Gauss nodes whose place they take."""


class Reading(NamedTuple):
    """The change that a second solve showed, from a model with this refinement."""

    refinement: Refinement
    error: float


class Approximation(ABC):
    patience = 2
    """The rounds in which its error may fail to fall before refining it is given up."""
    at_its_limit = "it has the most nodes that it may have"
    """Why it has no trial, if it has none."""

    @property
    @abstractmethod
    def subject(self) -> str:
        """What a report calls it."""

    @abstractmethod
    def trials(self, model: Model) -> Iterator[Refinement]:
        """Better ones by which to measure it, each in case those before it cannot be solved. None if it is exact."""

    @abstractmethod
    def describe(self, model: Model, trial: Model) -> str:
        """How the trial differs."""

    @abstractmethod
    def mended(self, model: Model, readings: Sequence[Reading], allowed: float) -> Refinement:
        """One under which its error should be within what is `allowed`. The last of the readings is the model's."""

    @abstractmethod
    def restored(self, refinement: Refinement, earlier: Refinement) -> Refinement:
        """The refinement, with this part of it as it was earlier."""

    def has_stalled(self, errors: Sequence[float]) -> bool:
        """Whether its errors, round by round, show that it is not worth going on."""
        *before, last = errors
        if before and last > HARMED * min(before):
            return True
        return len(errors) > self.patience and min(errors[-self.patience :]) > HELPED * min(errors[: -self.patience])


def _order(sizes: Sequence[float], readings: Sequence[Reading]) -> float | None:
    """The power of the size at which the error fell between the last two readings, if those differ in size."""
    if len(sizes) < 2 or sizes[-1] <= sizes[-2] or not (readings[-1].error and readings[-2].error):
        return None
    return math.log(readings[-2].error / readings[-1].error) / math.log(sizes[-1] / sizes[-2])


def _growth(error: float, allowed: float, order: float | None) -> float:
    if error >= GROSS:
        return 2.0
    believed = USUAL_ORDER if order is None else float(np.clip(order, *ORDERS))
    return float(np.clip((error / (MARGIN * allowed)) ** (1 / believed), LEAST_GROWTH, MOST_GROWTH))


@dataclass(frozen=True)
class Density(Approximation):
    key: str

    @property
    @override
    def subject(self) -> str:
        return f"Grid of `{self.key}`"

    @override
    def trials(self, model: Model) -> Iterator[Refinement]:
        yield model.recipe.refinement.with_grid(self.key, density=2 * model.host.density(self.key))

    @override
    def describe(self, model: Model, trial: Model) -> str:
        return f"{self._size(trial):,} points for {self._size(model):,}"

    def _size(self, model: Model) -> int:
        grid = model.host.grids.get(self.key)
        return (UNSTATED_POINTS - 1) * model.host.density(self.key) + 1 if grid is None else grid.size

    @override
    def mended(self, model: Model, readings: Sequence[Reading], allowed: float) -> Refinement:
        densities = [reading.refinement.stretch(self.key).density for reading in readings]
        growth = _growth(readings[-1].error, allowed, _order(densities, readings))
        return model.recipe.refinement.with_grid(self.key, density=math.ceil(densities[-1] * growth))

    @override
    def restored(self, refinement: Refinement, earlier: Refinement) -> Refinement:
        return refinement.with_grid(self.key, density=earlier.stretch(self.key).density)


@dataclass(frozen=True)
class End(Approximation):
    key: str
    side: str
    """`below` or `above`."""
    room: float = field(compare=False)
    """How far its space lets the model's own grid go on at that side, in its widths."""
    zero: float = field(compare=False)
    """How far that is from zero, if zero lies on that side."""

    # While a state drifts far beyond its grid, each extension may change more than the last.
    patience = 4
    at_its_limit = "it reaches the end of its space"

    @property
    @override
    def subject(self) -> str:
        return f"Grid of `{self.key}`"

    def _widths(self, refinement: Refinement) -> float:
        return getattr(refinement.stretch(self.key), self.side)

    @override
    def trials(self, model: Model) -> Iterator[Refinement]:
        now = self._widths(model.recipe.refinement)
        # Equations often hold only on one side of zero, or not far beyond the grid, whatever the space says.
        shorter = [(now + self.zero) / 2] * (now < self.zero) + [now + (now + 1) / 4]
        for widths in dict.fromkeys(min(each, self.room) for each in (2 * now + 1, *shorter)):
            if now < widths <= 2 * now + 1:
                yield model.recipe.refinement.with_grid(self.key, **{self.side: widths})

    @override
    def describe(self, model: Model, trial: Model) -> str:
        name, i = ("min", 0) if self.side == "below" else ("max", -1)
        return f"{name} {trial.host.grids[self.key][i]:.4g} for {model.host.grids[self.key][i]:.4g}"

    @override
    def mended(self, model: Model, readings: Sequence[Reading], allowed: float) -> Refinement:
        """A tail has no order to go by, and a long one costs few points. So it takes two steps if it is far off."""
        widths = 2 * self._widths(model.recipe.refinement) + 1
        widths = 2 * widths + 1 if readings[-1].error > MOST_GROWTH * allowed else widths
        return model.recipe.refinement.with_grid(self.key, **{self.side: min(widths, self.room)})

    @override
    def restored(self, refinement: Refinement, earlier: Refinement) -> Refinement:
        return refinement.with_grid(self.key, **{self.side: self._widths(earlier)})


@dataclass(frozen=True)
class Nodes(Approximation):
    shock: Shock
    name: str
    has_thresholds: bool
    """Whether the model's equations have a kink, a jump or a hard choice, which the shock may straddle."""

    patience = 3

    @property
    @override
    def subject(self) -> str:
        return f"Shock `{self.name}`"

    def _more(self, rule: Rule, growth: float, spare: float = 1.0) -> Rule:
        """The rule with more nodes, up to so many that they could still grow by the factor `spare`."""
        if rule.name == "sobol":
            return rule._replace(n=min(2 ** math.ceil(math.log2(rule.n * growth)), int(MAX_SOBOL_POINTS / spare)))
        joint = int(MAX_JOINT_NODES ** (1 / len(self.shock.variables)))
        most = min(MAX_NODES if rule.is_gauss else MAX_BINS, joint)
        return rule._replace(n=min(math.ceil(rule.n * growth), int(most / spare)))

    def _trial_growth(self, rule: Rule) -> float:
        """Errors at a threshold fall slowly, so only several times the nodes show most of one."""
        if rule.name == "equiprobable" and not self.has_thresholds:
            return 1.5
        return 4.0 if rule.name == "sobol" else 3.0 if len(self.shock.variables) == 1 else 2.0

    def _even(self) -> Rule:
        """The first rule that suits a threshold."""
        if len(self.shock.variables) > 1:
            return Rule("sobol", FIRST_SOBOL_POINTS)
        return Rule("equiprobable", FIRST_BINS, tails=True)

    @override
    def trials(self, model: Model) -> Iterator[Refinement]:
        rule = model.host.rule(self.shock)
        more = self._more(rule, self._trial_growth(rule))
        if more.n >= LEAST_GROWTH * rule.n or (more.n > rule.n and not rule.is_gauss):
            yield model.recipe.refinement.with_shock(self.name, more)
        # The far nodes of a large Gauss rule may lie where the equations fail, and bins do not go as far.
        if rule.is_gauss:
            yield model.recipe.refinement.with_shock(
                self.name, self._more(self._even(), MOST_GROWTH)._replace(tails=False)
            )

    @override
    def describe(self, model: Model, trial: Model) -> str:
        before, after = model.host.rule(self.shock), trial.host.rule(self.shock)
        kinds = ["Gauss" if rule.is_gauss else rule.name.replace("sobol", "Sobol") for rule in (before, after)]
        return f"{after.n:,} {kinds[1]} nodes for {before.n:,}" + f" {kinds[0]}" * (kinds[0] != kinds[1])

    @override
    def mended(self, model: Model, readings: Sequence[Reading], allowed: float) -> Refinement:
        rule, error = model.host.rule(self.shock), readings[-1].error
        rules = [model.refined(reading.refinement).host.rule(self.shock) for reading in readings]
        order = _order([each.n for each in rules if each.name == rule.name], readings)
        spare = self._trial_growth(rule)
        if rule.is_gauss:
            more = self._more(rule, spare, spare)
            is_slow = order is not None and order < GAUSS_ORDER
            better = self._even() if is_slow or more.n < LEAST_GROWTH * rule.n else more
        elif not self.has_thresholds and len(self.shock.variables) <= 2 and len(rules) == 1 and rule.n < FIRST_BINS:
            better = Rule("gauss", rule.n)
        elif rule.name != "sobol" and (len(self.shock.variables) > 1 or rule.n < FIRST_BINS):
            better = self._even()
        else:
            better = self._more(rule, _growth(error, allowed, order or 1.0), spare)
            better = better if better.n > rule.n else rule
        return model.recipe.refinement.with_shock(self.name, better) if better != rule else model.recipe.refinement

    @override
    def restored(self, refinement: Refinement, earlier: Refinement) -> Refinement:
        others = {name: rule for name, rule in refinement.shocks.items() if name != self.name}
        return Refinement(refinement.grids, others | {k: x for k, x in earlier.shocks.items() if k == self.name})

    @override
    def has_stalled(self, errors: Sequence[float]) -> bool:
        """A change of rule may set the error back at first, so only the rounds that follow the greatest one count."""
        return super().has_stalled(errors[int(np.argmax(errors[:FIRST_RULES])) :])


def approximations(model: Model, solved: SolvedPeriods) -> list[Approximation | Row]:
    """In the order of a report. A grid or a shock that costs the solution nothing is a row that says so."""
    plan, found = solved.plan, list[Approximation | Row]()
    axes = [axis for phase in plan.phases for x in plan.order(phase) for axis in axes_of(x) if axis.set is None]
    # A search also scans the grids of its controls and poststates, and looks only so far beyond them.
    for stage in (plan.stages[key] for key, solvers in plan.solvers.items() if any(x.searches for x in solvers)):
        after = [v for branch in stage.branches.values() for v in branch.poststates.values()]
        tabulated = {axis.variable.grid for axis in axes}
        axes += [Axis(v) for v in (*stage.controls.values(), *after) if v.grid and v.grid not in tabulated]
    for key in dict.fromkeys([*model.host.grids, *(axis.variable.grid or axis.variable.name for axis in axes)]):
        own = [axis for axis in axes if key == (axis.variable.grid or axis.variable.name)]
        found += [Density(key)] if own else [Row(Density(key).subject, note="no policy or value is held on it")]
        found += _open_ends(model, solved, key, own) if own and key in model.host.grids else []
    regularity = plan.regularity
    has_thresholds = regularity.kinks or regularity.jumps or any(x.stage.taste_scale is None for x in plan.choices)
    for shock, name in model.recipe.shock_names.items():
        nodes = Nodes(shock, name, has_thresholds)
        found.append(
            nodes if model.host.is_quadrature(shock) else Row(nodes.subject, note="discrete, and taken as given")
        )
    return found


def _open_ends(model: Model, solved: SolvedPeriods, key: str, axes: Sequence[Axis]) -> Iterator[End]:
    """The ends at which some table stops short of its space, in some period and for some member of a batch."""
    scope, host = solved.scope, solved.scope.backend.to_host
    stretch, points = model.recipe.refinement.stretch(key), model.refined(Refinement()).host.grids[key]
    grids = host(scope.grid(key))
    width = np.ptp(grids, axis=1) / (1 + stretch.below + stretch.above)
    for side, sign, edge, inner in (("below", -1, 0, 1), ("above", 1, -1, -2)):
        room = 0.0
        for axis in axes:
            space = axis.variable.space
            assert isinstance(space, Interval)
            end = space.low if side == "below" else space.high
            bound = Formula([end if end is not None and is_constant(end) else sign * math.inf], {})
            for now in map(scope.at, solved.kept):
                nodes = host(axis.grid(now).nodes)
                gap = sign * (
                    np.ravel(host(scope.backend.asarray(bound(now, now.members_axis(0))[0]))) - nodes[:, edge]
                )
                # A table that keeps just inside an open end of its space has reached it.
                is_short = gap > 2 * INSET * np.abs(nodes[:, edge] - nodes[:, inner])
                room = max(room, float(np.max(np.where(is_short, gap / width, 0.0))))
        if room or getattr(stretch, side):
            yield End(key, side, room + getattr(stretch, side), float(-sign * points[edge] / np.ptp(points)))

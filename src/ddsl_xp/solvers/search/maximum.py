"""The best level of one continuous control, found afresh at the points asked for."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

from typing_extensions import override

from ddsl_xp.backends import Array, BoolArray, FloatArray, IndexArray, joint_shape
from ddsl_xp.calculus.algebra import derivative
from ddsl_xp.calculus.region import Region
from ddsl_xp.errors import ModelError, warn
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.points import describe, taken
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.kernels.cells import Sample, sample
from ddsl_xp.kernels.differential import Differential
from ddsl_xp.kernels.maximum import Care, Objective, climb, maximise
from ddsl_xp.kernels.roots import with_gradient
from ddsl_xp.model.structure import Stage, Variable
from ddsl_xp.solvers.base import (
    FEASIBLE,
    SLACK,
    Decision,
    GridSolver,
    Households,
    Names,
    PeriodView,
    Solver,
    still_feasible,
)
from ddsl_xp.solvers.search.candidates import Candidates, Range
from ddsl_xp.solvers.search.concavity import Concavity
from ddsl_xp.solvers.watching import Beyond, grid_watcher, ignoring_grids

SCAN_POINTS = {1: (17, 41), 2: (7, 9), 3: (5, 6)}
"""By the number of controls searched: the points in each one's scan, for a smooth model and for any other."""
CHEAP_POINTS = 4000
"""Valuing so many points costs little more than the Python around the arrays does."""
MOST_CLIFFS = 200
"""The levels beside cliffs that a scan takes in. Any others are left to be found by their size."""
GUESS = "guess[?]"
"""Among the points: a level of the outermost control near which to search."""


class Optimum(NamedTuple):
    """All arrays are 1-D."""

    control: FloatArray
    value: FloatArray
    stationary: BoolArray
    """Where the control is a root of the objective's slope."""
    levels: Range


class Maximum(Solver):
    """`child` values a given control. It is another `Maximum` where several controls are searched."""

    def __init__(
        self,
        stage: Stage,
        control: Variable,
        region: Region,
        child: Solver,
        finite: Mapping[str, str],
        searched: int,
        thorough: bool,
        concavity: Concavity | None,
    ) -> None:
        """`concavity` is that of a control which is searched alone."""
        self.stage, self.control, self.child, self.name = stage, control, child, control.symbol.name
        self.candidates = Candidates(stage, control, region, finite)
        self._searched, self._thorough = searched, thorough
        self._concavity = concavity
        self._in_budget = region.gridded is not None and region.gridded[1] == region.budget
        self._hidden_jumps = region.hidden_jumps
        self._cliff_level = region.budget if region.cliffs_in_budget else None
        self._cliff_moves: dict[Names, Formula] = {}
        self._guards = Formula(region.guards, finite) if region.guards else None
        self._price = None if region.budget is None else Formula([derivative(region.budget, control.symbol)], finite)

    def _may_have_peaks(self, period: PeriodView) -> bool:
        """Whether the equations, or the shape of the value that follows, give reason to expect several."""
        if not period.regularity.is_smooth or self._thorough:
            return True
        return self._concavity is not None and self._concavity.is_refuted(period)

    def _cliffs(self, period: PeriodView, points: Points) -> FloatArray | None:
        """The levels of the control beside each cliff that the equations state in the value which follows."""
        if not (period.regularity.jumps and self._concavity and self._in_budget):
            return None
        each = [period.remembered((x, "cliffs"), partial(x.cliffs, period)) for x in self._concavity.following.values()]
        if not (found := [x for x in each if x is not None]):
            return None
        return self.candidates.at_levels(period.scope, points, period.scope.backend.xp.concat(found)[:MOST_CLIFFS])

    def scan_points(self, period: PeriodView, peaks: bool = False) -> int:
        usual = SCAN_POINTS[self._searched][not period.regularity.is_smooth or (peaks and not self._thorough)]
        points = int(period.scope.setting("search_points") or usual)
        return 1 + round((points - 1) * 6 ** (1 / self._searched)) if self._thorough else points

    @override
    def fan_out(self, period: PeriodView) -> int:
        return self.scan_points(period)

    def trials(self, period: PeriodView) -> int:
        """About how many look-ups it makes for each point, in its scan and in refining that."""
        inner = self.child.trials(period) if isinstance(self.child, Maximum) else self.width(period)
        return (self.scan_points(period) + (10 if period.regularity.is_smooth else 40)) * inner

    def objective(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        """The value of the control that `points` holds, and its derivatives."""
        width = period.scope.keep((self, "width", period.scope.t), lambda: self.width(period))
        value, *slopes = period.blockwise(lambda part: self.child.evaluate(period, part, wrt), points, width)
        for guard in self._guards(period.scope, points) if self._guards else ():
            value = period.scope.backend.xp.where(guard < 0, -math.inf, value)
        return [value, *slopes]

    def width(self, period: PeriodView) -> int:
        """The control differs among Markov states, so they share no look-up in what follows."""
        return self.child.fan_out(period) * (
            1 if isinstance(self.child, GridSolver | Maximum) else period.markov_states
        )

    def _optimum(
        self,
        period: PeriodView,
        points: Points,
        count: int,
        guess: FloatArray | None = None,
        mesh: Points | None = None,
    ) -> Optimum:
        """At `count` points, given as 1-D arrays, and perhaps also as the `mesh` that broadcasts to them."""
        scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
        levels = self.candidates.range(scope, points, count)

        def objective(which: IndexArray | None, x: FloatArray) -> Sample:
            some = points if which is None else taken(backend, points, which)
            return sample(backend, x, *self.objective(period, {**some, self.name: x}, (self.name,)))

        with backend.gradients(False), ignoring_grids():
            resolution = 2 * self.candidates.step(scope, levels, xp.zeros_like(levels.low))
            jumps, peaks = self._hidden_jumps or period.regularity.may_jump, self._may_have_peaks(period)
            smooth = period.regularity.is_smooth and not (self._thorough or jumps)
            zooms = int(jumps or (peaks and self._searched == 1))
            care = Care(3 if peaks else 2, zooms, jumps, smooth, 0 if isinstance(self.child, Maximum) else CHEAP_POINTS)
            if guess is None or not smooth:
                size, cliffs = self.scan_points(period, peaks), self._cliffs(period, points)
                scan, handicap = self.candidates.scan(scope, points, levels, size, not peaks, cliffs)
                scanned = objective(None, scan) if mesh is None else self._scan_of_mesh(period, mesh, scan)
                best, value, stationary = maximise(backend, objective, scanned, handicap, resolution, care)
            else:
                best, value, stationary = self._near(period, points, levels, objective, guess)
        if backend.any(endless := self.candidates.has_no_best(levels, best) & ~levels.empty):
            state = describe(scope, self.stage.variables(), points, endless)
            raise ModelError(
                f"in stage `{self.stage.key}`, period {scope.t}, `{self.control.name}` has no best level at {state}: "
                "the objective keeps rising with its size. Bound it in its space",
                self.control.where,
            )
        found = Optimum(best, xp.where(levels.empty, -math.inf, value), stationary, levels)
        if backend.recording() and (scope.tracking or backend.tracks(*points.values())):
            return found._replace(control=self._with_gradient(period, points, found))
        return found

    def _scan_of_mesh(self, period: PeriodView, mesh: Points, scan: FloatArray) -> Sample:
        """States that try the same levels, as those of a Markov chain often do, share their look-ups."""
        backend, shape = period.scope.backend, joint_shape(*mesh.values())
        varying = joint_shape(*(x for name, x in mesh.items() if name in self.candidates.reads))
        varying = (1,) * (len(shape) - len(varying)) + varying
        levels = backend.reshape(scan, (-1, *shape))[(slice(None), *(slice(size) for size in varying))]
        found = self.objective(period, {**mesh, self.name: levels}, (self.name,))
        return sample(
            backend, scan, *(backend.reshape(backend.expand(x, (scan.shape[0], *shape)), scan.shape) for x in found)
        )

    def is_concave(self, period: PeriodView, points: Points, count: int) -> bool:
        """Whether the objective is shown to be concave at each of the 1-D points."""
        if self._concavity is None or self._thorough or self._hidden_jumps:
            return False

        def scan() -> FloatArray:
            levels = self.candidates.range(period.scope, points, count)
            return self.candidates.scan(period.scope, points, levels, self.scan_points(period), True)[0]

        return self._concavity.holds(period, points, scan)

    def meet_comparisons(self, period: PeriodView, points: Points) -> None:
        """Evaluate the objective once, with each searched control in the middle of its range."""
        low, high = self.bounds(period.scope, points)
        points = {**points, self.name: (low + high) / 2}
        (self.child.meet_comparisons if isinstance(self.child, Maximum) else self.child.evaluate)(period, points)

    def _near(
        self, period: PeriodView, points: Points, levels: Range, objective: Objective, guess: FloatArray
    ) -> tuple[FloatArray, FloatArray, BoolArray]:
        """The peak of a smooth objective beside a guess. Where there is none, the whole range is scanned."""
        backend, (low, high) = period.scope.backend, self.candidates.ends(period.scope, levels)
        best, value, stationary, lost = climb(backend, objective, backend.clip(guess, low, high), low, high)
        if not (places := backend.positions(lost & ~levels.empty)).shape[0]:
            return best, value, stationary
        found = self._optimum(period, taken(backend, points, places), places.shape[0])
        stationary = backend.put(backend.as_real(stationary), places, backend.as_real(found.stationary)) > 0
        return backend.put(best, places, found.control), backend.put(value, places, found.value), stationary

    def _with_gradient(self, period: PeriodView, points: Points, found: Optimum) -> FloatArray:
        """The control, moving as its bound, its threshold or the root of its first-order condition does."""
        scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
        best, levels = found.control, found.levels
        low, high = backend.detach(levels.low), backend.detach(levels.high)

        def gain(x: FloatArray) -> FloatArray:
            return self.objective(period, {**points, self.name: x}, (self.name,))[1]

        room = xp.minimum(xp.minimum(best - low, high - best), xp.where(best == 0, math.inf, xp.abs(best) * 1e3))
        control = with_gradient(backend, gain, best, levels.low, levels.high, room)
        settled = found.stationary | (found.value == -math.inf) | (best <= low) | (best >= high)
        for i, holds in self.candidates.pinned(scope, levels, best, xp.zeros_like(best)):
            pin = xp.where(holds, levels.pins[i], 0.0)
            control, settled = xp.where(holds, best + (pin - backend.detach(pin)), control), settled | holds
        if (period.regularity.kinks or period.regularity.may_jump) and backend.any(~settled):
            message = (
                f"{self.stage.where}: `{self.control.name}` stops at a cliff or a kink of the continuation value, "
                "whose own movement gradients leave out; use differences of solves"
            )
            warn(message)
        return control

    def solve(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        """The best control, its value, and the derivatives of that value."""
        backend, xp, shape = period.scope.backend, period.scope.backend.xp, joint_shape(*points.values())
        flat = {name: backend.flat(x, shape) for name, x in points.items()}
        guess = flat.pop(GUESS, None)
        mesh = {name: x for name, x in points.items() if name != GUESS}
        found = self._optimum(period, flat, math.prod(shape), guess, mesh)
        value, *slopes, gain = self.objective(period, {**flat, self.name: found.control}, (*wrt, self.name))
        value = xp.where(found.levels.empty, -math.inf, value)
        if wrt:
            slopes = self._envelope(period, flat, wrt, found, slopes, gain)
        return [xp.reshape(x, shape) for x in (found.control, value, *slopes)]

    def _envelope(
        self, period: PeriodView, points: Points, wrt: Names, found: Optimum, slopes: list[FloatArray], gain: FloatArray
    ) -> list[FloatArray]:
        """The envelope theorem: a control matters to the derivatives only where something else pins it."""
        scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
        pinned, known, totals = self.candidates.pinned(scope, found.levels, found.control, gain), found.stationary, []
        for _, holds in pinned:
            known = known | holds
        for slope, moves in zip(slopes, self.candidates.moves(scope, points, wrt), strict=True):
            move = xp.zeros_like(gain)
            for i, holds in pinned:
                move = xp.where(holds, moves[i], move)
            totals.append(slope + xp.where(move == 0, 0.0, backend.multiply(gain, move)))
            known = known & xp.isfinite(totals[-1])
        unknown = backend.positions(~known & xp.isfinite(found.value))
        if not unknown.shape[0]:
            return totals
        with backend.gradients(False), ignoring_grids():
            some = {**taken(backend, points, unknown), self.name: backend.gather(found.control, unknown)}
            step = backend.gather(self.candidates.step(scope, found.levels, found.control), unknown)
            mended = self._slopes_at_kinks(period, some, wrt, step)
        return [backend.put(total, unknown, x) for total, x in zip(totals, mended, strict=True)]

    def _slopes_at_kinks(self, period: PeriodView, points: Points, wrt: Names, step: FloatArray) -> list[FloatArray]:
        """The mix of the two sides' derivatives at which the control's own is zero. At a cliff there is none."""
        backend, xp = period.scope.backend, period.scope.backend.xp
        sides = points[self.name] + 4 * xp.stack([-step, step])
        value, *slopes, gain = self.objective(period, {**points, self.name: sides}, (*wrt, self.name))
        left, right = gain[0, :], gain[1, :]
        share = backend.clip(xp.where(left == right, 0.5, left / (left - right)), 0.0, 1.0)
        mixed = [slope[0, :] + share * (slope[1, :] - slope[0, :]) for slope in slopes]
        allowed = 16 * step * (xp.abs(left) + xp.abs(right)) + backend.margin * xp.abs(value[0, :])
        continuous = xp.isfinite(value[0, :] + value[1, :] + sum(mixed))
        if self._hidden_jumps or not period.regularity.is_smooth:
            continuous = continuous & (xp.abs(value[1, :] - value[0, :]) <= allowed)
        if self._cliff_level is not None and backend.any(~continuous):
            # The control moves with the state so as to hold the poststate at the cliff.
            _, *slopes, gain = self.objective(period, points, (*wrt, self.name))
            moves = self._moves_along_cliff(wrt)(period.scope, points)
            along = [slope + gain * move for slope, move in zip(slopes, moves, strict=True)]
            mixed = [xp.where(continuous, x, y) for x, y in zip(mixed, along, strict=True)]
            continuous = xp.isfinite(sum(mixed))
        cliffs = backend.positions(~continuous)
        if not cliffs.shape[0]:
            return mixed
        some = taken(backend, {name: x for name, x in points.items() if name != self.name}, cliffs)
        return [
            backend.put(x, cliffs, self._difference(period, some, name)) for x, name in zip(mixed, wrt, strict=True)
        ]

    def _moves_along_cliff(self, wrt: Names) -> Formula:
        if wrt not in self._cliff_moves:
            symbols, price = (
                {v.symbol.name: v.symbol for v in self.stage.variables()},
                derivative(self._cliff_level, self.control.symbol),
            )
            moves = [-derivative(self._cliff_level, symbols[name]) / price for name in wrt]
            self._cliff_moves[wrt] = Formula(moves, self.stage.finite())
        return self._cliff_moves[wrt]

    def _difference(self, period: PeriodView, points: Points, name: str) -> FloatArray:
        """The derivative of the best value in one variable, by searching again on either side."""
        backend, xp, x = period.scope.backend, period.scope.backend.xp, points[name]
        step = math.sqrt(backend.margin) * xp.maximum(xp.abs(x), self._size_of(period.scope, name) / 1e3)
        shape = (3, x.shape[0])
        around = {
            key: backend.flat(each, shape) for key, each in {**points, name: xp.stack([x - step, x, x + step])}.items()
        }
        value = xp.reshape(self._optimum(period, around, math.prod(shape)).value, shape)
        behind, ahead = (value[1, :] - value[0, :]) / step, (value[2, :] - value[1, :]) / step
        gentler = xp.where(xp.abs(behind) < xp.abs(ahead), behind, ahead)
        return xp.where(xp.abs(ahead - behind) <= 0.01 * xp.abs(gentler), (ahead + behind) / 2, gentler)

    def _size_of(self, scope: Scope, name: str) -> float:
        """The width of a variable's grid, or 1 for a variable without one, such as a share."""
        variable = next(v for v in self.stage.variables() if v.symbol.name == name)
        return 1.0 if variable.grid is None else scope.span(variable.grid)

    @override
    def evaluate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        return self.solve(period, points, wrt)[1:]

    @override
    def differentiate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[Differential]:
        """The value changes as if the control were held (Howard, 1960). A slope also follows the policy's own slope.

        The points may hold the best control.
        """
        points = points if self.name in points else {**points, self.name: self.best(period, points)[0]}
        if not wrt:
            return self.child.differentiate(period, points)
        value, *slopes, gain = self.child.differentiate(period, points, (*wrt, self.name))
        _, lift, *moves = self._policy_slopes(period, points, wrt)
        across = isinstance(self.child, GridSolver) and bool(self.child.layout.continuous)
        exact = period.scope.backend.precision == "float64" and not period.scope.is_coarse
        if across and exact and period.regularity.is_smooth:
            # Across a table's rows the value's peak is not quite at the slope's root, so moving the root moves it.
            # In float32, rounding hides that. The long steps on a coarse grid would only magnify it.
            value = value + gain * lift
        return [value, *(slope + gain * move for slope, move in zip(slopes, moves, strict=True))]

    def control_change(self, period: PeriodView, points: Points) -> Differential:
        """The differential of the best control, which the points hold."""
        return self.child.differentiate(period, points, (self.name,))[1] * self._policy_slopes(period, points, ())[0]

    def _policy_slopes(self, period: PeriodView, points: Points, wrt: Names) -> list[FloatArray]:
        """How the best control and its value move with a rise in the objective's slope; then the control with `wrt`.

        They come from the objective's slopes on either side of the control, so they hold at a kink too.
        """
        scope, backend, xp, shape = (
            period.scope,
            period.scope.backend,
            period.scope.backend.xp,
            joint_shape(*points.values()),
        )
        points = {name: backend.flat(x, shape) for name, x in points.items()}
        control, levels = points[self.name], self.candidates.range(scope, points, math.prod(shape))
        room = xp.minimum(xp.minimum(control - levels.low, levels.high - control), 1e3 * xp.abs(control))
        step = xp.maximum(backend.eps**0.35 * room, 4 * self.candidates.step(scope, levels, control))
        sides = backend.clip(control + xp.stack([-step, step]), levels.low, levels.high)
        value, *slopes, gain = self.objective(period, {**points, self.name: sides}, (*wrt, self.name))
        free = (gain[0, :] > 0) & (gain[1, :] < 0)
        fall = gain[0, :] - gain[1, :]
        moves = [xp.where(free, (x[1, :] - x[0, :]) / fall, 0.0) for x in (sides, value, *slopes)]
        if self._cliff_level is not None and wrt:
            along = self._moves_along_cliff(wrt)(scope, points)
            moves[2:] = [xp.where(free, move, x) for move, x in zip(moves[2:], along, strict=True)]
        still = [backend.asarray(0.0)] * len(levels.pins)
        pins = [still, still, *(self.candidates.moves(scope, points, wrt) if wrt else ())]
        for i, holds in self.candidates.pinned(scope, levels, control, gain[0, :] + gain[1, :]):
            moves = [xp.where(holds, pin[i], move) for move, pin in zip(moves, pins, strict=True)]
        return [backend.reshape(backend.finite_or_zero(move), shape) for move in moves]

    def is_stuck(self, period: PeriodView, points: Points, wrt: Names) -> BoolArray:
        """Where the control, which the 1-D points hold, is at a bound or a threshold that `wrt` does not move."""
        scope, control = period.scope, points[self.name]
        levels, stuck = self.candidates.range(scope, points, control.shape[0]), control != control
        moves = self.candidates.moves(scope, points, wrt)
        for i, holds in self.candidates.pinned(scope, levels, control, control * 0):
            stuck = scope.backend.xp.where(holds, reduce(operator.and_, [x[i] == 0 for x in moves], holds), stuck)
        return stuck & ~levels.empty

    def best(self, period: PeriodView, points: Points) -> tuple[FloatArray, BoolArray]:
        """The best control, and where it is feasible."""
        backend, xp = period.scope.backend, period.scope.backend.xp

        def find(part: Points) -> list[Array]:
            shape = joint_shape(*part.values())
            found = self._optimum(period, {name: backend.flat(x, shape) for name, x in part.items()}, math.prod(shape))
            levels, control = found.levels, found.control
            cut_off = levels.no_floor & (control <= levels.low), levels.no_ceiling & (control >= levels.high)
            return [xp.reshape(x, shape) for x in (control, found.value > -math.inf, *cut_off)]

        control, feasible, *cut_off = period.blockwise(find, points, self.fan_out(period))
        if (seen := grid_watcher()) is not None and self.candidates.axis is not None:
            variable, rises = self.candidates.axis.variable, self.candidates.raises_poststate(period.scope, points)
            seen.append(Beyond(variable, "min", xp.where(rises, *cut_off)))
            seen.append(Beyond(variable, "max", xp.where(rises, *cut_off[::-1])))
        return control, feasible

    @override
    def choose(self, period: PeriodView, points: Points) -> dict[str, Array]:
        if self.name in points:
            return self.child.choose(period, points)
        control, feasible = self.best(period, points)
        chosen = self.child.choose(period, {**points, self.name: control})
        return {self.name: control, **chosen, FEASIBLE: chosen[FEASIBLE] & feasible}

    @override
    def forward(self, period: PeriodView, points: Points, flow: Any, households: Households) -> None:
        self.take(period, points, *self.best(period, points), flow, households)

    def take(
        self,
        period: PeriodView,
        points: Points,
        control: FloatArray,
        feasible: BoolArray,
        flow: Any,
        households: Households,
        change: Callable[[], Differential] | None = None,
    ) -> None:
        """Move households on with this level of the control. It is the best one, unless its `change` is given."""

        def decision() -> Decision:
            low, high = self.bounds(period.scope, points)
            size = xp.abs(control) + xp.minimum(high - low, 1e3 * xp.max(xp.abs(control))) / 1e3
            own = change() if change else self.control_change(period, {**points, self.name: control})
            return Decision(own, xp.where(high - control > control - low, size, -size))

        xp = period.scope.backend.xp
        if (nudge := households.nudge(decision)) is not None:
            control = control + nudge
        chosen = {**points, self.name: control, FEASIBLE: still_feasible(points, feasible)}
        if self._price is not None:
            # The borrowing limit is the bound at which the poststate that the control moves is least.
            backend, (low, high) = period.scope.backend, self.bounds(period.scope, points)
            rounding = 4 * backend.margin * xp.maximum(xp.abs(low), xp.abs(control))
            lowers = backend.asarray(self._price(period.scope, chosen)[0]) < 0
            slack = xp.where(lowers, high - control, control - low)
            chosen[SLACK] = xp.where(slack > rounding, slack, 0.0)
        self.child.forward(period, chosen, flow, households)

    def bounds(self, scope: Scope, points: Points) -> tuple[FloatArray, FloatArray]:
        backend, shape = scope.backend, joint_shape(*points.values())
        levels = self.candidates.range(scope, {k: backend.flat(x, shape) for k, x in points.items()}, math.prod(shape))
        return backend.xp.reshape(levels.low, shape), backend.xp.reshape(levels.high, shape)

"""Maxima of many functions of one variable at once: a scan, then refinement of the cells that may hold a peak."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ddsl_xp.backends import Backend, BoolArray, FloatArray, IndexArray
from ddsl_xp.kernels.cells import Cells, Sample

Objective: TypeAlias = Callable[[IndexArray | None, FloatArray], Sample]
"""(functions, x) → their values and slopes. `functions` has shape (m,), or is None for all of them.

`x` has shape (m,) or (points, m).
"""

FIRST_PARTS, FEWEST_PARTS, MOST_PARTS = 12, 8, 128
INTERPOLATION_STEPS = 10
"""A slope that has no root after so many steps jumps through zero, and is narrowed by zooming."""
STRAGGLERS = 24
"""So few cells cost no more to cut into many parts than to take one more step in."""
_EVEN, _FAN = np.linspace(0, 1, 25), np.outer([-1, 1], 6.0 ** -np.arange(2, 12)).ravel()
"""Shares of a cell that are tried for a change of sign: across it, and on both sides of a guess."""


class Care(NamedTuple):
    peaks: int
    """How many cells of the scan are refined."""
    zooms: int
    """How often such a cell is scanned again before its slope is trusted, since it may hold several peaks."""
    jumps: bool
    """Whether the functions may be discontinuous."""
    smooth: bool
    """Whether they have no kinks either."""
    cheap_points: int
    """Up to so many points cost little more to value than one does, so few cells are cut into many parts."""


def maximise(
    backend: Backend,
    objective: Objective,
    scanned: Sample,
    handicap: FloatArray,
    resolution: FloatArray,
    care: Care,
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Where each function is greatest, its value there, and whether its slope has a root there.

    The `scanned` points have shape (points, functions), and rise along the first axis. Each competes with its value
    lowered by the share `handicap`. No cell narrower than the `resolution` is refined.
    The results have shape (functions,), and no gradient.
    """
    xp, count = backend.xp, scanned.x.shape[1]

    # 1. Keep the few cells whose tangents promise most, if that is more than the best point so far.
    cells = Cells.between(scanned)
    promise = _promise(backend, cells, care.jumps)
    best_scanned = xp.max(scanned.value, axis=0)
    promising = (promise > -math.inf) & (cells.right.x - cells.left.x > resolution)
    promising = promising & (promise >= best_scanned - _doubt(backend, best_scanned))
    if backend.any(xp.count_nonzero(promising, axis=0) > care.peaks):
        rank = xp.argsort(xp.argsort(-promise, axis=0, stable=True), axis=0)
        promising = promising & (rank < care.peaks)
    kept = backend.positions(promising)

    # 2. Refine them, to a root of the slope or to the edge of a cliff.
    penalty = xp.where(xp.isfinite(scanned.value), handicap * xp.abs(scanned.value), 0.0)
    if care.smooth:
        penalty = xp.where(_beside_peaks(backend, scanned, promising & _holds_maximum(cells)), math.inf, penalty)
    top, winner = backend.best(scanned.value - penalty)
    best = scanned.taken(backend, winner * count + backend.arange(count))
    if not kept.shape[0]:
        return best.x, best.value, best.slope == 0
    function = kept % count
    cells = Cells(scanned.taken(backend, kept), scanned.taken(backend, kept + count))
    place, is_root, found = _refine(backend, objective, function, cells, best_scanned, care)
    value = xp.where(found, objective(function, place).value, -math.inf)

    # 3. Compare by value. Of equal peaks the lowest wins.
    highest = backend.gather(backend.scatter_max(function, value, count), function)
    order = xp.where(
        (value == highest) & (value > backend.gather(top, function)), -backend.as_real(kept // count), -math.inf
    )
    winners = backend.positions(
        (order > -math.inf) & (order == backend.gather(backend.scatter_max(function, order, count), function))
    )
    owner = backend.gather(function, winners)
    stationary = backend.put(backend.as_real(best.slope == 0), owner, backend.gather(backend.as_real(is_root), winners))
    x, value = (
        backend.put(old, owner, backend.gather(new, winners)) for old, new in ((best.x, place), (best.value, value))
    )
    return x, value, stationary > 0


def climb(
    backend: Backend, objective: Objective, start: FloatArray, low: FloatArray, high: FloatArray
) -> tuple[FloatArray, FloatArray, BoolArray, BoolArray]:
    """The same for the peak of each smooth function that is nearest its `start`, by secant steps on its slope.

    The last result marks the functions for which that fails, because they are not concave on the way.
    """
    xp, gather = backend.xp, backend.gather
    # A range may be far wider than the control is large, so it gives the scale only to a control that is at 0.
    tolerance = backend.margin * xp.where(start != 0, xp.abs(start), xp.minimum(high - low, 1.0))
    nudge = tolerance / math.sqrt(backend.margin)
    both = objective(None, xp.stack([xp.where(start + nudge <= high, start + nudge, start - nudge), start]))
    before, now = (Sample(*(x[i, :] for x in both)) for i in (0, 1))
    best, value, stationary, lost = start * 1, now.value * 1, start * 0, start * 0 + 1
    active = backend.arange(start.shape[0])
    for count in range(INTERPOLATION_STEPS):
        bend = (now.slope - before.slope) / (now.x - before.x)
        held = ((now.x <= low) & (now.slope < 0)) | ((now.x >= high) & (now.slope > 0))
        # A control that has no effect, such as the risky share of no savings, stays where it was.
        held = held | ((now.slope == 0) & (before.slope == 0) & (now.value == before.value))
        step = xp.where(held, 0.0, -now.slope / bend)
        sound = (now.value > -math.inf) & (held | (bend < 0))
        # Steps that shrink fast leave an error that is smaller again. A first step says nothing of that.
        shrinking = xp.minimum(10 * xp.abs(step / (now.x - before.x)), 1.0) if count else 1.0
        done = sound & (xp.abs(step) * shrinking <= 10 * tolerance)
        ahead = backend.clip(now.x + step, low, high)
        best, value = backend.put(best, active, ahead), backend.put(value, active, now.value)
        stationary = backend.put(stationary, active, backend.as_real((ahead > low) & (ahead < high)))
        lost = backend.put(lost, active, backend.as_real(~done))
        if not (going := backend.positions(sound & ~done)).shape[0]:
            break
        active, low, high, tolerance = gather(active, going), *(gather(x, going) for x in (low, high, tolerance))
        before, now = now.taken(backend, going), objective(active, gather(ahead, going))
    return best, value, stationary > 0, lost > 0


def _beside_peaks(backend: Backend, scanned: Sample, peaks: BoolArray) -> BoolArray:
    """The points from which a smooth function climbs to a peak in the next cell, or in the next but one.

    Interpolated values and slopes disagree a little. If such a point could win, the maximum would jump to it.
    """
    xp, none = backend.xp, peaks[:1, :] & ~peaks[:1, :]
    below, above = xp.concat([peaks, none]), xp.concat([none, peaks])
    below, above = below | xp.concat([below[1:, :], none]), above | xp.concat([none, above[:-1, :]])
    return (below & (scanned.slope > 0)) | (above & (scanned.slope < 0))


def _doubt(backend: Backend, value: FloatArray) -> FloatArray:
    """By how much interpolated values may disagree with the slopes that go with them."""
    return math.sqrt(backend.eps) * backend.xp.where(backend.xp.isfinite(value), backend.xp.abs(value), 0.0)


def _is_peak(cells: Cells) -> BoolArray:
    """Whether the function is feasible at both ends of each cell, and rises into it from both."""
    left, right = cells
    return (left.value > -math.inf) & (right.value > -math.inf) & (left.slope > 0) & (right.slope < 0)


def _holds_maximum(cells: Cells) -> BoolArray:
    """Whether the function rises into each cell from both ends, or from the one at which it is feasible."""
    left, right = cells
    from_left, from_right = left.slope > 0, right.slope < 0
    return (from_left & (from_right | (right.value == -math.inf))) | (from_right & (left.value == -math.inf))


def _promise(backend: Backend, cells: Cells, jumps: bool) -> FloatArray:
    """The most that the tangents at its ends allow inside each cell, or -inf if they show no maximum there."""
    xp, (left, right) = backend.xp, cells
    # Nearly every cell just goes on rising or falling, by as much as its slopes imply.
    secant = (right.value - left.value) / (right.x - left.x)
    ordinary = xp.minimum(left.slope * secant, right.slope * secant) > 0
    if jumps:
        ordinary = ordinary & (xp.abs(secant) >= 0.9 * xp.minimum(xp.abs(left.slope), xp.abs(right.slope)))
    places = backend.positions(~ordinary)
    promise = _tangents_allow(backend, cells.taken(backend, places), jumps)
    return backend.reshape(
        backend.put(backend.full((math.prod(secant.shape),), -math.inf), places, promise), secant.shape
    )


def _tangents_allow(backend: Backend, cells: Cells, jumps: bool) -> FloatArray:
    xp, (left, right) = backend.xp, cells
    width, rise = right.x - left.x, right.value - left.value
    from_left, from_right = left.value + left.slope * width, right.value - right.slope * width
    share = (from_right - left.value) / ((left.slope - right.slope) * width)
    meeting = xp.where(
        left.slope < -right.slope,
        left.value + left.slope * width * share,
        right.value - right.slope * width * (1 - share),
    )
    at_peak = xp.where((share >= 0) & (share <= 1), meeting, xp.maximum(from_left, from_right))

    # A function that rises into a cell, but gains less across it than either slope implies, has a cliff in it.
    noise = 64 * backend.eps * xp.abs(xp.maximum(left.value, right.value))
    least = xp.minimum(xp.abs(left.slope), xp.abs(right.slope)) * width * 0.9 if jumps else 0.0
    least = xp.where(xp.isfinite(rise), least - noise, 0.0)
    promise = xp.where((left.slope > 0) & (rise < least), from_left, -math.inf)
    promise = xp.where((right.slope < 0) & (-rise < least) & (right.value > -math.inf), from_right, promise)
    promise = xp.where(_is_peak(cells), at_peak, promise)
    return xp.where((width > 0) & ~xp.isnan(promise), promise, -math.inf)


def _refine(
    backend: Backend, objective: Objective, function: IndexArray, cells: Cells, best: FloatArray, care: Care
) -> tuple[FloatArray, BoolArray, BoolArray]:
    """The best place in each cell, whether it is a root of the slope, and whether it counts. All arrays are 1-D."""
    xp, gather = backend.xp, backend.gather
    tolerance = backend.margin * xp.maximum(xp.abs(cells.left.x), xp.abs(cells.right.x))
    cells = _zoom(backend, objective, function, cells, tolerance, care)
    width = cells.right.x - cells.left.x
    # The edge of a cliff is kept at a distance, so that rounding never takes the choice over it.
    retreat = xp.where(cells.left.value >= cells.right.value, -tolerance, tolerance)
    place = cells.higher_end(backend) + xp.where(width > 0, retreat, 0.0)
    is_root = xp.zeros_like(place)
    peaked = _is_peak(cells) & (width > tolerance)
    if care.zooms:
        # The narrower cells promise less, and their ends raise the bar, so fewer are worth a root.
        best = xp.maximum(
            best, backend.scatter_max(function, xp.maximum(cells.left.value, cells.right.value), best.shape[0])
        )
        peaked = peaked & (_promise(backend, cells, care.jumps) >= gather(best - _doubt(backend, best), function))
    if (kept := backend.positions(peaked)).shape[0]:
        arguments = gather(function, kept), cells.taken(backend, kept), gather(tolerance, kept)
        roots, found = _root_of_slope(backend, objective, *arguments)
        place, is_root = backend.put(place, kept, roots), backend.put(is_root, kept, found)
    return place, is_root > 0, (width > 0) | (not care.smooth)


def _zoom(
    backend: Backend,
    objective: Objective,
    function: IndexArray,
    cells: Cells,
    tolerance: FloatArray,
    care: Care,
) -> Cells:
    """Each cell narrowed until it brackets a root of the slope or is within the tolerance.

    For the first `care.zooms` rounds, a root is no reason to stop.
    """
    xp, rounds = backend.xp, 0
    while True:
        wide = cells.right.x - cells.left.x > tolerance
        active = backend.positions(wide if rounds < care.zooms else wide & ~_is_peak(cells))
        if not active.shape[0]:
            return cells
        # The rounds that choose among peaks are the same however many functions there are, as their answers must be.
        count = (
            FIRST_PARTS
            if rounds < 2 * care.zooms
            else min(max(care.cheap_points // active.shape[0], FEWEST_PARTS), MOST_PARTS)
        )
        own = backend.gather(function, active)
        parts = cells.taken(backend, active).divided(backend, partial(objective, own), count)
        promise = _promise(backend, parts, care.jumps)
        if care.smooth:
            # The only cliff of a smooth function is where it turns infeasible. Any other is the interpolation's.
            promise = xp.where(_holds_maximum(parts), promise, -math.inf)
        top, best = backend.best(promise)
        chosen = parts.taken(backend, best * active.shape[0] + backend.arange(active.shape[0]))
        # A cell that turns out to promise nothing is closed.
        closed = chosen.right._replace(x=xp.where(top > -math.inf, chosen.right.x, chosen.left.x))
        cells, rounds = cells.replaced(backend, active, Cells(chosen.left, closed)), rounds + 1


def _root_of_slope(
    backend: Backend, objective: Objective, function: IndexArray, cells: Cells, tolerance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Where each slope changes sign, and 1 if it passes through zero there rather than jumps.

    It takes inverse quadratic interpolation where that is safe, and bisection elsewhere (Chandrupatla, 1997).
    """
    xp, gather = backend.xp, backend.gather
    roots, active = cells.higher_end(backend), backend.arange(function.shape[0])
    new, at_new, far, at_far = cells.left.x, cells.left.slope, cells.right.x, cells.right.slope
    share = at_new / (at_new - at_far)
    share = xp.where((share > 0.02) & (share < 0.98), share, xp.where(xp.isfinite(share), 0.25 + share / 2, 0.5))
    for count in range(INTERPOLATION_STEPS):
        x = new + share * (far - new)
        slope = objective(function, x).slope
        same_side = (slope > 0) == (at_new > 0)
        old, at_old = xp.where(same_side, new, far), xp.where(same_side, at_new, at_far)
        far, at_far = xp.where(same_side, far, new), xp.where(same_side, at_far, at_new)
        new, at_new = x, slope
        run, rise = (new - far) / (old - far), (at_new - at_far) / (at_old - at_far)
        safe = (rise * rise < run) & ((1 - rise) * (1 - rise) < 1 - run)
        share = at_new / (at_far - at_new) * at_old / (at_far - at_old)
        share = share + (old - new) / (far - new) * at_new / (at_old - at_new) * at_far / (at_old - at_far)
        share = xp.where(at_new == 0, 0.0, xp.where(safe, share, 0.5))
        # Convergence is faster than linear, so the last step is much longer than the error that it leaves.
        step = share * (far - new)
        roots = backend.put(roots, active, new + step)
        going = backend.positions(xp.abs(step) > xp.where(safe, 100 * tolerance, tolerance))
        if not going.shape[0]:
            return roots, xp.ones_like(roots)
        if going.shape[0] < active.shape[0]:
            active, function = gather(active, going), gather(function, going)
            kept = (gather(each, going) for each in (tolerance, share, new, at_new, far, at_far))
            tolerance, share, new, at_new, far, at_far = kept
        if count >= 3 and going.shape[0] <= STRAGGLERS:
            break
    roots = backend.put(roots, active, _sign_change(backend, objective, function, new, far, tolerance))
    return roots, backend.put(xp.ones_like(roots), active, xp.zeros_like(new))


def _sign_change(
    backend: Backend, objective: Objective, function: IndexArray, a: FloatArray, b: FloatArray, tolerance: FloatArray
) -> FloatArray:
    """Where the slope, which is positive at the lower of `a` and `b`, first stops being so."""
    xp, left, right = backend.xp, backend.xp.minimum(a, b), backend.xp.maximum(a, b)
    even, fan = (backend.asarray(x)[:, None] for x in (_EVEN, _FAN))
    x, column = left + (right - left) * even, backend.arange(a.shape[0])
    while True:
        tried = objective(function, x)
        rising = xp.concat([x[:1, :] == x[:1, :], tried.slope[1:-1, :] > 0, x[:1, :] != x[:1, :]])
        after = xp.argmin(backend.as_real(rising), axis=0) * a.shape[0] + column
        low, high = tried.taken(backend, after - a.shape[0]), tried.taken(backend, after)
        width = high.x - low.x
        if not backend.any(width > tolerance):
            return low.x + width / 2
        # A kink lies near where the tangents meet, and a root near where the slope's chord is 0.
        fall = low.slope - high.slope
        guesses = ((high.value - low.value) / width - high.slope) / fall, low.slope / fall
        shares = [
            backend.expand(even, (even.shape[0], a.shape[0])),
            *(backend.finite_or_zero(each) + fan for each in guesses),
        ]
        x = low.x + width * xp.sort(backend.clip(xp.concat(shares), 0.0, 1.0), axis=0)

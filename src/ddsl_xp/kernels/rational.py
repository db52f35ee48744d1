"""The shape-preserving rational spline of Cai and Judd (2012), with power laws beside singular ends."""

from __future__ import annotations

import math
from typing import NamedTuple

from ddsl_xp.backends import Backend, BoolArray, FloatArray, IndexArray, RationalCells, SortedRows
from ddsl_xp.kernels.interpolation import whole_rows

CORNER = 0.01
"""The share by which the slope of a smooth model's value must rise in one cell alone, for that to be a corner."""
ALIKE = 0.1
"""The share by which the slopes and the secant of a cubic cell may differ."""


class PowerLaws(NamedTuple):
    """Cells in which the value is `level + rise * (u^power - 1) / power`, with `u` from 0 at the singular end to 1."""

    places: IndexArray
    """For each cell of the spline: its place in the other arrays, or -1 if it has none."""
    in_column: BoolArray
    """Whether any row has one in its cell at each position."""
    level: FloatArray
    rise: FloatArray
    power: FloatArray
    direction: FloatArray
    """1 if the singular end is the left one, and -1 otherwise."""
    at_end: FloatArray
    """The value at the singular end itself."""


class RationalSpline(NamedTuple):
    """Functions on many rows."""

    knots: SortedRows
    """One row, or one for each function."""
    size: int
    cells: RationalCells
    believed: BoolArray
    """Where the secant is that of the values, and not one that the slopes imposed."""
    laws: PowerLaws | None


class Located(NamedTuple):
    node: IndexArray
    """The flat position of the left end of each point's cell."""
    width: FloatArray
    along: FloatArray
    """Outside [0, 1] beyond the knots."""
    column: IndexArray
    """The cell's position in its row."""


def rational_spline(
    backend: Backend, knots: FloatArray, values: FloatArray, slopes: FloatArray, kinked: bool, noisy: bool = False
) -> RationalSpline:
    """From values, which may be -inf, and slopes, of shape (rows, n). `knots` may have one row.

    The spline keeps a concave or convex shape and never overshoots at a kink. Where the data are neither concave
    nor convex, it is the straight line. A lone convex cell keeps its corner; a slight one only if they are `kinked`.
    If the values are `noisy`, a secant that smooth functions with these slopes could not have is not believed.
    """
    xp, feasible = backend.xp, values > -math.inf
    levels, finite = xp.where(feasible, values, 0.0), xp.where(xp.isfinite(slopes) & feasible, slopes, 0.0)
    width = knots[:, 1:] - knots[:, :-1]
    whole = feasible[:, :-1] & feasible[:, 1:]
    rise = xp.where(whole, levels[:, 1:] - levels[:, :-1], 0.0)
    secant, known = rise / xp.where(width > 0, width, 1.0), xp.isfinite(slopes)
    left, right = xp.where(known[:, :-1], finite[:, :-1], secant), xp.where(known[:, 1:], finite[:, 1:], secant)
    measured = secant
    if noisy:
        least = xp.where(left * right > 0, xp.minimum(left / right, right / left), 0.0) / 3
        least = backend.detach(least) * xp.abs(left - right)
        secant = backend.clip(secant, xp.minimum(left, right) + least, xp.maximum(left, right) - least)
    before, after = left - secant, secant - right
    bent = (xp.sign(before) * xp.sign(after) > 0) & whole
    before, after = xp.where(bent, before, 0.0), xp.where(bent, after, 0.0)
    mix = backend.clip(xp.where(bent, before, 1.0) / xp.where(bent, before + after, 2.0), backend.eps, 1 - backend.eps)
    # A straight cell has the slope of its chord, unless that is so far from both ends' that it must hide a jump.
    slack = ALIKE * xp.abs(left) if kinked else 0.0
    secant = backend.clip(secant, xp.minimum(left, right) - slack, xp.maximum(left, right) + slack)
    sharpness = _sharpness(backend, before + after) if kinked else None
    if not (kinked or noisy):
        # Smooth equations still leave a corner where the best choice jumps from one peak to another.
        lone = xp.where(right - left > CORNER * xp.abs(left), _sharpness(backend, before + after), 0.0)
        sharpness = lone if backend.any(lone > 0) else None
        # A cubic is linear in its data, so Newton's method converges on it. It cannot stray where slopes are so alike.
        alike = whole & (xp.abs(left - right) < ALIKE * xp.abs(left)) & (xp.abs(measured - left) < ALIKE * xp.abs(left))
        alike = alike & (1e5 * backend.eps * xp.abs(levels[:, 1:]) < xp.abs(rise)) & (lone == 0)
        secant, mix = xp.where(alike, measured, secant), xp.where(alike, -1.0, mix)
        before, after = xp.where(alike, left - measured, before), xp.where(alike, measured - right, after)

    def flat(x: FloatArray) -> FloatArray:
        return backend.flat(xp.concat([x, x[:, -1:]], axis=1))

    sharpness = None if sharpness is None else flat(sharpness)
    start = flat(xp.where(whole, levels[:, :-1], -math.inf))
    laws = _power_laws(backend, backend.expand(knots, values.shape), values, slopes)
    cells = RationalCells(
        start, flat(rise), flat(secant), flat(before), flat(after), flat(mix), backend.flat(finite), sharpness
    )
    return RationalSpline(whole_rows(backend, knots), values.shape[1], cells, cells.secant == flat(measured), laws)


def _sharpness(backend: Backend, fall: FloatArray) -> FloatArray:
    """From the fall of the slope across each cell: 1 where it rises there alone, and 0 where it does beside too."""
    xp, rise = backend.xp, backend.xp.where(fall < 0, -fall, 0.0)
    beside = xp.maximum(xp.concat([rise[:, :1], rise[:, :-1]], axis=1), xp.concat([rise[:, 1:], rise[:, -1:]], axis=1))
    return xp.where(rise > 2 * beside, 1 - 2 * beside / xp.where(rise > 0, rise, 1.0), 0.0)


def _power_laws(backend: Backend, knots: FloatArray, values: FloatArray, slopes: FloatArray) -> PowerLaws | None:
    """The cells with one end at -inf, or as steep at the edge of the feasible states as a root or a pole is."""
    xp, gather, n = backend.xp, backend.gather, values.shape[1]
    feasible, width, rise = values > -math.inf, knots[:, 1:] - knots[:, :-1], values[:, 1:] - values[:, :-1]
    # An edge that two nodes bracket closely is a cliff, with nothing feasible between them.
    wide = width > 100 * backend.margin * xp.maximum(xp.abs(knots[:, 1:]), (knots[:, -1:] - knots[:, :1]) / n)
    cliff, both = (feasible[:, :-1] != feasible[:, 1:]) & ~wide, feasible[:, :-1] & feasible[:, 1:]
    opens = xp.concat([both[:, :1], cliff[:, :-1]], axis=1) & both
    closes = xp.concat([cliff[:, 1:], both[:, -1:]], axis=1) & both
    first_rise, last_rise = slopes[:, :-1] * width, slopes[:, 1:] * width
    steep_left = opens & _is_singular(backend, rise, first_rise, last_rise)
    steep_right = closes & _is_singular(backend, -rise, -last_rise, -first_rise)
    cell = backend.positions(((feasible[:, :-1] != feasible[:, 1:]) & wide) | steep_left | steep_right)
    if not cell.shape[0]:
        return None
    on_left = gather(backend.flat(steep_left | ~feasible[:, :-1]), cell)
    cell, x, value, slope = cell + cell // (n - 1), backend.flat(knots), backend.flat(values), backend.flat(slopes)
    end, regular = xp.where(on_left, cell, cell + 1), xp.where(on_left, cell + 1, cell)
    further = backend.clip(2 * regular - end, cell // n * n, cell // n * n + n - 1)
    reach, at_end, level = gather(x, regular) - gather(x, end), gather(value, end), gather(value, regular)
    near, far = gather(slope, regular), gather(slope, further)
    near = xp.where(xp.isfinite(near), near, 0.0)

    # The exponent is that at which the slope fades over the next cell, or that which meets a finite end.
    usable = (further != regular) & (gather(value, further) > -math.inf) & (near * far > 0) & xp.isfinite(far)
    fading = backend.log(xp.where(usable, near, 4.0) / xp.where(usable, far, 1.0))
    distance = xp.where(usable, (gather(x, further) - gather(x, end)) / reach, 2.0)
    power = 1 - fading / backend.log(xp.where(distance > 1, distance, 2.0))
    finite = at_end > -math.inf
    meeting = near * reach / xp.where(finite, level - xp.where(finite, at_end, 0.0), 1.0)
    power = xp.where(finite & (meeting > 0.1), meeting, power)
    power = backend.clip(xp.where(xp.abs(power) < backend.eps, backend.eps, power), -30.0, 1.0)
    places = xp.full((x.shape[0],), -1, dtype=xp.int64, device=backend.device)
    places = backend.put(places, cell, backend.arange(cell.shape[0]))
    in_column = xp.any(backend.reshape(places, values.shape) >= 0, axis=0)
    return PowerLaws(places, in_column, level, near * reach, power, 2 * backend.as_real(on_left) - 1, at_end)


def _is_singular(backend: Backend, rise: FloatArray, near: FloatArray, far: FloatArray) -> BoolArray:
    """From the rise away from one end of each cell, and the rises that the near and far tangents give."""
    is_root = far > rise / 10
    return (far > 0) & (far < rise) & ~(near < backend.xp.where(is_root, 10 * rise, 1e4 * rise))


def locate(backend: Backend, spline: RationalSpline, row: IndexArray, x: FloatArray) -> Located:
    knots = spline.knots
    shared = knots.first.shape[0] == 1
    cell = backend.locate(knots, knots.first[0] if shared else row, x)
    start = backend.gather(knots.points, cell)
    width = backend.gather(knots.points[1:], cell) - start
    return Located(
        row * spline.size + cell if shared else cell, width, (x - start) / width, cell if shared else cell % spline.size
    )


def within_walls(backend: Backend, along: FloatArray, walls: tuple[bool, bool]) -> FloatArray:
    """How far along its cell a point is, kept within that cell except beyond a lower or an upper end that is a wall."""
    along = along if walls[0] else backend.at_least(along, 0.0)
    return along if walls[1] else backend.xp.where(along <= 1, along, 1.0)


def value_and_slope(
    backend: Backend, spline: RationalSpline, at: Located, walls: tuple[bool, bool] = (False, False)
) -> tuple[FloatArray, FloatArray]:
    """Beyond an end that is one of the `walls`, the function goes on as a parabola."""
    xp, (node, width, along, _) = backend.xp, at
    beyond = backend.any(~((along >= 0) & (along <= 1)))
    share = xp.where(along >= 0, xp.where(along <= 1, along, 1.0), 0.0) if beyond else along
    value, slope = backend.rational(spline.cells, node, share, width)
    if spline.laws is not None and backend.any(backend.gather(spline.laws.in_column, at.column)):
        value, slope = _with_power_laws(backend, spline.laws, at._replace(along=share), value, slope)
    if beyond:
        inside = slope
        value, slope = _extrapolated(backend, spline, at, share, value, walls)
        slope = xp.where(along == share, inside, slope)
    return value, slope


def _with_power_laws(
    backend: Backend, laws: PowerLaws, at: Located, value: FloatArray, slope: FloatArray
) -> tuple[FloatArray, FloatArray]:
    xp, gather, shape = backend.xp, backend.gather, value.shape
    law = backend.flat(gather(laws.places, at.node), shape)
    points = backend.positions(law >= 0)
    if not points.shape[0]:
        return value, slope
    law = gather(law, points)
    level, rise, power, direction, at_end = (gather(each, law) for each in laws[2:])
    share, width = (gather(backend.flat(each, shape), points) for each in (at.along, at.width))
    u = xp.where(direction > 0, share, 1 - share)
    logarithm = backend.log(xp.where(u > 0, u, backend.margin))
    growth = backend.clip(power * logarithm, -math.inf, -math.log(backend.tiny) / 2)
    inside = xp.where(u > 0, level + rise * xp.expm1(growth) / power, at_end)
    steepness = direction * rise / width * xp.exp(growth - logarithm)
    value, slope = backend.put(backend.flat(value), points, inside), backend.put(backend.flat(slope), points, steepness)
    return xp.reshape(value, shape), xp.reshape(slope, shape)


class Outside(NamedTuple):
    """How a function goes on beyond its knots."""

    cells: FloatArray
    """The distance from the end, in widths of the end's cell. It is 0 within the knots."""
    last: FloatArray
    earlier: FloatArray
    """The slopes at the end and at the knot before."""
    fading: BoolArray
    """Where the slope is on its way to 0, and so goes on fading at that rate."""
    walled: BoolArray


def outside(
    backend: Backend, spline: RationalSpline, at: Located, share: FloatArray, walls: tuple[bool, bool]
) -> Outside:
    xp, excess = backend.xp, at.along - share
    left, right = backend.gather(spline.cells.slopes, at.node), backend.gather(spline.cells.slopes, at.node + 1)
    last, earlier = xp.where(excess > 0, right, left), xp.where(excess > 0, left, right)
    walled = ((excess < 0) & walls[0]) | ((excess > 0) & walls[1])
    fading = (xp.abs(earlier) > xp.abs(last)) & (earlier * last > 0) & (excess != 0) & ~walled
    return Outside(xp.abs(excess), last, earlier, fading, walled)


def _extrapolated(
    backend: Backend,
    spline: RationalSpline,
    at: Located,
    share: FloatArray,
    value: FloatArray,
    walls: tuple[bool, bool],
) -> tuple[FloatArray, FloatArray]:
    """A slope that was fading goes on fading, one at a wall goes on falling, and any other stays as it is."""
    xp, (cells, last, earlier, fading, walled) = backend.xp, outside(backend, spline, at, share, walls)
    ratio = xp.where(fading, last, 1.0) / xp.where(fading, earlier, 1.0)
    damping = 1 + (1 - xp.sqrt(ratio)) * xp.where(fading, cells, 0.0)
    bend = xp.where(walled, (last - earlier) * cells, 0.0)
    rise = backend.multiply(last / damping + bend / 2, (at.along - share) * at.width)
    return value + xp.where(cells == 0, 0.0, rise), last / (damping * damping) + bend

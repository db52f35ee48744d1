"""The derivatives of a rational spline's value and slope in the data at its nodes."""

from __future__ import annotations

import math
from typing import NamedTuple

from ddsl_xp.backends import Backend, BoolArray, FloatArray, IndexArray
from ddsl_xp.kernels.rational import Located, Outside, RationalSpline, outside


class Sensitivity(NamedTuple):
    """The derivatives of a result in the data at the left and the right end of its cell."""

    values: tuple[FloatArray, FloatArray]
    slopes: tuple[FloatArray, FloatArray]


def sensitivities(
    backend: Backend, spline: RationalSpline, at: Located, walls: tuple[bool, bool] = (False, False)
) -> tuple[Sensitivity, Sensitivity]:
    """Those of the spline's value and of its slope. A power from fading slopes is held; `at_kinks` gives the rest."""
    xp, gather, (node, width, along, _) = backend.xp, backend.gather, at
    share = xp.where(along >= 0, xp.where(along <= 1, along, 1.0), 0.0)
    mix, before, after = (
        gather(spline.cells.mix, node),
        gather(spline.cells.before, node),
        gather(spline.cells.after, node),
    )
    early = (1 - mix) * (1 - share) / ((1 - mix) * (1 - share) + mix * share)
    late, odds, bent = 1 - early, mix / (1 - mix), backend.as_real(before != 0)

    # The derivatives in `before` and `after` of the height above the chord, then of the slope less the secant.
    rates = [
        share * early * early,
        (1 - share) * late * late,
        early * early - 2 * early * late * (early + late / odds),
        2 * early * late * (late + early * odds) - late * late,
    ]
    if spline.cells.sharpness is not None:
        sharpness, on_left = (
            gather(spline.cells.sharpness, node),
            backend.as_real(before * share >= after * (1 - share)),
        )
        at_kink = on_left * share, (1 - on_left) * (1 - share), on_left, on_left - 1
        rates = [rate + sharpness * (sharp - rate) for rate, sharp in zip(rates, at_kink, strict=True)]
    rest, rates = 1 - share, [rate * bent for rate in rates]
    if backend.any(mix < 0):
        cubic = share * rest * rest, share * share * rest, rest * (rest - 2 * share), share * (2 * rest - share)
        rates = [xp.where(mix < 0, own, rate) for own, rate in zip(cubic, rates, strict=True)]
    high_before, high_after, steep_before, steep_after = rates

    # A secant that the slopes imposed moves with them, as the slope on a node does.
    secant, left, right = (
        gather(spline.cells.secant, node),
        gather(spline.cells.slopes, node),
        gather(spline.cells.slopes, node + 1),
    )
    on_node = ((share <= backend.margin) | (share >= 1 - backend.margin)) & (before == 0)
    imposed = backend.as_real(on_node | ~gather(spline.believed, node))
    of_right = imposed * xp.where(
        on_node, share, xp.where(before != 0, mix, backend.as_real(xp.abs(secant - right) < xp.abs(secant - left)))
    )
    of_left, high, steep = imposed - of_right, high_after - high_before, 1 - steep_before + steep_after
    ahead, rise = share + (1 - imposed) * high, (1 - imposed) * steep / width
    value = Sensitivity(
        (1 - ahead, ahead), ((high_before + of_left * high) * width, (of_right * high - high_after) * width)
    )
    slope = Sensitivity((-rise, rise), (steep_before + of_left * steep, of_right * steep - steep_after))
    if spline.laws is not None and backend.any(gather(spline.laws.in_column, at.column)):
        value, slope = _sensitivities_of_laws(backend, spline, at._replace(along=share), value, slope)
    if backend.any(along != share):
        value, slope = _sensitivities_beyond(backend, at, outside(backend, spline, at, share, walls), value, slope)
    return value, slope


def at_kinks(backend: Backend, spline: RationalSpline, at: Located) -> list[tuple[IndexArray, FloatArray, FloatArray]]:
    """Nodes whose slopes set the sharpness of a kink, each with its effect on the spline's value and on its slope."""
    xp, gather, (node, width, share, _) = backend.xp, backend.gather, at
    if spline.cells.sharpness is None or not backend.any(
        sharp := (gather(spline.cells.sharpness, node) > 0) & (share > 0) & (share < 1)
    ):
        return []
    rises = xp.maximum(-(spline.cells.before + spline.cells.after), 0.0)
    behind, ahead = xp.maximum(node - 1, 0), xp.minimum(node + 1, rises.shape[0] - 2)
    other = xp.where(gather(rises, behind) > gather(rises, ahead), behind, ahead)
    rise, beside = gather(rises, node), gather(rises, other)
    before, after = gather(spline.cells.before, node), gather(spline.cells.after, node)
    from_left, from_right = before * share, after * (1 - share)
    early = from_right / (from_left + from_right)
    higher = (xp.maximum(from_left, from_right) - from_left * early) * width
    steeper = xp.where(from_left >= from_right, before, -after) - (before * early**2 - after * (1 - early) ** 2)
    own, others = xp.where(sharp, 2 * beside / rise**2, 0.0), xp.where(sharp & (beside > 0), -2 / rise, 0.0)
    rates = (node, -own), (node + 1, own), (other, -others), (other + 1, others)
    return [(place, rate * higher, rate * steeper) for place, rate in rates]


def _replaced(backend: Backend, mask: BoolArray, new: Sensitivity, old: Sensitivity) -> Sensitivity:
    where = backend.xp.where
    return Sensitivity(*((where(mask, a[0], b[0]), where(mask, a[1], b[1])) for a, b in zip(new, old, strict=True)))


def _sensitivities_of_laws(
    backend: Backend, spline: RationalSpline, at: Located, value: Sensitivity, slope: Sensitivity
) -> tuple[Sensitivity, Sensitivity]:
    """A power law is fitted to the value and the slope at its regular end, and to a singular end that is finite."""
    assert spline.laws is not None
    xp, law = backend.xp, backend.gather(spline.laws.places, at.node)
    level, tangent, power, direction, at_end = (backend.gather(each, xp.maximum(law, 0)) for each in spline.laws[2:])
    u = xp.where(direction > 0, at.along, 1 - at.along)
    growth, reach = xp.where(u > 0, u, backend.margin) ** power, direction * at.width
    # A law that meets its singular end takes its power from doing so.
    meets = xp.abs(power * (level - at_end) - tangent) <= math.sqrt(backend.eps) * xp.abs(tangent)
    anchored = (at_end > -math.inf) & (meets | (u <= 0))
    steepness, logarithm = growth / xp.where(u > 0, u, 1.0), backend.log(xp.where(u > 0, u, 1.0))

    def by_side(singular: FloatArray, regular: FloatArray) -> tuple[FloatArray, FloatArray]:
        return xp.where(direction > 0, singular, regular), xp.where(direction > 0, regular, singular)

    of_end = xp.where(anchored, xp.where(u > 0, 1 - growth + power * growth * logarithm, 1.0), 0.0)
    of_tangent = reach * xp.where(anchored, growth * logarithm, (growth - 1) / power)
    turn = xp.where(anchored, power * logarithm, 0.0) * steepness
    of_law = Sensitivity(by_side(of_end, 1 - of_end), by_side(0 * u, of_tangent))
    of_slope = Sensitivity(by_side(turn * power / reach, -turn * power / reach), by_side(0 * u, steepness + turn))
    return _replaced(backend, law >= 0, of_law, value), _replaced(backend, law >= 0, of_slope, slope)


def _sensitivities_beyond(
    backend: Backend, at: Located, beyond: Outside, value: Sensitivity, slope: Sensitivity
) -> tuple[Sensitivity, Sensitivity]:
    xp, (cells, last, earlier, fading, walled), above = backend.xp, beyond, at.along > 1
    ratio = xp.where(fading, last, 1.0) / xp.where(fading, earlier, 1.0)
    damping = 1 + (1 - xp.sqrt(ratio)) * cells
    feedback = xp.where(fading, cells * xp.sqrt(ratio) / (2 * damping), 0.0)
    bend, zero = xp.where(walled, cells, 0.0), 0 * cells
    reach, faded = xp.where(above, cells, -cells) * at.width / damping, 1 / (damping * damping)

    def by_side(at_end: FloatArray, before: FloatArray) -> tuple[FloatArray, FloatArray]:
        return xp.where(above, before, at_end), xp.where(above, at_end, before)

    level = by_side(reach * (1 + feedback + bend / 2), -reach * (feedback * ratio + bend / 2))
    steepness = by_side(faded * (1 + 2 * feedback) + bend, -2 * faded * feedback * ratio - bend)
    return (
        _replaced(backend, cells > 0, Sensitivity(by_side(zero + 1, zero), level), value),
        _replaced(backend, cells > 0, Sensitivity((zero, zero), steepness), slope),
    )

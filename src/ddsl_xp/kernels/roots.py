"""Roots of many falling functions at once."""

from __future__ import annotations

from collections.abc import Callable

from ddsl_xp.backends import Backend, FloatArray, joint_shape

MAX_STEPS = 200


def falling_root(
    backend: Backend,
    function: Callable[[FloatArray], FloatArray],
    low: FloatArray,
    high: FloatArray,
    tolerance: FloatArray | float,
) -> FloatArray:
    """Where `function` falls through zero between `low` and `high`, elementwise, or the end nearest to that.

    Secant steps inside a bracket, with a bisection whenever they leave it or stall (Dekker, 1969), so a jump
    through zero is found too. NaN counts as negative. No gradient is recorded: see `with_gradient`.
    """
    xp = backend.xp
    with backend.gradients(False):
        at_low, at_high = function(low), function(high)
        shape = joint_shape(low, high, at_low, at_high)
        low, high = backend.expand(low, shape), backend.expand(high, shape)
        done = ~(at_low > 0) | (at_high >= 0)
        root = xp.where(at_low > 0, high, low)
        before, at_before, now, at_now = low, at_low, high, at_high
        step = earlier_step = 4 * (high - low)
        for _ in range(MAX_STEPS):
            if not backend.any(~done):
                break
            secant = now - at_now * (now - before) / (at_now - at_before)
            move = xp.abs(secant - now)
            trusted = (secant >= low) & (secant <= high) & (move < earlier_step / 2) & xp.isfinite(at_before)
            ahead = xp.where(trusted, secant, (low + high) / 2)
            earlier_step, step = step, xp.abs(ahead - now)
            # A short secant step proves nothing after a long one, whose far end may be steep.
            near = trusted & (xp.abs(now - before) <= 1e6 * tolerance) & (step <= tolerance)
            root = xp.where(done, root, ahead)
            done = done | near | (at_now == 0) | (high - low <= tolerance)
            if not backend.any(~done):
                break
            ahead = xp.where(step <= tolerance, now + xp.sign(at_now) * tolerance, ahead)
            ahead = backend.clip(xp.where(xp.isnan(ahead), root, ahead), low, high)
            before, at_before, now, at_now = now, at_now, ahead, function(ahead)
            low, high = xp.where(at_now > 0, now, low), xp.where(at_now > 0, high, now)
            root = xp.where((at_now == 0) & ~done, now, root)
            done = done | (at_now == 0)
    return root


def with_gradient(
    backend: Backend,
    function: Callable[[FloatArray], FloatArray],
    root: FloatArray,
    low: FloatArray,
    high: FloatArray,
    scale: FloatArray | float,
) -> FloatArray:
    """`root`, with its gradient by the implicit function theorem, or that of the end at which it lies.

    The slope is a central difference over a small share of `scale`, the distance on which the function bends.
    """
    xp = backend.xp
    residual = function(root)
    if not backend.tracks(residual, low, high):
        return root
    with backend.gradients(False):
        reach = backend.eps ** (1 / 3) * scale
        left, right = xp.maximum(root - reach, low), xp.minimum(root + reach, high)
        slope = (function(right) - function(left)) / (right - left)
        usable = (slope < 0) & xp.isfinite(slope) & xp.isfinite(residual)
    residual = xp.where(usable, residual, 0.0)
    inside = backend.first_order(root - (residual - backend.detach(residual)) / xp.where(usable, slope, -1.0))
    return xp.where(root <= low, low, xp.where(root >= high, high, inside))

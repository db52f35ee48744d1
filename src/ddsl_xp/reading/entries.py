"""Arrays in an equation or a distribution, taken entry by entry, and interpolation between their entries."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import sympy as sp

from ddsl_xp.backends import get_backend
from ddsl_xp.errors import ModelError, Where
from ddsl_xp.model.numbers import Knots, Numbers, Recipe
from ddsl_xp.model.symbols import Element, IsZero, Larger, Parameter

MAX_KNOTS = 200
"""In one `interp` of an equation, which is written out as a term for each."""


class Listed(sp.Function):
    """A list of expressions, until its entries are taken."""


class Arrays:
    """The arrays of a calibration, whose shapes are those that it gives when the model is read."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe, self._shapes = recipe, dict[str, tuple[int, ...]]()
        self.is_read = False
        """Whether the whole model is, so that the recipe can take no more."""

    def _shape(self, name: str) -> tuple[int, ...]:
        if name not in self._shapes:
            needed, waiting = Recipe(), [name]
            while waiting:
                if (each := waiting.pop()) in self._recipe.entries and each not in needed.entries:
                    needed.entries[each] = self._recipe.entries[each]
                    waiting += needed.entries[each].tree.names()
            found = Numbers(needed, {}, get_backend("numpy")).parameters
            self._shapes[name] = tuple(found[name].shape) if name in found else ()
        return self._shapes[name]

    def axes(self, x: sp.Expr) -> int:
        if isinstance(x, Parameter):
            return len(self._shape(x.name))
        if isinstance(x, Element):
            return max(self.axes(x.args[0]) - len(x.args[1:]), 0)
        return max(map(self.axes, x.args), default=0) + isinstance(x, Listed)

    def entry(self, x: sp.Expr, indices: Sequence[sp.Expr]) -> sp.Expr:
        """Arithmetic is elementwise, and arrays are matched along their last axes, as in the calibration."""
        if not (axes := self.axes(x)):
            return x
        first, *others = indices = indices[-axes:]
        if isinstance(x, Parameter | Element):
            return Element(*(x.args or [x]), *indices)
        if not isinstance(x, Listed):
            return x.func(*(self.entry(each, indices) for each in x.args))
        if first.is_Integer:
            return self.entry(x.args[first], others)
        return sp.Add(*(IsZero(first - i) * self.entry(item, others) for i, item in enumerate(x.args)))

    def lengths(self, x: sp.Expr) -> Iterator[str | int]:
        """What sets the length of the last axis: the name of each array in it, and the length of each list."""
        if not (axes := self.axes(x)):
            return
        if isinstance(x, Parameter | Element):
            yield (x.args or [x])[0].name
        elif isinstance(x, Listed) and axes == 1:
            yield len(x.args)
        else:
            for each in x.args:
                yield from self.lengths(each)

    def interpolated(self, x: sp.Expr, xs: sp.Expr, ys: sp.Expr, where: Where) -> sp.Expr:
        """The broken line through some points, flat beyond them. Its kinks are those of `max` and `min`."""
        sources = list(dict.fromkeys([*self.lengths(xs), *self.lengths(ys)]))
        sizes = {self._shape(each)[-1] if isinstance(each, str) else each for each in sources}
        if self.axes(xs) != 1 or self.axes(ys) != 1 or len(sizes) != 1 or not 2 <= (size := min(sizes)) <= MAX_KNOTS:
            raise ModelError(f"`interp(x, xs, ys)` needs two lists of one length, from 2 to {MAX_KNOTS}", where)
        if not all(isinstance(symbol, Parameter) for symbol in xs.free_symbols):
            raise ModelError("the `xs` of `interp(x, xs, ys)` may use parameters and `t`, but no variable", where)
        places, heights = ([self.entry(each, [sp.Integer(i)]) for i in range(size)] for each in (xs, ys))
        gaps = tuple(high - low for low, high in pairwise(places))
        if any(gap.is_number and gap <= 0 for gap in gaps):
            raise ModelError("the `xs` of `interp(x, xs, ys)` must rise", where)
        names = tuple(sorted(each for each in sources if isinstance(each, str)))
        knots = Knots(tuple(gap for gap in gaps if not gap.is_number), names, size)
        if (knots.gaps or knots.arrays) and knots not in self._recipe.knots:
            if self.is_read:
                raise ModelError("here `interp` takes written lists, or the arrays that an equation gives it", where)
            self._recipe.knots[knots] = where
        # At a knot, the order of these arguments gives the slope to its right.
        shares = [(-Larger(-high, -Larger(x, low)) - low) / (high - low) for low, high in pairwise(places)]
        return heights[0] + sp.Add(*(share * (b - a) for share, (a, b) in zip(shares, pairwise(heights), strict=True)))

"""The value of a calibration's expressions: numbers, whole arrays and Markov chains."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np

from ddsl_xp.backends import Backend, FloatArray, Shaped
from ddsl_xp.errors import ModelError, Where, suggestion
from ddsl_xp.model import processes
from ddsl_xp.model.processes import Chain
from ddsl_xp.model.syntax import Line, Tree

MAX_ELEMENTS = 10**7
MAX_STATES = 1000
"""In a Markov chain built by a function."""
SUM_SLACK = 1e-6
"""How far from 1 probabilities may sum through rounding."""

CONSTANTS = {"inf": math.inf, "Inf": math.inf, "pi": math.pi}
_SIGNS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "@": operator.matmul,
    "^": operator.pow,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_ELEMENTWISE = ("exp", "log", "sqrt", "abs", "floor", "sin", "cos", "tanh")


class Calculator:
    """Evaluates trees on one backend. `lookup` gives the value of a name, or raises `ModelError`."""

    def __init__(self, backend: Backend, lookup: Callable[[str], Any]) -> None:
        self.backend, self.lookup = backend, lookup

    def value(self, line: Line) -> FloatArray | Chain:
        try:
            with self.backend.quiet():
                result = self._value(line.tree)
                if not isinstance(result, Chain) and self.backend.any(self.backend.xp.isnan(result)):
                    raise ModelError("the value is not a number")
                return result
        except ModelError as error:
            raise (error if error.file else ModelError(error.cause, line.where)) from None
        except (ValueError, TypeError, IndexError, RuntimeError) as error:
            raise ModelError(f"the shapes or arguments do not fit: {error}", line.where) from None

    def array(self, line: Line) -> FloatArray:
        result = self.value(line)
        if isinstance(result, Chain):
            raise ModelError("this is a chain; take its `values(...)` or its `matrix(...)`", line.where)
        return result

    def number(self, line: Line, what: str) -> float:
        result = self.backend.to_host(self.array(line))
        if result.ndim:
            raise ModelError(f"{what} must be one number, not an array of shape {result.shape}", line.where)
        return float(result)

    def count(self, line: Line, what: str, least: int, most: int) -> int:
        number = self.number(line, what)
        if not least <= number <= most or number != round(number):
            raise ModelError(f"{what} must be a whole number from {least} to {most:,}, not {number:g}", line.where)
        return int(number)

    def _array(self, tree: Tree) -> FloatArray:
        result = self._value(tree)
        if isinstance(result, Chain):
            raise ModelError("a chain is not a number; take its `values(...)` or its `matrix(...)`")
        return result

    def _arrays(self, trees: Iterable[Tree], chains: bool = False) -> list[Any]:
        """Values that are held together, and so count against one limit."""
        values, total = [], 0
        for tree in trees:
            values.append(self._value(tree) if chains else self._array(tree))
            total += elements(values[-1])
            _limit(total)
        return values

    def _whole(self, x: FloatArray, least: int, most: int) -> int:
        number = self.backend.to_host(x)
        if number.ndim or not least <= number <= most or number != np.round(number):
            raise ModelError(f"a size or an index must be a whole number from {least} to {most:,}, not {number}")
        return int(number)

    def _value(self, tree: Tree) -> Any:
        backend, kind, children = self.backend, tree.kind, tree.children
        if kind in ("number", "array"):
            return backend.asarray(tree.value)
        if kind == "name":
            if children[0]:
                raise ModelError(f"`{tree.value}[{children[0]}]` has a perch tag, which only a stage's variable takes")
            return self.lookup(tree.value)
        if kind == "negative":
            return -self._array(children[0])
        if kind in ("sum", "product", "power", "compare"):
            return self._chain(tree)
        if kind == "list":
            if all(child.kind == "number" for child in children):
                return backend.asarray([child.value for child in children])
            items = self._arrays(children)
            if len({tuple(item.shape) for item in items}) > 1:
                raise ModelError(f"the rows of a list differ in shape: {', '.join(str(tuple(x.shape)) for x in items)}")
            return backend.xp.stack(items)
        if kind == "index":
            array = self._array(children[0])
            if len(children) - 1 > array.ndim:
                raise ModelError(f"an array of shape {tuple(array.shape)} has fewer axes than indices")
            return array[(*(self._index(i, n) for i, n in zip(children[1:], array.shape, strict=False)), ...)]
        if kind == "call":
            keyed = {str(c.children[0].value): c.children[1] for c in children if c.kind == "equation"}
            named = dict(zip(keyed, self._arrays(keyed.values()), strict=True))
            return self._call(tree.value, self._arrays((c for c in children if c.kind != "equation"), True), named)
        raise ModelError("only numbers, lists and expressions in them may stand here")

    def _chain(self, tree: Tree) -> FloatArray:
        other = self._array(tree.children[0])
        result = self.backend.asarray(1.0) if tree.kind == "compare" else other
        for sign, child in zip(tree.value or "^", tree.children[1:], strict=True):
            before, other = other, self._array(child)
            left = before if tree.kind == "compare" else result
            shapes = tuple(left.shape), tuple(other.shape)
            _limit(*(shapes[0][:-1] + shapes[1][1:] if sign == "@" else np.broadcast_shapes(*shapes)))
            new = _SIGNS[sign](left, other)
            if sign == "^" and not self.backend.all_finite(new) and all(map(self.backend.all_finite, (left, other))):
                raise ModelError("a power is too large, or not a real number")
            result = result * self.backend.as_real(new) if tree.kind == "compare" else new
        return result

    def _index(self, tree: Tree, size: int) -> int | slice:
        if tree.kind == "slice":
            return slice(*(end and self._whole(self._array(end), -size, size) for end in tree.children))
        return self._whole(self._array(tree), -size, size - 1)

    def _call(self, name: str, arguments: list[Any], named: dict[Any, Any]) -> Any:
        backend, xp = self.backend, self.backend.xp

        def size(x: FloatArray, most: int = MAX_ELEMENTS) -> int:
            return self._whole(x, 1, most)

        def chain(x: Any) -> Chain:
            if not isinstance(x, Chain):
                raise ModelError(f"`{name}` takes a chain, such as `rouwenhorst(7, 0.9, 0.1)`")
            return x

        def product(*chains: Any) -> Chain:
            if math.prod(chain(each).values.shape[0] for each in chains) > MAX_STATES:
                raise ModelError(f"a chain may have at most {MAX_STATES:,} states")
            return processes.product(backend, *chains)

        def transitions(x: Any) -> FloatArray:
            if isinstance(x, Chain):
                return x.matrix
            if x.ndim != 2 or not x.shape[0] == x.shape[1] <= MAX_STATES:
                raise ModelError(f"`{name}` takes a chain, or a square matrix of at most {MAX_STATES:,} states")
            return checked_probabilities(backend, x)

        def linspace(start: FloatArray, stop: FloatArray, n: FloatArray) -> FloatArray:
            if start.ndim or stop.ndim:
                raise ModelError("each end of `linspace` must be one number")
            share = backend.asarray(np.linspace(0, 1, size(n)))
            return xp.where(share == 1, stop, start + (stop - start) * share)

        def concat(*parts: FloatArray) -> FloatArray:
            return xp.concat([backend.flat(part) for part in parts])

        def repeat(x: FloatArray, n: FloatArray) -> FloatArray:
            _limit(size(n), *x.shape)
            return backend.flat(backend.flat(x)[:, None] * backend.full((size(n),), 1.0))

        def extreme(*each: FloatArray) -> FloatArray:
            pair = xp.maximum if name == "max" else xp.minimum
            _limit(*np.broadcast_shapes(*(tuple(x.shape) for x in each)))
            return getattr(xp, name)(*each) if len(each) == 1 else reduce(pair, each)

        def where(test: FloatArray, a: FloatArray, b: FloatArray) -> FloatArray:
            _limit(*np.broadcast_shapes(*(tuple(x.shape) for x in (test, a, b))))
            return xp.where(test != 0, a, b)

        functions: dict[str, Callable[..., Any]] = {
            **{each: lambda x: getattr(xp, name)(x) for each in _ELEMENTWISE},
            "sum": lambda x: xp.sum(x),
            "mean": lambda x: xp.sum(x) / elements(x),
            "max": extreme,
            "min": extreme,
            "where": where,
            "interp": lambda x, xs, ys: _interpolated(backend, x, xs, ys),
            "ln": lambda x: xp.log(x),
            "linspace": linspace,
            "ones": lambda n: backend.full((size(n),), 1.0),
            "concat": concat,
            "repeat": repeat,
            "rouwenhorst": lambda n, *a, **k: processes.rouwenhorst(backend, size(n, MAX_STATES), *a, **k),
            "tauchen": lambda n, *a, **k: processes.tauchen(backend, size(n, MAX_STATES), *a, **k),
            "product": product,
            "values": lambda x: chain(x).values,
            "states": lambda x: backend.as_real(backend.arange((x.matrix if isinstance(x, Chain) else x).shape[-1])),
            "matrix": lambda x: chain(x).matrix,
            "stationary": lambda x: processes.stationary(backend, transitions(x)),
        }
        if name not in functions:
            raise ModelError(f"unknown function `{name}`{suggestion(name, functions)}")
        if name not in ("product", "values", "matrix", "states", "stationary") and any(
            isinstance(x, Chain) for x in arguments
        ):
            raise ModelError(f"`{name}` does not take a chain; take its `values(...)` or its `matrix(...)`")
        try:
            return functions[name](*arguments, **named)
        except TypeError:
            given = f"{len(arguments)} arguments" + "".join(f" and `{key}=`" for key in named)
            raise ModelError(f"`{name}` does not take {given}") from None


def _interpolated(backend: Backend, x: FloatArray, xs: FloatArray, ys: FloatArray) -> FloatArray:
    """The broken line through some points, flat beyond them."""
    if xs.ndim != 1 or xs.shape != ys.shape or xs.shape[0] < 2:
        raise ModelError("`interp(x, xs, ys)` needs two lists of one length, at least 2")
    if not backend.all_finite(xs) or backend.any(xs[1:] <= xs[:-1]):
        raise ModelError("the `xs` of `interp(x, xs, ys)` must rise")
    points = backend.clip(backend.flat(x), xs[0], xs[-1])
    left = backend.indices(np.searchsorted(backend.to_host(xs)[1:-1], backend.to_host(points), "right"))
    low, high, first, last = (backend.gather(each, i) for each in (xs, ys) for i in (left, left + 1))
    share = (points - low) / (high - low)
    return backend.reshape((1 - share) * first + share * last, tuple(x.shape))


def checked_probabilities(backend: Backend, probabilities: FloatArray, where: Where | None = None) -> FloatArray:
    """Probabilities along the last axis, checked, with only their rounding error divided out."""
    host = backend.to_host(probabilities)
    if (host < 0).any():
        raise ModelError(f"a probability is negative: {host.min():g}", where)
    sums = np.atleast_1d(host.sum(axis=-1))
    worst = int(np.abs(sums - 1).argmax())
    if not abs(sums[worst] - 1) <= max(SUM_SLACK, 100 * backend.eps):
        row = f" in row {worst}" * (host.ndim > 1)
        transposed = host.ndim > 1 and np.allclose(host.sum(axis=0), 1)
        hint = "; the columns do, so is the matrix transposed?" * transposed
        raise ModelError(f"the probabilities{row} sum to {sums[worst]:.9g}, not 1{hint}", where)
    return probabilities / backend.asarray(host.sum(axis=-1, keepdims=True))


def elements(x: Shaped | Chain) -> int:
    return math.prod((x.matrix if isinstance(x, Chain) else x).shape)


def _limit(*shape: int) -> None:
    if math.prod(shape) > MAX_ELEMENTS:
        raise ModelError(f"an array may have at most {MAX_ELEMENTS:,} elements")

"""The value of a calibration's expressions: numbers, whole arrays and Markov chains."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from ddsl_xp.backends import Array, Backend
from ddsl_xp.errors import ModelError, suggestion
from ddsl_xp.language.grammar import Line, Tree
from ddsl_xp.model import processes
from ddsl_xp.model.processes import Chain

MAX_ELEMENTS = 10**7
MAX_STATES = 1000
"""In a Markov chain built by a function."""

CONSTANTS = {"inf": math.inf, "pi": math.pi}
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

    def value(self, line: Line) -> Array | Chain:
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

    def array(self, line: Line) -> Array:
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

    def _array(self, tree: Tree) -> Array:
        result = self._value(tree)
        if isinstance(result, Chain):
            raise ModelError("a chain is not a number; take its `values(...)` or its `matrix(...)`")
        return result

    def _whole(self, x: Array, least: int, most: int) -> int:
        number = self.backend.to_host(x)
        if number.ndim or not least <= number <= most or number != np.round(number):
            raise ModelError(f"a size or an index must be a whole number from {least} to {most:,}, not {number}")
        return int(number)

    def _value(self, tree: Tree) -> Any:
        backend, kind, children = self.backend, tree.kind, tree.children
        if kind in ("number", "array"):
            return backend.asarray(tree.value)
        if kind == "name":
            return self.lookup(tree.value)
        if kind == "negative":
            return -self._array(children[0])
        if kind in ("sum", "product", "power", "compare"):
            return self._chain(tree)
        if kind == "list":
            if all(child.kind == "number" for child in children):
                return backend.asarray([child.value for child in children])
            items = [self._array(child) for child in children]
            if len({tuple(item.shape) for item in items}) > 1:
                raise ModelError(f"the rows of a list differ in shape: {', '.join(str(tuple(x.shape)) for x in items)}")
            _limit(len(items), *items[0].shape)
            return backend.xp.stack(items)
        if kind == "index":
            array = self._array(children[0])
            if len(children) - 1 > array.ndim:
                raise ModelError(f"an array of shape {tuple(array.shape)} has fewer axes than indices")
            return array[(*(self._index(i, n) for i, n in zip(children[1:], array.shape, strict=False)), ...)]
        if kind == "call":
            named = {c.children[0].value: self._value(c.children[1]) for c in children if c.kind == "equation"}
            return self._call(tree.value, [self._value(c) for c in children if c.kind != "equation"], named)
        raise ModelError("only numbers, lists and expressions in them may stand here")

    def _chain(self, tree: Tree) -> Array:
        values = [self._array(child) for child in tree.children]
        result = self.backend.asarray(1.0) if tree.kind == "compare" else values[0]
        for sign, before, other in zip(tree.value or "^", values, values[1:], strict=False):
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

        def size(x: Array, most: int = MAX_ELEMENTS) -> int:
            return self._whole(x, 1, most)

        def chain(x: Any) -> Chain:
            if not isinstance(x, Chain):
                raise ModelError(f"`{name}` takes a chain, such as `rouwenhorst(7, 0.9, 0.1)`")
            return x

        def product(*chains: Any) -> Chain:
            if math.prod(chain(each).values.shape[0] for each in chains) > MAX_STATES:
                raise ModelError(f"a chain may have at most {MAX_STATES:,} states")
            return processes.product(backend, *chains)

        def linspace(start: Array, stop: Array, n: Array) -> Array:
            share = backend.asarray(np.linspace(0, 1, size(n)))
            return xp.where(share == 1, stop, start + (stop - start) * share)

        def concat(*parts: Array) -> Array:
            _limit(sum(math.prod(part.shape) for part in parts))
            return xp.concat([backend.flat(part) for part in parts])

        def repeat(x: Array, n: Array) -> Array:
            _limit(size(n), *x.shape)
            return backend.flat(backend.flat(x)[:, None] * backend.full((size(n),), 1.0))

        def extreme(*each: Array) -> Array:
            pair = xp.maximum if name == "max" else xp.minimum
            _limit(*np.broadcast_shapes(*(tuple(x.shape) for x in each)))
            return getattr(xp, name)(*each) if len(each) == 1 else reduce(pair, each)

        functions: dict[str, Callable[..., Any]] = {
            **{each: lambda x: getattr(xp, name)(x) for each in _ELEMENTWISE},
            "sum": lambda x: xp.sum(x),
            "mean": lambda x: xp.mean(x),
            "max": extreme,
            "min": extreme,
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
            "stationary": lambda x: processes.stationary(backend, x.matrix if isinstance(x, Chain) else x),
        }
        if name not in functions:
            raise ModelError(f"unknown function `{name}`{suggestion(name, functions)}")
        if name not in ("product", "values", "matrix", "states", "stationary") and any(
            isinstance(x, Chain) for x in arguments
        ):
            raise ModelError(f"`{name}` does not take a chain; take its `values(...)` or its `matrix(...)`")
        return functions[name](*arguments, **named)


def _limit(*shape: int) -> None:
    if math.prod(shape) > MAX_ELEMENTS:
        raise ModelError(f"an array may have at most {MAX_ELEMENTS:,} elements")

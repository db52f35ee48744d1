"""Elementwise formulas as data: fixed operations on numbered registers, which a backend may run in one pass."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from ddsl_xp.backends.arrays import FloatArray, IndexArray

ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, LOG, EXP, ABS, LARGER, IF_ZERO, DEFINED, WEIGHTED = range(12)
POSITIVE, NON_NEGATIVE = 12, 13
"""The operations that a compiled loop can also interpret.

`DEFINED(x)` is 0 where `x` is infinite or NaN, and so is `WEIGHTED(weight, x)` if the weight is 0.
"""
ERF, SIN, COS, TANH, SIGN, FLOOR, CANCELS = range(14, 21)
"""`CANCELS(sum, size)` is 1 where a sum is 0 but for the rounding of terms of that total size."""


class Step(NamedTuple):
    operation: int
    arguments: tuple[int, ...]
    result: int


class Function(NamedTuple):
    """The steps that one result needs, numbered afresh: its inputs come first, and its result last."""

    inputs: int
    steps: tuple[Step, ...]

    @property
    def registers(self) -> int:
        return self.inputs + len(self.steps)


class Program:
    """Each register is written once: by the caller before the steps, or by one step."""

    def __init__(self, steps: Sequence[Step], results: Sequence[int], size: int) -> None:
        self.steps, self.results, self.size = steps, results, size
        self.finished: list[tuple[int, ...]] = []
        """For each step, the registers that nothing reads afterwards."""
        read = set(results)
        for step in reversed(steps):
            self.finished.insert(0, tuple(set(step.arguments) - read))
            read.update(step.arguments)

    @cached_property
    def functions(self) -> list[tuple[list[int], Function]]:
        """For each result: the registers of its inputs, and its function of them."""
        return [self._function(result) for result in self.results]

    def _function(self, result: int) -> tuple[list[int], Function]:
        wanted, steps = {result}, list[Step]()
        for step in reversed(self.steps):
            if step.result in wanted:
                wanted.update(step.arguments)
                steps.insert(0, step)
        inputs = sorted(wanted - {step.result for step in steps})
        place = {register: i for i, register in enumerate([*inputs, *(step.result for step in steps)])}
        renumbered = (Step(x.operation, tuple(place[i] for i in x.arguments), place[x.result]) for x in steps)
        return inputs, Function(len(inputs), tuple(renumbered))


def as_code(function: Function, argument: int) -> list[list[int]] | None:
    """The lines that a compiled interpreter reads, or None if it lacks an operation.

    The first holds the registers of the argument and of the result, and the number of inputs. Each other holds an
    operation, its result and three arguments.
    """
    if any(step.operation >= ERF for step in function.steps):
        return None
    lines = [[step.operation, step.result, *(step.arguments * 3)[:3]] for step in function.steps]
    return [[argument, function.registers - 1, function.inputs, 0, 0], *lines]


class RowProgram(NamedTuple):
    """A function of one of its inputs, whose others are constant along each row of a table."""

    function: Function
    argument: int
    code: IndexArray
    inputs: FloatArray
    """Of shape (rows, inputs)."""

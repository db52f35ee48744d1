"""Expressions as array functions.

A formula is a list of array operations, built from the SymPy tree: no source text is made or run. What depends
on parameters alone is computed once for each solve, and what depends on finite states alone before it meets a grid.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import sympy as sp

from ddsl_xp.backends import Array, Backend
from ddsl_xp.calculus.algebra import ROW, variables_in
from ddsl_xp.calculus.powers import GradientOnly, IfZero, is_constant, tidy, written_out
from ddsl_xp.errors import ModelError, Where
from ddsl_xp.evaluation.scope import MEMBER, Points, Scope
from ddsl_xp.model.symbols import PERIOD, Element, IsNonNegative, IsPositive, IsZero, Larger, Parameter, Step


class _Cancels(sp.Function):
    """`_Cancels(sum, size)` is 1 where a sum is 0 but for the rounding of terms of that total size."""

    nargs = 2


class _Defined(sp.Function):
    """Its argument, or 0 where that is infinite or NaN."""

    nargs = 1


_OPERATIONS: dict[object, Callable[..., Array]] = {
    "+": lambda backend, a, b: a + b,
    "-": lambda backend, a, b: a - b,
    "*": lambda backend, a, b: backend.multiply(a, b),
    "/": lambda backend, a, b: backend.divide(a, b),
    sp.Pow: lambda backend, a, b: backend.power(a, b),
    sp.log: lambda backend, x: backend.log(x),
    sp.erf: lambda backend, x: backend.erf(x),
    sp.exp: lambda backend, x: backend.xp.exp(x),
    sp.sin: lambda backend, x: backend.xp.sin(x),
    sp.cos: lambda backend, x: backend.xp.cos(x),
    sp.tanh: lambda backend, x: backend.xp.tanh(x),
    sp.Abs: lambda backend, x: backend.xp.abs(x),
    sp.sign: lambda backend, x: backend.xp.sign(x),
    sp.floor: lambda backend, x: backend.xp.floor(x),
    Larger: lambda backend, a, b: backend.xp.where(a < b, b, a),
    IsPositive: lambda backend, x: backend.as_real(x > 0),
    IsNonNegative: lambda backend, x: backend.as_real(x >= 0),
    _Cancels: lambda backend, x, size: backend.as_real(backend.xp.abs(x) <= 16 * backend.eps * size),
    _Defined: lambda backend, x: backend.xp.where(backend.xp.isfinite(x), x, 0.0),
    IfZero: lambda backend, test, a, b: backend.xp.where(test == 0, a, b),
    GradientOnly: lambda backend, e, x: backend.multiply(e, backend.xp.where(backend.xp.isfinite(x), x, 0.0)),
}


class _Step(NamedTuple):
    operation: Callable[..., Array]
    arguments: tuple[int, ...]
    result: int
    finished: tuple[int, ...] = ()
    """The registers that nothing reads afterwards."""


class _Program:
    """Operations on numbered registers. With `hoist`, each largest constant part is an input."""

    def __init__(self, expressions: list[sp.Expr], finite: Mapping[str, str], hoist: bool) -> None:
        self._finite, self._hoist = finite, hoist
        self._registers: dict[object, int] = {}
        self.constants: list[tuple[int, sp.Expr]] = []
        self.loads: list[tuple[int, Callable[[Scope, Points], Array]]] = []
        self.steps: list[_Step] = []
        self.results = [self._emit(each) for each in expressions]
        self.size = len(self._registers)
        read = set(self.results)
        for i, step in reversed(list(enumerate(self.steps))):
            self.steps[i] = step._replace(finished=tuple(set(step.arguments) - read))
            read.update(step.arguments)

    def run(self, scope: Scope, points: Points, registers: list[Array]) -> list[Array]:
        backend = scope.backend
        for register, load in self.loads:
            registers[register] = load(scope, points)
        for operation, arguments, result, finished in self.steps:
            registers[result] = operation(backend, *[registers[i] for i in arguments])
            for i in finished:
                registers[i] = None
        return [registers[i] for i in self.results]

    def _new(self, key: object) -> int:
        return self._registers.setdefault(key, len(self._registers))

    def _apply(self, operation: Any, *arguments: int) -> int:
        if (operation, arguments) not in self._registers:
            self.steps.append(
                _Step(_OPERATIONS.get(operation, operation), arguments, self._new((operation, arguments)))
            )
        return self._registers[operation, arguments]

    def _load(self, key: object, load: Callable[[Scope, Points], Array]) -> int:
        self.loads.append((self._new(key), load))
        return self._registers[key]

    def _emit(self, expression: sp.Expr) -> int:
        if expression in self._registers:
            return self._registers[expression]
        if self._hoist and is_constant(expression):
            self.constants.append((self._new(expression), expression))
            return self._registers[expression]
        if expression.is_number and not expression.has(IfZero, Step, Larger, GradientOnly, _Cancels):
            number = float(expression) if expression.is_extended_real else math.nan
            return self._load(expression, lambda scope, _: scope.backend.asarray(number))
        if expression.is_Symbol:
            return self._load(expression, self._loader(expression))
        if self._hoist and isinstance(expression, Element) and len(found := variables_in(expression)) == 1:
            if (name := found.pop().name) in self._finite:
                return self._load(expression, _by_member_of_set(expression, name, self._finite))
        if isinstance(expression, Element):
            name = expression.args[0].name
            if name not in self._registers:
                self._load(name, lambda scope, points: (scope.parameter(name), points))
            return self._apply(_element, self._registers[name], *map(self._emit, expression.args[1:]))
        if expression.is_Add:
            return self._combine(expression, "+", "-", lambda x: -x if x.could_extract_minus_sign() else None)
        if expression.is_Mul:
            return self._combine(expression, "*", "/", lambda x: x.base if x.is_Pow and x.exp == -1 else None)
        return self._apply(expression.func, *map(self._emit, expression.args))

    def _loader(self, symbol: sp.Symbol) -> Callable[[Scope, Points], Array]:
        name = symbol.name
        if symbol == PERIOD:
            return lambda scope, _: scope.backend.asarray(float(scope.t))
        if isinstance(symbol, Parameter):
            return lambda scope, points: scope.parameter(name).at(points)
        if name in self._finite:
            key = self._finite[name]
            return lambda scope, points: scope.set(key).at(points, points[name])
        return lambda _, points: points[name]

    def _combine(self, whole: sp.Expr, join: str, undo: str, inverse: Callable[[sp.Expr], sp.Expr | None]) -> int:
        """A sum or a product, with the parts that vary least taken first."""
        constant = [part for part in whole.args if self._hoist and is_constant(part)]
        parts = sorted((part for part in whole.args if part not in constant), key=self._breadth)
        register = self._emit(whole.func(*constant)) if constant else None
        if register is None:
            first = next((part for part in parts if inverse(part) is None), parts[0])
            parts.remove(first)
            register = self._emit(first)
        for part in parts:
            inverted = inverse(part)
            register = self._apply(
                *((join, register, self._emit(part)) if inverted is None else (undo, register, self._emit(inverted)))
            )
        return register

    def _breadth(self, part: sp.Expr) -> tuple[int, int]:
        names = [symbol.name for symbol in variables_in(part)]
        return sum(name not in self._finite and not name.endswith("[~]") for name in names), len(names)


def _by_member_of_set(expression: sp.Expr, name: str, finite: Mapping[str, str]) -> Callable[[Scope, Points], Array]:
    """Loads an expression in one finite variable from its values on the whole set, which are worked out once."""
    program, ages = _Program([expression], finite, hoist=False), expression.has(PERIOD)

    def tabulate(scope: Scope) -> Array:
        size = scope.set(finite[name]).shape[0]
        (table,) = program.run(scope, {**scope.members_axis(1), name: scope.counting(size, 0)}, [None] * program.size)
        return table

    def load(scope: Scope, points: Points) -> Array:
        table = scope.keep((program, scope.t if ages else None), lambda: tabulate(scope), False)
        position = points[name] if table.ndim == 1 else points[MEMBER] * table.shape[1] + points[name]
        return scope.backend.gather(scope.backend.flat(table), position)

    return load


def _element(backend: Backend, source: tuple, *index: Array) -> Array:
    """An entry of an array parameter, or NaN where there is none."""
    xp, (array, points) = backend.xp, source
    valid = [(x >= 0) & (x <= length - 1) & (x == xp.round(x)) for x, length in zip(index, array.shape, strict=True)]
    entry = array.at(points, *(backend.as_index(xp.where(ok, x, 0.0)) for ok, x in zip(valid, index, strict=True)))
    return xp.where(reduce(xp.logical_and, valid), entry, math.nan)


def _as_meant(expression: sp.Expr, finite: Collection[str]) -> sp.Expr:
    """With a factor of 0 outweighing one that is infinite or undefined, and equality allowing for rounding.

    So `(x > 0)*sqrt(x)` and `where(test, -inf, x)` are numbers, and so is `z*log(x)` at a weight `z` of 0.
    """
    if expression.is_Atom:
        return expression
    expression = expression.func(*(_as_meant(each, finite) for each in expression.args))
    if isinstance(expression, IsZero):
        return _Cancels(
            expression.args[0], sp.Add(*(sp.Abs(x, evaluate=False) for x in sp.Add.make_args(expression.args[0])))
        )
    if not expression.is_Mul:
        return expression
    for i, factor in enumerate(expression.args):
        if isinstance(factor, Step | _Cancels) or isinstance(1 - factor, Step | _Cancels):
            return IfZero(
                factor, 0, _as_meant(sp.Mul(*expression.args[:i], *expression.args[i + 1 :]), finite), evaluate=False
            )
    singular = [x for x in expression.args if _may_be_infinite(x, finite)]
    weights = [x for x in expression.args if x not in singular and not x.is_number and not x.is_Pow]
    if not any(isinstance(x, sp.log) for x in singular):
        weights = [x for x in weights if _is_weight(x, finite)]
    return IfZero(sp.Mul(*weights), _Defined(expression), expression) if singular and weights else expression


def _is_weight(expression: sp.Expr, finite: Collection[str]) -> bool:
    """Whether it varies at most with finite states, shocks and the row of a table."""
    return all(s.name in finite or s.name.endswith("[~]") or s.name.startswith(ROW) for s in variables_in(expression))


def _may_be_infinite(factor: sp.Expr, finite: Collection[str]) -> bool:
    if isinstance(factor, IfZero):
        return any(_may_be_infinite(x, finite) for part in factor.args[1:] for x in sp.preorder_traversal(part))
    is_pole = factor.is_Pow and not factor.exp.is_positive
    return bool(is_pole or isinstance(factor, sp.log)) and not _is_weight(factor, finite)


class Formula:
    """Several expressions, evaluated together on arrays that broadcast.

    `finite` gives the set of each finite variable, whose points are positions in that set. Unless told
    not to `simplify`, it gathers the powers in each product.
    """

    def __init__(
        self,
        expressions: Iterable[sp.Expr],
        finite: Mapping[str, str],
        where: Where | None = None,
        simplify: bool = True,
    ) -> None:
        self._expressions = [_as_meant((tidy if simplify else written_out)(sp.S(each)), finite) for each in expressions]
        self._finite, self._where = finite, where
        self._ages = any(each.has(PERIOD) for each in self._expressions)
        tests = {part.args[0] for each in self._expressions for part in each.atoms(IfZero, GradientOnly)}
        self._tests = sorted(filter(is_constant, tests), key=sp.default_sort_key)
        self._test_program = _Program(self._tests, {}, hoist=False)
        self._programs: dict[tuple, tuple[_Program, _Program, _Program]] = {}

    def __call__(self, scope: Scope, points: Points) -> list[Array]:
        program, start, batched = scope.keep((self, scope.t if self._ages else None), lambda: self._bind(scope), False)
        registers = start.copy()
        for i in batched:
            registers[i] = scope.backend.gather(start[i], points[MEMBER])
        return program.run(scope, points, registers)

    def _bind(self, scope: Scope) -> tuple[_Program, list[Array], list[int]]:
        """The program for these parameters, its registers with the constants in place, and which are batched."""
        backend = scope.backend

        def constants(program: _Program) -> list[Array]:
            return program.run(scope, scope.members_axis(0), [None] * program.size)

        # A test whose gradient is wanted must stay in the program where it is 0, as in the product 0 * x.
        outcomes = tuple(
            False if not backend.any(x == 0) else None if backend.any(x != 0) or backend.tracks(x) else True
            for x in constants(self._test_program)
        )
        if outcomes not in self._programs:
            decided = {test: zero for test, zero in zip(self._tests, outcomes, strict=True) if zero is not None}
            expressions = [_decide(each, decided) for each in self._expressions]
            program = _Program(expressions, self._finite, hoist=True)
            exponents = [p.exp for each in expressions for p in each.atoms(sp.Pow) if is_constant(p.exp)]
            self._programs[outcomes] = (
                program,
                _Program([part for _, part in program.constants], {}, hoist=False),
                _Program([each for each in exponents if not each.is_number and each.has(sp.Pow)], {}, hoist=False),
            )
        program, constant_program, exponent_program = self._programs[outcomes]
        if not all(backend.all_finite(x) for x in constants(exponent_program)):
            raise ModelError("an exponent divides by zero at these parameters; write out its limit", self._where)
        registers: list[Array] = [None] * program.size
        for (i, _), value in zip(program.constants, constants(constant_program), strict=True):
            registers[i] = backend.constant(value)
        return program, registers, [i for i, _ in program.constants if registers[i].ndim]


def _decide(expression: sp.Expr, decided: Mapping[sp.Expr, bool]) -> sp.Expr:
    """The expression without the alternatives that these parameters rule out."""
    if not expression.has(IfZero, GradientOnly):
        return expression
    if isinstance(expression, IfZero | GradientOnly) and expression.args[0] in decided:
        if isinstance(expression, GradientOnly):
            return sp.S.Zero
        return _decide(expression.args[1 if decided[expression.args[0]] else 2], decided)
    return expression.func(*(_decide(each, decided) for each in expression.args))

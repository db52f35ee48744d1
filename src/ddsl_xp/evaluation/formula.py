"""Expressions as array functions.

A formula is a list of array operations, built from the SymPy tree: none of a model's text is run. What depends
on parameters alone is computed once for each solve, and what depends on finite states alone before it meets a grid.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial, reduce

import sympy as sp

from ddsl_xp.backends import Array, programs
from ddsl_xp.calculus.algebra import ROW, variables_in
from ddsl_xp.calculus.exponentials import Bracketed, Exp, without_overflow
from ddsl_xp.calculus.powers import GradientOnly, IfZero, is_constant, tidy, written_out
from ddsl_xp.errors import ModelError, Where
from ddsl_xp.evaluation.scope import MEMBER, Points, Scope
from ddsl_xp.model.symbols import PERIOD, Element, IsNonNegative, IsPositive, IsZero, Larger, Parameter, Step, Weight


class _Cancels(sp.Function):
    """`_Cancels(sum, size)` is 1 where a sum is 0 but for the rounding of terms of that total size."""

    nargs = 2


class _Defined(sp.Function):
    """Its argument, or 0 where that is infinite or NaN."""

    nargs = 1


class _Weighted(sp.Function):
    """`_Weighted(weight, product)` is the product, or 0 where its factor `weight` is 0 and it is infinite or NaN."""

    nargs = 2


_OPERATIONS: dict[object, int] = {
    sp.Pow: programs.POWER,
    sp.log: programs.LOG,
    sp.erf: programs.ERF,
    sp.exp: programs.EXP,
    Exp: programs.EXP,
    sp.sin: programs.SIN,
    sp.cos: programs.COS,
    sp.tanh: programs.TANH,
    sp.Abs: programs.ABS,
    sp.sign: programs.SIGN,
    sp.floor: programs.FLOOR,
    Larger: programs.LARGER,
    IsPositive: programs.POSITIVE,
    IsNonNegative: programs.NON_NEGATIVE,
    IfZero: programs.IF_ZERO,
    _Cancels: programs.CANCELS,
    _Defined: programs.DEFINED,
    _Weighted: programs.WEIGHTED,
}
MOST_TABULATED = 2**16
"""The combinations of finite variables at which a part of a formula is worked out ahead."""

Load = Callable[[Scope, Points], Array]


class _Compiled:
    """A program, and where its inputs come from.

    With `hoist`, each largest constant part is an input, and so is each largest part in finite variables alone.
    """

    def __init__(self, expressions: list[sp.Expr], finite: Mapping[str, str], hoist: bool) -> None:
        self._finite, self._hoist = finite, hoist
        self._registers: dict[object, int] = {}
        self.constants: list[tuple[int, sp.Expr]] = []
        self.loads: list[tuple[int, Load]] = []
        self._steps: list[programs.Step] = []
        results = [self._emit(each) for each in expressions]
        self.program = programs.Program(self._steps, results, len(self._registers))

    def loaded(self, scope: Scope, points: Points, registers: list[Array] | None = None) -> list[Array]:
        registers = registers or [None] * self.program.size
        for register, load in self.loads:
            registers[register] = load(scope, points)
        return registers

    def run(self, scope: Scope, points: Points, registers: list[Array] | None = None) -> list[Array]:
        return scope.backend.run(self.program, self.loaded(scope, points, registers))

    def register_of(self, symbol: sp.Symbol) -> int:
        return self._registers.get(symbol, -1)

    def _new(self, key: object) -> int:
        return self._registers.setdefault(key, len(self._registers))

    def _apply(self, operation: int, *arguments: int) -> int:
        if (operation, arguments) not in self._registers:
            self._steps.append(programs.Step(operation, arguments, self._new((operation, arguments))))
        return self._registers[operation, arguments]

    def _load(self, key: object, load: Load) -> int:
        self.loads.append((self._new(key), load))
        return self._registers[key]

    def _emit(self, expression: sp.Expr) -> int:
        if expression in self._registers:
            return self._registers[expression]
        if isinstance(expression, Bracketed):
            return self._emit(expression.args[0])
        if self._hoist and is_constant(expression):
            self.constants.append((self._new(expression), expression))
            return self._registers[expression]
        if expression.is_number and not expression.has(IfZero, Step, Larger, GradientOnly, _Cancels, Exp, Bracketed):
            number = float(expression) if expression.is_extended_real else math.nan
            return self._load(expression, lambda scope, _: scope.backend.asarray(number))
        if expression.is_Symbol:
            return self._load(expression, self._loader(expression))
        if self._hoist and self._is_finite(expression):
            return self._load(expression, _by_members_of_sets(expression, self._finite))
        if isinstance(expression, Element):
            indices = _Compiled(list(expression.args[1:]), self._finite, hoist=False)
            return self._load(expression, partial(_element, expression.args[0].name, indices))
        if expression.is_Add:
            return self._combine(expression, programs.ADD, programs.SUBTRACT, _subtracted)
        if expression.is_Mul:
            return self._combine(expression, programs.MULTIPLY, programs.DIVIDE, _divisor)
        arguments = [self._emit(each) for each in expression.args]
        if isinstance(expression, GradientOnly):
            return self._apply(programs.MULTIPLY, arguments[0], self._apply(programs.DEFINED, arguments[1]))
        return self._apply(_OPERATIONS[expression.func], *arguments)

    def _is_finite(self, expression: sp.Expr) -> bool:
        """Whether it varies with finite variables alone."""
        return all(symbol.name in self._finite for symbol in variables_in(expression))

    def _loader(self, symbol: sp.Symbol) -> Load:
        name = symbol.name
        if symbol == PERIOD:
            return lambda scope, _: scope.backend.asarray(float(scope.t))
        if isinstance(symbol, Parameter):
            return lambda scope, points: scope.parameter(name).at(points)
        if name in self._finite:
            key = self._finite[name]
            return lambda scope, points: scope.set(key).at(points, points[name])
        return lambda _, points: points[name]

    def _combine(self, whole: sp.Expr, join: int, undo: int, inverse: Callable[[sp.Expr], sp.Expr | None]) -> int:
        """A sum or a product, with the parts that vary least taken first."""
        ahead = [part for part in whole.args if self._hoist and self._is_finite(part)]
        parts = sorted((part for part in whole.args if part not in ahead), key=self._breadth)
        register = self._emit(whole.func(*ahead)) if ahead else None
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


def _subtracted(term: sp.Expr) -> sp.Expr | None:
    return -term if term.could_extract_minus_sign() else None


def _divisor(factor: sp.Expr) -> sp.Expr | None:
    return factor.base if factor.is_Pow and factor.exp == -1 else None


def _by_members_of_sets(expression: sp.Expr, finite: Mapping[str, str]) -> Load:
    """Loads an expression in finite variables from its values at all their combinations, which are worked out once."""
    compiled, ages = _Compiled([expression], finite, hoist=False), expression.has(PERIOD)
    names = sorted(symbol.name for symbol in variables_in(expression))

    def tabulate(scope: Scope) -> tuple[Array, dict[str, int]] | None:
        """The flat table, and the stride in it of each variable on which it depends."""
        sizes = {name: scope.set(finite[name]).shape[0] for name in names}
        if math.prod(sizes.values()) > MOST_TABULATED:
            return None
        axes = {name: scope.counting(sizes[name], len(names) - 1 - i) for i, name in enumerate(names)}
        (table,) = compiled.run(scope, {**scope.members_axis(len(names)), **axes})
        sizes = {MEMBER: table.shape[0], **sizes} if table.ndim > len(names) else sizes
        shape = tuple(sizes.values())
        return scope.backend.flat(table, shape), {name: math.prod(shape[i + 1 :]) for i, name in enumerate(sizes)}

    def load(scope: Scope, points: Points) -> Array:
        if (kept := scope.keep((compiled, scope.t if ages else None), lambda: tabulate(scope), False)) is None:
            return compiled.run(scope, points)[0]
        table, strides = kept
        parts = [points[name] if stride == 1 else points[name] * stride for name, stride in strides.items()]
        # The small arrays are added first, so that few sums are as large as the points.
        parts.sort(key=lambda x: math.prod(x.shape))
        return scope.backend.gather(table, sum(parts[1:], parts[0]))

    return load


def _element(name: str, indices: _Compiled, scope: Scope, points: Points) -> Array:
    """An entry of an array parameter, or NaN where there is none."""
    backend, xp, array, index = scope.backend, scope.backend.xp, scope.parameter(name), indices.run(scope, points)
    valid = [(x >= 0) & (x <= length - 1) & (x == xp.round(x)) for x, length in zip(index, array.shape, strict=True)]
    entry = array.at(points, *(backend.as_index(xp.where(ok, x, 0.0)) for ok, x in zip(valid, index, strict=True)))
    return xp.where(reduce(xp.logical_and, valid), entry, math.nan)


def _unweighted(expression: sp.Expr) -> sp.Expr:
    return expression.xreplace(dict.fromkeys(expression.atoms(Weight), sp.S.One))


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
    coefficient, rest = expression.as_coeff_Mul()
    if not expression.is_Mul or (coefficient.is_finite and isinstance(rest, Step | _Cancels)):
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
    if not (singular and weights):
        return expression
    weight = sp.Mul(*weights)
    return IfZero(weight, _Defined(expression), expression) if is_constant(weight) else _Weighted(weight, expression)


def _is_weight(expression: sp.Expr, finite: Collection[str]) -> bool:
    """Whether it varies at most with finite states, shocks and the row of a table."""
    return all(s.name in finite or s.name.endswith("[~]") or s.name.startswith(ROW) for s in variables_in(expression))


def _may_be_infinite(factor: sp.Expr, finite: Collection[str]) -> bool:
    if isinstance(factor, IfZero | _Weighted):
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
        arranged = map(tidy if simplify else written_out, (_unweighted(sp.S(each)) for each in expressions))
        self._expressions = [_as_meant(without_overflow(each), finite) for each in arranged]
        self._finite, self._where = finite, where
        self._ages = any(each.has(PERIOD) for each in self._expressions)
        tests = {part.args[0] for each in self._expressions for part in each.atoms(IfZero, GradientOnly)}
        self._tests = sorted(filter(is_constant, tests), key=sp.default_sort_key)
        self._test_program = _Compiled(self._tests, {}, hoist=False)
        self._programs: dict[tuple, tuple[_Compiled, _Compiled, _Compiled]] = {}

    def __call__(self, scope: Scope, points: Points) -> list[Array]:
        compiled, registers = self._loaded(scope, points)
        return scope.backend.run(compiled.program, registers)

    def _loaded(self, scope: Scope, points: Points) -> tuple[_Compiled, list[Array]]:
        compiled, start, batched = scope.keep((self, scope.t if self._ages else None), lambda: self._bind(scope), False)
        registers = start.copy()
        for i in batched:
            registers[i] = scope.backend.gather(start[i], points[MEMBER])
        return compiled, compiled.loaded(scope, points, registers)

    def on_rows(self, scope: Scope, rows: Points, count: int, symbol: sp.Symbol) -> programs.RowProgram | None:
        """The first expression as a function of `symbol` at each of `count` 1-D points, if a loop can run it."""
        backend, zero = scope.backend, scope.backend.full((), 0.0)
        if any(part.has(symbol) for part in self._expressions[0].atoms(Element)):
            return None
        compiled, registers = self._loaded(scope, {**rows, symbol.name: zero})
        (inputs, function), register = compiled.program.functions[0], compiled.register_of(symbol)
        if register not in inputs or (code := programs.as_code(function, argument := inputs.index(register))) is None:
            return None
        columns = [backend.flat(backend.asarray(registers[i]), (count,)) for i in inputs]
        return programs.RowProgram(function, argument, backend.indices(code), backend.xp.stack(columns, axis=1))

    def _bind(self, scope: Scope) -> tuple[_Compiled, list[Array], list[int]]:
        """The program for these parameters, its registers with the constants in place, and which are batched."""
        backend = scope.backend

        def constants(program: _Compiled) -> list[Array]:
            return program.run(scope, scope.members_axis(0))

        # A test whose gradient is wanted must stay in the program where it is 0, as in the product 0 * x.
        outcomes = tuple(
            False if not backend.any(x == 0) else None if backend.any(x != 0) or backend.tracks(x) else True
            for x in constants(self._test_program)
        )
        if outcomes not in self._programs:
            decided = {test: zero for test, zero in zip(self._tests, outcomes, strict=True) if zero is not None}
            expressions = [_decide(each, decided) for each in self._expressions]
            program = _Compiled(expressions, self._finite, hoist=True)
            exponents = [p.exp for each in expressions for p in each.atoms(sp.Pow) if is_constant(p.exp)]
            self._programs[outcomes] = (
                program,
                _Compiled([part for _, part in program.constants], {}, hoist=False),
                _Compiled([each for each in exponents if not each.is_number and each.has(sp.Pow)], {}, hoist=False),
            )
        program, constant_program, exponent_program = self._programs[outcomes]
        if not all(backend.all_finite(x) for x in constants(exponent_program)):
            raise ModelError("an exponent divides by zero at these parameters; write out its limit", self._where)
        registers: list[Array] = [None] * program.program.size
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

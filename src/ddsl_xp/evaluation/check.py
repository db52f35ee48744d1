"""Declared equations held against what the Bellman line and the transitions imply.

A declared line is an identity at an optimum. So a point is made up, the continuation's marginal values are set so
that the first-order conditions hold there, and the two sides of each line are compared.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import islice
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import sympy as sp
from sympy.printing.str import StrPrinter
from typing_extensions import override

from ddsl_xp.calculus.algebra import derivative, invert, split_expectations, variables_in
from ddsl_xp.calculus.powers import tidy, with_log_limits
from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.model.costs import as_written
from ddsl_xp.model.model import Model
from ddsl_xp.model.structure import Declared, FiniteSet, Stage, Variable
from ddsl_xp.model.symbols import (
    DECISION_VALUE,
    Expect,
    Inverse,
    IsNonNegative,
    IsPositive,
    IsZero,
    continuation,
    marginal,
)

Point: TypeAlias = dict[str, np.ndarray]


@dataclass(frozen=True)
class Finding:
    """A declared equation that contradicts its stage's Bellman line."""

    stage: str
    label: str
    file: str
    line: int
    derived: str
    fault: str = ""
    """Why the line cannot be checked, if it cannot. Nothing is then derived."""

    @override
    def __str__(self) -> str:
        if self.fault:
            return f"{self.file}:{self.line}: {self.label} of stage `{self.stage}` is not checked: {self.fault}"
        return (
            f"{self.file}:{self.line}: {self.label} of stage `{self.stage}` disagrees with its Bellman line, and is "
            f"not used. Derived: {self.derived}"
        )


_FOUND: WeakKeyDictionary[Model, list[Finding]] = WeakKeyDictionary()
_POINTS = 3


def check(model: Model) -> list[Finding]:
    """Hold a model's declared equations, such as an Euler equation, against its Bellman lines.

    Args:
        model: A model, as `load` gives.

    Returns:
        A `Finding` for each declared equation that is wrong or cannot be read.

    Example:
        >>> dx.check(dx.load("buffer_stock"))
        []
    """
    if model not in _FOUND:
        _FOUND[model] = list(dict.fromkeys(_findings(model)))
    return list(_FOUND[model])


def _findings(model: Model) -> Iterator[Finding]:
    scope, start = Scope(model.host.backend, [model.host]), 0
    for phase, length in zip(model.structure.phases, model.host.lengths, strict=True):
        for stage in map(model.structure.stages.__getitem__, phase.stages):
            for line in stage.declared:
                if line.fault:
                    yield Finding(stage.key, line.label, line.where.file, line.where.line, "", line.fault)
                    continue
                claim = _claim(stage, line)
                # A line with no value at these parameters, such as `x^(-1/rho)` at 0, must not stop a solve.
                holds = True
                with scope.backend.quiet(), suppress(ModelError):
                    holds = claim.holds(scope.at(start))
                if not holds:
                    yield Finding(stage.key, line.label, line.where.file, line.where.line, claim.derived)
        start += length or 0


class _Averaged:
    """An expression whose expectations are means over a first axis. Identities hold for any distribution."""

    def __init__(self, expression: sp.Expr) -> None:
        outer, integrands = split_expectations(with_log_limits(expression))
        self._names, self._inner, self._outer = (
            [s.name for s in integrands],
            Formula(integrands.values(), {}),
            Formula([outer], {}),
        )

    def __call__(self, scope: Scope, point: Point) -> np.ndarray:
        means = dict(zip(self._names, map(np.mean, self._inner(scope, point)), strict=True))
        return self._outer(scope, {**point, **means})[0]


class _Optimum:
    """The first-order and envelope conditions of one mover, and points at which they hold."""

    def __init__(self, stage: Stage, arrival: bool, branch: str | None) -> None:
        self._stage, self._shocks = stage, stage.arrival_shocks if arrival else stage.decision_shocks
        labels = [label for label in stage.branches if branch in (None, label)]
        controls: list[Variable]
        if arrival:
            moved = {stage.states[name].symbol: (DECISION_VALUE, x) for name, x in stage.arrival.items()}
            objective, inputs, controls = stage.arrival_value, stage.prestates, []
        else:
            moved = {
                stage.branches[label].poststates[name].symbol: (continuation(label), x)
                for label in labels
                for name, x in stage.branches[label].transition.items()
            }
            objective = stage.objectives[list(stage.branches).index(labels[0]) if stage.branch_control else 0]
            inputs, controls = stage.states, list(stage.controls.values())
        self.is_one_problem = arrival or not stage.branch_control or len(labels) == 1
        self._moved, self.written = moved, {symbol: x for symbol, (_, x) in moved.items()}
        self._objective = with_log_limits(as_written(stage, objective)).xreplace(self.written)
        self.controls = [v.symbol for v in controls if not isinstance(v.space, FiniteSet)]
        self.marginals = {
            marginal(v.symbol): self._total(v.symbol) for v in inputs.values() if not isinstance(v.space, FiniteSet)
        }
        self.conditions = [self._total(symbol) for symbol in self.controls]
        self._unknowns = [marginal(s).name for s, x in self.written.items() if self.controls and x.has(*self.controls)]
        self._first_order = [_Averaged(x) for x in self.conditions]

    def _total(self, symbol: sp.Symbol) -> sp.Expr:
        def chain(expression: sp.Expr) -> sp.Expr:
            through = [
                derivative(expression, v) * derivative(x, symbol) * marginal(s) for s, (v, x) in self._moved.items()
            ]
            return derivative(expression, symbol) + sp.Add(*through)

        outer, integrands = split_expectations(self._objective)
        means = [derivative(outer, mean) * Expect(chain(x)) for mean, x in integrands.items() if chain(x) != 0]
        return (chain(outer) + sp.Add(*means)).xreplace({mean: Expect(x) for mean, x in integrands.items()})

    def points(self, scope: Scope) -> list[Point]:
        def make() -> list[Point]:
            random = np.random.default_rng(0)
            found = (self._settled(scope, self._drawn(scope, random)) for _ in range(3 * _POINTS))
            return list(islice(filter(None, found), _POINTS))

        return scope.keep((self, scope.t), make)

    def _drawn(self, scope: Scope, random: np.random.Generator) -> Point:
        stage, point, size = self._stage, {}, 2 if self._shocks else 1
        for v in stage.variables():
            count = size if v.symbol.name.endswith("[~]") else 1
            if isinstance(v.space, FiniteSet):
                members = scope.host_set(v.space.key)
                point[v.symbol.name] = members[random.integers(members.size, size=count)]
            else:
                point[v.symbol.name] = random.uniform(0.5, 0.9, count) * (1 if v.name in stage.controls else 4)
            point[marginal(v.symbol).name] = random.uniform(0.5, 1.5, size)
        for value in (DECISION_VALUE, *map(continuation, stage.branches)):
            point[value.name] = random.uniform(1, 2, size)
        return point

    def _fit(self, scope: Scope, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The scales of the unknown marginal values that best meet the conditions, and the relative misses."""
        none = {**point, **{name: 0 * point[name] for name in self._unknowns}}
        rest = np.array([f(scope, none).mean() for f in self._first_order])
        gains = np.array([[f(scope, {**none, n: point[n]}).mean() for n in self._unknowns] for f in self._first_order])
        gains = gains - rest[:, None]
        if not np.isfinite(gains).all():
            return rest, rest * np.nan
        scales = np.linalg.lstsq(gains, -rest, rcond=None)[0]
        return scales, (gains @ scales + rest) / (np.abs(rest).max() or 1)

    def _settled(self, scope: Scope, point: Point) -> Point | None:
        """The point made an optimum. Where controls share a budget, they move too, by Gauss-Newton in their logs."""
        if not self._unknowns:
            return point
        names = [symbol.name for symbol in self.controls]
        for _ in range(20):
            scales, misses = self._fit(scope, point)
            if np.abs(misses).max() < 1e-11:
                return point | {name: x * point[name] for name, x in zip(self._unknowns, scales, strict=True)}
            slopes = np.array([self._fit(scope, point | {n: point[n] * (1 + 1e-6)})[1] - misses for n in names]).T
            if not np.isfinite(slopes).all():
                return None
            step = np.linalg.lstsq(slopes / 1e-6, -misses, rcond=1e-4)[0]
            point = point | {n: point[n] * np.exp(x) for n, x in zip(names, np.clip(step, -0.5, 0.5), strict=True)}
        return None


_optimum = lru_cache(maxsize=256)(_Optimum)


class _Claim:
    """One declared line."""

    def __init__(self, stage: Stage, line: Declared) -> None:
        self._stage, self._line = stage, line
        self._optimum = optimum = _optimum(stage, line.arrival, line.branch)
        sides = line.left, line.right
        for one, other in (sides, sides[::-1]):
            if isinstance(other, Inverse):
                sides = other.args[0].xreplace({other.args[1]: one}), other.args[2]
        if not line.identity:
            sides = tuple(x.xreplace(optimum.marginals).xreplace(optimum.written) for x in sides)
        checkable = (line.identity or optimum.is_one_problem) and not any(x.has(Inverse) for x in sides)
        self._sides = [_Averaged(x) for x in sides if checkable]
        self._arguments = sorted(symbol.name for symbol in variables_in(*sides))

    def holds(self, scope: Scope) -> bool:
        if not self._sides:
            return True
        if self._line.identity:
            points = [{name: np.array([0.3, 0.6, 0.9, 2.5]) / (1 + i / 7) for i, name in enumerate(self._arguments)}]
        else:
            points = self._optimum.points(scope)
        for point in points:
            left, right = (side(scope, point) for side in self._sides)
            if np.any(np.abs(left - right) > 1e-9 + 1e-7 * np.abs(left)):
                return False
        return True

    @cached_property
    def derived(self) -> str:
        """The equation that the line should have been."""
        line, left, optimum = self._line, self._line.left, self._optimum
        if line.identity:
            return f"{line.label} = {_shown(tidy(line.right))}"
        if line.label in ("argmax", "argmin"):
            return f"{line.label} of {_shown(line.left)}"
        equations = [(sp.S.Zero, each) for each in optimum.conditions]
        if left in optimum.marginals:
            equations = [(left, optimum.marginals[left])]
        elif line.label == "cntn_to_dcsn_transition":
            moves = list(optimum.written.items())
            equations = [(symbol, x) for symbol, x in moves if x.has(left)] or moves
        elif not equations or (left not in optimum.controls and line.label.endswith("Bellman")):
            equations += [(symbol, x) for symbol, x in optimum.marginals.items() if x != 0]
        shown = []
        for side, other in equations:
            solved = invert(tidy(other), left, side) if left.is_Symbol and side != left and other.has(left) else None
            shown.append((side, tidy(other)) if solved is None else (left, solved))
        return "; ".join(" = ".join(map(_shown, pair)) for pair in shown)


_claim = lru_cache(maxsize=256)(_Claim)


def _shown(expression: sp.Expr) -> str:
    return _Printer({"full_prec": False}).doprint(expression).replace("**", "^")


class _Printer(StrPrinter):
    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        name = symbol.name.removesuffix("[~]")
        if not name.startswith("dV/d"):
            return name
        of, bracket, tag = name[4:].partition("[")
        return f"d_{{{of}}}V{bracket}{tag}"

    def _print_Expect(self, expression: sp.Expr) -> str:
        return f"E({self._print(expression.args[0])})"

    def _print_Element(self, expression: sp.Expr) -> str:
        return f"{expression.args[0]}[{self.stringify(expression.args[1:], ', ')}]"

    def _print_Larger(self, expression: sp.Expr) -> str:
        return f"max({self.stringify(expression.args, ', ')})"

    def _print_IfZero(self, expression: sp.Expr) -> str:
        return self._print(expression.args[2])

    def _print_Function(self, expression: sp.Expr) -> str:
        sign = {IsPositive: ">", IsNonNegative: ">=", IsZero: "=="}.get(expression.func)
        return f"({self._print(expression.args[0])} {sign} 0)" if sign else super()._print_Function(expression)

    def _print_Pow(self, expression: sp.Expr, rational: bool = False) -> str:
        exponent = expression.exp if expression.exp.is_Atom else sp.factor(expression.exp)
        return super()._print_Pow(sp.Pow(expression.base, exponent, evaluate=False), rational)

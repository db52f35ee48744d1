"""Declared equations held against what the Bellman line and the transitions imply.

A declared line is an identity at an optimum. So a point is made up, the continuation's marginal values are set so
that the first-order conditions hold there, and the two sides of each line are compared.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp
from sympy.printing.str import StrPrinter

from ddsl_xp.calculus.algebra import derivative, invert, split_expectations
from ddsl_xp.calculus.formula import Formula
from ddsl_xp.calculus.powers import tidy, with_log_limits
from ddsl_xp.calculus.scope import Scope
from ddsl_xp.model.model import Model
from ddsl_xp.model.structure import Declared, FiniteSet, Stage, Variable
from ddsl_xp.model.symbols import DECISION_VALUE, Expect, Inverse, continuation, marginal


@dataclass(frozen=True)
class Finding:
    """A declared equation that contradicts its stage's Bellman line."""

    stage: str
    label: str
    file: str
    line: int
    derived: str

    def __str__(self) -> str:
        return (
            f"{self.file}:{self.line}: {self.label} of stage `{self.stage}` disagrees with its Bellman line, and is "
            f"not used. Derived: {self.derived}"
        )


def check(model: Model) -> list[Finding]:
    """The declared equations of a model that contradict their Bellman line."""
    scope, findings, start = Scope(model.host.backend, [model.host]), {}, 0
    for phase, length in zip(model.structure.phases, model.host.lengths, strict=True):
        for stage in map(model.structure.stages.__getitem__, phase.stages):
            for line in stage.declared:
                with scope.backend.quiet():
                    if not _identity(stage, line).holds(scope.at(start)):
                        derived = _identity(stage, line).derived()
                        findings[line] = Finding(stage.key, line.label, line.where.file, line.where.line, derived)
        start += length or 0
    return list(findings.values())


class _Averaged:
    """An expression whose expectations are means over a first axis. Identities hold for any distribution."""

    def __init__(self, expression: sp.Expr) -> None:
        outer, integrands = split_expectations(with_log_limits(expression))
        self._names, self._inner, self._outer = (
            [s.name for s in integrands],
            Formula(integrands.values(), {}),
            Formula([outer], {}),
        )

    def __call__(self, scope: Scope, point: dict[str, np.ndarray]) -> np.ndarray:
        means = dict(zip(self._names, map(np.mean, self._inner(scope, point)), strict=True))
        return self._outer(scope, {**point, **means})[0]


@lru_cache(maxsize=256)
def _identity(stage: Stage, line: Declared) -> _Identity:
    return _Identity(stage, line)


class _Identity:
    def __init__(self, stage: Stage, line: Declared) -> None:
        self.stage, self.line = stage, line
        labels = [label for label in stage.branches if line.branch in (None, label)]
        controls: list[Variable]
        if line.arrival:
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
        self.checkable = line.arrival or not stage.branch_control or len(labels) == 1
        self._moved, self._written = moved, {symbol: x for symbol, (_, x) in moved.items()}
        self._objective = with_log_limits(objective).xreplace(self._written)
        self._controls = [v.symbol for v in controls if not isinstance(v.space, FiniteSet)]
        continuous = [v.symbol for v in inputs.values() if not isinstance(v.space, FiniteSet)]
        self._marginals = {marginal(symbol): self._total(symbol) for symbol in continuous}
        self._conditions = [self._total(symbol) for symbol in self._controls]
        self._unknowns = [
            marginal(s).name for s, x in self._written.items() if self._controls and x.has(*self._controls)
        ]
        left, right = line.left, line.right
        if isinstance(right, Inverse):
            left, right = right.args[0].xreplace({right.args[1]: left}), right.args[2]
        self.checkable = self.checkable and not (left - right).has(Inverse)
        self._sides = [
            _Averaged(x.xreplace(self._marginals).xreplace(self._written)) for x in (left, right) if self.checkable
        ]
        self._first_order = [_Averaged(x) for x in self._conditions]

    def _total(self, symbol: sp.Symbol) -> sp.Expr:
        def chain(expression: sp.Expr) -> sp.Expr:
            through = [
                derivative(expression, v) * derivative(x, symbol) * marginal(s) for s, (v, x) in self._moved.items()
            ]
            return derivative(expression, symbol) + sp.Add(*through)

        outer, integrands = split_expectations(self._objective)
        means = [derivative(outer, mean) * Expect(chain(x)) for mean, x in integrands.items() if chain(x) != 0]
        return (chain(outer) + sp.Add(*means)).xreplace({mean: Expect(x) for mean, x in integrands.items()})

    def _points(self, scope: Scope) -> Iterator[dict[str, np.ndarray]]:
        stage, random = self.stage, np.random.default_rng(0)
        shocks = stage.arrival_shocks if self.line.arrival else stage.decision_shocks
        size = 2 if shocks else 1
        for _ in range(4):
            point = {}
            for v in stage.variables():
                count = size if v.symbol.name.endswith("[~]") else 1
                if isinstance(v.space, FiniteSet):
                    point[v.symbol.name] = random.choice(scope.host_set(v.space.key), count)
                else:
                    point[v.symbol.name] = random.uniform(0.5, 0.9, count) * (1 if v.name in stage.controls else 4)
                point[marginal(v.symbol).name] = random.uniform(0.5, 1.5, size)
            for value in (DECISION_VALUE, *map(continuation, stage.branches)):
                point[value.name] = random.uniform(1, 2, size)
            if self._unknowns:
                none = {**point, **{name: 0 * point[name] for name in self._unknowns}}
                rest = np.array([np.mean(f(scope, none)) for f in self._first_order])
                gains = np.array(
                    [[np.mean(f(scope, {**none, n: point[n]})) for n in self._unknowns] for f in self._first_order]
                )
                if not np.isfinite(gains).all():
                    continue
                scales = np.linalg.lstsq(gains - rest[:, None], -rest, rcond=None)[0]
                if not np.allclose((gains - rest[:, None]) @ scales, -rest):
                    continue
                point.update({name: scale * point[name] for name, scale in zip(self._unknowns, scales, strict=True)})
            yield point

    def holds(self, scope: Scope) -> bool:
        for point in self._points(scope) if self.checkable else ():
            left, right = (side(scope, point) for side in self._sides)
            if np.any(np.abs(left - right) > 1e-9 + 1e-7 * np.abs(left)):
                return False
        return True

    def derived(self) -> str:
        """The equation that the line should have been."""
        line, left = self.line, self.line.left
        equations = [(sp.S.Zero, each) for each in self._conditions]
        if line.label == "argmax":
            return f"argmax of {_Printer().doprint(self.stage.objectives[0])}"
        if left in self._marginals:
            equations = [(left, self._marginals[left])]
        elif line.label == "cntn_to_dcsn_transition":
            equations = [(symbol, x) for symbol, x in self._written.items() if x.has(left)]
        elif left not in self._controls and line.label.endswith("Bellman"):
            equations += [(symbol, x) for symbol, x in self._marginals.items() if x != 0]
        shown = []
        for side, other in equations:
            solved = invert(tidy(other), left, side) if left.is_Symbol and side != left and other.has(left) else None
            shown.append((side, tidy(other)) if solved is None else (left, solved))
        return "; ".join(" = ".join(map(_Printer().doprint, pair)).replace("**", "^") for pair in shown)


class _Printer(StrPrinter):
    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        name = symbol.name.removesuffix("[~]")
        if not name.startswith("dV/d"):
            return name
        of, bracket, tag = name[4:].partition("[")
        return f"d_{{{of}}}V{bracket}{tag}"

    def _print_Expect(self, expression: sp.Expr) -> str:
        return f"E({self._print(expression.args[0])})"

    def _print_Pow(self, expression: sp.Expr, rational: bool = False) -> str:
        exponent = expression.exp if expression.exp.is_Atom else sp.factor(expression.exp)
        return super()._print_Pow(sp.Pow(expression.base, exponent, evaluate=False), rational)

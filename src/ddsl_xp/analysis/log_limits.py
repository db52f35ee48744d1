"""Parameters just beside those at which a power such as `c^(1 - rho)/(1 - rho)` turns into a log."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import sympy as sp

from ddsl_xp.backends import to_host
from ddsl_xp.calculus.powers import Exponential, Isoelastic, with_log_limits
from ddsl_xp.errors import warn
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.model.model import Model
from ddsl_xp.model.numbers import Numbers
from ddsl_xp.model.symbols import PERIOD
from ddsl_xp.results.solution import Solution


def beside_log_limit(solution: Solution) -> tuple[list[Numbers], list[Numbers]] | None:
    """Each member's numbers below and above such a limit. None if there is none whose parameter acts elsewhere too.

    The step balances the rounding of the poles, which cancel, against the curvature between them.
    """
    model, scope, backend = solution.model, solution.scope, solution.scope.backend
    structure, step = model.structure, backend.eps**0.2
    lines = [*(x for stage in structure.stages.values() for x in stage.equations()), *structure.terminal.values()]
    lines = [with_log_limits(sp.S(x)) for x in lines]
    limits = {x for line in lines for x in line.atoms(Isoelastic, Exponential)}
    others = [x.replace(lambda part: part in limits, lambda part: part.args[0]) for x in lines]
    read = {root for x in others for symbol in x.free_symbols for root in _roots(model, symbol.name)}
    moved: list[set[str]] = [set() for _ in scope.members]
    for exponent in (x for x in {limit.args[1] for limit in limits} if not x.has(PERIOD)):
        names = sorted(root for symbol in exponent.free_symbols for root in _roots(model, symbol.name) if root in read)
        at_limit = np.broadcast_to(to_host(Formula([exponent], {})(scope, scope.members_axis(0))[0]) == 0, len(moved))
        for i in np.flatnonzero(at_limit) if names else ():
            moved[i].add(names[0])
    if not any(moved):
        return None
    if any(
        backend.tracks(numbers.parameters[x]) for numbers, own in zip(scope.members, moved, strict=True) for x in own
    ):
        warn("at the point where utility turns into a log, the gradient in its curvature omits the value of growth")

    def beside(i: int, side: float) -> Numbers:
        own = model.with_parameters(**{name: x[i] for name, x in solution.batch.items()})
        return own.with_parameters(**{x: own.host.parameters[x] + side * step for x in moved[i]}).numbers(backend)

    return [beside(i, -1) for i in range(len(moved))], [beside(i, 1) for i in range(len(moved))]


def _roots(model: Model, name: str) -> Iterator[str]:
    """The parameters that are given as numbers, and from which this one follows."""
    if (line := model.recipe.entries.get(name)) is None:
        return
    sources = [] if name in model.overrides else [x for x in line.tree.names() if x in model.recipe.entries]
    yield from (root for each in sources for root in _roots(model, each)) if sources else [name]

"""Populations of a normalised model that are weighted by permanent income (Harmenberg, 2021).

Multiplying the probability of each level of a permanent shock by the growth that it brings gives those weights without
a state. A mass is then an amount of permanent income, of which each household starts with 1.
"""

from __future__ import annotations

import copy
import math

from ddsl_xp.backends import FloatArray
from ddsl_xp.calculus.algebra import variables_in
from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.scope import MEMBER, Points, Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.model.structure import Shock, Stage


class PermanentGrowth:
    """`text` is the growth factor of permanent income, in one shock of the stage and what is known when it falls."""

    def __init__(self, stage: Stage, shock: Shock, text: str) -> None:
        self.shock, self._text = shock, text
        self._growth = Formula([stage.read(text)], stage.finite())

    def factors(self, scope: Scope, points: Points, probabilities: FloatArray) -> FloatArray:
        """The growth at each of the shock's nodes, along the first axis of their `probabilities`."""
        backend, xp = scope.backend, scope.backend.xp
        node = scope.counting(probabilities.shape[0], probabilities.ndim - 1)
        drawn = {name: nodes.at(points, node) for name, nodes in scope.draws(self.shock)[1].items()}
        growth = backend.asarray(self._growth(scope, {**points, **drawn})[0])
        weighted = probabilities * growth
        if backend.any(~(weighted >= 0)) or not _is_common(scope, points, xp.sum(weighted, axis=0)):
            cause = f"`{self._text}` must not be negative, and must have the same mean for all households"
            raise ModelError(f"{cause}; otherwise make permanent income a state, and use `weight`", self.shock.where)
        return growth


def _is_common(scope: Scope, points: Points, x: FloatArray) -> bool:
    """Within each member of a batch, to the accuracy of a quadrature."""
    backend, xp = scope.backend, scope.backend.xp
    member = points.get(MEMBER, backend.indices(0))
    for i in range(scope.size or 1):
        least, most = xp.min(xp.where(member == i, x, math.inf)), xp.max(xp.where(member == i, x, 0.0))
        if backend.any(most > least * (1 + 1e-4)):
            return False
    return True


def weighted_by(period: Period, text: str | None) -> Period:
    """The period under that measure. One that lacks the shock, as retirement may, stays as it is."""
    if text is None:
        return period
    found = period.scope.keep(("permanent", text), lambda: _measures(period, text), False)
    assert period.phase is not None
    own = [measure for key, measure in found.items() if key in period.phase.stages]
    if len(own) > 1:
        raise ValueError(f"several stages of one period draw the shock in `{text}`; give each shock its own name")
    scope = copy.copy(period.scope)
    scope.permanent = own[0] if own else None
    weighted = copy.copy(period)
    weighted.scope = scope
    return weighted


def _measures(period: Period, text: str) -> dict[str, PermanentGrowth]:
    found = {}
    for key, stage in period.plan.stages.items():
        try:
            used = variables_in(stage.read(text))
        except KeyError:
            continue
        for shocks, known in (
            (stage.arrival_shocks, stage.prestates),
            (stage.decision_shocks, {**stage.states, **stage.controls}),
        ):
            for shock in shocks:
                drawn = {v.symbol for v in shock.variables}
                if used & drawn and used <= drawn | shock.reads | {v.symbol for v in known.values()}:
                    found[key] = PermanentGrowth(stage, shock, text)
    if not found:
        raise ValueError(f"`permanent` must be an expression in one of the model's shocks, which `{text}` is not")
    return found

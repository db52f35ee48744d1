"""Where a run of stages is cut by a table, since composing them all would cost more.

Each shock and each discrete choice multiplies the look-ups of all that follows it, until a table is met.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.plan import Plan
from ddsl_xp.induction.remedies import COMPOSITION, Rejected
from ddsl_xp.model.structure import FiniteSet, Phase, Shock, Stage
from ddsl_xp.model.symbols import VALUE

MOST_LOOK_UPS, FEWEST_SPARED = 2000, 20
"""For each point: those beyond which a table is made, and the fewest that it must take the place of."""
DEEPEST, DEEPEST_WITHOUT_GRIDS = 25, 90
"""The stages that are composed in a row, each of which takes room on Python's stack."""


def cuts(plan: Plan, scope: Scope) -> Rejected:
    """The stages to tabulate on arrival."""
    reasons: dict[str, str] = {}
    for phase in (phase for phase in plan.phases if len(phase.stages) > 1):
        # The second pass knows what the next period's entries cost.
        sizes = dict.fromkeys(phase.stages, (1, 0))
        for _ in range(2):
            _measure(plan, scope, phase, sizes, reasons)
    return {key: {COMPOSITION: reason} for key, reason in reasons.items()}


def _measure(
    plan: Plan, scope: Scope, phase: Phase, sizes: dict[str, tuple[int, int]], reasons: dict[str, str]
) -> None:
    """Works out each stage's look-ups and depth from the last stage back, and notes the cuts that bound them."""
    for stage in map(plan.stages.__getitem__, reversed(phase.stages)):
        links = [phase.links[stage.key, label] for label in stage.branches]
        links = [
            x for x in links if x.stage in sizes and not (x.next_period and (x.stage, VALUE) in plan.stored_entries)
        ]
        own, targets = _nodes(scope, stage.decision_shocks), [link.stage for link in links]
        before = _nodes(scope, stage.arrival_shocks) * _options(scope, stage)
        solved = bool(plan.solvers[stage.key])
        fan_out = own if solved else own * before
        whole = fan_out * sum(sizes[key][0] for key in targets if key not in reasons)
        for key in (key for key in targets if key not in reasons):
            (look_ups, depth), gridded = sizes[key], _has_grids(plan.stages[key])
            if depth >= (DEEPEST if gridded else DEEPEST_WITHOUT_GRIDS):
                reasons[key] = f"{depth} stages follow it with no table"
            elif (
                gridded
                and whole > MOST_LOOK_UPS
                and look_ups >= FEWEST_SPARED
                and _is_cheaper(plan, scope, stage, key, fan_out * len(targets))
            ):
                reasons[key] = f"each of its values takes {look_ups:,} look-ups"
        composed = [(1, 0) if key in reasons else sizes[key] for key in targets] or [(1, 0)]
        look_ups, depth = fan_out * sum(x for x, _ in composed), 1 + max(x for _, x in composed)
        sizes[stage.key] = (
            (before, 1)
            if solved and len(plan.solvers[stage.key]) == len(plan.options[stage.key])
            else (look_ups, depth)
        )


def _nodes(scope: Scope, shocks: Iterable[Shock]) -> int:
    """A Markov shock takes the place of the state that it is drawn from, and so adds nothing."""
    return math.prod(scope.members[0].draws(x, 0).probabilities.shape[0] for x in shocks if x.given is None)


def _options(scope: Scope, stage: Stage) -> int:
    return math.prod(scope.set(v.set_key).shape[0] for v in stage.controls.values() if isinstance(v.space, FiniteSet))


def _has_grids(stage: Stage) -> bool:
    return all(isinstance(v.space, FiniteSet) or v.grid for v in stage.prestates.values())


def _is_cheaper(plan: Plan, scope: Scope, stage: Stage, target: str, fan_out: int) -> bool:
    """Whether the target's table has fewer nodes than the stage before would ask it about."""
    if not _has_grids(stage):
        return True
    own, table = (math.prod(plan.layout(x.prestates).shape(scope)) for x in (stage, plan.stages[target]))
    return table < own * fan_out

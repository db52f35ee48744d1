"""What smoothing a policy's slope has cost: how far the policy moves when it is smoothed less."""

from __future__ import annotations

import numpy as np

from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.induction.verification import sampling
from ddsl_xp.induction.verification.checks import FULL_STATES
from ddsl_xp.induction.verification.periods import phases
from ddsl_xp.model.structure import Interval, Stage

PERIODS = 4
"""Of each phase, evenly spaced."""
OUTLIERS = 0.02
"""The share of states whose gaps are passed over. They lie between the two places of a jump that has moved a little."""


def policy_gap(solved: SolvedPeriods, other: SolvedPeriods, stage: Stage) -> float:
    """Between two solutions' continuous controls, as a share of the larger."""
    backend, gaps = solved.scope.backend, [0.0]
    sample = sampling.SampleSize(FULL_STATES, range(solved.scope.size or 1))
    controls = [v.symbol.name for v in stage.controls.values() if isinstance(v.space, Interval)]
    for periods in (x for x in phases(solved) if x[0].phase and stage.key in x[0].phase.stages):
        for period in periods[:: max(len(periods) // PERIODS, 1)]:
            with backend.quiet(), backend.gradients(False):
                states = sampling.states(period.scope, stage, sampling.prestates(period, stage, sample), sample.total)
                both = [x.plan.decisions[stage.key].choose(x, states) for x in (period, other.at(period.scope.t))]
                for name in controls:
                    one, two = (np.broadcast_to(backend.to_host(x[name]), (sample.total,)) for x in both)
                    size = np.fmax(np.fmax(np.abs(one), np.abs(two)), np.nanmedian(np.abs(one)) / 2)
                    gap = sample.by_member(np.nan_to_num(np.abs(one - two) / size))
                    gaps.append(float(np.quantile(gap, 1 - OUTLIERS, axis=0).max()))
    return max(gaps)

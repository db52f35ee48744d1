"""What every family of random models hands to the trial."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ddsl_xp.backends import to_host


class Case(NamedTuple):
    features: list[str]
    document: Callable
    """(units, stages, random generator or None to keep the order) → the model file's contents."""
    oracle: Callable
    """Fineness, 1 or more → a judge, which takes (solution, units) and gives the greatest error."""


def policy(solution, name, states, t=0, stage="main"):
    return to_host(solution.policy(stage, name, t=t)(**states))


def value(solution, states, t=0, stage="main"):
    return to_host(solution.value(stage, t=t)(**states))


def greatest_error(best, claimed, attained, flow):
    """Of the claimed value, or the loss from the policy, as a share of what a period's usual flow is worth."""
    errors = np.maximum(np.abs(claimed - best), best - attained) / flow
    return float(np.max(np.nan_to_num(errors, nan=np.inf, posinf=np.inf)))


def between(random, low, high):
    return round(float(random.uniform(low, high)), 3)


def one_of(random, *options):
    return options[random.integers(len(options))]

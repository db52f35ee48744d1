"""One random model, solved as it is drawn and in another form, against brute force."""

import json
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import ddsl_xp as dx
from ddsl_xp.backends import to_host
from random_models.firms import firm
from random_models.households import household
from random_models.problem import brute_force

TOLERANCE = 0.01
"""Of an error in value, or of the loss from a policy, in money as a share of a period's usual flow."""


class Outcome(NamedTuple):
    error: float
    """NaN if the model was refused."""
    message: str
    """The first warning, or the refusal."""
    form: str

    @property
    def verdict(self):
        if not self.message:
            return "right" if self.error <= TOLERANCE else "SILENT MISS"
        return "refused" if np.isnan(self.error) else "warned, right" if self.error <= TOLERANCE else "warned, off"


def draw(seed):
    random = np.random.default_rng(seed)
    horizon = None if random.random() < 0.2 else int(random.integers(2, 6))
    beta = round(random.uniform(0.8, 0.9) if horizon is None else random.uniform(0.88, 0.99), 3)
    stay = random.uniform(0.5, 0.95, 2).round(2)
    Pi = np.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]).round(2)
    problem = (firm if random.random() < 0.2 else household)(random, horizon, beta, Pi)
    problem.features.append(f"horizon {horizon}")
    return problem


def forms(problem, seed):
    """The plain form, and one in other units, with other stages, and declared in another order."""
    random = np.random.default_rng([seed, 1])
    units, stages = float(random.choice([50_000, 0.001])), int(random.integers(1, 4))
    return [(1.0, problem.document(1.0, 1, None)), (units, problem.document(units, stages, random))]


def load(document):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.yaml").write_text(json.dumps(document, indent=1))
        return dx.load(folder)


def error_of(problem, truth, solution, units):
    """The largest error in the value, or loss from the policy, in money."""
    k, errors = problem.grid[np.searchsorted(problem.grid, problem.compared)], []
    for e in (0, 1):
        best = np.interp(k, problem.grid, truth.decision[e])
        slopes = (np.interp(k + 0.05, problem.grid, truth.decision[e]) - best) / 0.05
        worth = np.maximum(np.abs(slopes), 0.3 * np.median(np.abs(slopes))) * (1 + 0.1 * k)
        states = {**problem.states(k, e, units), "e": e}
        if problem.value_unit(units):
            value = to_host(solution.value("main")(**states)) / problem.value_unit(units)
            errors.append(np.abs(value - best) / worth)
        if problem.returns:
            a = (states["m"] - to_host(solution.policy("main", "c")(**states))) / units
            future = (
                sum(
                    problem.between(truth.next_arrival[e], x)
                    for x in problem.returns(a, policy(solution, "share", states))
                )
                / 2
            )
        else:
            a = policy(solution, "a", states) / units
            a = np.where(np.abs(a - 1.5) < 1e-9, 1.5, np.maximum(a, problem.grid[0]))
            # Where consuming nothing is bearable, a bonus makes further jumps in each earlier period.
            breeds = (
                "bonus" in problem.features
                and problem.flow(0.0, e, problem.states(0.0, e, 1)["m"], np.float64(0)) > -np.inf
            )
            future = (problem.best_side if breeds else problem.between)(truth.future[e], a)
        side = policy(solution, problem.side, states) / (units if problem.side_is_money else 1) if problem.side else 0.0
        attained = problem.total(problem.flow(k, e, a, side), future)
        errors.append((best - problem.taste * np.log(2) - attained) / worth)
    return float(np.max(np.nan_to_num(errors, nan=np.inf, posinf=np.inf)))


def policy(solution, name, states):
    return to_host(solution.policy("main", name)(**states))


def trial(seed, solve=dx.solve):
    """A miss may be brute force's own, so it is tried again against a finer one."""
    problem = draw(seed)
    outcomes = _outcomes(problem, seed, solve)
    if any(each.verdict == "SILENT MISS" for each in outcomes):
        outcomes = _outcomes(problem.refined(), seed, solve)
    return problem, outcomes


def _outcomes(problem, seed, solve):
    truth, outcomes = brute_force(problem), []
    for units, document in forms(problem, seed):
        form = f"units {units:g}, {len(document['stages'])} stages"
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            warnings.filterwarnings("ignore", ".* nothing uses `")  # The forms share one calibration.
            try:
                error = error_of(problem, truth, solve(load(document)), units)
                messages = [str(each.message) for each in heard if issubclass(each.category, dx.ModelWarning)]
            except dx.ModelError as refusal:
                error, messages = np.nan, [str(refusal)]
        outcomes.append(Outcome(error, messages[0] if messages else "", form))
    return outcomes

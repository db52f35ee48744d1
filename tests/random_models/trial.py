"""One random model, solved as it is drawn and in another form, against its oracle."""

import json
import tempfile
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import ddsl_xp as dx
from random_models.drifting import drifting
from random_models.firms import firm
from random_models.households import household
from random_models.one_age import one_age
from random_models.peaks import peaks
from random_models.problem import as_case
from random_models.two_states import two_states

TOLERANCE = 0.01
"""Of an error in value, or of the loss from a policy, in money as a share of a period's usual flow."""
CLEARLY_RIGHT = TOLERANCE / 3
"""A warning about a smaller error than this is a false alarm."""
ALL_FAMILIES_FROM = 100_000
"""Lower seeds draw only households and firms. From here on, the families take turns."""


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
        if np.isnan(self.error):
            return "refused"
        if self.error < CLEARLY_RIGHT:
            return "false alarm"
        return "warned, right" if self.error <= TOLERANCE else "warned, off"

    @property
    def is_false_alarm(self):
        """Every model is well posed, so a refusal counts as one."""
        return self.verdict in ("false alarm", "refused")


def household_or_firm(random):
    horizon = None if random.random() < 0.2 else int(random.integers(2, 6))
    beta = round(random.uniform(0.8, 0.9) if horizon is None else random.uniform(0.88, 0.99), 3)
    stay = random.uniform(0.5, 0.95, 2).round(2)
    Pi = np.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]).round(2)
    problem = (firm if random.random() < 0.2 else household)(random, horizon, beta, Pi)
    problem.features.append(f"horizon {horizon}")
    return as_case(problem)


FAMILIES = [household_or_firm, two_states, one_age, drifting, peaks]


def draw(seed):
    family = FAMILIES[seed % len(FAMILIES)] if seed >= ALL_FAMILIES_FROM else household_or_firm
    return family(np.random.default_rng(seed))


def forms(case, seed):
    """The plain form, and one in other units, with other stages, and declared in another order."""
    random = np.random.default_rng([seed, 1])
    units, stages = float(random.choice([50_000, 0.001])), int(random.integers(1, 4))
    return [(1.0, case.document(1.0, 1, None)), (units, case.document(units, stages, random))]


def load(document):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.yaml").write_text(json.dumps(document, indent=1))
        return dx.load(folder)


def trial(seed, solve=dx.solve):
    case = draw(seed)
    oracle = cache(case.oracle)
    return case, [_outcome(document, units, oracle, solve) for units, document in forms(case, seed)]


def _outcome(document, units, oracle, solve):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ".* nothing uses `")  # The forms share one calibration.
        try:
            solution = solve(load(document))
            error = oracle(1)(solution, units)
            messages = [str(each.message) for each in heard if issubclass(each.category, dx.ModelWarning)]
            if error > TOLERANCE and not messages:
                error = oracle(2)(solution, units)  # The miss may be the oracle's own.
        except dx.ModelError as refusal:
            error, messages = np.nan, [str(refusal)]
    return Outcome(error, messages[0] if messages else "", f"units {units:g}, {len(document['stages'])} stages")

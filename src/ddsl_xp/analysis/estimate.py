"""Estimation by the method of moments, with the standard errors of Hansen (1982).

The model's moments come from its exact population and not from a simulation, so they add no sampling error.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm.auto import tqdm
from typing_extensions import override

from ddsl_xp.analysis.moments import Moments, read_moments, square
from ddsl_xp.analysis.trials import Trial, Trials
from ddsl_xp.backends import Array, to_host
from ddsl_xp.errors import ConvergenceError, ModelError, collecting_warnings, warn
from ddsl_xp.extras import optional
from ddsl_xp.model.model import Model
from ddsl_xp.results.calls import require_model
from ddsl_xp.results.cohort import Path
from ddsl_xp.results.population import Population
from ddsl_xp.results.solution import Solution
from ddsl_xp.results.statistic import read_statistic

if TYPE_CHECKING:
    import pandas

SMOOTH_STEP, ROUGH_STEP = 1e-4, 1e-2
"""The shares of a range over which differences are taken, for moments that move smoothly and in small steps."""


@dataclass(frozen=True, repr=False)
class Estimate:
    """What `estimate` found.

    `covariance` is that of the parameters, in their order. `objective` is the weighted sum of squared gaps. Under the
    default weighting it is Hansen's J, and `p_value` tests the overidentifying restrictions. What cannot be known
    without the data's covariance is NaN.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    covariance: np.ndarray
    objective: float
    p_value: float
    solution: Solution
    population: Population | Path
    evaluations: int
    _moments: Moments
    _fitted: np.ndarray

    def _columns(self) -> dict[str, np.ndarray]:
        _, values, covariance = self._moments
        errors = {} if covariance is None else {"standard_error": np.sqrt(np.diag(covariance))}
        return {"data": values, "model": self._fitted, "gap": self._fitted - values, **errors}

    def to_pandas(self) -> pandas.DataFrame:
        """The table of fit.

        Returns:
            A data frame with a row for each moment.

        Example:
            >>> model = dx.load("buffer_stock").with_settings(n=100)
            >>> moments = {"mean(household, a)": 0.3, "mean(household, c/m)": 0.76}
            >>> fit = dx.estimate(model, {"beta": (0.9, 0.97)}, moments, covariance=[1e-4, 1e-4])
            >>> list(fit.to_pandas())
            ['data', 'model', 'gap', 'standard_error']
        """
        pandas = optional("pandas", "data")
        return pandas.DataFrame(self._columns(), pandas.Index(self._moments.texts, name="moment"))

    @override
    def __repr__(self) -> str:
        columns, width = self._columns(), max(map(len, [*self._moments.texts, *self.parameters]))

        def line(name: str, cells: Any) -> str:
            return name.ljust(width) + "".join(f"{x:>16{'' if isinstance(x, str) else '.5g'}}" for x in cells)

        test = f", with a p-value of {self.p_value:.3g}" if np.isfinite(self.p_value) else ""
        return "\n".join(
            [
                line("", ("estimate", "standard_error")),
                *(line(name, (x, self.standard_errors[name])) for name, x in self.parameters.items()),
                "",
                line("", columns),
                *(line(text, row) for text, *row in zip(self._moments.texts, *columns.values(), strict=True)),
                "",
                f"The objective is {self.objective:.4g}{test}, after {self.evaluations} solves.",
            ]
        )


class _ModelMoments:
    """The model's moments as a function of the unknowns, and their derivatives."""

    def __init__(self, model: Model, trials: Trials, texts: list[str], cohort: bool, bar: tqdm) -> None:
        self._statistics, self._trials, self._bar = [read_statistic(x).check(model, cohort) for x in texts], trials, bar
        self._last: tuple[list[float], Trial, np.ndarray] | None = None
        trial, values = self.at(trials.start)
        for text in (text for text, x in zip(texts, values, strict=True) if not np.isfinite(x)):
            raise ValueError(f"the model's `{text}` is not a number at the starting values; does anybody count in it?")
        period = trial.solution.periods.first
        hard = any(x.is_hard(period.scope) for x in period.plan.choices) or period.regularity.may_jump
        stepped = any(
            x.method in ("quantile", "median", "share_constrained")
            or x.where
            or set("<>={") & set("".join([*x.expressions, x.weight or ""]))
            for x in self._statistics
        )
        self.is_rough, self._backend = hard or stepped, period.scope.backend
        self._has_gradients = not self.is_rough

    def _arrays(self, x: Any) -> tuple[Trial, Array]:
        trial = self._trials.at(x)
        self._bar.update()
        with collecting_warnings() as raised:
            values = trial.solution.scope.backend.xp.stack([each(trial.population) for each in self._statistics])
        trial.warnings.extend(raised)
        return trial, values

    def at(self, x: np.ndarray) -> tuple[Trial, np.ndarray]:
        if self._last is None or self._last[0] != x.tolist():
            trial, values = self._arrays(x.tolist())
            self._last = x.tolist(), trial, to_host(values)
        return self._last[1:]

    def slopes(self, x: np.ndarray, central: bool = False) -> np.ndarray:
        """A row for each moment."""
        if self._has_gradients and (found := self._gradients(x)) is not None:
            return found
        self._has_gradients, trials, here, columns = False, self._trials, self.at(x)[1], []
        for i, size in enumerate((trials.high - trials.low) * (ROUGH_STEP if self.is_rough else SMOOTH_STEP)):
            steps = [step for step in (size, -size) if trials.low[i] <= x[i] + step <= trials.high[i]]
            steps = steps if central or self.is_rough else steps[:1]
            moved = [to_host(self._arrays((x + step * (np.arange(x.size) == i)).tolist())[1]) for step in steps]
            columns.append(np.mean([(y - here) / step for y, step in zip(moved, steps, strict=True)], axis=0))
        return np.stack(columns, axis=1)

    def _gradients(self, x: np.ndarray) -> np.ndarray | None:
        """None if the backend has none, or warns that they leave something out."""
        raised: list[str] = []

        def moments(values: Array) -> Array:
            trial, found = self._arrays(values)
            raised.extend(trial.warnings)
            return found

        found = self._backend.jacobian(moments, self._backend.asarray(x))
        return None if found is None or any("gradient" in each for each in raised) else to_host(found)


def estimate(
    model: Model,
    unknowns: Mapping[str, tuple[float, float]],
    moments: Any,
    *,
    initial: Mapping[str, Any] | None = None,
    covariance: Any = None,
    weighting: Any = None,
    progress: bool = False,
    **options: Any,
) -> Estimate:
    """Estimate parameters by the method of moments.

    With `backend="torch"` it uses gradients, unless a moment moves in steps. Otherwise it takes differences.

    Args:
        model: A model, as `load` gives.
        unknowns: The range of each parameter that is sought, as (low, high). The search starts from the model's own
            values.
        moments: The data's moments, of which there may be more than unknowns: a mapping such as `{"mean(household, a,
            t=10)": 2.1}`, a data frame, or the path of a table. A table has the columns `moment`, `value` and perhaps
            `standard_error` (or `SE`) and `t` (or `period` or `age`); or a column `t` and one for each statistic.
        initial: The state of the cohort that is followed. With none, the population is the stationary one.
        covariance: The covariance matrix of the data's moments, or its diagonal. Standard errors need it.
        weighting: A weighting matrix, `"diagonal"` or `"identity"`. It is the inverse of the covariance unless given,
            or the identity if there is none.
        progress: Whether to show a progress bar.
        **options: They go to `solve`, but for `weights`, `permanent` and `shares`, which go to `push_forward`. The
            members of a `batch` are permanent types. It, `shares` and `weights` may be functions of the unknowns.

    Returns:
        An `Estimate`, with `parameters` and `standard_errors`. Printing it shows the fit.

    Example:
        >>> model = dx.load("buffer_stock").with_settings(n=100)
        >>> moments = {"mean(household, a)": 0.3, "mean(household, c/m)": 0.76}
        >>> fit = dx.estimate(model, {"beta": (0.9, 0.97)}, moments, covariance=[1e-4, 1e-4])
        >>> round(fit.parameters["beta"], 2)
        0.91
    """
    from scipy import optimize, stats

    require_model(model, "estimate")
    data, trials = read_moments(moments, covariance), Trials(model, unknowns, initial, options)
    if not 0 < len(unknowns) <= len(data.texts):
        raise ValueError(f"{len(data.texts)} moments cannot identify {len(unknowns)} unknowns")
    root, spans = _root_of_weighting(data, weighting), trials.high - trials.low
    with tqdm(desc="estimate", unit=" solves", disable=not progress) as bar:
        found = _ModelMoments(model, trials, data.texts, initial is not None, bar)
        # The optimiser's tolerance on the gradient is absolute, so the gaps are measured against their first size.
        scale = np.linalg.norm(root @ (found.at(trials.start)[1] - data.values)) or 1.0

        def gaps(shares: np.ndarray) -> np.ndarray:
            try:
                weighted = root @ (found.at(trials.levels(shares))[1] - data.values)
            except ModelError:
                return np.full(len(data.texts), np.inf)  # The optimiser then tries a shorter step.
            bar.set_postfix(
                {"objective": weighted @ weighted, **dict(zip(unknowns, trials.levels(shares), strict=True))}
            )
            return weighted / scale

        def slopes(shares: np.ndarray) -> np.ndarray:
            return root @ found.slopes(trials.levels(shares)) * spans / scale

        xtol = 1e-5 if found.is_rough else 1e-7
        fit = optimize.least_squares(
            gaps, trials.shares(trials.start), slopes, (1, 2), ftol=1e-9, xtol=xtol, gtol=1e-12, max_nfev=100
        )
        best = trials.levels(fit.x)
        values = dict(zip(unknowns, best.tolist(), strict=True))
        if fit.status == 0:
            raise ConvergenceError(f"the estimate has not settled after {trials.count} solves; it stopped at {values}")
        trial, fitted = found.at(best)
        sensitivity = root @ found.slopes(best, central=True)
    for message in dict.fromkeys(trial.warnings):
        warn(message)
    trials.confirm(trial.solution)
    for name in (name for name, share in zip(unknowns, fit.x, strict=True) if abs(share - 1.5) > 0.499):
        warn(f"`{name}` stopped at an end of its range, where its standard error means little; widen the range")
    variance = _sandwich(sensitivity, spans, root, data.covariance, list(unknowns))
    objective, spare = float(np.sum((root @ (fitted - data.values)) ** 2)), len(data.texts) - len(unknowns)
    is_efficient = weighting is None and data.covariance is not None and spare > 0
    p_value = float(stats.chi2.sf(objective, spare)) if is_efficient else np.nan
    errors = dict(zip(unknowns, np.sqrt(np.diag(variance)).tolist(), strict=True))
    return Estimate(
        values, errors, variance, objective, p_value, trial.solution, trial.population, trials.count, data, fitted
    )


def _root_of_weighting(data: Moments, weighting: Any) -> np.ndarray:
    """`R`, such that the weighting matrix is `R.T @ R`."""
    if isinstance(weighting, str):
        if weighting not in ("diagonal", "identity") or (weighting == "diagonal" and data.covariance is None):
            raise ValueError('`weighting` is a matrix, "identity", or "diagonal", which needs the covariance')
        weighting = (
            np.ones(len(data.texts))
            if data.covariance is None or weighting == "identity"
            else 1 / np.diag(data.covariance)
        )
    if weighting is not None:
        return np.linalg.cholesky(square(weighting, data.texts, "weighting")).T
    return np.eye(len(data.texts)) if data.covariance is None else np.linalg.inv(np.linalg.cholesky(data.covariance))


def _sandwich(
    sensitivity: np.ndarray, spans: np.ndarray, root: np.ndarray, covariance: np.ndarray | None, names: list[str]
) -> np.ndarray:
    """The covariance of the estimates, from the weighted moments' derivatives."""
    _, singular, directions = np.linalg.svd(sensitivity * spans, full_matrices=False)
    if not singular[-1] > 1e-6 * singular[0]:
        loose = " and ".join(f"`{name}`" for name, x in zip(names, directions[-1], strict=True) if abs(x) > 0.01)
        warn(f"the moments do not identify {loose}: other values fit as well")
        return np.diag(np.full(len(names), np.inf))
    if covariance is None:
        return np.full((len(names),) * 2, np.nan)
    response = spans[:, None] * np.linalg.pinv(sensitivity * spans) @ root
    return response @ covariance @ response.T

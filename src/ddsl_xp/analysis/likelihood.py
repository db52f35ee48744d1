"""The likelihood of observed discrete choices, as in Rust (1987)."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ddsl_xp.backends import Array, FloatArray
from ddsl_xp.calculus.algebra import variables_in
from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.points import as_points, with_shocks, without_labels
from ddsl_xp.induction.period import Period
from ddsl_xp.kernels.contraction import joint_expectation
from ddsl_xp.model.structure import FiniteSet, Shock, Stage
from ddsl_xp.model.syntax import normal
from ddsl_xp.population.outcomes import labels_of
from ddsl_xp.results import queries
from ddsl_xp.results.calls import on_own_device
from ddsl_xp.results.solution import Solution


@on_own_device
def log_likelihood(solution: Solution, stage: str, name: str, frame: Any) -> Array:
    """The log of the probability of each observed discrete choice.

    A state that is just an independent shock, such as a wage offer, is averaged over if the frame lacks it.

    Args:
        solution: A solved model in which the stage has taste shocks.
        stage: The stage's key.
        name: The discrete control.
        frame: A data frame with columns for `t`, the stage's states, the choice, and any discrete choice that the stage
            makes before it. Labels may stand for numbers, and an infinite horizon needs no `t`.

    Returns:
        An array with a term for each row. In a batch it has a leading axis.

    Example:
        >>> solution = dx.solve(dx.load("retirement_logit").with_settings(T=5))
        >>> seen = {"t": [0, 1], "a": [60.0, 60.0], "d": ["work", "retire"]}
        >>> dx.log_likelihood(solution, "labour_mkt_decision", "d", seen).round(1).tolist()
        [-0.0, -1.2]
    """
    backend, name = solution.scope.backend, normal(name)
    period = next(
        (x for x in solution.periods.kept.values() if x.phase and normal(stage) in x.phase.stages),
        solution.periods.first,
    )
    found = solution.periods.stage(stage, period.scope.t)[1]
    queries.discrete_choice(period, found, name)
    order = [
        *filter(None, [found.branch_control]),
        *(k for k, v in found.controls.items() if isinstance(v.space, FiniteSet)),
    ]
    given = {normal(str(key)).removeprefix(f"{found.key}.") for key in getattr(frame, "keys", list)()}
    unseen = _unseen_shocks(found, given | set(getattr(getattr(frame, "index", None), "names", ())))
    names = [*(x for x in found.states if x not in unseen), *order[: order.index(name) + 1]]
    columns = _columns(
        frame, found, names, needs_period=len(solution.periods.kept) > 1 or solution.model.horizon not in (None, 1)
    )
    # The rows of one period, and of one branch if a later choice is meant, are valued together.
    branch = found.branch_control if name != found.branch_control else None
    keys = np.stack([columns.pop("t"), columns.pop(branch) if branch else np.zeros(columns[name].size)], axis=1)
    groups, group = np.unique(keys, axis=0, return_inverse=True)
    rows, terms = [np.flatnonzero(group.reshape(-1) == i) for i in range(len(groups))], []
    for (t, taken), own in zip(groups, rows, strict=True):
        observed = {**{key: x[own] for key, x in columns.items()}, **({branch: int(taken)} if branch else {})}
        terms.append(_terms(solution.periods.stage(stage, int(t))[0], found, name, observed, unseen))
    return backend.xp.take(
        backend.xp.concat(terms, axis=-1), backend.indices(np.argsort(np.concatenate(rows))), axis=-1
    )


def _unseen_shocks(stage: Stage, given: Collection[str]) -> dict[str, tuple[Shock, str]]:
    """The states that are not observed, and are shocks of which nothing that is observed tells anything."""
    missing = {name: pair for name, pair in queries.shock_states(stage).items() if name not in given}
    others = [x for name, x in stage.arrival.items() if name not in missing]
    told = variables_in(*others).union(*(shock.reads for shock in stage.arrival_shocks))
    return {
        name: (shock, symbol)
        for name, (shock, symbol) in missing.items()
        if not shock.reads and not told & {v.symbol for v in shock.variables}
    }


def _columns(frame: Any, stage: Stage, names: list[str], needs_period: bool) -> dict[str, np.ndarray]:
    """As numbers. A column may also be called as in a panel's table, or be a level of the index."""
    if not hasattr(frame, "keys"):
        raise TypeError(f"give the observations as a data frame with the columns t, {', '.join(names)}")
    frame = frame.reset_index(allow_duplicates=True) if hasattr(frame, "reset_index") and "t" not in frame else frame
    known, columns = {normal(str(key)): key for key in frame.keys()}, dict[str, np.ndarray]()
    for name in (*names, "t"):
        key = known.get(f"{stage.key}.{name}", known.get(name))
        if key is None and (name != "t" or needs_period):
            raise KeyError(f"the observations need a column `{name}`; they have {', '.join(known)}")
        given = np.zeros(columns[names[0]].size) if key is None else np.asarray(frame[key])
        columns[name] = np.asarray(without_labels(name, given, labels_of(stage, name)), dtype=float)
        if np.isnan(columns[name]).any() or not columns[name].size:
            raise ValueError(f"the column `{name}` is empty or has missing values; leave those rows out")
    if ((columns["t"] < 0) | (columns["t"] % 1 != 0)).any():
        raise ValueError("`t` counts whole periods from 0")
    if (picker := stage.branch_control) and not np.isin(columns[picker], range(len(stage.branches))).all():
        raise ValueError(f"`{picker}` must be one of {', '.join(stage.branches)}, or its position")
    return columns


def _terms(
    period: Period, stage: Stage, name: str, observed: dict[str, Any], unseen: Mapping[str, tuple[Shock, str]]
) -> FloatArray:
    scope, backend, xp, taken = period.scope, period.scope.backend, period.scope.backend.xp, observed.pop(name)
    if queries.discrete_choice(period, stage, name).is_hard(scope, every_member=False):
        raise ModelError(f"a choice that is certain has no likelihood; give `{stage.key}` `taste_shocks`", stage.where)
    if name == stage.branch_control:
        option = backend.indices(taken.astype(int))
    else:
        option = as_points(scope, {name: stage.controls[name]}, {name: taken})[name]
    states = {key: v for key, v in stage.states.items() if key not in unseen}
    points = {**queries.conditioned(period, replace(stage, states=states), observed), name: option}
    known, weights = with_shocks(scope, list(dict.fromkeys(shock for shock, _ in unseen.values())), points)
    known = {
        **{key: known[key] for key in points if key != name},
        **{key: known[symbol] for key, (_, symbol) in unseen.items()},
    }
    logs = queries.probabilities_at(period, stage, name, known, logs=True)
    terms = xp.sum(xp.where(option[..., None] == backend.arange(logs.shape[-1]), logs, 0.0), axis=-1)
    if not weights:
        return terms
    # The mean of the probabilities over the shocks, measured from the greatest so that none underflows.
    top = backend.finite_or_zero(backend.detach(xp.max(terms, axis=tuple(range(len(weights))))))
    return top + backend.log(joint_expectation(backend, weights, xp.exp(terms - top)))

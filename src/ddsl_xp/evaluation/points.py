"""Points of the state space: made from a user's states, and described in messages."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ddsl_xp.backends import Array, Backend, BoolArray, FloatArray, IndexArray, adopt, joint_shape
from ddsl_xp.errors import ModelError, suggestion
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.evaluation.transition import position, shock_probabilities
from ddsl_xp.model.structure import FiniteSet, Shock, Stage, Variable
from ddsl_xp.model.syntax import normal


def depth(points: Points) -> int:
    """The number of axes of the points, before which a new axis goes."""
    return max((x.ndim for x in points.values()), default=0)


def with_shocks(
    scope: Scope, shocks: Sequence[Shock], points: Points, nominal: bool = False
) -> tuple[dict[str, Array], list[FloatArray]]:
    """The points with each shock's nodes on a new leading axis, and the probabilities along those axes.

    If `nominal`, those that an expression gives are taken as even.
    """
    known, weights, ndim = dict(points), [], depth(points) if shocks else 0
    for i, shock in enumerate(shocks):
        weights.append(shock_probabilities(scope, shock, known, ndim + i, nominal))
        node = scope.counting(weights[-1].shape[0], ndim + i)
        known.update({name: nodes.at(points, node) for name, nodes in scope.draws(shock)[1].items()})
    return known, weights


def steps_around(scope: Scope, variable: Variable, points: Points, share: float) -> FloatArray:
    """A step down and a step up in a continuous variable, on a new leading axis."""
    backend, least = scope.backend, (scope.span(variable.grid) if variable.grid else 1.0) / 1e3
    size = backend.xp.maximum(backend.xp.abs(backend.detach(points[variable.symbol.name])), least)
    return (2 * backend.as_real(scope.counting(2, depth(points))) - 1) * max(share, backend.eps**0.3) * size


def taken(backend: Backend, points: Points, places: IndexArray) -> dict[str, Array]:
    """Some of the 1-D points."""
    return {name: backend.gather(x, places) for name, x in points.items()}


def as_points(
    scope: Scope, variables: Mapping[str, Variable], given: Mapping[str, Any], optional: Collection[str] = ()
) -> dict[str, Array]:
    """States by name and value, as points with the batch on a new leading axis."""
    backend, given = scope.backend, {normal(name): x for name, x in given.items()}
    needed = [name for name in variables if name not in optional]
    for name in given.keys() - variables.keys():
        raise TypeError(f"`{name}` is not a state here; the states are {', '.join(needed)}")
    if missing := [name for name in needed if name not in given]:
        raise TypeError(f"give a value for {', '.join(missing)}; the states here are {', '.join(needed)}")
    arrays = {}
    for name, x in given.items():
        arrays[name] = adopt(backend, without_labels(name, x, variables[name].labels))
    joint_shape(*arrays.values())
    points = scope.members_axis(depth(arrays))
    for name, x in arrays.items():
        variable = variables[name]
        points[variable.symbol.name] = (
            position(scope, variable, points, x, 1e-6) if isinstance(variable.space, FiniteSet) else x
        )
    return points


def without_labels(name: str, given: Any, labels: Sequence[str]) -> Any:
    """With each label, such as `work`, replaced by its position."""
    is_plain = isinstance(given, str | np.ndarray) or (
        isinstance(given, list | tuple) and any(isinstance(x, str) for x in given)
    )
    if not is_plain or (isinstance(given, np.ndarray) and given.dtype.kind not in "OU"):
        return given
    items = np.array(given, dtype=object)
    for unknown in sorted({x for x in items.flat if isinstance(x, str)} - set(labels)):
        raise ValueError(f"`{name}` cannot be `{unknown}`{suggestion(unknown, labels)}")
    return np.array([labels.index(x) if isinstance(x, str) else x for x in items.flat], float).reshape(items.shape)


def describe(scope: Scope, variables: Iterable[Variable], points: Points, mask: BoolArray) -> str:
    """The first point at which `mask` holds, for a message."""
    backend = scope.backend
    shown = {each.symbol.name: each for each in variables if each.symbol.name in points}
    hosted = [backend.to_host(x) for x in (mask, *(points[name] for name in shown))]
    found, *columns = (x.reshape(-1) for x in np.broadcast_arrays(*hosted))
    parts = []
    for variable, column in zip(shown.values(), columns, strict=True):
        x = column[found.argmax()]
        x = scope.host_set(variable.space.key)[x] if isinstance(variable.space, FiniteSet) else x
        parts.append(f"{variable.name} = {x:.6g}")
    return ", ".join(parts) or "every state"


def refuse_nan(scope: Scope, stage: Stage, variables: Sequence[Variable], points: Points, x: FloatArray) -> None:
    missing = scope.backend.xp.isnan(x)
    if scope.backend.any(missing):
        raise ModelError(
            f"stage `{stage.key}` gives NaN in period {scope.t} at {describe(scope, variables, points, missing)}; "
            "look for a log, root or power of a negative number, 0/0, or an index outside its array",
            stage.where,
        )

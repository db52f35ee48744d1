"""Arrays whose rows and columns have labels, put in the order of the states or periods that those name."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from ddsl_xp.errors import ModelError, Where, warn
from ddsl_xp.model.numbers import Recipe
from ddsl_xp.model.structure import Structure
from ddsl_xp.model.symbols import Element


class Axis(NamedTuple):
    labels: tuple[Any, ...]
    """Empty if it has none."""
    name: str = ""
    must_match: bool = False
    """Whether the labels were asked for as an index, so that they cannot be passed over."""


class Labelled(NamedTuple):
    array: np.ndarray
    axes: tuple[Axis, ...] = ()


def _key(label: object) -> object:
    """`1` and `1.0` are one label, and so are `Work` and `work`."""
    try:
        return float(str(label))
    except ValueError:
        return str(label).strip().casefold()


def column_order(rows: Sequence[object], columns: Sequence[object]) -> list[int] | None:
    """For each row, the position of the column with its label; None unless they have the same distinct labels."""
    places = {_key(label): i for i, label in enumerate(columns)}
    if not len(rows) == len(columns) == len(places) or places.keys() != set(map(_key, rows)):
        return None
    return [places[_key(label)] for label in rows]


def labelled(value: Any) -> Labelled | None:
    """A series, a data array or a data frame, whose columns follow its rows if they have the same labels."""
    if hasattr(value, "dims") and hasattr(value, "indexes") and hasattr(value, "to_numpy"):
        return Labelled(value.to_numpy(), tuple(Axis(tuple(value.indexes.get(x, ())), str(x)) for x in value.dims))
    if not hasattr(value, "iloc"):
        return None
    axes = tuple(Axis(tuple(index), str(index.name or "")) for index in value.axes)
    if len(axes) == 2 and (order := column_order(axes[0].labels, axes[1].labels)) is not None:
        return Labelled(value.to_numpy()[:, order], (axes[0], axes[0]))
    return Labelled(value.to_numpy(), axes)


def in_model_order(table: Labelled, name: str, structure: Structure, recipe: Recipe) -> np.ndarray:
    """The array of the parameter `name`, with each axis in the order in which the model counts what its labels name."""
    where = recipe.entries[name].where if name in recipe.entries else structure.where

    def order_of(axis: Axis, readers: set[tuple[str, ...]]) -> list[int] | None:
        keys = [label if isinstance(label, date) else _key(label) for label in axis.labels]
        if all(isinstance(key, float) for key in keys) or all(isinstance(key, date) for key in keys):
            are_positions = set(keys) == set(range(len(keys))) and not _weighs_values(recipe, name)
            return _ascending(axis, keys, are_positions or bool(readers), name, where)
        return _by_states(axis, set(filter(None, readers)), name, structure, where)

    readers = [_readers(structure, name, i) for i in range(len(table.axes))]
    if len(table.axes) == 2 and table.axes[0] is table.axes[1] and (not all(readers) or readers[0] == readers[1]):
        order = order_of(table.axes[0], readers[0] | readers[1])
        return table.array if order is None else table.array[np.ix_(order, order)]
    array = table.array
    for i, axis in enumerate(table.axes):
        if (order := order_of(axis, readers[i])) is not None:
            array = array.take(order, i)
    return array


def _weighs_values(recipe: Recipe, name: str) -> bool:
    """Whether the parameter gives the probabilities of values that are listed elsewhere, in an order of their own."""
    pairs = [*recipe.newborns.values(), *(x.arguments for x in recipe.distributions.values() if x.kind == "Discrete")]
    return any(name in chances.tree.names() and name not in values.tree.names() for values, chances in pairs)


def _readers(structure: Structure, name: str, axis: int) -> set[tuple[str, ...]]:
    """The labels of each index at which an equation reads that axis of the parameter; none for one such as `t`."""
    found = set()
    for stage in structure.stages.values():
        survival = structure.demography.survival.get(stage.key) if structure.demography else None
        chances = [shock.probability for shock in (*stage.arrival_shocks, *stage.decision_shocks)]
        equations = [*stage.equations(), *chances, survival, structure.terminal.get(stage.key)]
        labels = {v.symbol: v.labels for v in stage.variables()}
        for element in (x for each in equations if each is not None for x in each.atoms(Element)):
            if element.args[0].name == name and axis + 1 < len(element.args):
                found.add(labels.get(element.args[axis + 1], ()))
    return found


def _by_states(
    axis: Axis, own: set[tuple[str, ...]], name: str, structure: Structure, where: Where
) -> list[int] | None:
    """The order of names, by the sets of states that index the parameter, or else by any. None leaves it as it is."""
    keys = list(map(_key, axis.labels))
    known = own or {v.labels for stage in structure.stages.values() for v in stage.variables() if v.labels}
    orders = {states: order for states in known if (order := column_order(states, axis.labels)) is not None}
    if len(set(map(tuple, orders.values()))) == 1:
        return next(iter(orders.values()))
    related = sorted(orders or own or [states for states in known if set(map(_key, states)) & set(keys)])
    given = ", ".join(map(str, axis.labels[:10])) + ", ..." * (len(keys) > 10)
    states = " and ".join(f"{{{', '.join(each)}}}" for each in related)
    mismatch = f"`{name}` is labelled {given}, but " + (
        f"the model's states are {states}" if related else "no set of the model's states has those names"
    )
    if axis.must_match:
        raise ModelError(mismatch, where)
    if related:
        warn(f"{where}: {mismatch}, so it goes by position")
    return None


def _ascending(axis: Axis, keys: list[Any], are_keys: bool, name: str, where: Where) -> list[int] | None:
    """The order of numbers or dates. Where they may be meant otherwise, it warns of what it does."""
    order = sorted(range(len(keys)), key=keys.__getitem__)
    if order == list(range(len(keys))):
        return None
    disorder = f"{where}: the labels of `{name}` are out of order"
    if len(set(keys)) < len(keys) or not are_keys:
        warn(f"{disorder}, and it goes by position; sort it, or give it without labels")
        return None
    if not axis.name:
        # Sorting a data frame by a column leaves its old row numbers as such labels.
        warn(f"{disorder}, so it is sorted by them; to keep its order, give it without labels")
    return order

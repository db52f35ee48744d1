"""A stage's methods file: its solver, its quadrature and its grids."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterator
from dataclasses import replace

from ddsl_xp.errors import ModelError, suggestion
from ddsl_xp.model.numbers import Recipe
from ddsl_xp.model.quadrature import CONTINUOUS
from ddsl_xp.model.structure import Interval, Shock, Stage, Variable
from ddsl_xp.model.syntax import Line
from ddsl_xp.reading.documents import Node
from ddsl_xp.reading.grammar import expression
from ddsl_xp.reading.sources import SHARED_METHODS
from ddsl_xp.reading.spaces import number
from ddsl_xp.reading.stages import mover_key

_METHODS = {
    "bellman_backward": ("egm", "vfi", "expectation", "scalar-multiply", "max"),
    "expectation": ("gauss-hermite", "equiprobable", "discretemarkov", "discrete"),
    "interpolation": ("cartesian", "linear"),
    "grid": ("cartesian",),
    "upper_envelope": ("fues", "consav", "dcegm", "rfc"),
    "maximization": ("grid-search", "scipy-bounded", "max"),
    "discrete_choice": ("max",),
    "branching_aggregator": ("max", "expectation"),
    "simulation": ("deterministic", "monte-carlo"),
    "egm_core": ("inverse-euler",),
    "envelope": ("marginal-value",),
}
"""Those that ask for what is done anyway, or for an approximation of it, beside those that are acted on."""
_RULES = {"gauss-hermite": "gauss_hermite", "equiprobable": "equiprobable"}
_TARGETS = r"E_\w+|(arvl|dcsn|cntn)_to_(arvl|dcsn|cntn)_(mover|transition)(\.\w+)?"


def apply_methods(stage: Stage, entries: list[Node], recipe: Recipe) -> tuple[Stage, dict[Variable, tuple[Line, ...]]]:
    """The stage with the solver that its methods ask for, and the grids that they give."""
    grids: dict[Variable, tuple[Line, ...]] = {}
    for entry in entries:
        parts = entry.entries("an entry of `methods`", ("on", "schemes", "description"))
        target = mover_key(parts.get("on", Node("", entry.where)).word("`on`"))
        target = re.sub(r"[{}\s]|\|.*", "", target).replace(",", "_")
        if not re.fullmatch(_TARGETS, target):
            raise ModelError(f"`on: {target}` names no mover, transition or expectation", entry.where)
        shocks = (*stage.arrival_shocks, *stage.decision_shocks)
        shared = posixpath.basename(entry.where.file) == SHARED_METHODS
        if target.startswith("E_") and not shared and not any(_names_shock(target, each) for each in shocks):
            hint = suggestion(target, (f"E_{each.key}" for each in shocks))
            raise ModelError(f"`on: {target}` names no shock of the stage `{stage.key}`{hint}", entry.where)
        for node in parts["schemes"].items("`schemes`") if "schemes" in parts else []:
            fields = node.entries("a scheme", ("scheme", "method", "settings", "grid", "description"))
            scheme, method = (fields.get(key, Node("", node.where)).word(key).lower() for key in ("scheme", "method"))
            if scheme not in _METHODS:
                raise ModelError(f"unknown scheme `{scheme}`{suggestion(scheme, _METHODS)}", node.where)
            if method and method not in _METHODS[scheme]:
                hint = (
                    "; use `taste_shocks` in model.yaml"
                    if re.search("log|soft", method)
                    else suggestion(method, _METHODS[scheme])
                )
                raise ModelError(f"the method `{method}` is not available for {scheme}{hint}", node.where)
            settings = fields.get("settings", Node("", node.where))
            if method in ("egm", "vfi"):
                stage = replace(stage, method=method)
            elif scheme == "expectation":
                _quadrature(stage, target, method, settings.entries("these settings", ("n_nodes",)), recipe)
            elif scheme in ("interpolation", "grid"):
                grids.update(_grids(stage, target, settings))
    return stage, grids


def _names_shock(target: str, shock: Shock) -> bool:
    return any(f"_{name}_" in f"{target}_" for name in shock.key.split(", "))


def _quadrature(stage: Stage, target: str, method: str, settings: dict[str, Node], recipe: Recipe) -> None:
    shocks = stage.decision_shocks if target.startswith("cntn") else stage.arrival_shocks
    if target.startswith("E_"):
        shocks = tuple(s for s in (*stage.arrival_shocks, *stage.decision_shocks) if _names_shock(target, s))
    nodes = expression(settings["n_nodes"], "`n_nodes`") if "n_nodes" in settings else None
    for shock in shocks:
        given = recipe.distributions[shock]
        if given.kind in CONTINUOUS:
            if given.nodes is None:
                joint = sum(len(each.variables) for each in shocks) if target.startswith("E_") else 1
                given = given._replace(nodes=nodes, joint_nodes=joint)
            recipe.distributions[shock] = given._replace(rule=given.rule or _RULES.get(method))


def _grids(stage: Stage, target: str, node: Node) -> Iterator[tuple[Variable, tuple[Line, ...]]]:
    settings = node.entries("the settings of a grid")
    for key, each in settings.items():
        if not re.fullmatch(r"(\w+_)?(orders|bounds|domain)", key):
            raise ModelError(
                f"unknown grid setting `{key}`; give `orders` and `bounds`, or use `grids` in model.yaml", each.where
            )
        if key.endswith("bounds") and key.replace("bounds", "orders") not in settings:
            raise ModelError(f"`{key}` needs `{key.replace('bounds', 'orders')}` beside it", each.where)
    perch = stage.prestates if target.startswith("dcsn_to_arvl") else stage.states
    for prefix in (key.removesuffix("orders") for key in settings if key.endswith("orders")):
        sizes, where = settings[f"{prefix}orders"].items("`orders`"), settings[f"{prefix}orders"].where
        bounds = [
            pair.items("each of `bounds`")
            for pair in settings.get(f"{prefix}bounds", Node("", where)).items("`bounds`")
        ]
        if len(bounds) != len(sizes) or any(len(pair) != 2 for pair in bounds):
            raise ModelError("`bounds` needs one [min, max] for each of `orders`", where)
        variables = [v for v in perch.values() if isinstance(v.space, Interval) and prefix in ("", f"{v.name}_")]
        for variable, size, pair in zip(variables, sizes, bounds, strict=False):
            lines = tuple(expression(each, "a grid setting") for each in (*pair, size))
            yield variable, (*lines, number(1.0, where))

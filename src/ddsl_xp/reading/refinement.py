"""The key `refine` of model.yaml."""

from __future__ import annotations

import math
from collections.abc import Mapping

from ddsl_xp.errors import ModelError, suggestion
from ddsl_xp.model.numbers import MAX_BINS, MAX_NODES, MAX_SOBOL_POINTS, Recipe
from ddsl_xp.model.refinement import Refinement, Stretch
from ddsl_xp.model.rules import RULES, Rule
from ddsl_xp.model.structure import Interval, Shock, Stage
from ddsl_xp.reading.documents import Node

MOST = 1e6
"""No density or length could be solved beyond this."""


def read_refinement(node: Node, stages: Mapping[str, Stage], recipe: Recipe) -> Refinement:
    parts, nothing = node.entries("`refine`", ("grids", "shocks")), Node("", node.where)
    variables = [v for stage in stages.values() for v in stage.variables() if isinstance(v.space, Interval)]
    keys = {v.grid or v.name for v in variables}
    names = {name: shock for shock, name in recipe.shock_names.items() if recipe.is_quadrature(shock)}
    grids = parts.get("grids", nothing).entries("the grids of `refine`", keys)
    shocks = parts.get("shocks", nothing).entries("the continuous shocks of `refine`", names)
    return Refinement(
        {key: _stretch(key, each) for key, each in grids.items()},
        {name: _rule(name, names[name], each) for name, each in shocks.items()},
    )


def _stretch(key: str, node: Node) -> Stretch:
    given = node.entries(f"the refinement of `{key}`", Stretch._fields)
    density = _count("density", given["density"]) if "density" in given else 1
    return Stretch(density, *(_widths(end, given[end]) if end in given else 0.0 for end in ("below", "above")))


def _rule(name: str, shock: Shock, node: Node) -> Rule:
    given = node.entries(f"the refinement of `{name}`", ("n", "rule", "tails"))
    if not {"n", "rule"} <= given.keys():
        raise ModelError(f"give `{name}` both `n` and `rule`, as in {{n: 21, rule: gauss}}", node.where)
    known = [each for each in RULES if each != "sobol" or len(shock.variables) > 1]
    if (kind := given["rule"].word("`rule`")) not in known:
        raise ModelError(f"`{name}` has no rule `{kind}`{suggestion(kind, known)}", given["rule"].where)
    tails = given["tails"].word("`tails`").lower() if "tails" in given else "false"
    if tails != "false" and (tails, kind) != ("true", "equiprobable"):
        raise ModelError("`tails` is `true` or `false`, and goes with `rule: equiprobable`", given["tails"].where)
    most = {"sobol": MAX_SOBOL_POINTS, "equiprobable": MAX_BINS}.get(kind, MAX_NODES)
    return Rule(kind, _count("n", given["n"], most), tails == "true")


def _number(name: str, node: Node) -> float:
    text = node.text(f"`{name}`")
    try:
        return float(text)
    except ValueError:
        return math.nan


def _count(name: str, node: Node, most: float = MOST) -> int:
    if not 1 <= (count := _number(name, node)) <= most or count % 1:
        raise ModelError(f"`{name}` must be a whole number from 1 to {most:,.0f}", node.where)
    return int(count)


def _widths(name: str, node: Node) -> float:
    if not 0 <= (widths := _number(name, node)) <= MOST:
        raise ModelError(f"`{name}` is a number of the grid's widths, from 0 to {MOST:,.0f}", node.where)
    return widths

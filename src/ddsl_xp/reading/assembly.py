"""A model's structure and recipe, from its sources."""

from __future__ import annotations

import posixpath
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import sympy as sp

from ddsl_xp.errors import ModelError, suggestion
from ddsl_xp.model.calibration import CONSTANTS
from ddsl_xp.model.costs import as_maximum
from ddsl_xp.model.labels import Labelled, in_model_order
from ddsl_xp.model.numbers import Recipe
from ddsl_xp.model.structure import Demography, FiniteSet, Phase, Stage, Structure
from ddsl_xp.model.syntax import Line, Tree
from ddsl_xp.reading.connections import Connections
from ddsl_xp.reading.documents import Node, Reader
from ddsl_xp.reading.entries import Arrays
from ddsl_xp.reading.equations import Context, read_functions
from ddsl_xp.reading.grammar import expression
from ddsl_xp.reading.methods import apply_methods
from ddsl_xp.reading.quantities import quantities_among
from ddsl_xp.reading.refinement import read_refinement
from ddsl_xp.reading.sources import TEXT, Sources, stage_keys, ungrouped
from ddsl_xp.reading.spaces import number
from ddsl_xp.reading.stages import StageReader
from ddsl_xp.reading.usage import used_entries
from ddsl_xp.reading.wiring import Draft, read_connectors, read_onward, wire


def assemble(sources: Sources) -> tuple[Structure, Recipe]:
    recipe, opened = Recipe(), sources.reader.opened
    texts: dict[str, ModelError] = {}
    for group in ("calibration", "settings"):
        for name, node in sources.merged[group].items():
            try:
                recipe.entries[name] = _entry(name, node, sources.reader)
            except ModelError as error:
                if group == "calibration" or node.tag or not isinstance(node.value, str):
                    raise
                texts[name], recipe.entries[name] = error, number(0.0, node.where)
    recipe.settings = set(sources.merged["settings"])
    functions = {name: opened(node) for name, node in sources.merged["functions"].items()}
    context = Context(recipe.entries, read_functions(functions), Arrays(recipe))
    drafts = _drafts(sources, recipe)

    stages, grids = {}, {}
    written = {key: sources.stage(key, sources.where) for key in dict.fromkeys(k for x in drafts for k in x.stages)}
    _add_defaults(recipe, [node for node, _ in written.values()], sources.reader)
    readers = {key: StageReader(key, node, recipe, context) for key, (node, _) in written.items()}
    quantities = quantities_among(reader.mentions() for reader in readers.values())
    for key, (_, methods) in written.items():
        stages[key], own = apply_methods(readers[key].read(quantities), methods, recipe)
        grids.update(own)
    if minimises := _minimises(readers.values()):
        stages = {key: as_maximum(stage) for key, stage in stages.items()}
    for key, node in sources.get("methods").entries("`methods`", stages).items():
        if node.word("a method") not in ("egm", "vfi"):
            raise ModelError("a stage's method is `egm` or `vfi`", node.where)
        stages[key] = replace(stages[key], method=node.word("a method"))
    for key, node in sources.get("taste_shocks").entries("`taste_shocks`", stages).items():
        if not stages[key].branch_control and not any(
            isinstance(v.space, FiniteSet) for v in stages[key].controls.values()
        ):
            raise ModelError(f"the stage `{key}` has no discrete choice for taste shocks to smooth", node.where)
        recipe.scales[key] = node.where
        stages[key] = replace(stages[key], taste_scale=context.translate(expression(node, "a taste shock's scale")))

    phases = wire(stages, drafts)
    connections = Connections(stages, phases)
    connections.settle_indices()
    connections.settle_grids({k: opened(x) for k, x in sources.merged["grids"].items()}, grids, recipe)
    for key, stage in stages.items():
        recipe.shock_names |= {x: f"{key}.{x.key}" for x in (*stage.arrival_shocks, *stage.decision_shocks)}
    recipe.refinement = read_refinement(sources.get("refine"), stages, recipe)
    ends = [stages[link.stage] for link in phases[-1].last_links.values() if link.next_period]
    terminal = _by_entry(sources.get("terminal"), "`terminal`", ends, context, sp.S.Zero)
    terminal = {key: -x if minimises else x for key, x in terminal.items()}
    name = sources.get("name").word("`name`") or _default_name(sources.where.file)
    demography = _demography(sources.get("population"), stages, phases, context, recipe)
    description = sources.get("description").text("`description`").strip()
    structure = Structure(
        name, sources.where, stages, phases, terminal, demography, description, _function_texts(readers, functions)
    )
    _drop_texts(structure, recipe, texts)
    _order_tables(structure, recipe)
    context.arrays.is_read = True
    return structure, recipe


def _minimises(readers: Iterable[StageReader]) -> bool:
    """Whether the value is a cost. A stage with no choice follows the others."""
    optima = {kind: where for reader in readers for kind, where in reader.optima.items()}
    if len(optima) > 1:
        raise ModelError(
            f"this takes a `min`, but {optima['max']} takes a `max`, and a model must do one or the other throughout. "
            "Write a cost as a negative reward under `max`; a game between two sides cannot be solved",
            optima["min"],
        )
    return "min" in optima


def _order_tables(structure: Structure, recipe: Recipe) -> None:
    """Puts each included table that has labels in the order of the states that they name."""
    for name, (tree, where) in recipe.entries.items():
        if tree.kind == "array" and tree.children:
            array = in_model_order(Labelled(tree.value, tree.children), name, structure, recipe)
            recipe.entries[name] = Line(Tree("array", array), where)


def _function_texts(readers: Mapping[str, StageReader], own: Mapping[str, Node]) -> dict[str, str]:
    of_stages = {name: node for reader in readers.values() for name, node in reader.functions().items()}
    return {name: node.text("a function").strip() for name, node in {**of_stages, **own}.items()}


def _default_name(path: str) -> str:
    folder, file = posixpath.split(path)
    return "model" if file == TEXT else posixpath.basename(folder)


def _entry(name: str, node: Node, reader: Reader) -> Line:
    if name == "t" or not name.isidentifier():
        hint = ": it is the period" * (name == "t") + "; write decimals with a point" * name.isdigit()
        raise ModelError(f"`{name}` cannot name a parameter{hint}", node.where)
    value = reader.opened(node)
    if isinstance(value.value, dict):
        cause = f"`{name}` is given several named entries; pick one with `!include {{file: ..., column: ...}}`"
        raise ModelError(cause + suggestion("", value.value), node.where)
    truth = {"true": 1.0, "false": 0.0}.get(value.value.lower()) if isinstance(value.value, str) else None
    return expression(value, f"`{name}`") if truth is None else number(truth, value.where)


def _add_defaults(recipe: Recipe, stages: Sequence[Node], reader: Reader) -> None:
    """The stages' own calibrations, for the names that the model leaves out."""
    given = set(recipe.entries)
    for stage in (x for x in stages if "calibration" in x.entries("a stage")):
        for name, node in ungrouped(stage.value["calibration"].entries("`calibration`")).items():
            if name in given:
                continue
            line = _entry(name, node, reader)
            if (first := recipe.entries.setdefault(name, line)) is not line and repr(first.tree) != repr(line.tree):
                cause = f"`{name}` has another default at {first.where}; settle it in the model's `calibration`"
                raise ModelError(cause, line.where)


def _drop_texts(structure: Structure, recipe: Recipe, unreadable: Mapping[str, ModelError]) -> None:
    """A setting that is no number may be meant for another program, and is left out unless something reads it."""
    read = used_entries(structure, recipe) | {name for line in recipe.entries.values() for name in line.tree.names()}
    for name in sorted(unreadable.keys() & read):
        raise unreadable[name]
    known = {*recipe.entries, *CONSTANTS}
    for name in recipe.settings - read:
        if name in unreadable or not known.issuperset(recipe.entries[name].tree.names()):
            del recipe.entries[name]
            recipe.settings.remove(name)
            recipe.domains[:] = [pair for pair in recipe.domains if pair[0] != name]


def _drafts(sources: Sources, recipe: Recipe) -> list[Draft]:
    drafts, periods = [], sources.get("periods").items("`periods`")
    if "nest" in sources.keys and not periods:
        cause = "the nest has several kinds of period; give their stages and lengths under `periods` in a model.yaml"
        raise ModelError(cause, sources.keys["nest"].where)
    for node in periods or [Node({}, sources.where)]:
        own = node.entries("an entry of `periods`", ("name", "stages", "horizon", "connectors", "inter_connectors"))
        listed = own.get("stages") or sources.reader.opened(
            sources.keys.get("stages", Node("", node.where)), deep=False
        )
        keys = stage_keys(listed)
        if not keys:
            raise ModelError("the model has no stages; list them under `stages`", node.where)
        for key, given in keys.items():
            if "stages" in own and (not given.is_empty or key not in sources.stage_nodes):
                sources.stage_nodes[key] = given
        horizon = own.get("horizon") or (Node("", node.where) if periods else sources.get("horizon"))
        if horizon.is_empty and (periods or "T" not in recipe.entries):
            raise ModelError("the model needs a `horizon`: a number of periods, or `infinite`", node.where)
        length: Line | None
        if horizon.is_empty:
            length = Line(Tree("name", "T", ("",)), recipe.entries["T"].where)
        else:
            length = (
                None
                if horizon.word("`horizon`").lower() in ("infinite", "inf", ".inf")
                else expression(horizon, "`horizon`")
            )
        if length is None and periods and node is not periods[-1]:
            raise ModelError("only the last entry of `periods` may be infinite", horizon.where)
        recipe.lengths.append(length)
        connectors = read_connectors(own.get("connectors") or sources.get("connectors"), sources.get("wiring"))
        onward = read_onward(own.get("inter_connectors") or sources.get("inter_connectors"))
        once = bool(periods) and node is not periods[-1] and length is not None and length.tree == Tree("number", 1.0)
        drafts.append(Draft(list(keys), connectors, onward, not once))
    return drafts


def _by_entry(
    node: Node, what: str, entries: Sequence[Stage], context: Context, default: sp.Expr
) -> dict[str, sp.Expr]:
    """An expression in each entry stage's prestates, from one for all of them or a mapping by stage."""
    if isinstance(node.value, dict):
        node = node.value.get("V_terminal", node)
    given = node.entries(what, [stage.key for stage in entries]) if isinstance(node.value, dict) else None
    result = {}
    for stage in entries:
        own = node if given is None else given.get(stage.key, Node("", node.where))
        known = {(name, tag): v.symbol for name, v in stage.prestates.items() for tag in ("", "<")}
        try:
            result[stage.key] = (
                default if own.is_empty else replace(context, variables=known).translate(expression(own, what))
            )
        except ModelError as error:
            several = given is None and len({each.key for each in entries}) > 1
            hint = f" (at `{stage.key}`; with several entries, give {what} as a mapping by stage)" * several
            raise ModelError(error.cause + hint, own.where) from None
    return result


def _demography(
    node: Node, stages: Mapping[str, Stage], phases: Sequence[Phase], context: Context, recipe: Recipe
) -> Demography | None:
    parts = node.entries("`population`", ("survival", "newborns"))
    if not parts:
        return None
    entries = [stages[key] for phase in phases for key in phase.entries]
    survival = _by_entry(parts.get("survival", Node("", node.where)), "`survival`", entries, context, sp.S.One)
    if "newborns" not in parts:
        return Demography(node.where, survival)
    newborns = parts["newborns"].entries("`newborns`")
    stage = next((each for each in entries if each.prestates.keys() == newborns.keys()), None)
    if stage is None or len(phases) > 1:
        cause = (
            f"newborns need one kind of period, and each prestate of its entry{suggestion('', entries[0].prestates)}"
        )
        raise ModelError(cause, parts["newborns"].where)
    for name, each in newborns.items():
        drawn = (
            each.entries("a newborn's state", ("values", "probs"))
            if isinstance(each.value, dict)
            else {"values": each, "probs": Node("1", each.where)}
        )
        if len(drawn) != 2:
            raise ModelError("give a newborn's state as a number, or as `values` and `probs`", each.where)
        recipe.newborns[name] = expression(drawn["values"], "`values`"), expression(drawn["probs"], "`probs`")
    return Demography(node.where, survival, stage.key)

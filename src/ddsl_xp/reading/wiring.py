"""Which stage each branch leads to, within a period and into the next."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from ddsl_xp.errors import ModelError, Where, suggestion
from ddsl_xp.model.structure import Link, Phase, Stage
from ddsl_xp.reading.documents import Node

Exit = tuple[str, str]


class Connector(NamedTuple):
    source: str
    """A stage, or `stage.branch`."""
    target: str
    rename: dict[str, str]
    where: Where


class Draft(NamedTuple):
    """A phase as it is written."""

    stages: list[str]
    connectors: list[Connector]
    onward: dict[str, Node]
    repeats: bool


def _renames(node: Node) -> dict[str, str]:
    return {name: each.word("a new name") for name, each in node.entries("a renaming").items()}


def read_connectors(listed: Node, wiring: Node) -> list[Connector]:
    connectors = []
    for node in listed.items("`connectors`"):
        parts = node.entries("a connector", ("from", "to", "rename"))
        if "from" not in parts or "to" not in parts:
            raise ModelError("a connector needs `from` and `to`", node.where)
        rename = _renames(parts.get("rename", Node("", node.where)))
        connectors.append(Connector(parts["from"].word("`from`"), parts["to"].word("`to`"), rename, node.where))
    for key, node in wiring.entries("`wiring`").items():
        source, _, target = re.sub(r"\s", "", key).partition("->")
        connectors.append(Connector(source, target, _renames(node), node.where))
    return connectors


def read_onward(node: Node) -> dict[str, Node]:
    """`inter_connectors`: one mapping, or a nest's list of them."""
    onward: dict[str, Node] = {}
    for each in node.value if isinstance(node.value, list) else [node]:
        for name, target in each.entries("`inter_connectors`").items():
            if onward.setdefault(name, target).word("a prestate") != target.word("a prestate"):
                raise ModelError(f"`{name}` is connected in two ways; use `periods` for that", target.where)
    return onward


def _link(
    stages: Mapping[str, Stage], exit: Exit, targets: Sequence[str], rename: Mapping[str, str], later: bool
) -> Link | None:
    """The link to the first target that takes exactly these poststates, or else the most of them."""
    poststates = stages[exit[0]].branches[exit[1]].poststates
    names = [rename[name] for name in poststates if name in rename]
    if twice := {name for name in names if names.count(name) > 1}:
        where = next(v.where for name, v in poststates.items() if rename.get(name) in twice)
        raise ModelError(f"two poststates of `{exit[0]}` are both connected to `{min(twice)}`", where)
    supplied = {**{n: n for n in poststates if n not in rename}, **{rename[n]: n for n in poststates if n in rename}}
    fitting = [
        key
        for key in targets
        if stages[key].prestates.keys() <= supplied.keys() and (stages[key].prestates or not supplied)
    ]
    if not fitting:
        return None
    key = max(fitting, key=lambda key: len(stages[key].prestates))
    return Link(key, {name: supplied[name] for name in stages[key].prestates}, later)


def _inner_links(stages: Mapping[str, Stage], draft: Draft, following: Sequence[str]) -> dict[Exit, Link]:
    links: dict[Exit, Link] = {}
    exits = [(key, label) for key in draft.stages for label in stages[key].branches]
    for connector in draft.connectors:
        for key in (connector.source.split(".")[0], connector.target):
            if key not in stages:
                raise ModelError(f"unknown stage `{key}`{suggestion(key, stages)}", connector.where)
        if connector.target not in draft.stages or connector.source.split(".")[0] not in draft.stages:
            continue
        source = stages[connector.source.split(".")[0]]
        offered = [name for branch in source.branches.values() for name in branch.poststates]
        for old, new in connector.rename.items():
            for name, known, what in (
                (old, offered, "poststate"),
                (new, stages[connector.target].prestates, "prestate"),
            ):
                if name not in known:
                    raise ModelError(f"`{name}` is not a {what} here{suggestion(name, known)}", connector.where)
        own = [exit for exit in exits if connector.source in (exit[0], ".".join(exit)) and exit not in links]
        own.sort(key=lambda exit: not connector.rename.keys() <= stages[exit[0]].branches[exit[1]].poststates.keys())
        found = [
            (exit, link) for exit in own if (link := _link(stages, exit, [connector.target], connector.rename, False))
        ]
        if not found:
            needed = ", ".join(stages[connector.target].prestates)
            raise ModelError(
                f"`{connector.source}` does not supply what `{connector.target}` needs: {needed}", connector.where
            )
        links[found[0][0]] = found[0][1]
    for exit in (each for each in exits if each not in links):
        ahead = draft.stages[draft.stages.index(exit[0]) + 1 :]
        link = _link(stages, exit, sorted(ahead, key=lambda key: key != exit[1]), {}, False)
        if link is None:
            continue
        feeders = [other for other, each in links.items() if each.stage == link.stage]
        poststates = stages[exit[0]].branches[exit[1]].poststates
        if feeders and not draft.onward.keys() & poststates.keys() <= set(link.sources.values()):
            continue
        if (
            not exit[1]
            and any(label for _, label in feeders)
            and _link(stages, exit, following[:1], _onward(draft), True)
        ):
            raise ModelError(
                f"`{exit[0]}` could lead to `{link.stage}` or to the next period; say `{{from: {exit[0]}, to: "
                f"{link.stage}}}` under `connectors`, or give its poststates names that `{link.stage}` does not take",
                next((v.where for v in poststates.values()), stages[exit[0]].where),
            )
        links[exit] = link
    return links


def _onward(draft: Draft) -> dict[str, str]:
    return {name: node.word("a prestate") for name, node in draft.onward.items()}


def _outer_links(
    stages: Mapping[str, Stage], draft: Draft, inner: dict[Exit, Link], targets: Sequence[str]
) -> dict[Exit, Link]:
    links, rename = dict(inner), _onward(draft)
    for exit in ((key, label) for key in draft.stages for label in stages[key].branches if (key, label) not in inner):
        link = _link(stages, exit, targets, rename, True)
        if link is None and not stages[exit[0]].branches[exit[1]].poststates:
            link = Link("", {}, False)
        if link is None:
            poststates = stages[exit[0]].branches[exit[1]].poststates
            raise ModelError(
                f"`{'.'.join(filter(None, exit))}` is unconnected: its poststates ({', '.join(poststates)}) feed "
                f"no later stage, and the next period starts from ({', '.join(stages[targets[0]].prestates)}); "
                "map them under `connectors` or `inter_connectors`",
                next((v.where for v in poststates.values()), stages[exit[0]].where),
            )
        links[exit] = link
    return links


def wire(stages: Mapping[str, Stage], drafts: Sequence[Draft]) -> tuple[Phase, ...]:
    phases: list[Phase] = []
    every = {name for stage in stages.values() for branch in stage.branches.values() for name in branch.poststates}
    taken = {name for stage in stages.values() for name in stage.prestates}
    for i, draft in enumerate(drafts):
        for name, node in draft.onward.items():
            if name not in every:
                raise ModelError(f"`{name}` is not a poststate{suggestion(name, every)}", node.where)
            if (target := node.word("a prestate")) not in taken:
                raise ModelError(f"`{target}` is not a prestate{suggestion(target, taken)}", node.where)
        following = drafts[min(i + 1, len(drafts) - 1)].stages
        inner = _inner_links(stages, draft, following)
        order = _ordered(stages, draft, inner)
        last_links = _outer_links(stages, draft, inner, following)
        links = _outer_links(stages, draft, inner, order) if draft.repeats else last_links
        arriving = [*(links.values() if draft.repeats else ()), *(phases[-1].last_links.values() if phases else ())]
        reached = {link.stage for link in arriving if link.next_period}
        entries = (order[0], *(key for key in order[1:] if key in reached))
        for key in order:
            if key not in entries and all(link.stage != key for link in inner.values()):
                cause = (
                    f"the stage `{key}` is unconnected: nothing leads to its ({', '.join(stages[key].prestates)}); "
                    f"name what does under `connectors`, as `{{from: stage.branch, to: {key}}}`"
                )
                raise ModelError(cause, next((v.where for v in stages[key].prestates.values()), stages[key].where))
        phases.append(Phase(tuple(order), entries, links, last_links))
    return tuple(phases)


def _ordered(stages: Mapping[str, Stage], draft: Draft, inner: dict[Exit, Link]) -> list[str]:
    before = {key: [exit[0] for exit, link in inner.items() if link.stage == key] for key in draft.stages}
    if all(draft.stages.index(source) < i for i, key in enumerate(draft.stages) for source in before[key]):
        return draft.stages
    try:
        return list(TopologicalSorter(before).static_order())
    except CycleError as error:
        cause = f"the stages form a cycle within one period: {' → '.join(error.args[1])}"
        raise ModelError(cause, draft.connectors[0].where) from None

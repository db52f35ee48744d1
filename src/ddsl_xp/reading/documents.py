"""YAML as nodes that know their place. Every scalar stays text, so `1e-8`, `on` and `y` mean what they say."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import yaml

from ddsl_xp.errors import ModelError, Where, suggestion
from ddsl_xp.model.labels import Axis
from ddsl_xp.model.syntax import normal
from ddsl_xp.reading.files import Files, beside
from ddsl_xp.reading.formats import is_data, read_data
from ddsl_xp.reading.limits import MAX_ITEMS, require_room, yaml_items
from ddsl_xp.reading.selection import Selection

MAX_NESTING = 40
MAX_INCLUDES = 1000
_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@dataclass(eq=False, slots=True)
class Node:
    """Text, a list of nodes, a dict of nodes, or an array from a table."""

    value: Any
    where: Where
    tag: str = ""
    size: int = 1
    block: bool = False
    """Whether the text starts on the line after `where`."""
    axes: tuple[Axis, ...] = ()
    """The labels of an array."""

    @property
    def is_empty(self) -> bool:
        return isinstance(self.value, str) and self.value.strip() in ("", "~", "null")

    def text(self, what: str) -> str:
        if not isinstance(self.value, str):
            raise ModelError(f"{what} must be one line of text; put it in quotes if it has brackets", self.where)
        return self.value

    def word(self, what: str) -> str:
        """A name, written plainly or as a tag."""
        return normal(self.text(what).strip() or self.tag.lstrip("!"))

    def items(self, what: str) -> list[Node]:
        if not isinstance(self.value, list) and not self.is_empty:
            raise ModelError(f"{what} must be a list", self.where)
        return self.value if isinstance(self.value, list) else []

    def entries(self, what: str, known: Collection[str] | None = None) -> dict[str, Node]:
        if not isinstance(self.value, dict) and not self.is_empty:
            raise ModelError(f"{what} must be a mapping of `key: value`", self.where)
        entries: dict[str, Node] = self.value if isinstance(self.value, dict) else {}
        for key, node in entries.items():
            if known is not None and key not in known:
                hint = "; inside braces, put text that has a comma in quotes, and write decimals with a point"
                hint = hint if node.is_empty and not key.isidentifier() else suggestion(key, known)
                raise ModelError(f"unknown key `{key}` in {what}{hint}", node.where)
        return dict(entries)


class Reader:
    def __init__(self, files: Files) -> None:
        self.files, self._includes, self._nodes = files, 0, 0

    def read(self, path: str, where: Where | None = None) -> Node:
        """A YAML file, with its includes not yet opened."""
        text = self.files.text(path, where)
        if "\0" in text:
            raise ModelError(
                f"{path} is a binary file of a kind that is not read; save a table as .csv", where or Where(path, 1)
            )
        require_room(yaml_items(text), path, where, "items")
        try:
            return self._counted(_compose(path, text), where)
        except yaml.YAMLError as error:
            mark = getattr(error, "problem_mark", None)
            problem = getattr(error, "problem", None) or str(error).splitlines()[0]
            line = min(mark.line + 1, text.count("\n") + 1) if mark else 1
            source = text.split("\n")[line - 1]
            hint = "; put text that starts with @ in quotes" if re.search(r"[:-] +@", source) else ""
            if re.search(r"[{\[].*(\w\[|_\{)", source) and "flow" in str(error):
                hint = "; inside braces, put an expression that has brackets in quotes"
            hint = "; indent with spaces, not tabs" if "\t" in source else hint
            raise ModelError(f"this is not valid YAML: {problem}{hint}", Where(path, line)) from error

    def _counted(self, node: Node, where: Where | None) -> Node:
        self._nodes += getattr(node.value, "size", node.size)
        if self._nodes > MAX_ITEMS:
            raise ModelError(f"the model's files have more than {MAX_ITEMS:,} items in all", where or node.where)
        return node

    def opened(self, node: Node, deep: bool = True, trail: tuple[str, ...] = ()) -> Node:
        """The node with its `!include` replaced by the file; and, if `deep`, every one inside it too."""
        if node.tag == "!include":
            path, asked = _included(node)
            self._includes += 1
            if path in trail or path == node.where.file:
                raise ModelError(f"the includes form a cycle: {' → '.join([*trail, path])}", node.where)
            if self._includes > MAX_INCLUDES or len(trail) > 10:
                raise ModelError(f"more than {MAX_INCLUDES} includes, or includes more than 10 deep", node.where)
            if is_data(path) or asked != Selection(node.where):
                array, axes = read_data(self.files, path, asked)
                return self._counted(Node(array, node.where, axes=axes), node.where)
            return self.opened(self.read(path, node.where), deep, (*trail, path))
        if deep and isinstance(node.value, list):
            return Node([self.opened(each, deep, trail) for each in node.value], node.where, node.tag)
        if deep and isinstance(node.value, dict):
            return Node({k: self.opened(each, deep, trail) for k, each in node.value.items()}, node.where, node.tag)
        return node


def _included(node: Node) -> tuple[str, Selection]:
    """The file that an `!include` names, and what it asks of it."""
    known = "file", "column", "index", "from", "to", "sheet", "where"
    parts = node.entries("an `!include`", known) if isinstance(node.value, dict) else {"file": node}
    if "file" not in parts:
        raise ModelError("an `!include` needs its `file`", node.where)
    if "index" not in parts and parts.keys() & {"from", "to"}:
        raise ModelError("`from` and `to` are values of an `index` column; name that too", node.where)
    path = beside(node.where.file, parts["file"].text("the file to include").strip())
    column, index, first, last, sheet = (
        parts[key].word(f"`{key}`") if key in parts else None for key in ("column", "index", "from", "to", "sheet")
    )
    filters = _filters(parts["where"]) if "where" in parts else ()
    return path, Selection(node.where, column, index, first, last, sheet, filters)


def _filters(node: Node) -> tuple[tuple[str, tuple[str, ...]], ...]:
    if not isinstance(node.value, dict):
        raise ModelError("`where` gives columns and their values, as in `where: {Year: 2020}`", node.where)
    filters = []
    for name, given in node.value.items():
        values = given.value if isinstance(given.value, list) else [given]
        if not values or not all(isinstance(each.value, str) and each.value.strip() for each in values):
            raise ModelError(f"in `where`, give `{name}` a value or a list of values", given.where)
        filters.append((name, tuple(each.word("a value") for each in values)))
    return tuple(filters)


def _compose(path: str, text: str) -> Node:
    root = Node([], Where(path, 1))
    stack: list[tuple[Node, str | None]] = [(root, None)]
    anchors: dict[str, Node] = {}
    for event in yaml.parse(text, Loader=_PARSER):
        where, tag = Where(path, getattr(event.start_mark, "line", 0) + 1), getattr(event, "tag", None) or ""
        if tag and not re.fullmatch(r"![\w.-]*|tag:yaml.org,2002:(str|int|float|seq|map)", tag):
            raise ModelError(f"the tag {tag} is not allowed: a model file is data", where)
        if tag != "!include" and re.match(r"!(inc|import)", tag, re.IGNORECASE):
            raise ModelError(f"unknown tag {tag}; did you mean `!include`?", where)
        if isinstance(event, yaml.CollectionStartEvent):
            if len(stack) > MAX_NESTING:
                raise ModelError(f"the file is nested more than {MAX_NESTING} deep", where)
            stack.append((Node([], where, tag), event.anchor))
            continue
        if isinstance(event, yaml.CollectionEndEvent):
            node, anchor = stack.pop()
            if isinstance(event, yaml.MappingEndEvent):
                node.value = _mapping(node.value)
        elif isinstance(event, yaml.ScalarEvent):
            node, anchor = Node(event.value, where, tag, block=event.style in ("|", ">")), event.anchor
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                raise ModelError(f"the alias *{event.anchor} has no finished anchor before it", where)
            node, anchor = anchors[event.anchor], None
        else:
            continue
        if anchor:
            anchors[anchor] = node
        parent = stack[-1][0]
        parent.value.append(node)
        parent.size += node.size
        if parent.size > MAX_ITEMS:
            raise ModelError(f"the file has more than {MAX_ITEMS:,} items once its aliases are expanded", where)
    if len(root.value) > 1:
        raise ModelError("the file holds more than one YAML document", root.value[1].where)
    return root.value[0] if root.value else Node("", root.where)


def _mapping(pairs: list[Node]) -> dict[str, Node]:
    entries: dict[str, Node] = {}
    merged: dict[str, Node] = {}
    for key, node in zip(pairs[::2], pairs[1::2], strict=True):
        name = normal(key.text("a key").strip())
        if name == "<<":
            for each in node.value if isinstance(node.value, list) else [node]:
                merged = {**each.entries("what `<<` merges"), **merged}
        elif name in entries:
            raise ModelError(f"duplicate key `{name}`, first given on line {entries[name].where.line}", key.where)
        else:
            entries[name] = node if isinstance(node.value, str) else Node(node.value, key.where, node.tag, node.size)
    return {**merged, **entries}

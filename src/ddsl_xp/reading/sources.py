"""Gathering a model's parts from its model.yaml, its bases and folders in the public layout."""

from __future__ import annotations

import posixpath
from dataclasses import dataclass, field

from ddsl_xp.errors import ModelError, Where, suggestion
from ddsl_xp.reading.documents import Node, Reader
from ddsl_xp.reading.files import beside

FORMAT = 1
TEXT = "<text>"
"""The file name of a model that was given as text."""
SHARED_METHODS = "methodization.yml"
_MERGED = ("calibration", "settings", "functions", "grids")
_REPLACED = (
    *("name", "description", "stages", "connectors", "inter_connectors", "horizon", "terminal", "periods"),
    *("taste_shocks", "methods", "population", "refine"),
)
_DISPLACES = {"horizon": "periods", "connectors": "wiring"}
"""A key, and the other key of a base that it replaces too."""


@dataclass
class Sources:
    reader: Reader
    where: Where
    keys: dict[str, Node] = field(default_factory=dict)
    merged: dict[str, dict[str, Node]] = field(default_factory=lambda: {key: {} for key in _MERGED})
    folders: list[str] = field(default_factory=list)
    """Where stages are looked for, nearest first."""
    stage_nodes: dict[str, Node] = field(default_factory=dict)
    own: list[str] = field(default_factory=list)
    """The entries of the calibration and the settings that the model's own file gives, and not a base."""

    def get(self, key: str) -> Node:
        return self.reader.opened(self.keys.get(key, Node("", self.where)))

    def stage(self, key: str, where: Where) -> tuple[Node, list[Node]]:
        """A stage, and the entries of its methods."""
        files, node = self.reader.files, self.stage_nodes.get(key, Node("", where))
        if isinstance(node.value, dict):
            return self.reader.opened(node), self._shared_methods(key, node)
        name = node.text(f"the stage `{key}`").strip() or key
        places = [beside(node.where.file, name)]
        for folder in self.folders:
            places += [f"{folder}/{part}{name}.yaml" for part in ("stages/", f"stages/{name}/", "")]
        # A folder in the public layout holds its own stages: a bundled one of the same name is another model's.
        library = [] if posixpath.basename(node.where.file) == "period.yaml" else [files.library]
        path = next((x for x in (*places, *(f"{each}/{name}.yaml" for each in library)) if files.exists(x)), None)
        if path is None:
            folders = [*(f"{folder}/stages" for folder in self.folders), *library]
            hint = suggestion(name, (stem for folder in folders for stem in files.stems(folder)))
            cause = f"the stage `{name}` is not a file or in the model's folder{', nor bundled' * bool(library)}"
            if not library:
                cause += "; give its file under `stages` in a model.yaml"
            raise ModelError(cause + hint, node.where)
        stage = self.reader.opened(self.reader.read(path, node.where))
        stem = posixpath.splitext(path)[0]
        own = [
            f"{stem}_methods.yml",
            f"{stem}_methods.yaml",
            *([beside(path, "methods.yml")] * stem.endswith("/stage")),
        ]
        if found := next((each for each in own if files.exists(each)), None):
            return stage, _method_list(self.reader.opened(self.reader.read(found)))
        return stage, self._shared_methods(key, stage)

    def _shared_methods(self, key: str, stage: Node) -> list[Node]:
        for path in (f"{folder}/{SHARED_METHODS}" for folder in self.folders):
            if self.reader.files.exists(path):
                document = self.reader.opened(self.reader.read(path))
                entries = document.entries("a methods file")
                names = {key, stage.entries("a stage").get("name", stage).value if "name" in stage.value else key}
                if "stages" in entries and key in entries["stages"].entries("`stages`"):
                    return _method_list(entries["stages"].value[key])
                listed = entries["stage_methods"].items("`stage_methods`") if "stage_methods" in entries else [document]
                for each in listed:
                    owner = each.entries("a methods file").get("stage")
                    if "methods" in each.value and (owner is None or owner.word("`stage`") in names):
                        return _method_list(each)
        return []


def _method_list(document: Node) -> list[Node]:
    entries = document.entries("a methods file", ("stage", "library", "name", "methods"))
    return entries["methods"].items("`methods`") if "methods" in entries else []


def gather(reader: Reader, path: str) -> Sources:
    sources = Sources(reader, Where(path, 1))
    _add(sources, path, None, ())
    return sources


def locate(reader: Reader, folder: str) -> str | None:
    """The file that describes a folder's model."""
    names = ("model.yaml", "model.yml", "period.yaml", "stage.yaml", "calibration.yaml")
    return next((f"{folder}/{name}" for name in names if reader.files.exists(f"{folder}/{name}")), None)


def _add(sources: Sources, path: str, where: Where | None, trail: tuple[str, ...]) -> None:
    reader, folder = sources.reader, posixpath.dirname(path)
    if path in trail:
        raise ModelError(f"the bases form a cycle: {' → '.join([*trail, path])}", where)
    if posixpath.basename(path) in ("period.yaml", "stage.yaml", "calibration.yaml"):
        _add_public(sources, folder)
        return
    document = reader.read(path, where)
    if (version := document.entries("model.yaml").get("format")) and version.word("`format`") != str(FORMAT):
        raise ModelError(f"this release reads format {FORMAT}; upgrade ddsl-xp", version.where)
    if {"symbols", "equations"} <= document.entries("model.yaml").keys():
        raise ModelError("this is one stage; list it under `stages` in a model.yaml", document.where)
    entries = document.entries("model.yaml", ("format", "base", *_MERGED, *_REPLACED))
    if "horizon" in entries and "periods" in entries:
        raise ModelError("each entry of `periods` has its own `horizon`; remove this one", entries["horizon"].where)
    if base := entries.get("base"):
        name = base.text("`base`").strip()
        place = beside(path, name)
        found = place if reader.files.exists(place) else locate(reader, place)
        if found == path and place == folder:
            _add_public(sources, folder)
        elif found := found or locate(reader, f"{reader.files.library}/models/{name}"):
            _add(sources, found, base.where, (*trail, path))
        else:
            hint = suggestion(name, reader.files.stems(f"{reader.files.library}/models"))
            raise ModelError(f"the base `{name}` is neither a model's folder nor a bundled model{hint}", base.where)
    elif posixpath.basename(path) != TEXT:
        _add_public(sources, folder)
    sources.own.clear()
    sources.folders.insert(0, folder)
    for key in _MERGED:
        if key in entries:
            _merge(sources, key, entries[key])
    for key in ("description", *(_DISPLACES[key] for key in _DISPLACES if key in entries)):
        sources.keys.pop(key, None)
    sources.keys.update({key: entries[key] for key in _REPLACED if key in entries})
    if "stages" in entries:
        _note_stages(sources, reader.opened(entries["stages"], deep=False))


def _add_public(sources: Sources, folder: str) -> None:
    reader = sources.reader
    sources.folders.insert(0, folder)

    def document(name: str) -> Node | None:
        return reader.read(f"{folder}/{name}.yaml") if reader.files.exists(f"{folder}/{name}.yaml") else None

    for key in ("calibration", "settings"):
        if node := document(key):
            _merge(sources, key, node)
    if node := document("period"):
        entries = node.entries("period.yaml", ("name", "stages", "connectors", "wiring"))
        sources.keys.update(entries)
        if "stages" in entries:
            _note_stages(sources, entries["stages"])
    elif node := document("stage"):
        sources.keys["stages"] = Node({"stage": Node("stage.yaml", node.where)}, node.where)
        _note_stages(sources, sources.keys["stages"])
    if node := document("nest"):
        entries = node.entries("nest.yaml", ("name", "periods", "inter_connectors", "terminal"))
        periods = entries.pop("periods", Node("", node.where))
        kinds = {key for each in periods.items("`periods`") for key in _period_names(each)} - {"terminal"}
        if len(kinds) > 1:
            sources.keys["nest"] = periods
        sources.keys.update(entries)


def _period_names(node: Node) -> list[str]:
    return list(node.value) if isinstance(node.value, dict) else [node.word("a period")]


def _merge(sources: Sources, key: str, node: Node) -> None:
    entries = sources.reader.opened(node, deep=False).entries(f"`{key}`")
    if key in ("calibration", "settings"):
        entries = ungrouped(entries)
        sources.own += entries
        for name, each in entries.items():
            other = sources.merged["settings" if key == "calibration" else "calibration"].pop(name, None)
            if other is not None and other.where.file == each.where.file:
                raise ModelError(f"`{name}` is in both the calibration and the settings", each.where)
    sources.merged[key].update(entries)


def ungrouped(entries: dict[str, Node]) -> dict[str, Node]:
    """Entries without the headings that group them. `..._kwargs` tune other solvers' envelopes, and are dropped."""
    flat: dict[str, Node] = {}
    for key, node in entries.items():
        is_heading = isinstance(node.value, dict) and node.tag != "!include"
        if is_heading and key.endswith("_kwargs"):
            continue
        for name, each in (ungrouped(node.value) if is_heading else {key: node}).items():
            if flat.setdefault(name, each) is not each:
                raise ModelError(f"duplicate key `{name}`, first given on line {flat[name].where.line}", each.where)
    return flat


def stage_keys(node: Node) -> dict[str, Node]:
    """The stages that a list or a mapping names, each with what is given for it."""
    if isinstance(node.value, dict):
        return dict(node.value)
    keys: dict[str, Node] = {}
    for each in node.items("`stages`"):
        for key, given in (
            each.value if isinstance(each.value, dict) else {each.word("a stage"): Node("", each.where)}
        ).items():
            if key in keys:
                raise ModelError(f"the stage `{key}` is listed twice", each.where)
            keys[key] = given
    return keys


def _note_stages(sources: Sources, node: Node) -> None:
    for key, given in stage_keys(node).items():
        if not given.is_empty or sources.stage_nodes.get(key, given).is_empty:
            sources.stage_nodes[key] = given

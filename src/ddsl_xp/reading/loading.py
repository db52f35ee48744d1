"""Opening a model: bundled, on disk, or saved inside a solution."""

from __future__ import annotations

import base64
import os
import posixpath
import textwrap
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml

from ddsl_xp.backends import to_host
from ddsl_xp.errors import ModelError, collecting_warnings, suggestion, warn
from ddsl_xp.model.labels import labelled
from ddsl_xp.model.model import Model, Origin
from ddsl_xp.model.numbers import Recipe
from ddsl_xp.model.structure import Structure
from ddsl_xp.reading.assembly import assemble
from ddsl_xp.reading.documents import Reader
from ddsl_xp.reading.files import Files
from ddsl_xp.reading.sources import TEXT, gather, locate
from ddsl_xp.reading.usage import idle_entries, long_arrays

_PACKAGE = Path(__file__).resolve().parents[1]
LIBRARY = _PACKAGE / "stages" if (_PACKAGE / "stages").is_dir() else _PACKAGE.parents[1] / "stages"


def bundled_models() -> list[str]:
    """The models that ship with the library.

    Returns:
        Their names, each of which `load` takes.

    Example:
        >>> "life_cycle" in dx.bundled_models()
        True
    """
    return sorted(path.parent.name for path in LIBRARY.glob("models/*/model.yaml"))


def load(source: str | os.PathLike | Mapping[str, Any]) -> Model:
    """Read a model.

    Args:
        source: A bundled model's name, a folder, a model.yaml, or a mapping with that file's keys.

    Returns:
        The model. A fault in it raises `ModelError`, with its file and line.

    Example:
        >>> dx.load("buffer_stock").stages
        ('household',)
        >>> dx.load({"base": "buffer_stock", "horizon": 30}).horizon
        30
    """
    if isinstance(source, Mapping):
        model = loads(yaml.safe_dump(_plain(source), sort_keys=False, allow_unicode=True))
        tables = {name: x for name, x in _labelled_entries(source.get("calibration")) if name in model.parameters}
        return model.with_parameters(**tables) if tables else model
    if isinstance(source, str) and "\n" in source:
        raise ModelError("`load` takes a name or a path; give a model's text to `loads`")
    reader = Reader(Files(LIBRARY.as_posix()))
    path = Path(source).expanduser().resolve().as_posix()
    found = path if reader.files.exists(path) else locate(reader, path)
    if found is None and isinstance(source, str) and source in bundled_models():
        found = locate(reader, f"{LIBRARY.as_posix()}/models/{source}")
    if found is None:
        hint = suggestion(str(source), bundled_models())
        raise ModelError(f"`{source}` is not a model.yaml, a model's folder or a bundled model{hint}")
    return _opened(reader, found)


def loads(text: str) -> Model:
    """Read a model from text.

    Args:
        text: What a model.yaml would hold. Its paths start from the current folder.

    Returns:
        The model.

    Example:
        >>> dx.loads("{base: buffer_stock, calibration: {beta: 0.9}}").parameters["beta"]
        0.9
    """
    reader, path = Reader(Files(LIBRARY.as_posix())), (Path.cwd() / TEXT).as_posix()
    reader.files.contents[path] = textwrap.dedent(text).encode()
    return _opened(reader, path)


def _opened(reader: Reader, path: str) -> Model:
    sources = gather(reader, path)
    structure, recipe = assemble(sources)
    model = Model(
        structure, recipe, Origin(path, reader.files.library, tuple(reader.files.contents.items()), _reopen), {}
    )
    for message in (*idle_entries(model, sources.own), *long_arrays(model, sources.own)):
        warn(message)
    return model


def _labelled_entries(calibration: Any) -> Iterator[tuple[str, Any]]:
    """Its series and data frames, under any headings. As YAML they lose their labels."""
    for name, value in calibration.items() if isinstance(calibration, Mapping) else ():
        yield from [(name, value)] if labelled(value) else _labelled_entries(value)


def _plain(value: Any) -> Any:
    """What YAML can hold, from mappings, sequences, arrays and data frames."""
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(each) for each in value]
    if isinstance(value, str | os.PathLike):
        return str(os.fspath(value))
    if getattr(value, "requires_grad", False):
        raise ModelError("a mapping would lose a tensor's gradient; give the tensor to `with_parameters`")
    if value is not None and to_host(value).dtype.kind not in "biuf":
        raise ModelError(f"a model holds only text, numbers, lists and mappings, not {value!r:.60}")
    return value if value is None else to_host(table.array if (table := labelled(value)) else value).tolist()


@lru_cache(maxsize=8)
def _read_saved(path: str, library: str, files: tuple[tuple[str, bytes], ...]) -> tuple[Structure, Recipe]:
    return assemble(gather(Reader(Files(library, dict(files))), path))


def _reopen(path: str, library: str, files: tuple[tuple[str, bytes], ...], overrides: Mapping[str, Any]) -> Model:
    return Model(*_read_saved(path, library, files), Origin(path, library, files, _reopen), overrides)


def _without_folders(origin: Origin) -> Origin:
    """The files under names that say nothing of where they lie on their author's machine.

    A model whose own text names an absolute path needs that path to open, so it keeps its names.
    """
    bundled = f"{origin.library}/"
    own = [posixpath.dirname(path) for path, _ in origin.files if not path.startswith(bundled)]

    def moved(path: str) -> str:
        if path.startswith(bundled):
            return f"/library/{path.removeprefix(bundled)}"
        # The innermost folder that holds them all keeps its name, which may be the model's.
        return posixpath.join("/model", posixpath.relpath(path, posixpath.dirname(posixpath.commonpath(own))))

    try:
        files = tuple((moved(path), data) for path, data in origin.files)
        with collecting_warnings():
            _read_saved(moved(origin.path), "/library", files)
    except ValueError:
        return origin
    return Origin(moved(origin.path), "/library", files, origin.reopen)


def to_document(model: Model) -> dict[str, Any]:
    """The whole model as plain data for JSON: every file that it was read from, and the values set since."""
    origin = _without_folders(model.origin)
    files = {path: base64.b64encode(data).decode() for path, data in origin.files}
    return {"path": origin.path, "library": origin.library, "files": files, "overrides": model.plain_overrides()}


def from_document(document: Mapping[str, Any]) -> Model:
    files = tuple((path, base64.b64decode(text)) for path, text in document["files"].items())
    return _reopen(document["path"], document["library"], files, document["overrides"])

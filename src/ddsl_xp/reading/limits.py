"""How much a model's files may hold, counted before they are parsed, so that a refusal is quick."""

from __future__ import annotations

import re

import numpy as np

from ddsl_xp.errors import ModelError, Where

MAX_ITEMS = 2_000_000
"""In any one file, and in all the files of a model with every alias and include expanded."""

_QUOTED_OR_COMMENT = re.compile(
    r'"(?<![^\s,\[{:].)[^"\\]*+(?:\\.[^"\\]*+)*+"?'
    r"|'(?<![^\s,\[{].)[^']*+'?|#(?<!\S.).*+"
)
_QUOTE, _DASH, _COLON = "\1", "\2", "\3"
"""They stand for quoted text, and for the signs of a list's item and of a key, in YAML that is being counted."""


def require_room(count: int, path: str, where: Where | None, what: str = "cells") -> None:
    if count > MAX_ITEMS:
        raise ModelError(f"{path} has more than the limit of {MAX_ITEMS:,} {what}", where or Where(path, 1))


def pieces(text: str, separators: str, padding: str) -> int:
    """Those between separators that hold more than padding."""
    return _outline(text, {separators: ","}, padding).count(b"x")


def yaml_items(text: str) -> int:
    """About as many as a parser would find, apart from what aliases stand for. A line of comment counts as one."""
    if "#" not in text and "'" not in text and (values := json_values(text)) > MAX_ITEMS:
        return values
    text, quoted = _QUOTED_OR_COMMENT.subn(_QUOTE, text, MAX_ITEMS + 1)
    if quoted > MAX_ITEMS:
        return quoted
    text = text.replace(":\n", f"{_COLON}[").replace(f"{_QUOTE}:", _QUOTE + _COLON)
    text = text.replace(": ", _COLON).replace("- ", _DASH)
    outline = _outline(text, {",]}\n": ",", "[{": "[", _DASH: "-", _COLON: ":"}, " \t")
    nested_in_lists = outline.count(b"-x:") + outline.count(b"--")
    return outline.count(b"x") + outline.count(b"[") + nested_in_lists


def json_values(text: str) -> int:
    """Each follows a comma or an opening bracket that is not quoted."""
    letters = np.frombuffer(text.encode().replace(b"\\\\", b"").replace(b'\\"', b""), np.uint8)
    unquoted = letters[~np.logical_xor.accumulate(letters == ord('"'))].tobytes()
    return sum(map(unquoted.count, b",[{"))


def _outline(text: str, signs: dict[str, str], padding: str) -> bytes:
    """The text without padding, with one sign for each group of letters, and one `x` for each run of any others."""
    groups = {ord(letter): sign for group, sign in signs.items() for letter in group}
    table = bytes(ord(groups.get(i, "x")) for i in range(256))
    letters = np.frombuffer(text.encode().translate(table, padding.encode()), np.uint8)
    repeats = np.zeros(letters.size, bool)
    repeats[1:] = (letters[1:] == ord("x")) & (letters[:-1] == ord("x"))
    return letters[~repeats].tobytes()

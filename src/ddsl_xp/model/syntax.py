"""Names and parsed expressions, as a model holds them once they are read."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

from ddsl_xp.errors import Where


def normal(name: str) -> str:
    """A name as Python reads it, so that look-alike letters such as µ and μ are one."""
    return unicodedata.normalize("NFKC", name)


class Tree(NamedTuple):
    """`value` is a number, a name, or the signs between the children. A name's one child is its perch tag."""

    kind: str
    value: Any = None
    children: tuple[Any, ...] = ()
    depth: int = 1

    def walk(self) -> Iterator[Tree]:
        """The tree and all its parts, without the keywords of arguments such as `width=2`."""
        yield self
        for child in self.children:
            if isinstance(child, Tree):
                yield from (child.children[1] if self.kind == "call" and child.kind == "equation" else child).walk()

    def names(self) -> Iterator[str]:
        """Every name that the tree reads."""
        return (part.value for part in self.walk() if part.kind == "name")


class Line(NamedTuple):
    """A parsed expression and its place."""

    tree: Tree
    where: Where

"""The grammar of equations, which gives plain trees. Nothing in a model is ever run as code."""

from __future__ import annotations

import re
from functools import cache
from typing import Any, cast

from lark import Lark, Token, Transformer, UnexpectedInput, v_args
from typing_extensions import override

from ddsl_xp.errors import ModelError, Where
from ddsl_xp.model.syntax import Line, Tree, normal
from ddsl_xp.reading import hints
from ddsl_xp.reading.documents import Node

MAX_DEPTH = 50
MAX_CHARACTERS = 100_000
"""In one expression, or one block of equations."""

_GRAMMAR = r"""
statement: test ("=" test)?
?test: both (OR both)*                          -> either
?both: denial (AND denial)*                     -> both
?denial: comparison | NOT denial                -> denial
?comparison: sum (COMPARE sum)*                 -> compare
?sum: product ((PLUS | MINUS) product)*         -> sum
?product: signed ((TIMES | OVER | AT) signed)*  -> product
?signed: power | MINUS signed -> negative | PLUS signed -> positive
?power: postfix | postfix "^" signed            -> power
?postfix: atom | postfix "[" indices "]"        -> index
?atom: NUMBER                                   -> number
     | NAME TAG?                                -> name
     | NAME "(" arguments? ")"                  -> call
     | OPERATOR ("(" arguments ")" | "{" arguments "}" | "[" arguments "]") -> operator
     | "(" test ")"
     | "[" arguments? "]"                       -> list
     | "..."                                    -> ellipsis
arguments: argument ("," argument)* ","?
?argument: test | test "=" test                 -> equation
indices: subscript ("," subscript)*
?subscript: test | [test] ":" [test]            -> slice

OPERATOR.3: /(argmax|argmin|max|min|E|solve)_(\{[^{}]*\}|\w+(?=\s*\{))/
OR.2: /or\b/
AND.2: /and\b/
NOT.2: /not\b/
TAG.2: /\[\s*[<>]\s*\]/
NAME: /(d_\{\w+\})?[^\W\d]\w*/
NUMBER: /([0-9]+(\.(?!\.)[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?/
COMPARE: "<=" | ">=" | "==" | "!=" | "<" | ">"
PLUS: "+"
MINUS: "-"
TIMES: "*"
OVER: "/"
AT: "@"
%ignore /\s+/
"""

_SIGNS = str.maketrans(
    {
        **dict.fromkeys("−–—‐‑", "-"),
        **dict.fromkeys("×·⋅∗", "*"),
        **dict.fromkeys("\u200b\ufeff\u2060", ""),
        **dict(zip("÷∕≤≥≠∞…≺≻", ["/", "/", "<=", ">=", "!=", "inf", "...", "<", ">"], strict=True)),
    }
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")


def _tree(kind: str, value: Any, *children: Any) -> Tree:
    return Tree(kind, value, children, 1 + max((c.depth for c in children if isinstance(c, Tree)), default=0))


def _chain(kind: str) -> Any:
    def build(_: Any, *parts: Any) -> Tree:
        return parts[0] if len(parts) == 1 else _tree(kind, tuple(map(str, parts[1::2])), *parts[::2])

    return build


def _holds(x: Tree, sign: str = "!=") -> Tree:
    """A test as a comparison, so that logic is arithmetic on 0 and 1."""
    return x if x.kind == "compare" and sign == "!=" else _tree("compare", (sign,), x, Tree("number", 0.0))


@v_args(inline=True)
class _Build(Transformer):
    compare, sum, product = _chain("compare"), _chain("sum"), _chain("product")

    @override
    def __default__(self, data: Any, children: Any, meta: Any) -> Any:
        if data.startswith("_"):
            return super().__default__(data, children, meta)
        return tuple(children) if data in ("arguments", "indices") else _tree(str(data), None, *children)

    def statement(self, *sides: Tree) -> Tree:
        return sides[0] if len(sides) == 1 else _tree("equation", None, *sides)

    def either(self, *parts: Any) -> Tree:
        if len(parts) == 1:
            return parts[0]
        total = _tree("sum", ("+",) * len(parts[1::2]), *map(_holds, parts[::2]))
        return _holds(total, ">")

    def both(self, *parts: Any) -> Tree:
        return parts[0] if len(parts) == 1 else _tree("product", ("*",) * len(parts[1::2]), *map(_holds, parts[::2]))

    def denial(self, _: Token, x: Tree) -> Tree:
        return _holds(x, "==")

    def negative(self, _: Token, x: Tree) -> Tree:
        return _tree("negative", None, x)

    def positive(self, _: Token, x: Tree) -> Tree:
        return x

    def number(self, token: Token) -> Tree:
        return Tree("number", float(token))

    def name(self, token: Token, tag: str = "") -> Tree:
        return Tree("name", str(token), (tag.strip("[] \t"),))

    def call(self, token: Token, arguments: tuple = ()) -> Tree:
        return _tree("call", str(token), *arguments)

    def operator(self, token: Token, arguments: tuple) -> Tree:
        return _tree("operator", tuple(part.strip("{}") for part in token.split("_", 1)), *arguments)

    def index(self, array: Tree, indices: tuple) -> Tree:
        return _tree("index", None, array, *indices)

    def list(self, arguments: tuple = ()) -> Tree:
        return _tree("list", None, *arguments)


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, start="statement", parser="lalr", transformer=_Build(), maybe_placeholders=True)


def plain(text: str) -> str:
    """Text with signs and letters pasted from a paper as they would be typed."""
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda run: f"^({run[0].translate(_SUPERSCRIPTS)})", text)
    return normal(text.translate(_SIGNS)).replace("**", "^")


def parse(text: str, where: Where, equation: bool = False) -> Tree:
    """One expression or, if allowed, one equation."""
    text = plain(text).strip()
    if len(text) > MAX_CHARACTERS:
        raise ModelError(f"an expression has more than {MAX_CHARACTERS:,} characters", where)
    try:
        # Lark declares its own kind of tree, but returns what the transformer builds.
        tree = cast(Tree, _parser().parse(text))
    except UnexpectedInput as error:
        ended = getattr(getattr(error, "token", None), "type", "") == "$END"
        rest = text[error.pos_in_stream or 0 :]
        cause = "it ends too soon; is a bracket left open?" if ended else f"`{rest[:20]}` is unexpected"
        if re.fullmatch(r"-?\d+,\d+", text):
            cause = "write decimals with a point, and thousands with no separator"
        elif not ended and (hint := hints.for_syntax(text[: len(text) - len(rest)], rest)):
            cause += hint
        elif rest.startswith(("|", "&")) or re.match(r"in\b", rest):
            cause += "; join comparisons with `or` and `and`"
        elif rest.startswith(("'", '"')):
            cause += "; a label needs no quotes"
        elif rest.startswith(("?", "\ufffd")):
            cause += "; if a letter was lost, save the file as UTF-8"
        elif not ended and re.match(r"[\w(]", rest):
            cause += "; a product needs its `*`"
        raise ModelError(f"cannot read `{text[:120]}`: {cause}", where) from None
    if tree.depth > MAX_DEPTH:
        raise ModelError(f"an expression is nested more than {MAX_DEPTH} deep", where)
    if tree.kind == "equation" and not equation:
        raise ModelError(f"`{text[:120]}` must be an expression, without `=`", where)
    return tree


def expression(node: Node, what: str) -> Line:
    """A number, an expression, a list of those, or a table."""
    if isinstance(node.value, list):
        return Line(_tree("list", None, *(expression(each, what).tree for each in node.value)), node.where)
    if hasattr(node.value, "shape"):
        return Line(Tree("array", node.value, node.axes), node.where)
    text = re.sub("#.*", "", node.text(what)).strip()
    if not text:
        raise ModelError(f"{what} has no value", node.where)
    if re.fullmatch(r"-?[0-9]+\.?[0-9]*([eE][-+]?[0-9]+)?", text):
        return Line(Tree("number", float(text)), node.where)
    return Line(parse(re.sub(r"^(-?)\.inf$", r"\1inf", text), node.where), node.where)


def statements(node: Node, what: str) -> list[Line]:
    """The lines of a block. One goes on over a line break inside brackets, or at an operator."""
    if isinstance(node.value, list):
        return [line for each in node.value for line in statements(each, what)]
    if len(node.text(what)) > MAX_CHARACTERS:
        raise ModelError(f"{what} has more than {MAX_CHARACTERS:,} characters", node.where)
    joined: list[tuple[str, int]] = []
    for i, raw in enumerate(node.text(what).split("\n"), node.where.line + node.block):
        text = plain(raw.split("#")[0]).strip()
        before = joined[-1][0] if joined else ""
        unclosed = sum(map(before.count, "([{")) > sum(map(before.count, ")]}"))
        if text and joined and (unclosed or before[-1] in "+-*/^=," or text[0] in "+-*/^"):
            joined[-1] = f"{before} {text}", joined[-1][1]
        elif text:
            joined.append((text, i))
    places = [(text, Where(node.where.file, line)) for text, line in joined]
    return [Line(parse(text, where, equation=True), where) for text, where in places]

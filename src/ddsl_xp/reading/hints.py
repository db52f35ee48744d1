"""The right spelling of what a textbook writes as `V'`, `V(a)` or `E[V]`."""

from __future__ import annotations

import re

NEXT_VALUE = "the value after the choice is `V[>]`, with no arguments, since the poststates say where it is taken"
EXPECTATION = "an expectation names its shocks, as in `E_{y}(V[>])`, or `E_{y}(V)` on arrival"
PRIME = "a next state takes no prime: give it a name under `poststates`, such as `a_next`"
LEFT_SIDE = "the left side is a bare `V`, or `V[<]` on arrival, with no arguments or period"

_VALUE = r"[Vv]_?(next|nxt|new|prime|p|plus|tomorrow|1|t\w*)?|next_?[Vv]"
_EXPECTATION = r"E(_\w+|t|xpect\w*)?|𝔼"


def for_name(name: str) -> str:
    """What to add to the message on an unknown symbol or function; empty if it is like none of these."""
    if re.fullmatch(rf"E_?({_VALUE})", name):
        return f"; {EXPECTATION}"
    if re.fullmatch(_VALUE, name):
        return f"; {NEXT_VALUE}"
    return f"; {EXPECTATION}" if re.fullmatch(_EXPECTATION, name) else ""


def for_syntax(before: str, rest: str) -> str:
    """The same for a text that can be read no further than `before`."""
    found = []
    if re.search(r"\bE(_\w+)?\s*([\[({]|$)", before) or re.search(r"\bE_?V", before):
        found.append(EXPECTATION)
    is_prime = rest.startswith(("'", "’", "′")) and re.search(r"\w$", before)
    if re.search(r"(\b|E)[Vv]_?(\[>\])?$", before) and (is_prime or rest.startswith(("(", "{"))):
        return "".join(f"; {each}" for each in (NEXT_VALUE, *found))
    if is_prime:
        return f"; {PRIME}" + f"; {NEXT_VALUE}" * bool(re.search(r"\bE?V\s*[\[(][^=]*$", before))
    return f"; {EXPECTATION}" if re.search(r"\bE(_\w+|_\{[^{}]*\})?\s*$", before) else ""

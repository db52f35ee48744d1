"""What a stage can be denied because it failed at a model's numbers, and what it then gets instead.

These names are stored in saved solutions.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

from ddsl_xp.evaluation.grids import Detail
from ddsl_xp.solvers.base import EVEN_START

Rejected: TypeAlias = Mapping[str, Mapping[str, str]]
"""By stage: the methods that have failed, each with the reason."""

ANY_EGM = "egm"
"""With the names of controls after it, EGM for just those."""
USUAL_SCAN = "scan"
USUAL_GRID, USUAL_SAVINGS = "grid", "savings"
"""The cells of a searched table, or of EGM's savings, are cut into `FINER_GRID` parts; into 2 if `HALVED` follows."""
HALVED, FINER_GRID = ", halved", 4
USUAL_ROWS = "rows of"
"""With the name of a grid after it: the tables get a row in the middle of each of its cells."""
USUAL_END = "end"
"""With `min` or `max`, a number of widths and the name of a grid after it: the tables go on beyond that end."""
COMPOSITION = "composition"
"""The stage is tabulated on arrival, rather than worked out afresh for the stages before it."""
CHOSEN_AXIS = "chosen axis"
"""A table's main axis is its first continuous variable."""
EXACT_SLOPE, USUAL_SLOPE, WIDE_SLOPE = "exact slope", "usual slope", "wide slope"
REACHES = {"": 1e-4, EXACT_SLOPE: 0.12, USUAL_SLOPE: 0.25, WIDE_SLOPE: 0.06}
"""The share of the state over which a policy's slope is taken, by the last of these that the stage is denied."""


def rejecting(rejected: Rejected, stage: str, method: str, reason: str) -> Rejected:
    return {**rejected, stage: {**rejected.get(stage, {}), method: reason}}


def reach_of(denied: Mapping[str, str]) -> float:
    return [reach for method, reach in REACHES.items() if not method or method in denied][-1]


def detail_of(denied: Mapping[str, str], finer: str = "") -> Detail:
    """That of a table whose cells are cut if the stage is denied the method `finer`."""
    ends = [method.split(" ", 3)[1:] for method in denied if method.startswith(f"{USUAL_END} ")]
    return Detail(
        parts=FINER_GRID if finer in denied else 2 if finer + HALVED in denied else 1,
        longer=[(grid, end, float(widths)) for end, widths, grid in ends],
        graded=[method.removeprefix(f"{EVEN_START} ") for method in denied if method.startswith(EVEN_START)],
        halved=[method.removeprefix(f"{USUAL_ROWS} ") for method in denied if method.startswith(USUAL_ROWS)],
        as_declared=CHOSEN_AXIS in denied,
    )


def described(denied: Mapping[str, str]) -> list[str]:
    """How the tables or the scan differ from the usual ones, for `solution.methods`."""
    words = dict.fromkeys((USUAL_SCAN, USUAL_GRID, USUAL_SAVINGS, USUAL_ROWS), "refined")
    words |= {EVEN_START: "graded", USUAL_END: "lengthened"}
    return [
        f"{word}, because {why}"
        for method, why in denied.items()
        for start, word in words.items()
        if method.startswith(start)
    ]

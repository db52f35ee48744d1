"""What a solution's error bar found."""

from __future__ import annotations

import html
from dataclasses import dataclass

import yaml
from typing_extensions import override

from ddsl_xp.model.refinement import Refinement


@dataclass(frozen=True)
class Change:
    """The greatest relative change of a policy or a value, and where it is."""

    size: float = 0.0
    of: str = ""
    stage: str = ""
    period: int = 0
    state: str = ""

    @property
    def place(self) -> str:
        return f"`{self.of}` in stage `{self.stage}`, period {self.period}, at {self.state}" if self.size else ""


@dataclass(frozen=True)
class Row:
    """One second solve: what it altered, how, and what that changed. If there was none, `note` says why."""

    subject: str
    trial: str = ""
    policy: Change = Change()
    value: Change = Change()
    note: str = ""
    failed: bool = False
    """Whether a second solve was needed but could not be made, so that this part of the error is unknown."""

    @property
    def error(self) -> float:
        return max(self.policy.size, self.value.size)

    def cells(self) -> tuple[str, ...]:
        if self.note:
            return self.subject, self.trial, *(["?" if self.failed else "-"] * 2), self.note
        greater = max(self.policy, self.value, key=lambda change: change.size)
        return self.subject, self.trial, f"{self.policy.size:.1e}", f"{self.value.size:.1e}", greater.place


_HEADINGS = ("", "Solved again with", "Policy", "Value", "Greatest change")


@dataclass(frozen=True)
class Accuracy:
    """`policy_error` and `value_error` are the greatest relative changes in any of the `rows`."""

    rows: tuple[Row, ...]
    refinement: str = ""
    """The grids and nodes that take the place of the model's own, as text to paste into its model.yaml."""

    @property
    def policy_error(self) -> float:
        return max((row.policy.size for row in self.rows), default=0.0)

    @property
    def value_error(self) -> float:
        return max((row.value.size for row in self.rows), default=0.0)

    @property
    def headline(self) -> str:
        if not any(row.trial for row in self.rows):
            return "Accuracy: the solution rests on no grid and no quadrature"
        unknown = ", apart from what could not be measured" * any(row.failed for row in self.rows)
        return (
            f"Accuracy: other grids and nodes change policies by up to {self.policy_error:.1e} and values by up to "
            f"{self.value_error:.1e}{unknown}"
        )

    @override
    def __str__(self) -> str:
        table = [_HEADINGS, *(row.cells() for row in self.rows)] if self.rows else []
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, cells, widths)).rstrip() for cells in table]
        return "\n".join(filter(None, [self.headline, *lines, self.refinement]))

    @override
    def __repr__(self) -> str:
        return f"<Accuracy: policy_error {self.policy_error:.1e}, value_error {self.value_error:.1e}>"

    def _repr_html_(self) -> str:
        def line(tag: str, cells: tuple[str, ...]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        table = "".join([line("th", _HEADINGS), *(line("td", row.cells()) for row in self.rows)])
        pasted = f"<pre>{html.escape(self.refinement)}</pre>" * bool(self.refinement)
        return f"<b>{html.escape(self.headline)}</b><table>{table}</table>{pasted}"


def to_paste(refinement: Refinement) -> str:
    """The lines of model.yaml that give a refinement, or nothing if it changes nothing."""
    if not (written := refinement.written()):
        return ""
    text = yaml.safe_dump({"refine": written}, default_flow_style=None, sort_keys=False, allow_unicode=True)
    return f"# To solve on these grids and nodes at once, put this in model.yaml:\n{text.rstrip()}"

"""A model as its reader wants to see it: its stages' variables and equations, and its numbers."""

from __future__ import annotations

import html
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from ddsl_xp.model.costs import as_written
from ddsl_xp.model.structure import Structure
from ddsl_xp.model.symbols import Element, Larger

Section = tuple[str, Sequence[tuple[str, str]]]
"""A heading, and rows of a label and a text."""


def sections(structure: Structure, parameters: Mapping[str, Any], settings: Mapping[str, Any]) -> Iterator[Section]:
    for key, stage in structure.stages.items():
        variables = [(role, f"{name} {declared}") for role, name, declared in stage.words.variables]
        tastes = [] if stage.taste_scale is None else [("taste shocks", f"scale = {_expression(stage.taste_scale)}")]
        yield f"Stage {key}", [*variables, *stage.words.equations, *tastes, *_links(structure, key)]
    survival = structure.demography.survival if structure.demography else {}
    terminal = {key: as_written(structure.stages[key], x) for key, x in structure.terminal.items()}
    for heading, rows in (
        ("Terminal value", [(key, _expression(x)) for key, x in terminal.items() if x != 0]),
        ("Survival", [(key, _expression(x)) for key, x in survival.items() if x != 1]),
        ("Functions", list(structure.functions.items())),
        ("Parameters", [(name, _number(x)) for name, x in parameters.items()]),
        ("Settings", [(name, _number(x)) for name, x in settings.items()]),
    ):
        if rows:
            yield heading, rows


def _links(structure: Structure, key: str) -> list[tuple[str, str]]:
    texts = []
    for (source, label), link in (pair for phase in structure.phases for pair in phase.links.items()):
        if source == key:
            target = f"next period's {link.stage}" if link.next_period else link.stage or "the end"
            renames = [f"{old} as {new}" for new, old in link.sources.items() if old != new]
            texts.append(target + f", with {' and '.join(renames)}" * bool(renames) + f" ({label})" * bool(label))
    return [("leads to", text) for text in dict.fromkeys(texts)]


def _expression(x: sp.Expr) -> str:
    """In the model's own notation."""
    indexed = sp.S(x).replace(Element, lambda array, *indices: sp.Symbol(f"{array}[{', '.join(map(str, indices))}]"))
    text = sp.sstr(indexed.replace(Larger, sp.Function("max")), full_prec=False)
    return text.replace("[<]", "").replace("**", "^")


def _number(x: Any) -> str:
    if np.ndim(x) == 0:
        return f"{x:.6g}"
    if np.ndim(x) == 1 and np.size(x) <= 6:
        return f"[{', '.join(f'{each:.4g}' for each in x)}]"
    return f"{' × '.join(map(str, np.shape(x)))} numbers, from {np.min(x):.4g} to {np.max(x):.4g}"


def _unrepeated(rows: Sequence[tuple[str, str]]) -> list[tuple[str, str]]:
    return [(label if not i or label != rows[i - 1][0] else "", text) for i, (label, text) in enumerate(rows)]


def as_text(title: str, found: Iterator[Section]) -> str:
    blocks = [title]
    for heading, rows in found:
        width = max(len(label) for label, _ in rows)
        blocks.append("\n".join([heading, *(f"  {label.ljust(width)}  {text}" for label, text in _unrepeated(rows))]))
    return "\n\n".join(blocks)


def as_html(title: str, found: Iterator[Section]) -> str:
    left, parts = 'style="text-align: left"', []
    for heading, rows in found:
        parts.append(f'<tr><th colspan="2" {left}>{html.escape(heading)}</th></tr>')
        for label, text in _unrepeated(rows):
            parts.append(f"<tr><td>{html.escape(label)}</td><td {left}><code>{html.escape(text)}</code></td></tr>")
    return f"<b>{html.escape(title)}</b><table>{''.join(parts)}</table>"

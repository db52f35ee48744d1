"""The axes on which every picture is drawn."""

from __future__ import annotations

from typing import Any

from ddsl_xp.extras import optional


def titled_axes(ax: Any, title: str, x: str = "", y: str = "") -> Any:
    if ax is None:
        ax = optional("matplotlib.pyplot", "plot").subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    ax.set(**{key: text.replace("$", r"\$") for key, text in (("title", title), ("xlabel", x), ("ylabel", y))})
    ax.spines[["top", "right"]].set_visible(False)
    return ax

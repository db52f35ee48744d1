"""The axes on which every picture is drawn, and the legend that tells overlaid ones apart."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from ddsl_xp.extras import optional
from ddsl_xp.plot.legends import place_legend

Range = tuple[float, float]
_DASHES = ("-", "--", ":", "-.")
_TITLE_WIDTH = 56
"""The characters that fit above the axes of a new figure, when a legend stands beside them."""


def plain(text: str) -> str:
    """So that Matplotlib does not take it for mathematics."""
    return text.replace("$", r"\$")


def _wrapped(title: str) -> str:
    return textwrap.fill(plain(title), _TITLE_WIDTH)


def titled_axes(ax: Any, title: str, x: str = "", y: str = "") -> Any:
    if ax is None:
        ax = optional("matplotlib.pyplot", "plot").subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    ax.set(title=_wrapped(title), xlabel=plain(x), ylabel=plain(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def whole_numbers(axis: Any) -> None:
    axis.set_major_locator(optional("matplotlib.ticker", "plot").MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def named_ticks(axis: Any, labels: Sequence[str]) -> None:
    axis.set_ticks(range(len(labels)), [plain(label) for label in labels])


def cell_edges(centres: np.ndarray) -> np.ndarray:
    if centres.size == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def layers_on(ax: Any) -> list[Layer]:
    """Layers whose lines were cleared from the axes no longer count."""
    return [layer for layer in getattr(ax, "ddsl_layers", []) if layer.artists and layer.artists[0][0].axes is ax]


class Layer:
    """What one call draws. The parts of the title that differ between layers go into the legend instead.

    `cut` is the `Slice` of a policy or of probabilities, which later layers follow.
    """

    def __init__(self, ax: Any, title: Sequence[str], x: str, y: str, label: str | None, cut: Any = None) -> None:
        ax = titled_axes(ax, "", x, y)
        earlier = layers_on(ax)
        self.cut, self.is_first = cut, not earlier
        self.ax, self.title, self.y, self.label, self._place = ax, list(filter(None, title)), y, label, len(earlier)
        self.artists: list[tuple[Any, str]] = []
        """Each with what tells it from the layer's others."""
        ax.ddsl_layers = [*earlier, self]

    def style(self, line: int = 0, lines: int = 1) -> dict[str, str]:
        """A layer has its own dashes. It has its own colour too, unless it needs several for its lines."""
        return {"color": f"C{line if lines > 1 else self._place}", "linestyle": _DASHES[self._place % len(_DASHES)]}

    def finished(self, xlim: Range | None = None) -> Any:
        ax, layers = self.ax, self.ax.ddsl_layers
        shared = [part for part in self.title if all(part in layer.title for layer in layers)]
        names = list(dict.fromkeys(layer.y for layer in layers))
        ax.set(title=_wrapped(", ".join(shared)), ylabel=plain(", ".join(names)))
        for i, layer in enumerate(layers, 1):
            own = [*([layer.y] if len(names) > 1 else []), *(part for part in layer.title if part not in shared)]
            label = layer.label or ", ".join(own) or (f"({i})" if len(layers) > 1 else "")
            for artist, which in layer.artists:
                artist.set_label(plain(", ".join(filter(None, (label, which)))) or "_unnamed")
        if xlim is not None:
            ax.set_xlim(xlim)
        if ax.get_legend_handles_labels()[0]:
            place_legend(ax)
        return ax

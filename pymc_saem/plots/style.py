"""What all the plots share. The colours are Okabe and Ito's, and none carries a meaning that a shape does not."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymc_saem.diagnostics.binning import bin_numbers

BLUE, SKY, ORANGE, RED, GREY, BLACK = "#0072B2", "#56B4E9", "#E69F00", "#D55E00", "#777777", "#111111"
_MOST_POINTS = 20_000
_DETACHED = ContextVar("detached", default=False)


@contextmanager
def detached() -> Iterator[None]:
    """Figures made within are unknown to pyplot, so no window or notebook shows them."""
    token = _DETACHED.set(True)
    try:
        yield
    finally:
        _DETACHED.reset(token)


def grid(rows: int, columns: int, size: tuple[float, float] = (3.3, 2.7), **keywords: Any) -> tuple[Figure, np.ndarray]:
    """``size`` is a panel's, in inches."""
    inches = max(columns * size[0] + 0.4, 6.4), rows * size[1] + 0.7
    if _DETACHED.get():
        figure = Figure(inches, layout="constrained")
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=inches, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **keywords)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=9)
    return figure, axes


def panels(count: int, most: int, size: tuple[float, float], **keywords: Any) -> tuple[Figure, list[Axes]]:
    """So many panels, in rows of at most ``most``."""
    rows = -(-count // most)
    columns = -(-count // rows)
    figure, axes = grid(rows, columns, size, **keywords)
    for k in range(count, axes.size):
        axes.flat[k].remove()
        axes.flat[k - columns].tick_params(labelbottom=True)
    return figure, list(axes.flat[:count])


def text(label: Any, most: int = 40) -> str:
    """A user's name as plain text: Matplotlib would read what is between dollar signs as mathematics."""
    plain = " ".join(str(label).split())
    return (plain if len(plain) <= most else plain[: most // 2] + "…" + plain[1 - most // 2 :]).replace("$", r"\$")


def legend(figure: Figure, most: int = 4, title: str | None = None) -> None:
    entries = {label: x for ax in figure.axes for x, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    found = figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside upper center",
        ncols=most,
        frameon=False,
        fontsize=9,
        title=title,
        title_fontsize=9,
    )
    for handle in found.legend_handles:
        if hasattr(handle, "set_sizes"):  # points that are faint in a crowd must still show here
            handle.set(sizes=[20], alpha=0.8)  # type: ignore[union-attr]


def points(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    censored: np.ndarray | None = None,
    colour: str = BLUE,
    label: str = "observed",
) -> None:
    """The more there are, the smaller and fainter. Of very many, a random part and the most extreme."""
    shown = np.ones(len(x), bool)
    if len(x) > _MOST_POINTS:
        low, high = np.nanquantile(y, [200 / len(x), 1 - 200 / len(x)])
        shown = (np.random.default_rng(0).random(len(x)) < _MOST_POINTS / len(x)) | (y < low) | (y > high)
    crowd = np.sqrt(max(shown.sum(), 1))
    looks: dict[str, Any] = {
        "s": np.clip(250 / crowd, 4, 18),
        "alpha": np.clip(12 / crowd, 0.15, 0.8),
        "rasterized": crowd > 40,
    }
    hidden = np.zeros(len(x), bool) if censored is None else censored != 0
    ax.scatter(x[shown & ~hidden], y[shown & ~hidden], color=colour, linewidths=0, label=label, **looks)
    if hidden.any():
        ax.scatter(
            x[shown & hidden], y[shown & hidden], color=ORANGE, marker="x", linewidths=1, label="censored", **looks
        )


def trend(ax: Axes, x: np.ndarray, y: np.ndarray, bins: int | None = None, censored: np.ndarray | None = None) -> None:
    """A bin with censored values has no known mean, and is left out."""
    known = np.isfinite(x) & np.isfinite(y)
    if known.any():
        numbers = bin_numbers(x[known], bins)
        means = [np.bincount(numbers, values[known]) / np.bincount(numbers) for values in (x, y)]
        if censored is not None:
            whole = np.bincount(numbers, censored[known] != 0) == 0
            means = [mean[whole] for mean in means]
        ax.plot(*means, color=RED, linewidth=1.8, marker="o", markersize=3, label="mean by bin")


def reference(ax: Axes, level: float = 0, dashed: bool = False) -> None:
    ax.axhline(level, color=GREY if dashed else BLACK, linewidth=0.8, linestyle=":" if dashed else "-")

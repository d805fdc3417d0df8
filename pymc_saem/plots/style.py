"""What all the plots share. The colours are Okabe and Ito's, and none carries a meaning that a shape does not."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

from pymc_saem.diagnostics.binning import bin_numbers
from pymc_saem.results.labels import as_text

Sharing = bool | Literal["row", "col"]

BLUE = "#0072B2"
SKY = "#56B4E9"
ORANGE = "#E69F00"
RED = "#D55E00"
GREY = "#777777"
BLACK = "#111111"

_LEAST_WIDTH = 6.4  # inches, which the legend needs
_MOST_POINTS = 20_000  # more only take longer to draw
_EXTREMES = 200  # points that are kept at each end when others are left out
_VECTOR_POINTS = 1600  # more are rasterised, to keep a PDF small
_DETACHED = ContextVar("detached", default=False)


@contextmanager
def detached() -> Iterator[None]:
    """Figures made within are unknown to pyplot, so no window or notebook shows them."""
    token = _DETACHED.set(True)
    try:
        yield
    finally:
        _DETACHED.reset(token)


def grid(
    rows: int,
    columns: int,
    size: tuple[float, float],
    sharex: Sharing = False,
    sharey: Sharing = False,
    heights: Sequence[float] | None = None,
) -> tuple[Figure, np.ndarray]:
    """``size`` is a panel's, in inches, and ``heights`` are relative."""
    inches = max(columns * size[0] + 0.4, _LEAST_WIDTH), rows * size[1] + 0.7
    if _DETACHED.get():
        figure = Figure(inches, layout="constrained")
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=inches, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey, height_ratios=heights)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=9)
    return figure, axes


def rows_and_columns(count: int, most: int) -> tuple[int, int]:
    """For so many panels, in even rows of at most ``most``."""
    rows = math.ceil(count / most)
    return rows, math.ceil(count / rows)


def panels(count: int, most: int, size: tuple[float, float], sharey: bool) -> tuple[Figure, list[Axes]]:
    """So many panels with one x axis, in rows of at most ``most``."""
    rows, columns = rows_and_columns(count, most)
    figure, axes = grid(rows, columns, size, sharex=True, sharey=sharey)
    for k in range(count, axes.size):
        axes.flat[k].remove()
        axes.flat[k - columns].tick_params(labelbottom=True)
    return figure, list(axes.flat[:count])


def check_panels(count: int) -> tuple[Figure, list[Axes]]:
    """For fractions and their bands. A lone panel is larger."""
    return panels(count, 3, (3.4, 2.8) if count > 1 else (6.6, 3.8), sharey=True)


def text(label: object, most: int = 40) -> str:
    """A user's name as plain text: Matplotlib would read what is between dollar signs as mathematics."""
    plain = " ".join(as_text(label).split())
    if len(plain) > most:
        plain = plain[: most // 2] + "…" + plain[1 - most // 2 :]
    return plain.replace("$", r"\$")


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
        if isinstance(handle, PathCollection):  # points that are faint in a crowd must still show here
            handle.set(sizes=[20], alpha=0.8)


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
        low, high = np.nanquantile(y, [_EXTREMES / len(x), 1 - _EXTREMES / len(x)])
        shown = (np.random.default_rng(0).random(len(x)) < _MOST_POINTS / len(x)) | (y < low) | (y > high)
    hidden = np.zeros(len(x), bool) if censored is None else censored != 0
    measured = shown & ~hidden
    drawn = [ax.scatter(x[measured], y[measured], color=colour, linewidths=0, label=label)]
    if hidden.any():
        hidden &= shown
        drawn.append(ax.scatter(x[hidden], y[hidden], color=ORANGE, marker="x", linewidths=1, label="censored"))
    crowd = np.sqrt(max(shown.sum(), 1))
    for marks in drawn:
        marks.set(sizes=[np.clip(250 / crowd, 4, 18)], alpha=np.clip(12 / crowd, 0.15, 0.8))
        marks.set_rasterized(shown.sum() > _VECTOR_POINTS)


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


def reference(ax: Axes) -> None:
    """A line at zero."""
    ax.axhline(0, color=BLACK, linewidth=0.8)


def note(ax: Axes, words: str) -> None:
    """In the upper left corner."""
    backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
    ax.text(0.04, 0.97, words, transform=ax.transAxes, va="top", size=9, bbox=backing)

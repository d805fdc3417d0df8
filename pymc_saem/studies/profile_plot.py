"""The figure of profile likelihoods."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator

_ASPECT = 1.4  # columns for each row of panels
_CURVE_POINTS = 300


def draw(summary: pd.DataFrame, points: pd.DataFrame, threshold: float) -> Figure:
    """A panel for each row of the summary. ``threshold`` is the deviance at the limits."""
    count = len(summary)
    columns = min(count, math.ceil(math.sqrt(_ASPECT * count)))
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(2.8 * columns + 0.4, 2.4 * rows + 0.2), layout="constrained")
    for k, (name, row) in enumerate(summary.iterrows()):
        _panel(figure.add_subplot(rows, columns, k + 1), row, points[points["quantity"] == name], threshold)
    figure.supylabel("Rise in −2 log-likelihood", fontsize="medium")
    return figure


def _panel(ax: Axes, row: pd.Series, points: pd.DataFrame, threshold: float) -> None:
    values, first = np.unique(points["value"].to_numpy(), return_index=True)
    deviance = points["deviance"].to_numpy()[first]
    if len(values) > 1:
        # The signed root of a deviance is nearly straight, so it interpolates well.
        root = np.sign(values - row["estimate"]) * np.sqrt(np.maximum(deviance, 0))
        grid = np.interp(np.linspace(0, len(values) - 1, _CURVE_POINTS), np.arange(len(values)), values)
        ax.plot(grid, PchipInterpolator(values, root)(grid) ** 2, color="C0")
    ax.plot(values, deviance, "o", color="C0", markersize=3)
    ax.axhline(threshold, color="0.4", linestyle="--", linewidth=1)
    limits = [x for x in (row["ci_lower"], row["ci_upper"]) if values[0] < x < values[-1]]
    ax.vlines(limits, 0, threshold, color="C1", linewidth=1.2)
    ax.set_ylim(min(deviance.min(), 0) - 0.05 * threshold, 1.6 * threshold)
    ax.set_xlabel(str(row.name), parse_math=False)
    ax.locator_params(axis="x", nbins=5)

"""A figure's content must stand in the page where Matplotlib would put it."""

import re

import numpy as np
import pytest

from pymc_saem.plots import style
from pymc_saem.reporting import page


def figure_and_axes():
    with style.detached():
        figure, [[ax]] = style.grid(1, 1, (4, 3))
    return figure, ax


def outlines(markup):
    return re.findall(r' d="([^"]*)"', markup)


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_dots_are_at_their_values(scale):
    x, y = np.random.default_rng(0).uniform(1, 100, (2, 40))
    figure, ax = figure_and_axes()
    style.points(ax, x, y)
    ax.set(xlim=(0, 200), yscale=scale, ylim=(1, 100))
    steps = [np.array(re.findall(r"m(\S+) (\S+?)h0", d), float) for d in outlines(page.chart(figure, ""))]
    found = np.vstack([step.cumsum(0) for step in steps]) / 1000
    height = np.log10(y) / 2 if scale == "log" else (y - 1) / 99
    distances = np.abs(found[:, None] - np.c_[x / 200, 1 - height]).max(2)
    assert len(found) == 40 and distances.min(0).max() < 1e-3


def test_lines_bands_markers_and_ticks():
    figure, ax = figure_and_axes()
    ax.fill_between([0, 10], 1, 2)
    ax.plot([0, 1, 2, 3, 4], [0, 1, np.nan, 3, 4])
    ax.step([0, 5], [4, 2], where="post")
    ax.axhline(3)
    ax.plot([2.5], [1], "x")
    ax.set(xlim=(0, 10), ylim=(0, 4))
    ax.set_xticks([5], [style.text("<$a$>")])
    markup = page.chart(figure, "")
    band, broken, step, level, _ = outlines(markup)
    assert set(re.findall(r"\d+ \d+", band)) == {"0 750", "1000 750", "0 500", "1000 500"}
    assert (broken, step, level) == ("M0 1000L100 750M300 250L400 0", "M0 0L500 0L500 500", "M0 250L1000 250")
    assert '<svg x="25.0%" y="75.0%">' in markup
    assert re.search(r'<svg x="50.0%" y="100%">(?:(?!</svg>).)*>&lt;\$a\$&gt;<', markup)
    assert re.search(r'<svg y="25.0%">(?:(?!</svg>).)*>3<', markup)


def test_what_it_cannot_show_becomes_a_picture():
    figure, ax = figure_and_axes()
    ax.imshow(np.eye(2))
    assert "data:image/png" in page.chart(figure, "")

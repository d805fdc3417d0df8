"""One of our figures as panels that the browser lays out: side by side on a laptop, and stacked on a phone.

Matplotlib's layout and drawing take about a tenth of a second for each panel, and give a picture that a phone shrinks
until it cannot be read. So only the figure's content is taken from it: its marks, limits, ticks and labels.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.ticker import FixedLocator, MaxNLocator
from matplotlib.transforms import Transform

from pymc_saem.reporting.marks import KNOWN, mark, words

STYLE = """
.chart { font-size: 12px; line-height: 1.3; text-align: center; max-width: var(--width) }
.chart .key { margin-bottom: .3rem }
.chart .key span { display: inline-block; margin: 0 .5rem .2rem }
.chart .key span > svg { width: 24px; height: 12px; margin-right: .3rem; vertical-align: middle }
.chart path { vector-effect: non-scaling-stroke }
.chart g svg, .panel > svg { overflow: visible }
.chart text { font-size: 11px; fill: #333 }
.chart .note { paint-order: stroke; stroke: #fff; stroke-width: 3px; fill: #111 }
.chart line { stroke: #333 }
.chart .body { display: flex; align-items: center }
.chart .upright { writing-mode: vertical-rl; transform: rotate(180deg) }
.panels { flex: 1; display: grid; grid-template-columns: repeat(var(--columns), minmax(0, 1fr)); gap: .5rem .2rem }
.panel { grid-area: var(--area); display: grid; align-content: end; break-inside: avoid; padding-right: 12px;
  grid-template: ". . title" auto "y . plot" var(--height) ". . ." var(--under) ". . x" auto
    / var(--side) var(--beside) minmax(0, 1fr) }
.panel > svg { grid-area: plot; width: 100%; height: 100% }
.panel .title { grid-area: title; font-weight: 600; margin-bottom: 2px }
.panel .x { grid-area: x }
.panel .y { grid-area: y }
.panel .shared { display: none }
"""
_REFLOWED = """
@media screen and (max-width: {width}px) {{
  .{name} .panels {{ grid-template-columns: repeat(auto-fill, minmax(min(var(--least), 100%), 1fr)) }}
  .{name} .panel {{ grid-area: auto }}
  .{name} .shared {{ display: block }}
}}"""
STYLE += _REFLOWED.format(name="chart", width=700) + _REFLOWED.format(name="crowded", width=1000)

_CROWDED = 5  # columns, from which a tablet is too narrow
_INCH = 100  # pixels
_HEADER = 0.7  # inches of a figure's height that are for its legend and its shared label
_PLOT_SHARE = 0.8  # of a panel's height; the rest is for its ticks and labels
_LEAST_SHARE = 0.52  # of a panel's width, to which it may be narrowed before another moves below it
_INTERVALS = (8, 5, 3, 2)  # between ticks, at most: these are tried in turn
_MARGINS = 50  # pixels of a panel's width that are beside its plot
_PHONE = 320  # pixels that a chart has there
_LINE = 13  # pixels that a line of a tick's label takes
_LETTER = 6.5  # pixels that a character takes
_TICK = 4
_ROUNDING = 1e-9  # of a panel: a tick this far outside it is on its edge


def is_plain(figure: Figure) -> bool:
    """Whether it holds only what `chart` can show."""
    known = (isinstance(artist, KNOWN) for ax in figure.axes for artist in _artists(ax))
    return all(ax.get_subplotspec() for ax in figure.axes) and all(known)


def chart(figure: Figure) -> str:
    axes = figure.axes
    grid = _cell(axes[0]).get_gridspec()
    ratios = np.array(grid.get_height_ratios())
    heights = _PLOT_SHARE * _INCH * (figure.get_figheight() - _HEADER) * ratios / ratios.sum()
    width = _INCH * figure.get_figwidth()
    least = _LEAST_SHARE * width / grid.ncols
    tall = [heights[_cell(ax).rowspan.start] for ax in axes]
    ticks = [
        (_ticks_that_fit(ax, ax.xaxis, min(least, _PHONE) - _MARGINS), _ticks_that_fit(ax, ax.yaxis, height))
        for ax, height in zip(axes, tall, strict=True)
    ]
    lines = [line for _, up in ticks for label in up.values() for line in label.split("\n")]
    beside = 2 * _TICK + _LETTER * max(map(len, lines), default=0)
    panels = "".join(_panel(ax, *own, height) for ax, own, height in zip(axes, ticks, tall, strict=True))
    sizes = f"--width:{width:.0f}px;--least:{least:.0f}px;--beside:{beside:.0f}px"
    sizes += f";--side:{_LINE + 3 if any(ax.get_ylabel() for ax in axes) else 0}px"
    return (
        f'<div class="chart{" crowded" * (grid.ncols >= _CROWDED)}" style="--columns:{grid.ncols};{sizes}">'
        f"{_label('', figure.get_suptitle())}{_key(figure)}"
        f'<div class="body">{_label("upright", figure.get_supylabel())}<div class="panels">{panels}</div></div>'
        f"{_label('', figure.get_supxlabel())}</div>"
    )


def _cell(ax: Axes) -> SubplotSpec:
    cell = ax.get_subplotspec()
    assert cell is not None
    return cell


def _artists(ax: Axes) -> list[Artist]:
    artists = [*ax.images, *ax.collections, *ax.patches, *ax.lines, *ax.texts, *ax.artists, *ax.tables]
    return sorted((artist for artist in artists if artist.get_visible()), key=Artist.get_zorder)


def _panel(ax: Axes, across: dict[float, str], up: dict[float, str], height: float) -> str:
    place = partial(_within, ax.transAxes.inverted())
    content = "".join(mark(artist, place, place) for artist in _artists(ax))
    frame = '<line y2="100%"/><line x2="100%" y1="100%" y2="100%"/>'
    lines = max((label.count("\n") + 1 for label in across.values()), default=0)
    for at, label in across.items():
        text = f'<text y="2" text-anchor="middle">{_lines(label, 0)}</text>'
        frame += f'<g><svg x="{at:.1%}" y="100%"><line y2="{_TICK}"/>{text}</svg></g>'
    for at, label in up.items():
        rise = _LINE * (label.count("\n") + 1.4) / 2
        text = f'<text y="{-rise:.0f}" text-anchor="end">{_lines(label, -_TICK - 2)}</text>'
        frame += f'<g><svg y="{1 - at:.1%}"><line x2="{-_TICK}"/>{text}</svg></g>'
    cell = _cell(ax)
    sizes = f"--height:{height:.0f}px;--under:{_LINE * lines + 6}px"
    return (
        f'<div class="panel" style="--area:{cell.rowspan.start + 1}/{cell.colspan.start + 1};{sizes}">'
        f"{_labels(ax)}<svg><svg>{content}</svg>{frame}</svg></div>"
    )


def _lines(label: str, x: int) -> str:
    return "".join(f'<tspan x="{x}" dy="{_LINE}">{words(line)}</tspan>' for line in label.split("\n"))


def _within(to_panel: Transform, path: Path, transform: Transform) -> Path:
    return Path(to_panel.transform(transform.transform(path.vertices)), path.codes)


def _ticks_that_fit(ax: Axes, axis: Axis, pixels: float) -> dict[float, str]:
    """As many as an axis of that length can hold, unless the figure has chosen them."""
    locator = axis.get_major_locator()
    if not isinstance(locator, MaxNLocator):
        return _ticks(ax, axis)
    for intervals in _INTERVALS:
        locator.set_params(nbins=intervals, steps=[1, 2, 5, 10])
        ticks = _ticks(ax, axis)
        each = _LETTER * (1 + max(map(len, ticks.values()), default=0)) if axis is ax.xaxis else 2 * _LINE
        if each * len(ticks) <= pixels:
            break
    return ticks


def _ticks(ax: Axes, axis: Axis) -> dict[float, str]:
    """Each label by its fraction of the way along."""
    ends = np.array(ax.get_xlim() if axis is ax.xaxis else ax.get_ylim())
    locator = axis.get_major_locator()
    values = np.asarray(locator(), float)
    if isinstance(locator, FixedLocator):
        labels = axis.get_major_formatter().format_ticks(values.tolist())
    else:
        labels = [f"{0 if abs(x) < _ROUNDING * np.ptp(ends) else x:.10g}".replace("-", "−") for x in values]
    start, stop = axis.get_transform().transform(ends)
    fractions = (axis.get_transform().transform(values) - start) / (stop - start)
    return {at: label for at, label in zip(fractions, labels, strict=True) if -_ROUNDING < at < 1 + _ROUNDING}


def _labels(ax: Axes) -> str:
    """Its own; and those that it shares with its row or its column, for when it no longer stands there."""
    cell = _cell(ax)
    axes = ax.figure.axes
    row = [other for other in axes if _cell(other).rowspan == cell.rowspan]
    column = [other for other in axes if _cell(other).colspan == cell.colspan]

    def label(name: str, text_of: Callable[[Axes], str], neighbours: list[Axes]) -> str:
        shared = next(filter(None, map(text_of, neighbours)), "")
        return _label(name, text_of(ax)) or _label(f"{name} shared", shared)

    x = label("x", Axes.get_xlabel, column)
    above = [] if x else column[: column.index(ax)][::-1]
    return label("title", Axes.get_title, above) + label("y upright", Axes.get_ylabel, row) + x


def _label(classes: str, text: str) -> str:
    return f'<div class="{classes}">{words(text)}</div>' if text else ""


def _key(figure: Figure) -> str:
    if not figure.legends:
        return ""
    [legend] = figure.legends
    entries = ""
    for handle, text in zip(legend.legend_handles, legend.get_texts(), strict=True):
        assert handle is not None
        shape = Path([(0, 0.5), (1, 0.5)]) if isinstance(handle, Line2D | LineCollection) else Path.unit_rectangle()
        swatch = mark(handle, partial(_instead, shape), partial(_instead, Path([(0.5, 0.5)])))
        entries += f"<span><svg>{swatch}</svg>{words(text.get_text())}</span>"
    return f'{_label("", legend.get_title().get_text())}<div class="key">{entries}</div>'


def _instead(shape: Path, path: Path, transform: Transform) -> Path:
    return shape

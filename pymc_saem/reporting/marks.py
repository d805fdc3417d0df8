"""Matplotlib's artists as SVG that stretches with its panel, while lines, markers and text keep their size.

Positions are fractions of the panel, from its lower left corner.
"""

from collections.abc import Callable
from html import escape
from typing import TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import Collection, LineCollection, PathCollection, PolyCollection
from matplotlib.colors import to_hex, to_rgba
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.transforms import Transform
from matplotlib.typing import ColorType

KNOWN = (Line2D, PathCollection, PolyCollection, LineCollection, Patch, Text)

# From a path in an artist's own coordinates, and their transform, to the same in fractions of the panel.
Placing: TypeAlias = Callable[[Path, Transform], Path]

_GRID = 1000  # steps along each side, to which positions are rounded
_FAR = 20  # panels away: browsers draw nothing of a path with much larger numbers
_PIXELS = 1.25  # in a point
_LAYERS = 12  # of dots. Those of one path do not darken each other, so a crowd is dealt among several
_MARKER_GRID = 150  # steps along each side, within which other markers would only cover each other
_DASHES = {"--": "6 3", ":": "1.5 2.5", "-.": "6 2 1.5 2"}
_ANCHORS = {"left": "start", "center": "middle", "right": "end"}
_BASELINES = {"top": "hanging", "center": "central", "center_baseline": "central"}
_CIRCLE = Path.unit_circle()


def mark(artist: Artist, place: Placing, place_points: Placing) -> str:
    """One of the `KNOWN` kinds. Markers have a placing of their own, since a legend shows one for a whole line."""
    if isinstance(artist, Line2D):
        return _line(artist, place, place_points)
    if isinstance(artist, PathCollection):
        points = place_points(Path(np.asarray(artist.get_offsets())), artist.get_offset_transform())
        size = float(np.sqrt(artist.get_sizes()[0]))
        return _markers(points, artist.get_paths()[0], size, *_paints(artist))
    if isinstance(artist, Collection):
        paths = [place(path, artist.get_transform()) for path in artist.get_paths()]
        return _stretched("".join(map(_outline, paths)), _style(*_paints(artist)))
    if isinstance(artist, Patch):
        style = _style(artist.get_facecolor(), artist.get_edgecolor(), artist.get_linewidth())
        return _stretched(_outline(place(artist.get_path(), artist.get_transform())), style)
    assert isinstance(artist, Text)
    [(x, y)] = np.asarray(place(Path([artist.get_position()]), artist.get_transform()).vertices)
    anchor = _ANCHORS[artist.get_horizontalalignment()]
    baseline = _BASELINES.get(artist.get_verticalalignment(), "auto")
    where = f'x="{x:.1%}" y="{1 - y:.1%}" text-anchor="{anchor}" dominant-baseline="{baseline}"'
    return f'<text class="note" {where}>{words(artist.get_text())}</text>'


def words(text: str) -> str:
    """Matplotlib's plain text as markup."""
    return escape(text.replace(r"\$", "$"))


def _line(line: Line2D, place: Placing, place_points: Placing) -> str:
    alpha = line.get_alpha()
    markup = ""
    if line.get_linestyle() != "None":
        style = _style("none", to_rgba(line.get_color(), alpha), line.get_linewidth())
        if line.get_linestyle() in _DASHES:
            style += f' stroke-dasharray="{_DASHES[str(line.get_linestyle())]}"'
        markup = _stretched(_outline(place(line.get_path(), line.get_transform())), style)
    marker = MarkerStyle(line.get_marker())
    shape = marker.get_path().transformed(marker.get_transform())
    if not len(shape):
        return markup
    points = place_points(Path(np.reshape(line.get_xydata(), (-1, 2))), line.get_transform())
    face, edge = (to_rgba(colour, alpha) for colour in (line.get_markerfacecolor(), line.get_markeredgecolor()))
    return markup + _markers(points, shape, line.get_markersize(), face, edge, line.get_markeredgewidth())


def _paints(collection: Collection) -> tuple[ColorType, ColorType, float]:
    """Its face, its edge and the edge's width, which its elements all share."""
    colours = (np.reshape(x, (-1, 4)) for x in (collection.get_facecolor(), collection.get_edgecolor()))
    face, edge = (tuple(x[0]) if len(x) else "none" for x in colours)
    return face, edge, float(np.ravel(collection.get_linewidth())[0])


def _style(face: ColorType, edge: ColorType, width: float) -> str:
    return f'fill="{_colour(face)}" stroke="{_colour(edge)}" stroke-width="{_PIXELS * width:.3g}"'


def _colour(colour: ColorType) -> str:
    return to_hex(colour, keep_alpha=True) if to_rgba(colour)[-1] else "none"


def _stretched(outline: str, style: str) -> str:
    return f'<svg viewBox="0 0 {_GRID} {_GRID}" preserveAspectRatio="none"><path {style} d="{outline}"/></svg>'


def _outline(path: Path, scale: float = _GRID, height: float = _GRID, digits: int = 0) -> str:
    """Straight lines through its vertices, broken where one is missing."""
    vertices = np.asarray(path.vertices)
    codes = np.full(len(vertices), Path.LINETO) if path.codes is None else np.asarray(path.codes)
    known = np.isfinite(vertices).all(1)
    begins = (codes == Path.MOVETO) | ~np.append(False, known[:-1])
    places = np.clip(vertices, -_FAR, _FAR) * [scale, -scale] + [0, height]
    steps = zip(places[known].tolist(), begins[known], codes[known] == Path.CLOSEPOLY, strict=True)
    return "".join(
        "z" if closes else f"{'M' if begin else 'L'}{x:.{digits}f} {y:.{digits}f}" for (x, y), begin, closes in steps
    )


def _markers(points: Path, shape: Path, size: float, face: ColorType, edge: ColorType, width: float) -> str:
    xy = np.asarray(points.vertices)
    xy = xy[(np.abs(xy) < _FAR).all(1)] * [1, -1] + [0, 1]
    if len(shape) == len(_CIRCLE) and to_rgba(face)[-1]:
        style = _style("none", face, size + width) + ' stroke-linecap="round"'
        return "".join(_stretched(_dots(xy[k::_LAYERS]), style) for k in range(min(len(xy), _LAYERS)))
    outline = _outline(shape, _PIXELS * size, 0, digits=1)
    _, distinct = np.unique(np.round(_MARKER_GRID * xy), axis=0, return_index=True)
    each = (f'<svg x="{x:.1%}" y="{y:.1%}"><path d="{outline}"/></svg>' for x, y in xy[distinct].tolist())
    return f"<g {_style(face, edge, width)}>{''.join(each)}</g>"


def _dots(xy: np.ndarray) -> str:
    """Each is a line of no length with round ends, written as the step from the one before."""
    places = np.round(_GRID * xy[np.argsort(xy[:, 0])]).astype(int)
    return "".join(f"m{x} {y}h0" for x, y in np.diff(places, axis=0, prepend=0).tolist())

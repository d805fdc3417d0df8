"""One HTML page that needs nothing else. Every function takes plain text, and returns markup."""

import base64
import io
from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd
from matplotlib.figure import Figure

from pymc_saem.reporting import panels

_DPI = 120
_SHOWN_DPI = 90  # fewer than are stored, so that the pictures stay sharp on a dense screen
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #111; background: #fff; max-width: 68rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc; break-after: avoid }
nav a { display: inline-block; margin-right: 1.2rem; color: #0072B2 }
p { margin: .4rem 0 }
.scroll { overflow-x: auto; margin: 1rem 0 }
table { border: 0; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; border: 0; border-bottom: 1px solid #e2e2e2; text-align: right; vertical-align: top }
tbody th, .pairs td { text-align: left }
th:first-child { padding-left: 0 }
.dataframe td, .dataframe thead th { white-space: nowrap }
.dataframe tr > :first-child { position: sticky; left: 0; background: #fff; width: max-content; min-width: 7em;
  max-width: 42vw }
@media (max-width: 700px) { table { font-size: 13px } th, td { padding: .2rem .45rem } }
.alert { border-left: 5px solid #D55E00; background: #fdf0e6; padding: .6rem 1rem }
figure { margin: 1.8rem 0; break-inside: avoid }
figcaption { color: #444; margin-bottom: .4rem }
img { max-width: 100%; height: auto }
"""


def page(title: str, opening: Sequence[str], sections: Mapping[str, Sequence[str]]) -> str:
    """The parts of ``opening`` and of each section are markup from this module."""
    named = [(f"section-{k}", escape(name), parts) for k, (name, parts) in enumerate(sections.items()) if parts]
    top = "\n".join(opening)
    links = "".join(f'<a href="#{anchor}">{name}</a>' for anchor, name, _ in named)
    body = "\n".join(f'<h2 id="{anchor}">{name}</h2>\n' + "\n".join(parts) for anchor, name, parts in named)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"<title>{escape(title)}</title><style>{_STYLE}{panels.STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{top}\n<nav>{links}</nav>\n{body}\n</body></html>\n"
    )


def paragraph(text: str, alert: bool = False) -> str:
    return f'<p class="alert"><strong>Warning.</strong> {escape(text)}</p>' if alert else f"<p>{escape(text)}</p>"


def table(frame: pd.DataFrame, form: str = "{:.4g}") -> str:
    return scrolling(frame.to_html(escape=True, border=0, na_rep="", float_format=form.format))


def shaded(frame: pd.DataFrame) -> str:
    """Of correlations: the stronger, the darker."""
    head = "".join(f"<th>{escape(str(name))}</th>" for name in frame.columns)
    rows = "".join(
        f"<tr><th>{escape(str(name))}</th>{''.join(map(_shaded_cell, row))}</tr>" for name, row in frame.iterrows()
    )
    return scrolling(f'<table class="dataframe"><thead><tr><th></th>{head}</tr></thead><tbody>{rows}</tbody></table>')


def _shaded_cell(r: float) -> str:
    return "<td></td>" if pd.isna(r) else f'<td style="background:rgb(230 159 0/{r**2:.0%})">{r:z.2f}</td>'


def scrolling(markup: str) -> str:
    """Unlike the others, this takes markup: a table, which may be wider than the screen."""
    return f'<div class="scroll">{markup}</div>'


def pairs(values: Mapping[str, object]) -> str:
    rows = "".join(f"<tr><th>{escape(name)}</th><td>{escape(str(x))}</td></tr>" for name, x in values.items())
    return scrolling(f'<table class="pairs"><tbody>{rows}</tbody></table>')


def chart(figure: Figure, caption: str) -> str:
    """For a figure from `plots`."""
    if not panels.is_plain(figure):
        return picture(figure, caption)
    return f"<figure><figcaption>{escape(caption)}</figcaption>{panels.chart(figure)}</figure>"


def picture(figure: Figure, caption: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI)
    data = base64.b64encode(buffer.getvalue()).decode()
    width = round(_SHOWN_DPI * figure.get_figwidth())
    image = f'<img alt="{escape(caption)}" width="{width}" src="data:image/png;base64,{data}">'
    return f"<figure><figcaption>{escape(caption)}</figcaption>{image}</figure>"

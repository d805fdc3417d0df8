import io
import re
import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from rich.console import Console

import pymc_saem
from pymc_saem._util import progress

NAME = "[bold]<b>μ\x1b[2J"


def fit(**options):
    with pm.Model():
        level = pm.Normal("level", pm.Flat(NAME), pm.HalfFlat("omega"), shape=3)
        pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]]))
        return pymc_saem.fit(random_seed=0, draws=0, **options)


def console(monkeypatch, encoding="utf-8", **options):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(progress, "Console", partial(Console, file=stream, width=100, _environ={}, **options))
    return lambda: (stream.flush(), stream.buffer.getvalue().decode(encoding))[1]


def test_a_terminal_is_redrawn_and_gets_its_cursor_back(monkeypatch):
    written = console(monkeypatch, force_terminal=True)
    fit(starts=2)
    text = written()
    assert text.index("exploring") < text.index("converged") and "1 of 2" in text
    assert "[bold]<b>μ" in text and "\x1b[2J" not in text
    assert text.rindex("\x1b[?25h") > text.rindex("\x1b[?25l")


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
def test_a_log_gets_one_plain_state(monkeypatch, encoding):
    written = console(monkeypatch, encoding)
    idata = fit()
    assert written().count("Phase") == 1 and "\x1b" not in written()
    assert float(re.search(r"sigma=(\S+)", written())[1]) == pytest.approx(float(idata["estimate"]["sigma"]), rel=1e-3)


def test_a_notebook_gets_one_output_that_is_updated(monkeypatch):
    created, updates = [], []

    def display(bundle, raw, display_id):
        created.append(bundle)
        return SimpleNamespace(update=lambda bundle, raw: updates.append(bundle))

    written = console(monkeypatch, force_jupyter=True)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    fit()
    page = updates[-1]["text/html"]
    assert len(created) == 1 and not written()
    assert 'value="1.000"' in page and "converged" in page and "&lt;b&gt;" in page and "<b>" not in page


def test_silence(capsys):
    fit(progressbar=False)
    assert capsys.readouterr() == ("", "")


def test_bars_that_overlap_give_the_terminal_back(monkeypatch):
    written = console(monkeypatch, force_terminal=True)
    streams = sys.stdout, sys.stderr
    bars = {title: progress.JobProgress(True).__enter__() for title in ("First", "Second")}
    for title, bar in bars.items():  # the first to begin is the first to end, as can happen in two threads
        bar.expect(title, "abc")
        bar.finish(title, "a", failed=True)
        bar.finish(title, "a", failed=True, resumed=True)
        bar.finish(title, "b")
        bar.__exit__(None, None, None)
    assert (sys.stdout, sys.stderr) == streams
    assert all(re.search(rf"{title} +2/3 +1 ", written()) for title in bars)

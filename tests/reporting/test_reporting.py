import os
import re
import shutil
import subprocess
from html import escape

import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import pymc_saem

HOSTILE = "<b>$x_$<script>document.title=1"


@pytest.fixture(scope="module")
def written(fit, tmp_path_factory):
    rng = np.random.default_rng(0)
    with pm.Model(coords={"subject": [f"{HOSTILE}{k}" for k in range(4)]}):
        u = pm.Normal(f"u{HOSTILE}", pm.Flat(f"mu{HOSTILE}"), pm.HalfNormal("omega"), dims="subject")
        y = rng.normal(np.arange(4)[:, None], 0.3, (4, 5))
        pm.Normal(f"y{HOSTILE}", u[:, None], pm.HalfNormal("sigma"), observed=y)
        idata, path = fit(None, random_seed=8642), tmp_path_factory.mktemp("report") / "fit.html"
        pymc_saem.report(
            idata,
            path,
            title=HOSTILE,
            covariates={HOSTILE: [HOSTILE, "a", "a", "b"]},
            n=20,
            figures={HOSTILE: Figure((1, 1))},
        )
    assert not pyplot.get_fignums()
    return path


def test_it_is_self_contained_and_names_stay_text(written):
    text = written.read_text(encoding="utf-8")
    assert "<b>" not in text and "<script" not in text and f'<h2 id="section-3">Fit of y{escape(HOSTILE)}' in text
    assert re.findall(r'(?:src|href)="(.{1,5})', text) == ["#sect"] * 8 + ["data:"]
    assert text.count('<div class="chart') == 7
    assert "8642" in text and pm.__version__ in text and "foce" in text and "Not shown" not in text


def test_a_browser_shows_every_picture_and_runs_nothing(written, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync dump-dom" + " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}", written.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    assert f"<title>{escape(HOSTILE)}</title>" in dom and dom.count("<figure>") == 8 and "</b>" not in dom


def test_a_failure_leaves_the_old_file(line, tmp_path):
    (path := tmp_path / "fit.html").write_text("old")
    with pytest.raises(ValueError, match="x has shape"):
        pymc_saem.report(line.idata, path, line.model, x=[1, 2])
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_without_a_model_it_has_the_table_and_the_warning(line, tmp_path):
    idata = line.idata.copy()
    fit = idata["fit"].copy()
    fit["converged"], fit["status"] = False, "It went <wrong>."
    idata["fit"] = fit
    text = pymc_saem.report(idata, tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "Warning.</strong> It went &lt;wrong&gt;." in text and "mu[slope]" in text and "pass model=" in text

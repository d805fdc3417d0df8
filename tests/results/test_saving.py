import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_saem
from pymc_saem import load, save, summary
from pymc_saem.model.compat import result_groups

FIXTURES = Path(__file__).parent / "fixtures"


def test_round_trip(one_way, tmp_path):
    idata, path = one_way.fitted(), tmp_path / "fit é.nc"
    save(idata, path)
    loaded = load(str(path))
    save(loaded, path)  # nothing holds the file open
    assert type(loaded) is type(idata) and os.listdir(tmp_path) == [path.name]
    for other in (loaded, load(path)):
        assert result_groups(other).keys() == result_groups(idata).keys()
        for name, group in result_groups(idata).items():
            xr.testing.assert_identical(result_groups(other)[name], group)
        assert repr(summary(other)) == repr(summary(idata))


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
def test_files_of_format_1_from_either_stack(one_way, stack):
    """Never write these files again: they stand for those that users have kept."""
    old, exact = load(FIXTURES / f"format-1-{stack}.nc"), one_way.exact()
    assert old["fit"].attrs["pymc_version"].startswith(stack[-1])
    assert summary(old).loc["omega", "estimate"] == pytest.approx(exact["omega"], abs=0.01)
    assert pymc_saem.likelihood_ratio_test(old, one_way.fitted(slope=False)).df == 1
    assert pymc_saem.wald_test(old, "beta").df == 2
    again = pymc_saem.fit(one_way.model(), initvals=old, random_seed=0, draws=0, progressbar=False)
    assert float(again["saem_trace"]["omega"][0, 0]) == pytest.approx(float(old["estimate"]["omega"]))


def test_arviz_alone_opens_the_file(one_way, tmp_path):
    save(one_way.fitted(), tmp_path / "fit.nc")
    script = (
        "import sys; sys.modules['pymc_saem'] = sys.modules['pymc'] = None; import arviz;"
        "print(float(arviz.from_netcdf('fit.nc')['estimate']['omega']))"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert float(done.stdout) == float(one_way.fitted()["estimate"]["omega"])


@pytest.mark.parametrize(
    ("labels", "kept"),
    [
        (np.arange(24) * 7, True),
        (pd.date_range("2020-01-01", periods=24), True),
        (pd.Categorical([f"é/{k}" for k in range(24)]), True),
        (pd.date_range("2020-01-01", periods=24, tz="UTC"), False),
        ([("site", k) for k in range(24)], False),
        ([*range(23), "extra"], False),
    ],
)
def test_any_labels(one_way, tmp_path, labels, kept):
    with pm.Model(coords={"id": labels}):
        level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), dims="id")
        pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=one_way.y)
        save(pymc_saem.fit(random_seed=0, draws=2, progressbar=False), tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    for group in ("fit", "individual"):
        assert list(loaded[group].indexes["id"]) == [x if kept else str(x) for x in labels]


def test_a_failed_save_leaves_the_old_file(one_way, tmp_path):
    path, broken = tmp_path / "fit.nc", one_way.fitted().copy()
    save(broken, path)
    before = path.read_bytes()
    broken["posterior"].attrs["unstorable"] = {"a": object()}
    with pytest.raises(TypeError):
        save(broken, path)
    assert path.read_bytes() == before and os.listdir(tmp_path) == ["fit.nc"]
    with pytest.raises(FileNotFoundError, match="no directory"):
        save(one_way.fitted(), tmp_path / "absent" / "fit.nc")
    with pytest.raises(FileExistsError, match="directory"):
        save(one_way.fitted(), tmp_path)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_other_files_are_refused(one_way, tmp_path):
    path, later = tmp_path / "fit.nc", one_way.fitted().copy()
    with pytest.raises(FileNotFoundError):
        load(path)
    later["fit"].attrs["format_version"] = 99
    save(later, path)
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        load(path)
    for contents in (path.read_bytes()[:5000], b"ID,TIME\n", b""):
        path.write_bytes(contents)
        with pytest.raises(ValueError, match="not a netCDF file, or is damaged"):
            load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="holds no result"):
        load(path)

import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

import pymc_saem
from pymc_saem.core.workers import Workers


def test_processes_give_the_same_result_and_import_no_pymc(base, quiet):
    one, two = (pymc_saem.bootstrap(*base.args, n=8, **(quiet | {"cores": cores})) for cores in (1, 2))
    pd.testing.assert_frame_equal(one.replicates, two.replicates, check_exact=True)
    one, two = (pymc_saem.profile(*base.args, var_names="omega", **(quiet | {"cores": cores})) for cores in (1, 2))
    pd.testing.assert_frame_equal(one.points, two.points, check_exact=True)
    jobs = [(str(k), lambda _: (os.getpid(), set(sys.modules))) for k in range(4)]
    for _, (pid, modules) in Workers(None, 2, None).run(jobs):
        assert pid != os.getpid() and not modules & {"pymc", "pytensor", "pandas"}


def test_a_job_whose_process_dies_is_run_again(tmp_path):
    def fatal_once(shared):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGTERM)
        return shared

    jobs = [(str(k), fatal_once if k == 5 else lambda shared, k=k: shared + k) for k in range(12)]
    results = sorted((int(key), value) for key, value in Workers(100, 2, None).run(jobs))
    assert results == [(k, 100 + k * (k != 5)) for k in range(12)]
    assert (tmp_path / "died").exists()
    with pytest.raises(RuntimeError, match="keep dying"):
        list(Workers(None, 2, None).run([("always", lambda _: os._exit(1))]))


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "analysis.py"
    script.write_text(
        "from pymc_saem.core.workers import Workers\n"
        "print('began')\n"
        "print(dict(Workers(20, 2, None).run([('sum', lambda shared: shared + 1)])))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120, check=True)
    assert done.stdout.splitlines() == ["began", "{'sum': 21}"]

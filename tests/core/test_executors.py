import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import loky
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_saem
from pymc_saem.core.executors import Executor, in_processes, in_threads


def run(jobs, shared=None):
    with in_processes(2) as executor:
        return list(executor.as_finished(jobs, executor.share(shared)))


def test_processes_import_no_pymc():
    def job(_):
        import pymc_saem.studies.refit
        import pymc_saem.studies.walk  # noqa: F401

        return os.getpid(), set(sys.modules)

    for _, (pid, modules) in run([(str(k), job) for k in range(4)]):
        assert pid != os.getpid() and not modules & {"pymc", "pytensor", "pandas"}


def test_a_job_whose_process_dies_is_run_again(tmp_path):
    def fatal_once(shared):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGTERM)
        return shared

    jobs = [(str(k), fatal_once if k == 5 else lambda shared, k=k: shared + k) for k in range(12)]
    results = sorted((int(key), value) for key, value in run(jobs, 100))
    assert results == [(k, 100 + k * (k != 5)) for k in range(12)]
    assert (tmp_path / "died").exists()
    with pytest.raises(RuntimeError, match="keep dying"):
        run([("always", lambda _: os._exit(1))])


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "analysis.py"
    script.write_text(
        "from pymc_saem.core.executors import in_processes\n"
        "print('began')\n"
        "with in_processes(2) as executor:\n"
        "    print(dict(executor.as_finished([('sum', lambda shared: shared + 1)], executor.share(20))))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120, check=True)
    assert done.stdout.splitlines() == ["began", "{'sum': 21}"]


IN_A_CHILD = """
import multiprocessing, os, sys
from pymc_saem.core.executors import in_processes

def study():
    with in_processes(2) as executor:
        [(_, pid)] = executor.as_finished([("where", lambda _: os.getpid())], executor.share(None))
    print("here" if pid == os.getpid() else "elsewhere", flush=True)

if __name__ == "__main__":
    study()
    for daemon in (True, False):
        child = multiprocessing.get_context(sys.argv[1]).Process(target=study, daemon=daemon)
        child.start()
        child.join(60)  # less than idle workers would keep it alive
        print(child.exitcode, flush=True)
        child.kill()
"""


@pytest.mark.parametrize("method", ["spawn", "fork"][: 1 + (sys.platform == "linux")])
def test_a_study_in_a_child_process_runs_and_lets_it_end(tmp_path, method):
    script = tmp_path / "analysis.py"
    script.write_text(IN_A_CHILD)
    done = subprocess.run([sys.executable, script, method], capture_output=True, text=True, timeout=200, check=True)
    assert done.stdout.split() == ["elsewhere", "here", "0", "elsewhere", "0"]


def test_a_study_that_fails_leaves_other_pools_alone():
    users = loky.get_reusable_executor(1)
    with in_processes(2) as other:
        results = other.as_finished([(str(k), lambda _: 1) for k in range(20)], other.share(None))
        next(results)
        with pytest.raises(ZeroDivisionError):
            run([("bad", lambda _: 1 / 0)])
        assert sum(value for _, value in results) == 19
    assert users.submit(abs, -1).result() == 1
    users.shutdown()


def test_overlapping_jobs_leave_blas_the_threads_that_it_had(monkeypatch):
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    # The first to begin is the first to end. A job is pickled, so it reaches these through a module.
    events = [threading.Event() for _ in range(3)]
    monkeypatch.setattr(pymc_saem, "events", events, raising=False)

    def job(k):
        def work(_):
            pymc_saem.events[k].set()
            assert pymc_saem.events[k + 1].wait(60)
            return threads()

        return dict(Executor().as_finished([("threads", work)], Executor().share(None)))["threads"]

    def overlap():
        with ThreadPoolExecutor(2) as pool:
            first = pool.submit(job, 0)
            assert events[0].wait(60)
            second = pool.submit(job, 1)
            assert first.result() <= {1}
            events[2].set()
            second.result()

    def in_a_passing_thread(work, *args):
        """While a thread that has set a limit lives, threadpoolctl lets no other set one."""
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(work, *args).result()

    limit = in_a_passing_thread(threadpool_limits, 2, "blas")
    try:
        before = threads()
        overlap()
        assert threads() == before
    finally:
        in_a_passing_thread(limit.restore_original_limits)


def test_the_default_cores_are_those_that_the_process_may_use(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(48)), raising=False)
    for quota, expected in [(3, 3), (64, 48)]:
        monkeypatch.setattr("loky.backend.context._cpu_count_cgroup", lambda _, quota=quota: quota)
        assert in_threads(None).cores == in_processes(None).cores == expected


@pytest.mark.parametrize("cores", [1, 3])
def test_map_keeps_the_order(cores):
    with in_threads(cores) as executor:
        assert list(executor.map(pow, range(6), [2] * 6)) == [0, 1, 4, 9, 16, 25]

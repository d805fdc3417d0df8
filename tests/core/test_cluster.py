import copy
import os
import pickle
import signal
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_saem
from pymc_saem.core.executors import Cluster, in_threads
from pymc_saem.core.shards import ClusterShards, Shards, placed
from pymc_saem.methods.saem import iteration
from pymc_saem.model.reading import Reading
from pymc_saem.studies.journal import Journal

distributed = pytest.importorskip("distributed")
QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def running():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(running):
    running.wait_for_workers(2, timeout=120)  # a killed one is replaced
    return running


def decay(subjects, visits):
    rng, t = np.random.default_rng(0), np.linspace(0.2, 4, visits)
    logs = [2, -1] + 0.3 * rng.normal(size=(subjects, 2))
    y = np.exp(logs[:, :1] - np.exp(logs[:, 1:]) * t) + 0.3 * rng.normal(size=(subjects, visits))
    with pm.Model() as model:
        mean = pm.Normal("mu", [1.5, -0.5], 1) + pm.Normal("beta", 0, 1, shape=2) * rng.normal(size=(subjects, 1))
        phi = pm.Normal("phi", mean, pm.HalfNormal("omega", 0.5, shape=2))
        pm.Normal("y", pt.exp(phi[:, :1] - pt.exp(phi[:, 1:]) * t), pm.HalfNormal("sigma", 1), observed=y)
    return model


@pytest.fixture(scope="module")
def large():
    """With its local fit, and the number of steps that took."""
    model, steps, run = decay(64, 300), [], Shards.map
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Shards, "map", lambda self, *args: steps.append(len(self._states)) or run(self, *args))
        idata = pymc_saem.fit(model, draws=2, **QUIET)
    assert min(steps) > 1
    return model, idata, len(steps)


@pytest.fixture(scope="module")
def small():
    model = decay(20, 6)
    return pymc_saem.fit(model, fixed={"beta": 0}, draws=0, **QUIET), model


def assert_same(ours, local):
    for group in ("estimate", "std_error", "saem_trace", "individual", "conditional", "posterior"):
        for name, values in local[group].data_vars.items():
            np.testing.assert_array_equal(ours[group][name], values, err_msg=f"{group}.{name}")
    assert float(ours["fit"]["log_likelihood"]) == float(local["fit"]["log_likelihood"])


def test_a_pilot_on_a_cluster_is_the_local_one(client):
    model = decay(600, 4)
    local = pymc_saem.fit(model, draws=2, **QUIET)
    assert local["saem_trace"].attrs["pilot"]
    assert_same(pymc_saem.fit(model, draws=2, client=client, **QUIET), local)


def kill_a_worker(client):
    """The one that holds the most results, so that some must be computed again."""
    held = client.has_what()
    address = max(held, key=lambda worker: len(held[worker]))
    os.kill(client.run(os.getpid, workers=[address])[address], signal.SIGKILL)
    return address


def test_a_fit_equals_the_local_one_and_sends_its_data_once(client, large, monkeypatch):
    model, local, _ = large
    sent, places, send, run = [], set(), Cluster.send, ClusterShards.advance

    def spy(self, work, *args):
        shards, results = run(self, work, *args)
        sent.append(len(pickle.dumps((args, results))) if work is iteration._expectation else 0)
        places.update(worker for workers in client.who_has(shards._states).values() for worker in workers)
        return shards, results

    monkeypatch.setattr(Cluster, "send", lambda to, value: sent.append(len(pickle.dumps(value))) or send(to, value))
    monkeypatch.setattr(ClusterShards, "advance", spy)
    assert_same(pymc_saem.fit(model, draws=2, client=client, **QUIET), local)
    assert sorted(sent)[-1] > 64 * 300 * 8 and sorted(sent)[-2] < 10_000
    assert len(places) == 2


def test_a_fit_survives_a_killed_worker(client, large, monkeypatch):
    model, local, steps = large
    calls, run = [], ClusterShards.advance

    def fatal(self, *args):
        calls.append(kill_a_worker(client) if len(calls) == steps // 2 else None)
        return run(self, *args)

    monkeypatch.setattr(ClusterShards, "advance", fatal)
    assert_same(pymc_saem.fit(model, draws=2, client=client, **QUIET), local)
    assert calls[steps // 2] not in [None, *client.nthreads()]


def test_a_bootstrap_survives_a_killed_worker(client, small, monkeypatch):
    local, killed, add = pymc_saem.bootstrap(*small, n=16, cores=1, **QUIET), [], Journal.add

    def fatal(self, key, record):
        add(self, key, record)
        if len(self.records) == 8:
            killed.append(kill_a_worker(client))

    monkeypatch.setattr(Journal, "add", fatal)
    ours = pymc_saem.bootstrap(*small, n=16, client=client, **QUIET)
    pd.testing.assert_frame_equal(ours.replicates, local.replicates, check_exact=True)
    assert killed[0] not in client.nthreads()


@pytest.mark.parametrize(
    ("name", "arguments", "table"),
    [
        ("profile", {"var_names": "omega[0]"}, "points"),
        ("simulation_study", {"n": 3}, "summary"),
        ("select_covariates", {"candidates": "beta", "screen": False}, "path"),
    ],
)
def test_studies_equal_the_local_ones(client, small, name, arguments, table):
    study = getattr(pymc_saem, name)
    ours, local = (study(*small, cores=1, client=where, **arguments, **QUIET) for where in (client, None))
    pd.testing.assert_frame_equal(getattr(ours, table), getattr(local, table), check_exact=True)


@pytest.mark.parametrize(
    "arguments", [{}, {"method": "saem", "schedule": pymc_saem.Schedule(m_step="em", exploration=5, smoothing=5)}]
)
def test_no_step_changes_the_shard_that_it_was_given(small, monkeypatch, arguments):
    """Dask may run a step twice on one input, so work must replace a shard's arrays and never write into them."""

    def contents(value):
        if isinstance(value, np.ndarray):
            return value.tobytes()
        if isinstance(value, np.random.Generator):
            return copy.deepcopy(value).random()
        fields = [getattr(value, name, None) for name in getattr(value, "__dataclass_fields__", ())]
        return [contents(part) for part in (value if isinstance(value, tuple) else fields)]

    def checked(self, work, *args):
        before = contents(tuple(self._states))
        results = [work(state, *args) for state in self._states]
        assert contents(tuple(self._states)) == before, work
        return results

    monkeypatch.setattr(Shards, "map", checked)
    assert pymc_saem.fit(small[1], initvals=small[0], draws=2, **arguments, **QUIET)["fit"]["converged"]


def test_map_keeps_the_order_and_sends_large_work_without_a_warning(client):
    table = np.arange(2_000_000.0)
    with warnings.catch_warnings(action="error", category=UserWarning), in_threads(None, client) as executor:
        assert list(executor.map(lambda a, b: table[a] * b, range(5), range(5))) == [0, 1, 4, 9, 16]


def test_frozen_states_advance_alike_in_threads_and_on_a_cluster(client, small):
    @dataclass(frozen=True)
    class Walk:
        problem: object
        rng: np.random.Generator
        position: float = 0.0

    def step(state, size):
        move = size * state.rng.random()
        return replace(state, position=state.position + move), move

    problem = Reading(small[1]).problem
    moves = np.array([2 * np.random.default_rng(seed).random(3) for seed in range(2)])
    for executor in (in_threads(2), Cluster(client)):
        shards = placed([Walk(problem, np.random.default_rng(seed)) for seed in range(2)], executor)
        for expected in moves.T:
            shards, results = shards.advance(step, 2)
            assert results == list(expected)
        assert shards.map(lambda state: state.position) == pytest.approx(moves.sum(1))
        executor.close()

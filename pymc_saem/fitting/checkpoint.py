"""A fit's checkpoint: one ``.npz`` archive of named arrays, with a JSON ``header``.

The header, ``theta`` and ``probe`` are the format. All else is this release's own state, which another one ignores.
"""

import json
import os
import time
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_saem._util.files import FilePath, replacing
from pymc_saem.core.shards import Shard, Shards, split
from pymc_saem.fitting.flattening import Changed, flatten, restore, without
from pymc_saem.methods.saem.run import Run
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Symbolic
from pymc_saem.results.fingerprint import fingerprint

FORMAT, VERSION = "pymc_saem checkpoint", 1
_INTERVAL = 1.0  # seconds between writes, at least
_WORK_PER_WRITE = 20  # so that writing takes a twentieth of the time, at most


@dataclass(frozen=True)
class Saved:
    """Where a fit had got to."""

    index: int  # of the start in progress
    theta: np.ndarray  # its free elements
    run: Run | None = None  # None if the state is another release's
    shards: tuple[Shard, ...] = ()  # without their problems
    search: Any = None  # what the driver keeps across starts


class Checkpoint:
    """Reads the file, if there is one, and leaves it as it is until `resume` has found it to be this fit's."""

    def __init__(self, path: FilePath) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
        self.path, self._due, self._written = Path(path).expanduser(), 0.0, False
        self._header: dict[str, Any] = {}
        self._arrays: dict[str, np.ndarray] = {}
        if self.path.is_file() and self.path.stat().st_size:
            self._read()

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"Cannot resume from {self.path}: {reason}. Delete it, or give checkpoint= another path.")

    def _read(self) -> None:
        with self.path.open("rb") as file:
            try:
                self._arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
                self._header = dict(json.loads(self._arrays["header"].tobytes()))
            except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError, OSError, NotImplementedError):
                self._header = {}
        if self._header.get("format") != FORMAT:
            raise self._refusal("it is not the checkpoint of a fit, or is damaged")
        if self._header["version"] > VERSION:
            raise self._refusal(f"its format is {self._header['version']}, and this release reads up to {VERSION}")

    @property
    def seed(self) -> int | None:
        return self._header["settings"]["random_seed"] if self._header else None

    def resume(self, reading: Reading, record: Mapping[str, Any]) -> Saved | None:
        """``record`` has the arguments that the fit's path depends on. None if there is nothing to resume."""
        self._problem, self._probe = reading.problem, _probe(reading)
        self._identity = {
            "format": FORMAT,
            "version": VERSION,
            "release": _release(),
            "shards": len(split(reading.problem, np.random.SeedSequence(0))),
            "parameters": reading.labels,
            "data_fingerprint": fingerprint(reading),
            "settings": json.loads(json.dumps(record)),
        }
        if not self._header:
            return None
        self._check()
        header, arrays, self._arrays = self._header, self._arrays, {}
        saved = Saved(header["start"], arrays["theta"][self._problem.free])
        try:
            if any(header.get(key) != self._identity[key] for key in ("release", "shards")):
                raise Changed(header["release"])
            return replace(saved, **restore(header["state"], arrays))
        except Changed:
            warnings.warn(
                f"{self.path} was written by another build of pymc_saem (release {header['release']}). The fit goes on "
                "from its estimates with new chains, so the result will differ by Monte Carlo error.",
                stacklevel=3,
            )
            return saved

    def _check(self) -> None:
        stored, ours, probe = self._header, self._identity, self._arrays["probe"]
        if stored["parameters"] != ours["parameters"]:
            raise self._refusal("it is of a model with other parameters")
        if stored["data_fingerprint"] != ours["data_fingerprint"] or probe.shape != self._probe.shape:
            raise self._refusal("it is of other data")
        if changed := _differences(stored["settings"], ours["settings"]):
            raise self._refusal(f"it was made with other settings ({', '.join(changed)})")
        if not np.allclose(probe, self._probe, rtol=1e-9, atol=1e-9, equal_nan=True):
            raise self._refusal("the model, its covariates or its starting values have changed")

    def write(self, index: int, run: Run, shards: Shards, search: Any) -> None:
        """If it is time to, or if SAEM has ended. When it is written has no bearing on the result."""
        began = time.monotonic()
        if began < self._due and not run.phases.finished:
            return
        arrays = {"theta": self._problem.expand(run.phases.estimate), "probe": self._probe}
        state = flatten(
            {"run": run, "shards": tuple(shards.map(without, "problem")), "search": search}, "state", arrays
        )
        header = self._identity | {"start": index, "iteration": run.phases.iterations, "state": state}
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        try:
            with replacing(self.path) as draft, draft.open("wb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
        except OSError as error:
            if not self._written:
                raise
            warnings.warn(f"The checkpoint could not be updated, and the fit goes on: {error}", stacklevel=2)
        now = time.monotonic()
        self._due, self._written = now + max(_INTERVAL, _WORK_PER_WRITE * (now - began)), True


def _release() -> str:
    from pymc_saem import __version__

    return __version__


def _differences(stored: Mapping[str, Any], ours: Mapping[str, Any]) -> list[str]:
    """A setting that only one of two releases has is no difference."""
    changed = []
    for name in (name for name in ours if name in stored and stored[name] != ours[name]):
        changed += _differences(stored[name], ours[name]) if name == "schedule" else [name]
    return changed


def _probe(reading: Reading) -> np.ndarray:
    """Each subject's log density at the start and near it, and then the log prior: (subjects + 1, points).

    It is in the model's own variables, so it tells models, data and starts apart whatever the algorithm's internals.
    """
    tape, problem, pairs = reading.tape, reading.problem, reading.priors + reading.terms

    def near(x: np.ndarray) -> np.ndarray:
        size = np.where(np.isfinite(x) & (x != 0), np.minimum(np.abs(x), 1), 1)
        return x[:, None] + (size * np.cos(np.arange(len(x))))[:, None] * [0, 1e-3, 0.1]

    theta = near(problem.theta)
    with np.errstate(all="ignore"):
        parts = Evaluation(tape, [Symbolic(term.ids) for term, _ in pairs])(
            problem.expand(theta), near(tape.start("phi"))
        )
        probe = np.vstack([np.zeros((problem.n_subjects, 3)), problem.log_prior(theta)])
        for values, (_, subject) in zip(parts, pairs, strict=True):
            np.add.at(probe, subject, np.where(np.isfinite(values), values, 0))
    return probe

"""A fit's checkpoint: one ``.npz`` archive of named arrays, with a JSON ``header``. The manual has the format."""

import json
import os
import time
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pymc_saem import __version__
from pymc_saem._util.files import FilePath, replacing
from pymc_saem._util.records import Tree, from_tree, pack, to_tree, unpack
from pymc_saem.fitting.migration import from_format_1
from pymc_saem.fitting.search import Saved, Standing
from pymc_saem.fitting.tally import Tally
from pymc_saem.methods.interface import History
from pymc_saem.model.reading import Reading
from pymc_saem.results.fingerprint import fingerprint, probe

FORMAT = "pymc_saem checkpoint"
VERSION = 2
_INTERVAL = 1.0  # seconds between writes, at least
_WORK_PER_WRITE = 20  # so that writing takes a twentieth of the time, at most
_ROUNDING = 1e-9  # of the probe, between machines and back ends


class CheckpointFile:
    """What a path holds, if anything."""

    def __init__(self, path: FilePath) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
        self.path = Path(path).expanduser()
        self.header: dict[str, Tree] = {}
        self.arrays: dict[str, np.ndarray] = {}
        if self.path.is_file() and self.path.stat().st_size:
            self._read()

    def refusal(self, reason: str) -> ValueError:
        return ValueError(f"Cannot resume from {self.path}: {reason}. Delete it, or give checkpoint= another path.")

    def _read(self) -> None:
        with self.path.open("rb") as file:
            try:
                self.arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
                self.header = dict(json.loads(self.arrays["header"].tobytes()))
            except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError, OSError, NotImplementedError):
                self.header = {}
        if self.header.get("format") != FORMAT:
            raise self.refusal("it is not the checkpoint of a fit, or is damaged")
        if self.header["version"] > VERSION:
            raise self.refusal(f"its format is {self.header['version']}, and this release reads up to {VERSION}")

    @property
    def seed(self) -> int | None:
        return self.header["settings"]["random_seed"] if self.header else None


class Checkpoint:
    """The checkpoint of one fit. ``settings`` has the arguments that the fit's path depends on."""

    def __init__(self, path: Path, reading: Reading, settings: Mapping[str, object]) -> None:
        self._path = path
        self._problem = reading.problem
        self._probe = probe(reading)
        self._identity: dict[str, Tree] = {
            "format": FORMAT,
            "version": VERSION,
            "release": __version__,
            "parameters": reading.labels,
            "data_fingerprint": fingerprint(reading),
            "settings": json.loads(json.dumps(settings)),
        }
        self._due = 0.0
        self._unwritten: Standing | None = None

    def resume(self, file: CheckpointFile) -> tuple[Tally, Saved]:
        """Refuses a file that is another fit's."""
        self._check(file)
        header = file.header
        parts = from_format_1(header, file.arrays) if header["version"] == 1 else unpack(header["parts"], file.arrays)
        state = parts["state"] if header["release"] == __version__ else {}
        return from_tree(Tally, parts["tally"]), Saved(header["start"], from_tree(History, parts["history"]), state)

    def _check(self, file: CheckpointFile) -> None:
        stored = file.header
        ours = self._identity
        if stored["parameters"] != ours["parameters"]:
            raise file.refusal("it is of a model with other parameters")
        if stored["data_fingerprint"] != ours["data_fingerprint"] or file.arrays["probe"].shape != self._probe.shape:
            raise file.refusal("it is of other data")
        changed = _differences(stored["settings"], ours["settings"])
        if changed:
            raise file.refusal(f"it was made with other settings ({', '.join(changed)})")
        if not np.allclose(file.arrays["probe"], self._probe, rtol=_ROUNDING, atol=_ROUNDING, equal_nan=True):
            raise file.refusal("the model, its covariates or its starting values have changed")

    def keep(self, standing: Standing) -> None:
        """Write if it is time to, and before a stage that cannot be stored. The times have no bearing on the result."""
        storable = standing.current.estimate.state is not None
        if storable:
            self._unwritten = standing
        began = time.monotonic()
        if self._unwritten is None or (storable and began < self._due):
            return
        try:
            self._write(self._unwritten)
        except OSError as error:
            if not self._due:  # the first write, so no work is lost
                raise
            warnings.warn(f"The checkpoint could not be updated, and the fit goes on: {error}", stacklevel=2)
        now = time.monotonic()
        self._due = now + max(_INTERVAL, _WORK_PER_WRITE * (now - began))
        self._unwritten = None

    def _write(self, standing: Standing) -> None:
        estimate = standing.current.estimate
        assert estimate.state is not None
        arrays = {"theta": self._problem.expand(estimate.theta), "probe": self._probe}
        parts = {"tally": to_tree(standing.tally), "history": to_tree(estimate.history), "state": estimate.state()}
        header = self._identity | {
            "start": standing.current.index,
            "iteration": estimate.history.iterations,
            "parts": pack(parts, "parts", arrays),
        }
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        with replacing(self._path) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]


def _differences(stored: Mapping[str, Tree], ours: Mapping[str, Tree]) -> list[str]:
    """A setting that only one of two releases has is no difference."""
    changed = []
    for name in (name for name in ours if name in stored and stored[name] != ours[name]):
        changed += _differences(stored[name], ours[name]) if name == "schedule" else [name]
    return changed

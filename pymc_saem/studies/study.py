"""What all studies share: a seed, workers, a progress bar, and a checkpoint."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from numbers import Real
from typing import Any

import numpy as np

from pymc_saem._util.checks import whole_number
from pymc_saem._util.progress import JobProgress
from pymc_saem._util.seeds import entropy
from pymc_saem.core.executors import in_processes
from pymc_saem.core.workers import Job
from pymc_saem.errors import ConvergenceWarning
from pymc_saem.results.status import listed
from pymc_saem.studies.base import Base
from pymc_saem.studies.journal import Journal, Record, plain
from pymc_saem.studies.refit import CONVERGED, Fitter

MAX_REPLICATES = 1_000_000
INTERRUPTED = "interrupted"


class Study:
    """``options`` are whatever else decides the jobs' results. A checkpoint of other options is refused.

    A resumed study takes its seed, and the ``theta`` of each of its ``bases``, from the checkpoint. A script can then
    be run again from the top, even if its first fit is not seeded.
    """

    def __init__(
        self,
        name: str,
        bases: Sequence[Base],
        options: Mapping[str, Any],
        precision: float,
        progressbar: bool,
        *,
        checkpoint: Any,
        cores: int | None,
        client: Any,
        random_seed: Any,
    ) -> None:
        self.name, self.seed, self._journal = name, entropy(random_seed), Journal(checkpoint)
        options = plain({**options, "priors": [base.record["priors"] for base in bases]})
        if self._journal.header is not None:
            try:
                self._resume(self._journal.header, bases, options, random_seed is not None)
            except (KeyError, TypeError):
                raise self._journal.refusal("its first line is damaged") from None
        self.fitter: Fitter = bases[0].fitter(precision)
        self._executor = in_processes(cores, client)
        self._shared = self._executor.share(self.fitter)
        self._progress = JobProgress(progressbar)
        if checkpoint is not None:
            fits = [_outline(base) | {"theta": base.theta, "signature": base.signature()} for base in bases]
            self._journal.begin({"study": name, "random_seed": self.seed, "options": options, "fits": fits})

    def _resume(self, header: Record, bases: Sequence[Base], options: Record, seeded: bool) -> None:
        refusal = self._journal.refusal
        if header["study"] != self.name:
            raise refusal(f"it was written by {header['study']}")
        if seeded and header["random_seed"] != self.seed:
            raise refusal(f"it was written with random_seed={header['random_seed']}")
        if changed := [name for name, value in options.items() if repr(header["options"].get(name)) != repr(value)]:
            raise refusal(f"it was written with other values of {listed(changed)}")
        self.seed = header["random_seed"]
        for base, stored in zip(bases, header["fits"], strict=True):
            if any(stored[name] != value for name, value in _outline(base).items()):
                raise refusal("it is of another model or data set, or other parameters were fixed")
            signature = stored["signature"]
            if not abs(base.signature(signature)["value"] - signature["value"]) < 1e-10 * base.reading.n_observations:
                raise refusal("it is of another model or data set")
            theta, vague = np.array(stored["theta"]), ~base.reading.held & (base.variance == 0)
            allowed = np.where(base.reading.held, 0, 0.5 * np.sqrt(base.variance))
            if not np.all(vague | np.isclose(theta, base.theta, rtol=1e-9, atol=allowed)):
                raise refusal("it started from other estimates or fixed values")
            base.theta = theta

    def stream(self, *key: int) -> np.random.SeedSequence:
        """Random numbers that belong to a job, whenever and wherever it runs."""
        return np.random.SeedSequence(self.seed, spawn_key=key)

    def run(
        self,
        title: str,
        keys: Sequence[str],
        job: Callable[[int], Job],
        digest: Callable[[int, Any], Record],
        unfinished: Record | None = None,
    ) -> list[Record]:
        """The record of each key. ``job`` and ``digest`` take its position, and are called only if it is not yet known.

        If ``unfinished`` is given, an interrupt ends the run, and that stands for each missing record.
        """
        records, position = self._journal.records, {key: k for k, key in enumerate(keys)}
        missing = [key for key in position if key not in records]
        self._progress.expect(title, keys)
        for key in position.keys() & records.keys():
            self._progress.finish(title, key, _has_failed(records[key]), resumed=True)
        jobs = ((key, job(position[key])) for key in missing)
        try:
            with closing(self._executor.as_finished(jobs, self._shared)) as results:
                for key, result in results:
                    self._journal.add(key, digest(position[key], result))
                    self._progress.finish(title, key, _has_failed(records[key]))
        except KeyboardInterrupt:
            if unfinished is None or not any(key in records for key in keys):
                raise
        return [records.get(key, unfinished or {}) for key in keys]

    def __enter__(self) -> "Study":
        self._progress.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._progress.__exit__()
        self._executor.close()


def _outline(base: Base) -> Record:
    reading = base.reading
    sizes = [reading.subjects.count, reading.subjects.n_effects, reading.n_observations]
    return dict(plain({"parameters": reading.labels, "free": reading.problem.free, "sizes": sizes}))


def _has_failed(record: Record) -> bool:
    return bool(record.get("status", CONVERGED) != CONVERGED)


def warn_of_failures(statuses: Iterable[str], what: str, consequence: str) -> None:
    """For the caller of a public function."""
    counts = Counter(statuses)
    total = counts.total()
    del counts[CONVERGED]
    if counts:
        reasons = ", ".join(f"{reason}: {count}" for reason, count in counts.most_common())
        message = f"{counts.total()} of {total} {what} failed ({reasons}). {consequence}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def require_convergence(base: Base) -> None:
    if not bool(base.fit["converged"]):
        raise ValueError(f"This study needs a fit that has converged. {base.fit['status'].item()}")


def replicates(n: object) -> int:
    if (count := whole_number("n", n, 2)) > MAX_REPLICATES:
        raise ValueError(f"n is {count:,}, and the limit is {MAX_REPLICATES:,}.")
    return count


def probability(name: str, value: object) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be between 0 and 1, not {value!r}.")
    return float(value)

"""What all studies share: a seed, workers, a progress bar, and a checkpoint."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from pymc_saem._util.checks import whole_number
from pymc_saem._util.files import FilePath
from pymc_saem._util.progress import JobProgress
from pymc_saem._util.seeds import RandomSeed, entropy
from pymc_saem.core.executors import Job, in_processes
from pymc_saem.errors import ConvergenceWarning, listed
from pymc_saem.methods.kinds import APPROXIMATE
from pymc_saem.results.fingerprint import density_signature
from pymc_saem.studies.base import Base
from pymc_saem.studies.journal import Journal, Record, plain
from pymc_saem.studies.refit import CONVERGED

if TYPE_CHECKING:
    from distributed import Client

MAX_REPLICATES = 1_000_000
INTERRUPTED = "interrupted"

_SIGNATURE_ROUNDING = 1e-10  # for each observation: what another processor may change
_SAME_OPTIMUM = 0.5  # standard errors: two fits with different seeds end far closer
_HELD_ROUNDING = 1e-9  # relative, of a fixed value


class Execution(NamedTuple):
    """The arguments that every study takes."""

    checkpoint: FilePath | None
    cores: int | None
    client: "Client | None"
    random_seed: RandomSeed
    progressbar: bool


class Study:
    """``options`` are whatever else decides the jobs' results. A checkpoint of other options is refused.

    A resumed study takes its seed, and the ``theta`` of each of its ``bases``, from the checkpoint. A script can then
    be run again from the top, even if its first fit is not seeded.
    """

    def __init__(
        self, name: str, bases: Sequence[Base], options: Record, precision: float, execution: Execution
    ) -> None:
        self.seed = entropy(execution.random_seed)
        self._journal = Journal(execution.checkpoint)
        options = plain(options | {"priors": [base.record["priors"] for base in bases]})
        method = bases[0].record["method"]
        options["approximation"] = method if method in APPROXIMATE else None  # the others give the likelihood itself
        header = {"study": name, "random_seed": self.seed, "options": options}
        stored = self._journal.header
        if stored is not None:
            try:
                self._require_same_study(stored, header, seeded=execution.random_seed is not None)
                for base, fit in zip(bases, stored["fits"], strict=True):
                    base.theta = self._stored_start(base, fit)
                self.seed = stored["random_seed"]
            except (KeyError, TypeError):
                raise self._journal.refusal("its first line is damaged") from None

        self.fitter = bases[0].fitter(precision)
        self._executor = in_processes(execution.cores, execution.client)
        self._shared = self._executor.share(self.fitter)
        self._progress = JobProgress(execution.progressbar)
        self._stack = ExitStack()
        if execution.checkpoint is not None:
            self._journal.begin(header | {"fits": [_description(base) for base in bases]})

    def __enter__(self) -> Self:
        self._stack.enter_context(self._executor)
        self._stack.enter_context(self._progress)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _require_same_study(self, stored: Record, ours: Record, seeded: bool) -> None:
        refusal = self._journal.refusal
        if stored["study"] != ours["study"]:
            raise refusal(f"it was written by {stored['study']}")
        if seeded and stored["random_seed"] != ours["random_seed"]:
            raise refusal(f"it was written with random_seed={stored['random_seed']}")
        # As text, since NaN does not equal itself.
        changed = [name for name, value in ours["options"].items() if repr(stored["options"].get(name)) != repr(value)]
        if changed:
            raise refusal(f"it was written with other values of {listed(changed)}")

    def _stored_start(self, base: Base, stored: Record) -> np.ndarray:
        """The θ of a stored `_description`, if that is of the same model, data and optimum."""
        refusal = self._journal.refusal
        reading = base.reading
        if any(stored[name] != value for name, value in _outline(base).items()):
            raise refusal("it is of another model or data set, or other parameters were fixed")
        signature = stored["signature"]
        value = density_signature(reading, np.array(signature["theta"]), np.array(signature["effects"]))
        if not abs(value - signature["value"]) < _SIGNATURE_ROUNDING * reading.n_observations:
            raise refusal("it is of another model or data set")
        theta = np.array(stored["theta"])
        vague = ~reading.held & (base.variance == 0)  # it has no standard error
        allowed = np.where(reading.held, 0, _SAME_OPTIMUM * np.sqrt(base.variance))
        if not np.all(vague | np.isclose(theta, base.theta, rtol=_HELD_ROUNDING, atol=allowed)):
            raise refusal("it started from other estimates or fixed values")
        return theta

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
        records = self._journal.records
        position = {key: k for k, key in enumerate(keys)}
        self._progress.expect(title, keys)
        for key in position.keys() & records.keys():
            self._progress.finish(title, key, _has_failed(records[key]), resumed=True)
        missing = [key for key in position if key not in records]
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


def _outline(base: Base) -> Record:
    reading = base.reading
    sizes = [reading.subjects.count, reading.subjects.n_effects, reading.n_observations]
    return plain({"parameters": reading.labels, "free": reading.problem.free, "sizes": sizes})


def _description(base: Base) -> Record:
    """What a checkpoint says of a fit. The signature is taken at an irregular point, where no effect vanishes."""
    reading = base.reading
    theta = base.theta + 0.01 * np.cos(np.arange(len(base.theta)))
    effects = reading.subjects.arrange(reading.tape.start("phi")).mean(0)
    signature = {"theta": theta, "effects": effects, "value": density_signature(reading, theta, effects)}
    return _outline(base) | {"theta": base.theta, "signature": signature}


def _has_failed(record: Record) -> bool:
    return bool(record.get("status", CONVERGED) != CONVERGED)


def warn_of_failures(statuses: Iterable[str], what: str, consequence: str) -> None:
    """Count the fits that did not converge, in a warning that points at the caller of a public function."""
    counts = Counter(statuses)
    total = counts.total()
    del counts[CONVERGED]
    if counts:
        reasons = ", ".join(f"{reason}: {count}" for reason, count in counts.most_common())
        message = f"{counts.total()} of {total} {what} failed ({reasons}). {consequence}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def replicates(n: object) -> int:
    count = whole_number("n", n, 2)
    if count > MAX_REPLICATES:
        raise ValueError(f"n is {count:,}, and the limit is {MAX_REPLICATES:,}.")
    return count

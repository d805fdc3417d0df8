"""Takes each start to its estimate and keeps the best, with checkpoints on the way."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_saem._util.progress import Progress
from pymc_saem.core.shards import Shard, Shards, split
from pymc_saem.fitting.checkpoint import Checkpoint, Saved
from pymc_saem.fitting.starts import Outcome, scattered_starts, second_chances
from pymc_saem.methods.estimate import Estimate, InfeasibleStart, Settings, finish, start
from pymc_saem.methods.saem.run import Run
from pymc_saem.model.diagnosis import not_finite
from pymc_saem.model.reading import Reading

_STARTS = 2**20  # the random streams of later starts are children of this one, clear of the first start's shards


@dataclass
class Attempt:
    """One start. Its estimate has no marginal part until it has finished."""

    index: int
    shards: Shards
    estimate: Estimate


@dataclass
class Tally:
    """What is known across starts. A checkpoint holds it."""

    starts: list[np.ndarray]
    outcomes: list[Outcome]
    best: int = 0


class Search:
    """Whenever `run` is interrupted, `reached` is the best that there is to show."""

    def __init__(
        self,
        reading: Reading,
        settings: Settings,
        seed: int,
        share: Callable[[list[Shard]], Shards],
        progress: Progress,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.reading, self.settings, self._seed, self._share = reading, settings, seed, share
        self._progress, self._checkpoint, self._schedule = progress, checkpoint, settings.schedule
        self._best: Attempt | None = None
        self._current: Attempt | None = None
        self._gibbs: Any = None
        if settings.schedule.censoring == "gibbs":
            from pymc_saem.fitting.gibbs import Gibbs

            self._gibbs = Gibbs(reading, settings)
            self._schedule = self._gibbs.settings.schedule

    @property
    def reached(self) -> Attempt | None:
        return self._best or self._current

    def close(self) -> None:
        for attempt in filter(None, (self._best, self._current)):
            attempt.shards.close()

    def run(self, starts: list[np.ndarray], count: int, saved: Saved | None, retry: bool) -> Attempt:
        """Starts beyond those given are scattered about the first. With ``retry``, a lone one may bring others."""
        tally = self.tally = saved.search if saved and saved.search else Tally(starts, [])
        problem, self.count, failures = self.reading.problem, (count := max(count, len(tally.starts))), []
        while (index := len(tally.outcomes)) < count:
            try:
                attempt = self._attempt(index, saved)
            except InfeasibleStart as failure:
                if len(tally.starts) < count:
                    raise not_finite(self.reading, failure.subjects) from None
                failures.append(failure.subjects)
                unknown = np.full(len(problem.free), np.nan)
                tally.outcomes.append(Outcome(unknown, unknown))
                continue
            if len(tally.starts) < count:
                rng = np.random.default_rng(self._stream(_STARTS))
                tally.starts += scattered_starts(problem, attempt.estimate.run, count - 1, rng)
            outcome = Outcome.of(problem, attempt.estimate)
            if retry and count == 1:
                rng = np.random.default_rng(self._stream(_STARTS))
                tally.starts += second_chances(self.reading, attempt.estimate, rng)
            elif retry and not attempt.estimate.doubtful and outcome.beats(tally.outcomes[tally.best]):
                del tally.starts[index + 1 :]
            self.count = count = len(tally.starts)
            if len(failures) == index or outcome.beats(tally.outcomes[tally.best]):
                tally.best, self._best, self._current = index, attempt, self._best
            tally.outcomes.append(outcome)
        if len(failures) == count:
            raise not_finite(self.reading, failures[0])
        # A checkpoint holds the chains of one start. If the best was an earlier one, its seed gives them again.
        return self._best or self._attempt(tally.best, saved)

    def _stream(self, *key: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._seed, spawn_key=key)

    def _attempt(self, index: int, saved: Saved | None) -> Attempt:
        problem, gibbs, settings = self.reading.problem, self._gibbs, self.settings
        saved = saved if saved and saved.index == index else None
        theta = saved.theta if saved and saved.run is None else self.tally.starts[index]
        seed = self._stream(_STARTS, index) if index else self._stream()

        def begin(shards: Shards, theta: np.ndarray) -> Run:
            try:
                return start(shards, replace(problem, full_theta=problem.expand(theta)), settings, seed)
            except BaseException:
                shards.close()
                raise

        if self._current is not None and self._current is not self._best:
            self._current.shards.close()
        parts = gibbs.split(seed) if gibbs else split(problem, seed)
        if saved and saved.run:
            for part, stored in zip(parts, saved.shards, strict=True):
                vars(part).update(vars(stored))
        shards = Shards(parts) if gibbs else self._share(parts)
        run = saved.run if saved and saved.run else gibbs.start(shards, theta, seed) if gibbs else begin(shards, theta)
        attempt = self._current = Attempt(index, shards, Estimate(run, None))

        def observe(phase: str, run: Run, theta: np.ndarray) -> None:
            if self._checkpoint and phase in ("exploring", "smoothing"):
                self._checkpoint.write(index, run, shards, self.tally)
            self.show(phase, attempt, theta)

        def each_iteration() -> None:
            observe("exploring" if run.phases.exploring else "smoothing", run, run.phases.thetas[-1])

        if self._checkpoint:  # at once, so that a path that cannot be written costs no work
            each_iteration()
        if gibbs:
            gibbs.iterate(shards, run, each_iteration)
            # The likelihood, and the refinement, integrate the censored values out.
            attempt.shards = self._share(split(problem, seed))
            begin(attempt.shards, run.phases.estimate)
        attempt.estimate = finish(attempt.shards, problem, settings, run, observe)
        return attempt

    def show(self, phase: str, attempt: Attempt, theta: np.ndarray, last: bool = False) -> None:
        lengths = self._schedule.exploration, self._schedule.smoothing
        total = None if lengths[0] is None or lengths[1] is None else lengths[0] + lengths[1]
        iteration = attempt.estimate.run.phases.iterations
        done = 1 - 0.1 / self.count
        if phase != "drawing":
            done = (attempt.index + _share_done(phase, iteration, total)) / self.count
        self._progress.update(phase, iteration, done, theta, last, (attempt.index, self.count))


def _share_done(phase: str, iteration: int, total: int | None) -> float:
    """Of one start. An automatic run has no known length, so its bar shows the phase."""
    if phase not in ("exploring", "smoothing"):
        return 0.75
    if total:
        return 0.75 * iteration / total
    return 0.5 * iteration / (iteration + 10) if phase == "exploring" else 0.6

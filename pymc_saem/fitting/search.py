"""Takes each start to its estimate, and keeps the best."""

import warnings
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem._util.records import Changed, Tree
from pymc_saem._util.seeds import child
from pymc_saem.core.executors import Executor
from pymc_saem.fitting.starts import scattered_starts, second_chances, wider_start
from pymc_saem.fitting.tally import Outcome, Tally
from pymc_saem.methods.interface import Estimate, History, InfeasibleStart, Method, Start
from pymc_saem.model.diagnosis import not_finite
from pymc_saem.model.reading import Reading

_STARTS = 2**20  # the random streams of later starts are children of this one, clear of the first start's shards
_MOST_RETRIES = 10  # a likelihood that keeps rising has no maximum to find


@frozen
class Attempt:
    """One start, as far as it has come."""

    index: int
    estimate: Estimate


@frozen
class Standing:
    """Where a search has got to."""

    tally: Tally
    current: Attempt
    best: Attempt | None  # of the finished ones, unless that was before a checkpoint

    @property
    def reached(self) -> Attempt:
        """The best that there is to show."""
        return self.best or self.current


@frozen
class Saved:
    """The start that was in progress when a checkpoint was written."""

    index: int
    history: History
    state: Tree


@frozen
class Search:
    reading: Reading
    method: Method
    seed: np.random.SeedSequence
    executor: Executor
    count: int  # of starts; those beyond the given ones are scattered about the first
    retry: bool  # whether a lone start may bring others
    saved: Saved | None

    def standings(self, tally: Tally) -> Iterator[Standing]:
        """One after each step of each start that is left. The last has the best."""
        problem = self.reading.problem
        best = None
        failure = None
        while len(tally.outcomes) < len(tally.starts):
            try:
                attempt = yield from self._attempt(len(tally.outcomes), tally, best)
            except InfeasibleStart as error:
                failure = failure or error
                tally = tally.with_outcome(Outcome.infeasible(problem))
                continue
            estimate = attempt.estimate
            assert estimate.marginal is not None
            tally = tally.with_outcome(Outcome.of(problem, estimate.theta, estimate.marginal))
            tally = self._replanned(tally, attempt)
            if tally.best == attempt.index:
                best = attempt
        if failure and not tally.outcomes[tally.best].began:
            raise not_finite(self.reading, failure.subjects) from None
        if best is None:  # a checkpoint holds the chains of one start. An earlier one's seed gives its own again
            best = yield from self._attempt(tally.best, tally, None)
        yield Standing(tally, best, best)

    def _replanned(self, tally: Tally, finished: Attempt) -> Tally:
        """The first start's run says where to put the others. A retry ends with the first that does well."""
        rng = np.random.default_rng(child(self.seed, _STARTS))
        if len(tally.starts) < self.count:
            return tally.with_starts(scattered_starts(self.reading.problem, finished.estimate, self.count - 1, rng))
        if not self.retry:
            return tally
        found = finished.estimate.marginal
        if found is not None and found.shape.higher is not None and len(tally.starts) < _MOST_RETRIES:
            return tally.with_starts([found.shape.higher])
        if finished.index == 0:
            return tally.with_starts(second_chances(self.reading, finished.estimate, rng))
        if tally.best != finished.index or finished.estimate.doubtful:
            return tally
        tally = tally.closed()
        wider = wider_start(self.reading.problem, finished.estimate)
        return tally.with_starts([x for x in wider if not any(np.array_equal(x, tried) for tried in tally.starts)])

    def _attempt(self, index: int, tally: Tally, best: Attempt | None) -> Generator[Standing, None, Attempt]:
        for estimate in self._estimates(index, tally.starts[index]):
            attempt = Attempt(index, estimate)
            yield Standing(tally, attempt, best)
        return attempt

    def _estimates(self, index: int, theta: np.ndarray) -> Iterator[Estimate]:
        problem = self.reading.problem.starting_at(theta)
        start = Start(child(self.seed, _STARTS, index) if index else self.seed, self.executor)
        if self.saved is None or self.saved.index != index:
            yield from self.method.estimates(problem, start)
            return
        start = replace(start, history=self.saved.history)
        try:
            yield from self.method.estimates(problem, replace(start, state=self.saved.state))
        except Changed:
            warnings.warn(
                "The checkpoint was written by another build of pymc_saem. The fit keeps its history and its finished "
                "starts, and goes on with new chains, so the result will differ by Monte Carlo error.",
                stacklevel=2,
            )
            yield from self.method.estimates(problem, start)

"""Events as a Poisson process, given a subject's parameters: the likelihood of some records, and new ones."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_saem.pk.hazards.records import Watch
from pymc_saem.pk.hazards.solution import Hazard, sums
from pymc_saem.pk.solving.parameters import Values

_BRACKETS = 8  # parts of a follow-up, within one of which the search for an event's time begins
_CLOSE = 1e-5  # a relative error of the integral, from which one more Newton step leaves less than the solver's own
_MOST_STEPS = 50  # as many halvings exhaust a double


@dataclass(frozen=True, eq=False)
class Process:
    watch: Watch
    hazard: Hazard

    def log_density(self, records: np.ndarray, parameters: Sequence[Values]) -> Variable:
        """Of each subject's records."""
        watch = self.watch
        count = len(watch.subject)
        who, times, ends = watch.unpacked(records)
        everyone = np.arange(count)
        if watch.visits is None:
            rates, integrals = self._at(parameters, [everyone, everyone, who], [watch.entry, ends, times])
            seen = pt.log(rates[2])
        else:
            pairs, numbers = np.unique(who + 1j * times, return_counts=True)
            who = pairs.real.astype(int)
            times = pairs.imag
            earlier = watch.visits[who, (watch.visits[who] < times[:, None]).sum(1) - 1]
            _, integrals = self._at(parameters, [everyone, everyone, who, who], [watch.entry, ends, earlier, times])
            is_full = (np.bincount(who, numbers, count) == watch.room)[who] & (times == ends[who])
            seen = _counted(pt.as_tensor(integrals[3] - integrals[2]), numbers, is_full)
        return pt.as_tensor(integrals[0] - integrals[1] + sums(seen, who, count))

    def draw(self, parameters: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """New records. They are NaN for a subject that the solver fails on."""
        watch = self.watch
        count = len(watch.subject)
        ends = watch.ends(rng)
        grid = np.linspace(watch.entry, ends, _BRACKETS + 1, axis=1) if watch.visits is None else watch.visits
        grid = np.minimum(grid, ends[:, None])
        _, [integrals] = self._at(parameters, [np.repeat(np.arange(count), grid.shape[1])], [grid.ravel()])
        integrals = integrals.reshape(grid.shape)
        # On the scale of the integral, the gaps between events are standard exponential.
        targets = integrals[:, :1] + rng.standard_exponential((count, watch.room)).cumsum(1)
        happen = targets <= np.fmax.reduce(integrals, axis=1, keepdims=True)
        who, number = np.nonzero(happen)
        targets = targets[who, number]
        after = (integrals[who] >= targets[:, None]).argmax(1)
        times = grid[who, after]
        if watch.visits is None:
            share = (targets - integrals[who, after - 1]) / (integrals[who, after] - integrals[who, after - 1])
            times = self._inverse(parameters, who, targets, grid[who, after - 1], times, share)
        records = watch.records(who, times[np.lexsort([times, who])], ends)
        records[np.isnan(integrals).any(1) & ~happen[:, -1]] = np.nan
        if watch.warns_when_full and happen[:, -1].any():
            message = f"A simulated subject has reached {watch.room} events, and is followed no further."
            warnings.warn(f"{message} For more, give time_to_event a number as repeated=.", stacklevel=2)
        return records

    def _at(
        self, parameters: Sequence[Values], who: Sequence[np.ndarray], times: Sequence[np.ndarray]
    ) -> tuple[list[Values], list[Values]]:
        """The hazard and its integral at several sets of times, in one solution."""
        rates, integrals = self.hazard.at(parameters, self.watch.subject[np.concatenate(who)], np.concatenate(times))
        stops = np.cumsum([len(each) for each in who]).tolist()
        parts = [slice(start, stop) for start, stop in zip([0, *stops], stops, strict=False)]
        return [rates[part] for part in parts], [integrals[part] for part in parts]

    def _inverse(
        self,
        parameters: Sequence[np.ndarray],
        who: np.ndarray,
        targets: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        share: np.ndarray,
    ) -> np.ndarray:
        """When the integral reaches the targets: Newton's method, or halving where that strays or crawls."""
        times = low + share * (high - low)
        last_step = high - low
        left = np.arange(len(times))
        for _ in range(_MOST_STEPS):
            if not len(left):
                break
            now = times[left]
            [rates], [integrals] = self._at(parameters, [who[left]], [now])
            excess = integrals - targets[left]
            low[left] = np.where(excess < 0, now, low[left])
            high[left] = np.where(excess < 0, high[left], now)
            with np.errstate(all="ignore"):
                step = -excess / rates
            is_close = np.abs(excess) <= _CLOSE * targets[left]
            useful = (low[left] <= now + step) & (now + step <= high[left]) & (np.abs(step) < last_step[left] / 2)
            times[left] = np.where(useful, now + step, np.where(is_close, now, (low[left] + high[left]) / 2))
            last_step[left] = np.abs(times[left] - now)
            left = left[~is_close]
        return times


def _counted(expected: Variable, numbers: np.ndarray, is_full: np.ndarray) -> Variable:
    """The log probability of each number of events in an interval, over that of none; or of at least so many."""
    log_factorials = np.array([math.lgamma(number + 1) for number in numbers])
    exactly = numbers * pt.log(expected) - log_factorials
    if not is_full.any():
        return exactly
    if (numbers[is_full] == 1).all():
        at_least = pt.log1mexp(-expected)
    else:
        at_least = pt.log(pt.gammainc(numbers.astype(float), expected))
    return at_least + expected if is_full.all() else pt.where(is_full, at_least + expected, exactly)

"""The stepwise search: which changes to a model are screened, fitted and made."""

from functools import partial

import numpy as np
from scipy.special import chdtrc, chdtri

from pymc_saem.core.executors import Job
from pymc_saem.integrate.covariance import ESTIMATED
from pymc_saem.studies import refit
from pymc_saem.studies.candidates import Candidates, Subset, quadratic_form, score_statistic
from pymc_saem.studies.journal import Record
from pymc_saem.studies.refit import CONVERGED, Refit
from pymc_saem.studies.study import Study

COLUMNS = [
    "step", "action", "candidate", "screening", "statistic", "df", "pvalue", "log_likelihood", "bicc", "status",
    "accepted",
]  # fmt: skip

_BATCH = 3  # candidates fitted at once; it must not depend on the workers, or the path would
_MARGIN = 2.0  # a screening statistic must be this factor on the wrong side of the threshold to spare a fit
_HUGE = 1e300  # stands for an infinite statistic in a ranking

Screening = dict[int, float]  # each option's statistic, from the most promising option to the least


class Stepwise:
    """``charges`` has each parameter's cost in BICc. ``levels`` has the p-value of each action, or is None for BICc."""

    def __init__(
        self, study: Study, pool: Candidates, charges: np.ndarray, levels: dict[str, float] | None, screen: bool
    ) -> None:
        self._study = study
        self._pool = pool
        self._charges = charges
        self._levels = levels
        self._screens = screen
        self._steps = 0
        self.current = pool.first
        self.fits: dict[Subset, Record] = {}
        self.rows: list[Record] = []  # of the path

    @property
    def restart(self) -> np.ndarray:
        """Where to start a fit that is like the present model's."""
        return np.array(self.fits[self.current]["restart"])

    def run(self) -> None:
        """BICc falls at every step, and the tests make one pass each way, so it cannot cycle."""
        self._fit([self.current], self._study.fitter.problem.full_theta)
        first = self._figures(self.current)
        if first["status"] != CONVERGED:
            raise ValueError(
                f"The starting model's fit ends as: {first['status']}. Start with the candidates fixed at zero."
            )
        self.rows.append({"step": 0, "action": "start", "candidate": "", "df": 0, "accepted": True} | first)
        while True:
            while self._step("add"):
                pass
            before = self.current
            while self._step("remove"):
                pass
            if self._levels or self.current == before:
                return

    def _step(self, action: str) -> bool:
        """Make the best change of one kind, if there is one worth making."""
        everyone = frozenset(range(len(self._pool.groups)))
        options = sorted(everyone - self.current if action == "add" else self.current)
        if not options:
            return False
        self._steps += 1
        screening = self._screen(options, action)
        best = self._best([k for k in screening if not self._is_hopeless(k, action, screening[k])], action)
        for k, screened in screening.items():
            self.rows.append(self._row(k, action) | {"screening": screened, "accepted": k == best})
        if best is not None:
            self.current ^= {best}
        return best is not None

    def _is_hopeless(self, k: int, action: str, screened: float) -> bool:
        if action == "add":
            return screened < self._threshold(k, action) / _MARGIN
        return screened > self._threshold(k, action) * _MARGIN

    def _best(self, queue: list[int], action: str) -> int | None:
        """Fit changes a batch at a time until some pass. Returns the strongest to add, or the weakest to remove."""
        sign = 1 if action == "add" else -1
        size = _BATCH if self._screens else len(queue)
        for first in range(0, len(queue), size):
            batch = queue[first : first + size]
            self._fit([self.current ^ {k} for k in batch], self.restart)
            passed = [k for k in batch if sign * (self._statistic(k) - self._threshold(k, action)) > 0]
            if passed:
                return max(passed, key=lambda k: sign * self._strength(k, self._statistic(k)))
        return None

    def _threshold(self, k: int, action: str) -> float:
        """The likelihood-ratio statistic at which a candidate is just worth its place."""
        group = self._pool.groups[k]
        if self._levels:
            return float(chdtri(len(group), self._levels[action]))
        return float(self._charges[group].sum())

    def _strength(self, k: int, statistic: float) -> float:
        """Orders candidates of any size. A p-value can round to zero, and the statistic then decides."""
        group = self._pool.groups[k]
        if self._levels:
            return float(-chdtrc(len(group), max(statistic, 0)) or statistic)
        return float(statistic - self._charges[group].sum())

    def _statistic(self, k: int) -> float:
        """Of the present model with the candidate against the same without. NaN unless both have been fitted."""
        full = self._figures(self.current | {k})
        reduced = self._figures(self.current - {k})
        return float(2 * (full["log_likelihood"] - reduced["log_likelihood"]))

    def _figures(self, subset: Subset) -> Record:
        record = self.fits.get(subset, {"status": "not fitted"})
        value = record["log_likelihood"] if record["status"] == CONVERGED else np.nan
        bicc = self._charges[self._pool.free(subset)].sum() - 2 * value
        return {"log_likelihood": value, "bicc": bicc, "status": record["status"]}

    def _row(self, k: int, action: str) -> Record:
        statistic = self._statistic(k)
        df = len(self._pool.groups[k])
        change = {"step": self._steps, "action": action, "candidate": self._pool.labels[k]}
        test = {"statistic": statistic, "df": df, "pvalue": chdtrc(df, np.maximum(statistic, 0))}
        return change | test | self._figures(self.current ^ {k})

    def _screen(self, options: list[int], action: str) -> Screening:
        if not self._screens:
            return dict.fromkeys(options, np.nan)
        return self._score_tests(options) if action == "add" else self._wald_tests(options)

    def _wald_tests(self, options: list[int]) -> Screening:
        here = self.fits[self.current]
        effects = np.array(here["theta"]) - self._pool.null
        covariance = np.array(here["covariance"])
        free = self._pool.free(self.current)
        wald = {}
        for k in options:
            group = self._pool.groups[k]
            places = np.searchsorted(free, group)
            wald[k] = quadratic_form(effects[group], covariance[np.ix_(places, places)], 0)
        return {k: wald[k] for k in sorted(options, key=lambda k: self._strength(k, wald[k]))}

    def _score_tests(self, options: list[int]) -> Screening:
        """All from one evaluation of the derivatives. Ties are ranked by the statistic with nothing else estimated."""
        here = self.fits[self.current]
        free = self._pool.free(self.current | set(options))
        estimated = self._pool.free(self.current)[np.array(here["estimated"], bool)]
        nuisance = np.searchsorted(free, estimated)
        places = [np.searchsorted(free, self._pool.groups[k]) for k in options]

        def digest(_: int, derivatives: tuple[np.ndarray, np.ndarray]) -> Record:
            return {
                "statistics": [score_statistic(*derivatives, tested, nuisance) for tested in places],
                "alone": [score_statistic(*derivatives, tested, nuisance[:0]) for tested in places],
            }

        job = partial(refit.derivatives, np.array(here["theta"]), free, self._study.stream(1, *sorted(self.current)))
        [record] = self._study.run("Score tests", [_key("score", self.current)], lambda _: job, digest)
        scores = dict(zip(options, record["statistics"], strict=True))
        alone = dict(zip(options, record["alone"], strict=True))
        ranked = sorted(options, key=lambda k: (-self._strength(k, min(scores[k], _HUGE)), -alone[k]))
        return {k: scores[k] for k in ranked}

    def _fit(self, subsets: list[Subset], full_theta: np.ndarray) -> None:
        pool = self._pool

        def job(j: int) -> Job:
            subset = subsets[j]
            seed = self._study.stream(0, *sorted(subset))
            return partial(refit.varied, pool.start(subset, full_theta), pool.free(subset), seed)

        def digest(j: int, found: Refit) -> Record:
            if found.status != CONVERGED or found.information is None:
                return {"status": found.status}
            return {
                "status": found.status,
                "log_likelihood": found.log_likelihood,
                "theta": found.full_theta,
                "restart": self._study.fitter.restart(found, pool.free(subsets[j])),
                "covariance": found.information.covariance,
                "estimated": found.information.status == ESTIMATED,
            }

        keys = [_key("fit", subset) for subset in subsets]
        self.fits |= zip(subsets, self._study.run("Fits", keys, job, digest), strict=True)


def _key(kind: str, subset: Subset) -> str:
    return " ".join([kind, *map(str, sorted(subset))])

"""Stepwise selection of covariates."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

from pymc_saem._util.checks import one_of
from pymc_saem.core.workers import Job
from pymc_saem.fitting.driver import fit
from pymc_saem.integrate.covariance import ESTIMATED
from pymc_saem.methods.saem.schedule import Schedule
from pymc_saem.model.compat import Result
from pymc_saem.studies import refit
from pymc_saem.studies.base import Base
from pymc_saem.studies.candidates import Candidates, Subset, quadratic_form, score_statistic
from pymc_saem.studies.journal import Record
from pymc_saem.studies.refit import CONVERGED, Refit
from pymc_saem.studies.study import Study, probability, warn_of_failures

_BATCH = 3  # candidates fitted at once; it must not depend on the workers, or the path would
_MARGIN = 2.0  # a screening statistic must be this factor on the wrong side of the threshold to spare a fit
_COLUMNS = ["step", "action", "candidate", "screening", "statistic", "df", "pvalue", "log_likelihood", "bicc"]


@dataclass(frozen=True, eq=False)
class Selection:
    """The result of `select_covariates`.

    Attributes
    ----------
    selected
        The labels of the candidates in the final model.
    idata
        The fit of the final model.
    fixed
        The ``fixed`` argument of `fit` that gives the final model.
    path
        The starting model, and then a row for each candidate at each step: ``step``, ``action`` (``"add"`` or
        ``"remove"``), ``candidate``, the score or Wald statistic used for ``screening``, the likelihood-ratio
        ``statistic`` with its ``df`` and ``pvalue``, the changed model's ``log_likelihood`` and ``bicc``, the
        ``status`` of its fit (``"not fitted"`` if it was screened out), and whether the change was ``accepted``.
    n_fits
        The number of models that the search fitted.
    random_seed
        The seed that repeats the study.
    """

    selected: list[str]
    idata: Result
    fixed: dict[str, Any]
    path: pd.DataFrame
    n_fits: int
    random_seed: int

    def __repr__(self) -> str:
        steps = self.path.loc[self.path["accepted"], [name for name in _COLUMNS if name != "screening"]]
        table = steps.to_string(index=False, na_rep="", float_format=lambda x: f"{x:.2f}" if abs(x) > 1 else f"{x:.2g}")
        return f"{table}\n\nSelected after {self.n_fits} fits: {', '.join(self.selected) or 'nothing'}."


def select_covariates(
    idata: Result,
    model: Any = None,
    *,
    candidates: Any,
    criterion: str = "bicc",
    forward: float = 0.05,
    backward: float = 0.01,
    screen: bool = True,
    checkpoint: Any = None,
    cores: int | None = None,
    client: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Selection:
    """Search stepwise for the covariate effects that the data support.

    Write each candidate effect into the model with a coefficient, and fit with those coefficients fixed at zero.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model; by default the one in context. Candidates that the fit estimated start in
        the model. Those that it fixed start outside, and their fixed value stands for no effect.
    candidates
        Variables, each element of which is a candidate, or elements such as ``"beta[age]"``. A dict from labels to
        such names makes groups that enter and leave together, as the levels of a factor do.
    criterion
        ``"bicc"`` adds and removes until no change lowers BICc. ``"lrt"`` adds by likelihood-ratio tests, and then
        removes.
    forward, backward
        For ``"lrt"``: the p-value to enter, and the p-value to stay.
    screen
        Fit only the changes that score and Wald tests find promising. False fits every change at every step.
    checkpoint, cores, client, random_seed, progressbar
        As in `bootstrap`. Each fit is one job.

    Returns
    -------
    Selection
        With ``selected``, ``idata``, ``fixed``, ``path`` and ``n_fits``.

    Warns
    -----
    ConvergenceWarning
        If some fits failed.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(40, 2))
    >>> y = 2 * x[:, :1] + rng.normal(size=(40, 1)) + rng.normal(size=(40, 3))
    >>> with pm.Model(coords={"covariate": ["weight", "age"]}):
    ...     mean = pm.Flat("mean") + x @ pm.Flat("beta", dims="covariate")
    ...     level = pm.Normal("level", mean, pm.HalfFlat("omega"))
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(fixed={"beta": 0}, progressbar=False)
    ...     search = pymc_saem.select_covariates(idata, candidates="beta", cores=1, progressbar=False)
    >>> search.selected
    ['beta[weight]']
    """
    by_test = one_of("criterion", criterion, ("bicc", "lrt")) == "lrt"
    levels = {"add": probability("forward", forward), "remove": probability("backward", backward)}
    base = Base(idata, model)
    base.require_own_data()
    base.require_likelihood("select_covariates")
    pool = Candidates(base, candidates)
    options = {"candidates": pool.groups, "criterion": criterion, "screen": bool(screen)}
    options |= {"forward": levels["add"], "backward": levels["remove"]} if by_test else {}
    common = {"checkpoint": checkpoint, "cores": cores, "client": client, "random_seed": random_seed}
    with Study("select_covariates", [base], options, 1.0, progressbar, **common) as study:
        search = _Search(study, base, pool, levels if by_test else None, bool(screen))
        search.run()
    statuses = [record["status"] for record in search.fits.values()]
    warn_of_failures(statuses, "fits", "Their changes were not made: see the column 'status' of the path.")
    fixed = pool.fixed(search.current)
    values = base.quantities.named(base.quantities(np.array(search.fits[search.current]["restart"])[:, None])[:, 0])
    final = fit(
        base.model,
        **{name: base.record[name] for name in ("method", "random_effects", "backend", "chains", "draws")},
        fixed=fixed,
        initvals={name: values[name] for name in base.estimates},
        schedule=Schedule(proposal=study.fitter.settings.schedule.proposal),
        cores=cores,
        random_seed=study.seed,
        progressbar=False,
    )
    path = pd.DataFrame(search.rows, columns=[*_COLUMNS, "status", "accepted"])
    return Selection([pool.labels[k] for k in sorted(search.current)], final, fixed, path, len(statuses), study.seed)


class _Search:
    """``levels`` has the p-value of each action, or is None for BICc."""

    def __init__(
        self, study: Study, base: Base, pool: Candidates, levels: dict[str, float] | None, screen: bool
    ) -> None:
        self.study, self.pool, self.levels, self.screen = study, pool, levels, screen
        reading = base.reading
        self.charges = reading.bicc_charges
        self.current, self.steps = pool.first, 0
        self.fits: dict[Subset, Record] = {}
        self._fit([self.current], study.fitter.problem.full_theta)
        if (status := self.fits[self.current]["status"]) != CONVERGED:
            raise ValueError(f"The starting model's fit ends as: {status}. Start with the candidates fixed at zero.")
        self.rows = [{"step": 0, "action": "start", "candidate": "", "df": 0, "accepted": True}]
        self.rows[0] |= self._figures(self.current)

    def run(self) -> None:
        """BICc falls at every step, and the tests make one pass each way, so it cannot cycle."""
        while True:
            while self._step("add"):
                pass
            before = self.current
            while self._step("remove"):
                pass
            if self.levels or self.current == before:
                return

    def _step(self, action: str) -> bool:
        """Make the best change of one kind, if there is one worth making."""
        adding = action == "add"
        options = [k for k in range(len(self.pool.groups)) if (k in self.current) != adding]
        if not options:
            return False
        self.steps += 1
        screening, order = self._screen(options, adding) if self.screen else ({}, options)
        sign = 1 if adding else -1
        queue = [k for k in order if not sign * screening.get(k, np.nan) < sign * self._bar(k, action) / _MARGIN**sign]
        best, size = None, _BATCH if self.screen else len(options)
        while queue and best is None:
            batch, queue = queue[:size], queue[size:]
            self._fit([self.current ^ {k} for k in batch], np.array(self.fits[self.current]["restart"]))
            passed = [k for k in batch if sign * (self._statistic(k) - self._bar(k, action)) > 0]
            best = max(passed, key=lambda k: sign * self._strength(k, self._statistic(k)), default=None)
        for k in order:
            statistic, df = self._statistic(k), len(self.pool.groups[k])
            row = {"step": self.steps, "action": action, "candidate": self.pool.labels[k], "accepted": k == best}
            test = {"statistic": statistic, "df": df, "pvalue": chdtrc(df, np.maximum(statistic, 0))}
            self.rows.append(row | test | {"screening": screening.get(k, np.nan)} | self._figures(self.current ^ {k}))
        self.current = self.current if best is None else self.current ^ {best}
        return best is not None

    def _bar(self, k: int, action: str) -> float:
        """The likelihood-ratio statistic at which a candidate is just worth its place."""
        group = self.pool.groups[k]
        return float(chdtri(len(group), self.levels[action]) if self.levels else self.charges[group].sum())

    def _strength(self, k: int, statistic: float) -> float:
        """Orders candidates of any size. A p-value can round to zero, and the statistic then decides."""
        group = self.pool.groups[k]
        if self.levels:
            return float(-chdtrc(len(group), max(statistic, 0)) or statistic)
        return float(statistic - self.charges[group].sum())

    def _statistic(self, k: int) -> float:
        """Of the present model with the candidate against the same without. NaN unless both have been fitted."""
        full, reduced = (self._figures(subset)["log_likelihood"] for subset in (self.current | {k}, self.current - {k}))
        return float(2 * (full - reduced))

    def _figures(self, subset: Subset) -> Record:
        record = self.fits.get(subset, {"status": "not fitted"})
        value = record["log_likelihood"] if record["status"] == CONVERGED else np.nan
        bicc = self.charges[self.pool.free(subset)].sum() - 2 * value
        return {"log_likelihood": value, "bicc": bicc, "status": record["status"]}

    def _screen(self, options: list[int], adding: bool) -> tuple[dict[int, float], list[int]]:
        """Each option's statistic, and the options from the most promising to the least."""
        here, groups, inside = self.fits[self.current], self.pool.groups, self.pool.free(self.current)
        theta = np.array(here["theta"])
        if not adding:
            covariance, places = np.array(here["covariance"]), {k: np.searchsorted(inside, groups[k]) for k in options}
            gaps = theta - self.pool.null
            wald = {k: quadratic_form(gaps[groups[k]], covariance[np.ix_(at, at)], 0) for k, at in places.items()}
            return wald, sorted(options, key=lambda k: self._strength(k, wald[k]))
        free = self.pool.free(self.current | set(options))
        nuisance = np.searchsorted(free, inside[np.array(here["estimated"], bool)])

        def digest(_: int, found: tuple[np.ndarray, np.ndarray]) -> Record:
            places = [np.searchsorted(free, groups[k]) for k in options]
            return {
                "statistics": [score_statistic(*found, at, nuisance) for at in places],
                "alone": [score_statistic(*found, at, nuisance[:0]) for at in places],
            }

        job = partial(refit.derivatives, theta, free, self.study.stream(1, *sorted(self.current)))
        [record] = self.study.run("Score tests", [_key("score", self.current)], lambda _: job, digest)
        scores, alone = (dict(zip(options, record[name], strict=True)) for name in ("statistics", "alone"))
        return scores, sorted(options, key=lambda k: (-self._strength(k, min(scores[k], 1e300)), -alone[k]))

    def _fit(self, subsets: list[Subset], full_theta: np.ndarray) -> None:
        pool = self.pool

        def job(j: int) -> Job:
            subset = subsets[j]
            seed = self.study.stream(0, *sorted(subset))
            return partial(refit.varied, pool.start(subset, full_theta), pool.free(subset), seed)

        def digest(j: int, found: Refit) -> Record:
            if found.status != CONVERGED or found.information is None:
                return {"status": found.status}
            return {
                "status": found.status,
                "log_likelihood": found.log_likelihood,
                "theta": found.full_theta,
                "restart": self.study.fitter.restart(found, pool.free(subsets[j])),
                "covariance": found.information.covariance,
                "estimated": found.information.status == ESTIMATED,
            }

        keys = [_key("fit", subset) for subset in subsets]
        self.fits |= zip(subsets, self.study.run("Fits", keys, job, digest), strict=True)


def _key(kind: str, subset: Subset) -> str:
    return " ".join([kind, *map(str, sorted(subset))])

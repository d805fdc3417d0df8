"""Stepwise selection of covariates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd
import pymc as pm

from pymc_saem._util.checks import one_of, probability
from pymc_saem._util.files import FilePath
from pymc_saem._util.seeds import RandomSeed
from pymc_saem.fitting.driver import fit
from pymc_saem.methods.saem.schedule import Schedule
from pymc_saem.model.compat import Result
from pymc_saem.studies.base import Base, Names, Values
from pymc_saem.studies.candidates import Candidates
from pymc_saem.studies.stepwise import COLUMNS, Stepwise
from pymc_saem.studies.study import Execution, Study, warn_of_failures

if TYPE_CHECKING:
    from distributed import Client

_PRECISION = 1.0  # that of a fit, since each decision rests on a small difference of log-likelihoods
_PRINTED = [name for name in COLUMNS if name not in ("screening", "status", "accepted")]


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
    fixed: Values
    path: pd.DataFrame
    n_fits: int
    random_seed: int

    def __repr__(self) -> str:
        steps = self.path.loc[self.path["accepted"], _PRINTED]
        table = steps.to_string(index=False, na_rep="", float_format=lambda x: f"{x:.2f}" if abs(x) > 1 else f"{x:.2g}")
        return f"{table}\n\nSelected after {self.n_fits} fits: {', '.join(self.selected) or 'nothing'}."


def select_covariates(
    idata: Result,
    model: pm.Model | None = None,
    *,
    candidates: Names | Mapping[str, Names],
    criterion: str = "bicc",
    forward: float = 0.05,
    backward: float = 0.01,
    screen: bool = True,
    checkpoint: FilePath | None = None,
    cores: int | None = None,
    client: "Client | None" = None,
    random_seed: RandomSeed = None,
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
    if by_test:
        options |= {"forward": levels["add"], "backward": levels["remove"]}
    execution = Execution(checkpoint, cores, client, random_seed, progressbar)
    with Study("select_covariates", [base], options, _PRECISION, execution) as study:
        search = Stepwise(study, pool, base.reading.bicc_charges, levels if by_test else None, bool(screen))
        search.run()
    statuses = [record["status"] for record in search.fits.values()]
    warn_of_failures(statuses, "fits", "Their changes were not made: see the column 'status' of the path.")

    fixed = pool.fixed(search.current)
    values = base.quantities.named(base.quantities(search.restart[:, None])[:, 0])
    final = fit(
        base.model,
        **{name: base.record[name] for name in ("method", "random_effects", "backend", "chains", "draws")},
        fixed=fixed,
        initvals={name: values[name] for name in base.estimates},
        schedule=Schedule(proposal=base.record["schedule"]["proposal"]) if "schedule" in base.record else None,
        cores=cores,
        random_seed=study.seed,
        progressbar=False,
    )
    selected = [pool.labels[k] for k in sorted(search.current)]
    return Selection(selected, final, fixed, pd.DataFrame(search.rows, columns=COLUMNS), len(statuses), study.seed)

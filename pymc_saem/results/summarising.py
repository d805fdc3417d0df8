"""The table of estimates."""

import json
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from pymc_saem._util.checks import one_of, probability
from pymc_saem.model.compat import Result, result_groups
from pymc_saem.results import precision
from pymc_saem.results.labels import natural_values, positions, quantity_labels
from pymc_saem.results.printing import Summary
from pymc_saem.results.reopening import likelihood_kind, recorded
from pymc_saem.results.scales import Scales

_MOST_SUBJECTS = 3  # in a footnote
_STRONG = 0.9  # a correlation of estimates beyond which reviewers ask whether both are needed
_SAME = 1e-6  # relative: a quantity this close to an effect's sd is that sd
_POWERS = np.array([1, 2, -2])  # that make an sd itself, a variance and a precision
_KINDS = ("estimates", "effects", "correlations", "influence")
_MOST_ROWS = 100  # a larger Deterministic would bury the parameters, and is shown only if named
_LIKELIHOOD = ("log_likelihood", "log_likelihood_mcse", "aic", "bic", "bicc")
_FIGURES = (*_LIKELIHOOD, "n_parameters", "n_subjects", "n_observations", "converged", "status")


def summary(
    idata: Result, var_names: str | Sequence[str] | None = None, *, ci_prob: float = 0.95, kind: str = "estimates"
) -> pd.DataFrame:
    """Tabulate the population estimates, the random effects, the estimates' correlations or the subjects' influence.

    Parameters
    ----------
    idata
        The result of `fit`.
    var_names
        Variables, or elements such as ``"beta[age]"``. By default all, less each Deterministic that has a value for
        each subject, or over 100 values.
    ci_prob
        The coverage of the confidence intervals. Each is formed on the scale where its quantity has no bounds.
    kind
        ``"estimates"``, or one of these tables.

        ``"effects"``
            A row for each random effect: its ``sd`` on the scale where it is Gaussian, ``cv_percent`` if it is
            log-normal, ``shrinkage_percent``, and its correlation with each of the others.
        ``"correlations"``
            The correlation matrix of the estimates: by default of the free variables.
        ``"influence"``
            A row for each subject, the most influential first: ``cook_distance``, and how far each estimate would move
            without that subject, in its standard errors. These are first-order figures from the scores, with no refit.

    Returns
    -------
    pandas.DataFrame
        A row for each element, with ``estimate``, ``std_error``, ``rse_percent``, ``ci_lower``, ``ci_upper``,
        ``shrinkage_percent`` and ``cv_percent`` (beside the sd or variance of a random effect) and ``status``. Printing
        it also shows the log-likelihood, the information criteria, the chief figures of the other tables and the fit's
        notes, which are in its ``attrs``.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(progressbar=False)
    >>> round(float(pymc_saem.summary(idata).loc["mean", "std_error"]), 1)
    0.5
    """
    record = recorded(idata)
    ci_prob = probability("ci_prob", ci_prob)
    if one_of("kind", kind, _KINDS) == "effects":
        if var_names is not None:
            raise ValueError("var_names chooses among the estimates. Leave it out with kind='effects'.")
        return _effects(idata)
    if kind != "estimates":
        names = record["population"] if var_names is None else var_names
        which = precision.with_errors(idata, positions(idata, names, "var_names"))
        return precision.correlations(idata, which) if kind == "correlations" else precision.influence(idata, which)
    fit = idata["fit"]
    estimate = natural_values(idata)
    status = fit["quantity_status"].values
    error = np.where(status == "fixed", np.nan, np.sqrt(fit["covariance"].values.diagonal()))
    lower, upper = Scales(estimate, fit["lower_bound"].values, fit["upper_bound"].values).interval(error, ci_prob)
    columns = {
        "estimate": estimate,
        "std_error": error,
        "rse_percent": 100 * error / np.where(estimate == 0, np.nan, np.abs(estimate)),
        "ci_lower": lower,
        "ci_upper": upper,
        "shrinkage_percent": 100 * fit["quantity_shrinkage"].values,
        "cv_percent": 100 * _cv_beside(idata),
        "status": status.astype(str),
    }
    names = _shown(idata, record["population"]) if var_names is None else var_names
    table = Summary(columns, index=quantity_labels(idata)).iloc[positions(idata, names, "var_names")]
    effects = map(str, fit["random_effect"].values)
    table.attrs = {
        **{name: fit[name].item() for name in _FIGURES},
        "likelihood_kind": likelihood_kind(idata),
        "tied_effects": _is_tied(idata),
        "ci_prob": float(ci_prob),
        "integrated": list(record["random_effects"]),
        "maximised": _maximised(idata, record["population"]),
        "priors": record["priors"],
        "ignored_priors": json.loads(fit.attrs["ignored_priors"]),
        "shrinkage_percent": dict(zip(effects, (100 * fit["shrinkage"].values).tolist(), strict=True)),
        **_variability(idata),
        **_precision(idata, record["population"]),
    }
    return table


def _is_tied(idata: Result) -> bool:
    return "tied_effects" in idata["fit"] and bool(idata["fit"]["tied_effects"])


def _effects(idata: Result) -> pd.DataFrame:
    if _is_tied(idata):
        raise ValueError(
            "Crossed, tied or widely nested effects have no such table. Their sds are among the estimates."
        )
    if "variability" not in result_groups(idata):
        raise ValueError(
            "This result does not describe its random effects: it was interrupted, or saved by an earlier release. "
            "Pass it as initvals to fit."
        )
    group = idata["variability"]
    names = [str(name) for name in group["random_effect"].values]
    shrinkage = dict(zip(idata["fit"]["random_effect"].values, idata["fit"]["shrinkage"].values, strict=True))
    columns = {
        "sd": group["sd"].values,
        "cv_percent": 100 * group["cv"].values,
        "shrinkage_percent": 100 * np.array([shrinkage.get(name, np.nan) for name in names]),
    }
    correlations = pd.DataFrame(group["correlation"].values, names, [f"corr {name}" for name in names])
    return pd.concat([pd.DataFrame(columns, names), correlations], axis=1)


def _cv_beside(idata: Result) -> np.ndarray:
    """For each quantity that is the sd, variance or precision of a log-normal effect, that effect's CV."""
    fit = idata["fit"]
    beside = np.full(fit.sizes["quantity"], np.nan)
    if "variability" not in result_groups(idata):
        return beside
    group = idata["variability"]
    is_spread = np.isfinite(fit["quantity_shrinkage"].values)
    for sd, cv in zip(group["sd"].values, group["cv"].values, strict=True):
        if cv > 0:
            matches = np.isclose(fit["quantity_reached"].values[:, None], sd**_POWERS, rtol=_SAME, atol=0)
            beside[is_spread & matches.any(1)] = cv
    return beside


def _variability(idata: Result) -> dict[str, object]:
    """As plain values, since pandas copies and compares ``attrs``."""
    if "variability" not in result_groups(idata):
        return {"cv_percent": {}, "effect_correlations": [], "residual_shrinkage_percent": {}}
    group = idata["variability"]
    names = [str(name) for name in group["random_effect"].values]
    matrix = np.nan_to_num(group["correlation"].values)
    pairs = [(i, j) for i, j in combinations(range(len(names)), 2) if matrix[i, j]]
    return {
        "cv_percent": (100 * group["cv"].to_series().dropna()).to_dict(),
        "effect_correlations": [(names[i], names[j], float(matrix[i, j])) for i, j in pairs],
        "residual_shrinkage_percent": (100 * group["residual_shrinkage"].to_series().dropna()).to_dict(),
    }


def _precision(idata: Result, population: list[str]) -> dict[str, object]:
    """Of the free variables: the strongest correlation and any other strong one, and the most influential subjects."""
    which = precision.with_errors(idata, positions(idata, population, "var_names"))
    table = precision.correlations(idata, which)
    rows, columns = np.triu_indices(len(which), 1)
    values = table.to_numpy()[rows, columns]
    order = np.argsort(-np.abs(values), kind="stable")[: max(1, np.sum(np.abs(values) > _STRONG))]
    subjects = []
    if precision.why_no_influence(idata) is None:
        for label, row in precision.influence(idata, which).head(_MOST_SUBJECTS).iterrows():
            moves = row.iloc[1:]
            most = [moves.index[moves.abs().argmax()], float(max(moves, key=abs))] if len(moves) else []
            subjects.append((str(label), float(row.iloc[0]), *most))
    return {
        "condition_number": precision.condition_number(idata),
        "estimate_correlations": [(table.index[rows[k]], table.index[columns[k]], float(values[k])) for k in order],
        "influential_subjects": subjects,
    }


def _maximised(idata: Result, population: list[str]) -> list[str]:
    """The free variables of which some element was estimated."""
    fit = idata["fit"]
    estimated = ~np.isin(fit["quantity_status"].values, ("fixed", "unused"))
    moved = set(fit["quantity_variable"].values[estimated])
    return [name for name in population if name in moved]


def _shown(idata: Result, population: list[str]) -> list[str]:
    """The free variables, and each small Deterministic that does not run over the subjects."""
    [subjects] = idata["fit"]["subject_log_likelihood"].dims
    by_subject = {subjects, subjects.removesuffix("_")}  # see `with_subjects`
    return [
        name
        for name, x in idata["estimate"].data_vars.items()
        if name in population or (x.size <= _MOST_ROWS and by_subject.isdisjoint(x.dims))
    ]

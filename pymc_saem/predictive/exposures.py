"""Exposure under a regimen: AUC, peak, trough and time above a level, with intervals."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_saem._util.checks import one_of, probability, whole_number
from pymc_saem._util.seeds import RandomSeed, entropy
from pymc_saem.errors import ModelError, listed, unknown_name
from pymc_saem.model.compat import Result
from pymc_saem.model.labelled import plain_model
from pymc_saem.model.observation import observation
from pymc_saem.pk.codes import DOSES, TIE
from pymc_saem.pk.events import Events
from pymc_saem.predictive import caveats
from pymc_saem.predictive.batches import replicates
from pymc_saem.predictive.curves import MEASURES
from pymc_saem.predictive.expressions import Values
from pymc_saem.predictive.prediction import LEVELS, Predictor, interval_ends
from pymc_saem.predictive.regimens.design import calls_in, fitted_table
from pymc_saem.predictive.regimens.endpoints import outcome_name
from pymc_saem.predictive.regimens.operations import RANDOM
from pymc_saem.predictive.regimens.probes import probed
from pymc_saem.predictive.regimens.tables import TABLE_TYPES, Table, read_table
from pymc_saem.results.reopening import require_fit

if TYPE_CHECKING:
    from distributed import Client


def exposure(
    idata: Result,
    model: pm.Model | None = None,
    *,
    events: Table | Mapping[Hashable, Table] | None = None,
    interval: tuple[float, float] | None = None,
    above: float | None = None,
    var_name: str | None = None,
    level: str = "individual",
    prob: float | None = 0.9,
    uncertainty: bool = False,
    n: int = 1000,
    summarise: bool = True,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    cores: int | None = None,
    client: "Client | None" = None,
) -> pd.DataFrame:
    """Give each subject's AUC, Cmax, Tmax, Cmin, trough and time above a level, from the model's own curve.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model, built with `pymc_saem.pk`: by default the one in context.
    events
        A regimen, as in `predict`, or a dict of them by name. It needs no observations. By default the fit's table.
    interval
        The start and the end, in TIME. A dose at the start is included, and one at the end is not. By default from
        each subject's first row to its last.
    above
        The level for ``time_above``.
    var_name
        An observed variable, for its prediction, or a Deterministic with a value for each observation. By default the
        first observed variable.
    level, prob, uncertainty, n
        As in `predict`.
    summarise
        If False, give the ``n`` replicates themselves, from which to find the probability of reaching a target.
        Regimens of the same subjects share their replicates' random effects.
    random_seed, progressbar, cores, client
        As in `fit`.

    Returns
    -------
    pandas.DataFrame
        The columns ``prediction``, ``lower`` and ``upper``, indexed by ``ID`` and ``measure``; or else a column for
        each measure, indexed by ``ID`` and ``replicate``. For a dict the index begins with ``regimen``.

    Examples
    --------
    >>> import pandas as pd, pymc as pm, pymc_saem
    >>> from pymc_saem import pk
    >>> dv = [None, 9.1, 3.6, None, 8.4, 1.4, None, 9.4, 6.0]
    >>> rows = {"ID": [1, 1, 1, 2, 2, 2, 3, 3, 3], "TIME": [0, 1, 10] * 3, "AMT": [100, 0, 0] * 3, "DV": dv}
    >>> events = pk.read_events(pd.DataFrame(rows))
    >>> with pm.Model(coords={"subject": events.subjects}):
    ...     CL = pm.LogNormal("CL", pm.Flat("mu"), pm.HalfFlat("omega"), dims="subject")
    ...     _ = pk.error_model("y", events, pk.compartment_model(events, CL=CL, V=10.0), additive=0.1)
    ...     idata = pymc_saem.fit(progressbar=False)
    ...     daily = pd.DataFrame({"TIME": [0], "AMT": 200, "SS": 1, "II": 24})
    ...     table = pymc_saem.exposure(idata, events=daily, interval=(0, 24), prob=None)
    >>> table["prediction"].unstack()["AUC"].round(-2).tolist()
    [200.0, 100.0, 400.0]
    """
    require_fit(idata)
    model = plain_model(model)
    n = whole_number("n", n, 2)
    one_of("level", level, LEVELS)
    if prob is not None:
        probability("prob", prob)
    _check_numbers(interval, above)
    fitted = fitted_table(model)
    name = _variable(model, var_name)
    seed = entropy(random_seed)
    measures = pd.Index(MEASURES[: -1 if above is None else None], name="measure")
    messages = _of_logarithm(model[name])

    def of_regimen(table: Table | None) -> pd.DataFrame:
        regimen = fitted if table is None else read_table(table, fitted)
        design, curve = probed(idata, model, regimen, name, interval)
        messages.extend(design.caveats_at(level) + _of_steady_state(regimen, interval))
        predictor = Predictor(idata, design, curve.parents, level)
        found = curve.measured(predictor.point(), above)
        if prob is not None or not summarise:
            draw = predictor.replicator(n, False, uncertainty or level == "typical")
            # The draws do not depend on the regimen, as the size of the batches below does.
            parents = replicates(draw, n, predictor.forward.size, seed, cores=1)

            def work(numbers: np.ndarray, _: np.random.Generator) -> Values:
                return {name: curve.measured({key: x[numbers] for key, x in parents.items()}, above)}

            found = np.concatenate([found, replicates(work, n, curve.size, seed, progressbar, cores, client)[name]])
        messages.extend(_failures(found, regimen.subjects, name))
        found = found[:, :, : len(measures)]
        return (
            _summary(found, regimen.subjects, measures, prob) if summarise else _each(found, regimen.subjects, measures)
        )

    if isinstance(events, Mapping):
        if not events or not all(isinstance(x, TABLE_TYPES) for x in events.values()):
            raise TypeError("A dict in events has a table for each regimen's name. Give one table as a DataFrame.")
        result = pd.concat({label: of_regimen(table) for label, table in events.items()}, names=["regimen"])
    else:
        result = of_regimen(events)
    caveats.warn(messages, stacklevel=2)
    return result


def _check_numbers(interval: object, above: object) -> None:
    def is_finite(x: object) -> bool:
        return isinstance(x, Real) and bool(np.isfinite(float(x)))

    if above is not None and not is_finite(above):
        raise ValueError(f"above must be one finite number, not {above!r}.")
    ends = list(interval) if isinstance(interval, tuple | list | np.ndarray) else []
    if interval is not None and not ([is_finite(x) for x in ends] == [True, True] and ends[0] < ends[1]):
        raise ValueError(
            f"interval must be a start and a later end, both finite, such as (0, 24), not {interval!r}. For an AUC to "
            "infinity, end many half-lives after the last dose."
        )


def _variable(model: pm.Model, var_name: str | None) -> str:
    if var_name is None:
        solved = [rv for rv in model.observed_RVs if calls_in([rv])]
        if not solved:
            raise ModelError("No observed variable depends on the solution. Name a Deterministic in var_name.")
        return outcome_name(solved[0])
    name = str(getattr(var_name, "name", var_name))
    if name not in model.named_vars:
        raise unknown_name("var_name", name, model.named_vars, "a variable of the model")
    return name


def _of_logarithm(variable: Variable) -> list[str]:
    """The caveat of a model that was fitted to the logarithms of its data."""
    if not isinstance(variable.owner and variable.owner.op, RANDOM) or observation(variable).logged:
        return []
    node = observation(variable).parameters[0].owner
    if type(getattr(node and node.op, "scalar_op", None)).__name__ not in ("Log", "Log10"):
        return []
    return [
        f"{variable.name} is a logarithm, so these measures are of logarithms. For those of the concentration, make "
        "that a pm.Deterministic and name it in var_name."
    ]


def _of_steady_state(regimen: Events, interval: tuple[float, float] | None) -> list[str]:
    """SS stands for the doses before its row. It is easily taken for those after it too."""
    table = regimen.table.reindex(columns=["ID", "TIME", "EVID", "SS", "II", "ADDL"], fill_value=0)
    last = table[table["EVID"].isin(DOSES)].drop_duplicates("ID", keep="last")
    last = last[(last["SS"] > 0) & (last["ADDL"] == 0)]
    if interval is None or not (last["TIME"] + last["II"] < interval[1] * (1 - TIE)).any():
        return []
    return [
        "The interval goes on for longer than II after a steady-state dose, and no dose follows that one. Give ADDL "
        "if the doses go on."
    ]


def _failures(found: np.ndarray, subjects: pd.Index, name: str) -> list[str]:
    failed = np.isnan(found).any(axis=2)
    if not failed.any():
        return []
    return [
        f"The exposure of subjects {listed(subjects[failed.any(axis=0)].tolist())} is NaN in {failed.sum():,} of all "
        f"{failed.size:,} curves: {name} is not finite somewhere in the interval, as a logarithm is before the first "
        "dose arrives, or its solver failed or is too rough to follow."
    ]


def _summary(found: np.ndarray, subjects: pd.Index, measures: pd.Index, prob: float | None) -> pd.DataFrame:
    """``found`` has the prediction, and then the replicates."""
    columns = {"prediction": found[0].ravel()}
    if prob is not None:
        lower, upper = interval_ends(found[1:], prob)
        columns |= {"lower": lower.ravel(), "upper": upper.ravel()}
    return pd.DataFrame(columns, pd.MultiIndex.from_product([subjects, measures]))


def _each(found: np.ndarray, subjects: pd.Index, measures: pd.Index) -> pd.DataFrame:
    drawn = found[1:]
    index = pd.MultiIndex.from_product([subjects, pd.RangeIndex(len(drawn), name="replicate")])
    return pd.DataFrame(drawn.swapaxes(0, 1).reshape(len(index), -1), index, measures)

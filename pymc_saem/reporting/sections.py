"""The parts of a report that need the model."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pymc_saem.diagnostics.approximating import approximate
from pymc_saem.diagnostics.binning import strata
from pymc_saem.diagnostics.columns import Source, Sources, column, for_outcome, x_axis
from pymc_saem.diagnostics.covariate_effects import NoEffects, covariate_effects
from pymc_saem.diagnostics.fitted import Fitted, generator
from pymc_saem.diagnostics.following import Followed
from pymc_saem.diagnostics.grouping import MAX_ROWS
from pymc_saem.diagnostics.predictive_check import compare, model_sample
from pymc_saem.diagnostics.residual_table import residual_table
from pymc_saem.plots import check, effects, events, forests, goodness, subjects
from pymc_saem.predictive.outcomes import Outcome, is_event_times
from pymc_saem.reporting import page, tables

# The more rows a bin has, the narrower its band, and the less a rough end of that band can show.
_SIMULATIONS = (40, 500)  # the least and the most by default
_SIMULATED_VALUES = 1_500_000  # by default, of all the outcomes together
_PROB = 0.95  # of the forest plot's intervals, as of the summary's
_FOR_EACH_ROW = 4  # simulations for each of a subject's rows, which NPDE need for their covariance


def attempt(caption: str, draw: Callable[[], Figure]) -> str:
    """The picture, or why it does not apply."""
    try:
        return page.chart(draw(), caption)
    except ValueError as reason:
        first_sentence = caption.split(". ")[0].rstrip(".")
        return page.paragraph(f"Not shown: {first_sentence}. {reason}")


class Diagnostics:
    """The sections that need the model. ``caveats`` gathers the reasons to distrust those that have been drawn."""

    def __init__(self, followed: Followed, x: Sources | None, n: int | None, seed: int) -> None:
        fitted = followed.fitted
        fitted.require_same_data()
        self.caveats: list[str] = []
        self._fitted = fitted
        self._x = x
        self._followed = followed
        self._simulated: dict[str, tuple[np.ndarray, list[str]]] = {}
        self._n = _count(fitted, n)
        self._seed = seed

    def sections(self, by: Sources | None, covariates: effects.Covariates | None) -> dict[str, list[str]]:
        fitted = self._fitted
        outcomes = [outcome for outcome in fitted.outcomes if not fitted.is_covariate(outcome)]
        # The user's own arguments are tried first: a fault in them is an error, and not a part that does not apply.
        for outcome in outcomes:
            x_axis(fitted, outcome, self._x)
            own_by = for_outcome(by, outcome)
            if own_by is not None:
                strata(column(fitted, outcome.rows, own_by, "by"), len(outcome.y))
        columns = effects.covariate_columns(fitted, covariates)

        sections = {f"Fit of {outcome.name}": self._fit_of(outcome, for_outcome(by, outcome)) for outcome in outcomes}
        for rv in filter(is_event_times, fitted.model.observed_RVs):
            draw = partial(events.draw_events, fitted, rv, self._n, generator(fitted.idata, self._seed))
            sections[f"Fit of {rv.name}"] = [attempt(self._survival_caption, draw)]
        if not sections:
            reason = "A Potential cannot be simulated. Give plots.vpc or plots.survival a simulator, and pass figures=."
            sections["Goodness of fit"] = [page.paragraph(reason)]
        caption = "Random effects. Under the model their draws are standard normal."
        sections["Random effects"] = tables.effects(fitted.idata)
        sections["Random effects"].append(attempt(caption, partial(effects.draw_effects, fitted)))
        if columns:
            caption = "Random effects against covariates. A trend shows an effect that the model lacks."
            sections["Random effects"].append(attempt(caption, partial(effects.draw_covariates, fitted, columns)))
        sections["Covariate effects"] = _forest(fitted, covariates)
        return sections | {"For comparison with other tools": _approximations(fitted)}

    @property
    def _survival_caption(self) -> str:
        return f"Kaplan-Meier curve of the first event, against those of {self._n:,} simulated data sets."

    def _simulate(self, outcome: Outcome, n: int, rng: np.random.Generator) -> tuple[np.ndarray, list[str]]:
        """NPDE and the predictive check share their data sets."""
        if outcome.name not in self._simulated:
            self._simulated[outcome.name] = self._followed.concerning(outcome).simulate(outcome, n, rng)
        return self._simulated[outcome.name]

    @cached_property
    def _residuals(self) -> pd.DataFrame:
        table, messages = residual_table(self._fitted, self._n, self._seed)
        self.caveats += messages
        return table

    def _fit_of(self, outcome: Outcome, by: Source | None) -> list[str]:
        fitted = self._fitted
        if _is_event_time(outcome):
            draw = partial(events.survival, var_name=outcome.name, by=by, n=self._n, random_seed=self._seed)
            self.caveats += fitted.caveats(outcome)
            return [attempt(self._survival_caption, partial(draw, fitted.idata, fitted.model))]

        def predictive_check() -> Figure:
            rng = generator(fitted.idata, self._seed)
            sample = model_sample(fitted, outcome, self._x, self._n, rng, self._simulate)
            self.caveats += sample.caveats
            return check.draw_check(compare(fitted, sample, by))

        return [
            attempt("Individual fits.", lambda: subjects.draw_fits(fitted, outcome, self._x)),
            attempt("Observations against predictions.", lambda: goodness.draw_predicted(fitted, outcome)),
            attempt(
                "Residuals. Under the model NPDE are standard normal, with no trend.",
                lambda: goodness.draw_residuals(fitted, outcome, self._residuals, self._x),
            ),
            attempt(
                f"Visual predictive check, from {self._n:,} simulated data sets. "
                "Under the model about one point in ten is outside its band.",
                predictive_check,
            ),
        ]


def _is_event_time(outcome: Outcome) -> bool:
    """One positive value for each subject, of which some are censored on the right and none on the left."""
    single = np.bincount(outcome.subject).max() == 1
    return bool(single and (outcome.y > 0).all() and outcome.side.min() < 0 and outcome.side.max() <= 0)


def _forest(fitted: Fitted, covariates: effects.Covariates | None) -> list[str]:
    try:
        found = covariate_effects(fitted, forests.all_covariates(fitted, covariates), None, _PROB)
    except NoEffects:
        return []
    except ValueError as reason:
        return [page.paragraph(f"Not shown: the forest plot. {reason}")]
    caption = "Covariate effects. A continuous covariate is set to its 5th and 95th percentiles, against its median."
    return [attempt(caption, partial(forests.draw_forest, found, _PROB)), *map(page.paragraph, found.left_out)]


def _count(fitted: Fitted, n: int | None) -> int:
    """Of the simulated data sets."""
    subject = np.concatenate([np.zeros(0, int), *(outcome.subject for outcome in fitted.outcomes)])
    if n is None:
        n = int(np.clip(_SIMULATED_VALUES // max(len(subject), 1), *_SIMULATIONS))
    longest = int(np.bincount(subject).max(initial=0))
    return n if longest > MAX_ROWS else max(n, _FOR_EACH_ROW * longest)


def _approximations(fitted: Fitted) -> list[str]:
    try:
        found = approximate(fitted)
    except ValueError as reason:
        return [page.paragraph(f"Not shown. {reason}")]
    return [
        page.paragraph("The objective function value (OFV) in NONMEM's convention, at this estimate."),
        page.table(found.objective.dropna(), "{:.2f}"),
        page.paragraph("Standard errors: from the observed information, by linearisation, and by the sandwich."),
        page.table(found.std_errors.dropna(subset="observed").dropna(axis=1, how="all")),
        *map(page.paragraph, found.notes),
    ]

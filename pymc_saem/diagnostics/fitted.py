"""A result together with its model: what the residuals, the plots and the report share, each part computed once."""

from functools import cached_property

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem._util.seeds import RandomSeed, entropy
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.diagnostics.levels import find_groupings, main_grouping, with_subjects
from pymc_saem.errors import ModelError, listed, unknown_name
from pymc_saem.integrate.modes import best_gaussian, conditional_gaussian, prior_gaussian
from pymc_saem.model.compat import Result, result_groups
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.labelled import plain_model
from pymc_saem.model.reading import Reading
from pymc_saem.model.variables import apply_transform
from pymc_saem.predictive import caveats, stored
from pymc_saem.predictive.batches import replicates
from pymc_saem.predictive.distributions import Distribution
from pymc_saem.predictive.expressions import Values
from pymc_saem.predictive.forward import Forward
from pymc_saem.predictive.measured import covariates
from pymc_saem.predictive.outcomes import Outcome, find_outcomes
from pymc_saem.results.classes import in_likeliest_classes
from pymc_saem.results.fingerprint import fingerprint, same_data
from pymc_saem.results.reopening import reopen, require_fit

_ROUGH = 1e-4  # tolerance of the search that only has to tell the modes apart
_FINE = 1e-10  # of the last steps, since the OFV is compared with other tools' to several decimals


class Fitted:
    """The model's data may be other than the fit's: the conditional modes are found again.

    Effects that are ``tied`` (crossed or widely nested, too) have the fit's own modes, and so need its data. The
    subjects of their ``reading`` are the levels of the ``main`` one of their ``groupings``, if there is one.
    With latent classes, each subject is in its likeliest.
    """

    def __init__(self, idata: Result, model: pm.Model | None = None) -> None:
        require_fit(idata)
        self.idata = idata
        self.model = plain_model(model)
        self._whole = in_likeliest_classes(reopen(idata, self.model))
        self.tied = self._whole.subjects.tied
        self.groupings = find_groupings(self._whole) if self.tied else {}
        self.main = main_grouping(self._whole, list(self.groupings.values()))
        self.reading: Reading = self._whole if self.main is None else with_subjects(self._whole, self.main)
        self.effects = [effect.name for effect in self.reading.effects]

    def require_same_data(self) -> None:
        fit = self.idata["fit"]
        reading = self._whole
        same = same_data(fit.attrs["data_fingerprint"], fingerprint(reading))
        for name, then in result_groups(self.idata).get("constant_data", {}).items():
            if name in self.model.named_vars:
                same &= np.array_equal(reading.tracer(self.model[name]), then.values, equal_nan=True)
        if not same or reading.subjects.count != fit["n_subjects"].item():
            raise ModelError("The model's data are not those of the fit. Set them back with pm.set_data, or fit again.")

    def stored_effects(self, group: str, purpose: str) -> Values:
        """The fit's draws or statistics of each random effect, in the order of this model's labels."""
        stored.require_group(self.idata, group, purpose)
        found = {}
        for name in self.effects:
            found[name], known = stored.matched(self.idata, group, self.model, name, self.forward.shapes[name])
            if not known.all():
                raise ModelError(f"The fit has no {name} for some of this model's subjects. Use the fitted model.")
        return found

    @cached_property
    def shared(self) -> Values:
        """One conditional draw of the effects that tie the subjects together, or with no draws their modes.

        Under the model such a draw is as good as the true value, given which the subjects are independent.
        """
        if not self.tied:
            return {}
        group = "conditional" if "conditional" in result_groups(self.idata) else "individual"
        drawn = self.stored_effects(group, "NPDE")
        held = [self.model[name] for name in self.effects if not self._is_subjects_own(name)]
        with_parents = set(ancestors(held))
        return {name: drawn[name][:1] for name in self.effects if self.model[name] in with_parents}

    def _is_subjects_own(self, name: str) -> bool:
        """Whether each level of an effect is within one subject, and independent of the others."""
        grouping = self.groupings.get(name)
        if grouping is None or self.main is None:
            return False
        rv = self.model[name]
        return grouping.axis < rv.ndim - rv.owner.op.ndim_supp and grouping.within(self.main) is not None

    @cached_property
    def forward(self) -> Forward:
        names = [*self.effects, *(rv.name for rv in self.model.observed_RVs)]
        return stored.forward_at_estimate(self.idata, self.model, names)

    @cached_property
    def distributions(self) -> dict[str, Distribution]:
        return {name: Distribution(self.forward, name) for name in self.forward.variables}

    @cached_property
    def data(self) -> Values:
        return {rv.name: np.asarray(self.reading.tracer(rv))[None] for rv in self.model.observed_RVs}

    @cached_property
    def covariates(self) -> Values:
        """The observed variables that belong to the design."""
        return {rv.name: self.data[rv.name] for rv in covariates(self.model, self.effects)}

    @cached_property
    def typical(self) -> Values:
        """All the variables, with the random effects at the centres of their distributions."""
        return self.forward.run(self.data, lambda name, values: self.distributions[name].centre(values, median=True))

    @cached_property
    def individual(self) -> Values:
        """All the variables, with the random effects at their conditional modes."""
        if self.tied:
            return self.forward.population | self.data | self._tied_modes()
        reading = self.reading
        theta = reading.problem.full_theta
        natural = Evaluation(reading.tape, [effect.natural for effect in reading.effects])
        modes = natural(theta[:, None], reading.elements(theta, self.conditional.mean[:, :, None]))
        given = {name: np.moveaxis(x, -1, 0) for name, x in zip(self.effects, modes, strict=True)}
        return self.forward.population | self.data | given

    def _tied_modes(self) -> Values:
        try:
            self.require_same_data()
        except ModelError:
            raise ModelError(
                f"{listed(self.effects)} are crossed, tied or widely nested, so residuals and individual fits need the "
                "fit's own data. For other data, use predict or plots.vpc."
            ) from None
        return {name: x[:1] for name, x in self.stored_effects("individual", "IPRED").items()}

    @cached_property
    def outcomes(self) -> list[Outcome]:
        """None if the likelihood is all in Potentials."""
        return find_outcomes(self.reading)

    def is_covariate(self, outcome: Outcome) -> bool:
        return outcome.variables[0].name in self.covariates

    def require_outcomes(self) -> None:
        if not self.outcomes:
            raise ModelError(
                "The likelihood is all in a Potential, which names no observations. Use an observed variable, or give "
                "plots.vpc or plots.survival the data and a simulator."
            )

    def outcome(self, name: str | Variable | None) -> Outcome:
        """By default the first that is no covariate."""
        self.require_outcomes()
        if name is None:
            return min(self.outcomes, key=self.is_covariate)
        name = getattr(name, "name", name)
        for outcome in self.outcomes:
            if name in (outcome.name, *(rv.name for rv in outcome.variables)):
                return outcome
        raise unknown_name("var_name", name, [outcome.name for outcome in self.outcomes], "an observed variable")

    def prediction(self, outcome: Outcome, values: Values) -> np.ndarray:
        """Each row's, given one replicate of the variables: `typical` or `individual`."""
        return outcome.gather(lambda part: self.distributions[part.rv.name].centre(values))[0]

    @cached_property
    def prior(self) -> Gaussian:
        if self.tied:
            raise ModelError(
                f"Approximations for each subject do not apply: {listed(self.effects)} are crossed, tied or widely "
                "nested. For Laplace's approximation, fit with method='laplace'."
            )
        problem = self.reading.problem
        with np.errstate(all="ignore"):
            start = prior_gaussian(problem, problem.theta, Gaussian.standard(problem.phi))
            return prior_gaussian(problem, problem.theta, start)

    @cached_property
    def conditional(self) -> Gaussian:
        """The Laplace approximation of each subject's φ."""
        problem = self.reading.problem
        theta = problem.theta
        with np.errstate(all="ignore"):
            found = conditional_gaussian(problem, theta, self._stored_modes(), problem.gaussian_rows, tolerance=_ROUGH)
            gaussian, peak = best_gaussian(problem, theta, found, self.prior, problem.gaussian_rows)
            if not np.isfinite(peak).all():
                labels = listed(self.reading.subject_axis[1][~np.isfinite(peak)])
                raise ModelError(f"At the estimate, the data of subjects {labels} have no finite density.")
            for _ in range(2):  # the curvature is that of the point before the last step
                gaussian, _ = conditional_gaussian(problem, theta, gaussian, False, tolerance=_FINE)
        return gaussian

    def _stored_modes(self) -> Gaussian:
        """The fit's modes as φ. A search from the prior alone could end at a lesser mode."""
        reading = self.reading
        prior = self.prior
        theta = reading.problem.full_theta
        if "individual" not in result_groups(self.idata):
            return prior
        target = reading.elements(theta, prior.mean[:, :, None])[:, 0]
        for effect in reading.effects:
            if effect.name not in self.idata["individual"]:
                continue
            try:
                statistics, known = stored.matched(
                    self.idata, "individual", self.model, effect.name, effect.natural.shape
                )
            except ModelError:
                continue  # other subjects, with no labels
            value = apply_transform(reading.tracer, effect.rv, effect.transform, "forward", statistics[0])
            if known.shape == effect.shape:
                target[effect.span] = np.where(known, reading.tracer.example(value), np.nan).ravel()

        # The model's own variables are affine in φ, so one Newton step inverts them.
        subjects, size = prior.mean.shape
        origin_and_axes = prior.place(np.tile(np.eye(size, size + 1, 1), (subjects, 1, 1)))
        declared = reading.subjects.arrange(reading.elements(theta, origin_and_axes))
        origin = declared[:, :, :1]
        slopes = np.nan_to_num(declared[:, :, 1:] - origin)
        distance = np.nan_to_num(reading.subjects.arrange(target)[:, :, None] - origin, posinf=0, neginf=0)
        return Gaussian(prior.place(np.linalg.pinv(slopes) @ distance)[:, :, 0], prior.root, prior.inverse)

    def caveats(self, outcome: Outcome) -> list[str]:
        """Why the values from `simulate` may not be like the data, even if the model is true."""
        of_potentials = caveats.of_potentials(self.reading.roles.potentials)
        return of_potentials + caveats.of_design(self.reading, outcome, self.outcomes)

    def simulate(self, outcome: Outcome, n: int, rng: np.random.Generator, held: Values | None = None) -> np.ndarray:
        """An outcome's true values for new subjects, with the covariates as measured: (n, rows).

        The effects in ``held`` keep those values.
        """
        forward = self.forward
        given = self.covariates | (held or {})
        parents = set(ancestors([x for rv in outcome.variables for x in rv.owner.inputs]))
        drawn = [name for name, rv in forward.variables.items() if rv in parents and name not in given]

        def work(numbers: np.ndarray, rng: np.random.Generator) -> Values:
            values = forward.population | given
            for name in drawn:
                values[name] = forward.draw(name, values, len(numbers), rng)
            rows = outcome.gather(lambda part: self.distributions[part.rv.name].uncensored(values, len(numbers), rng))
            return {"rows": rows.astype(float)}

        simulated = replicates(work, n, forward.size, rng)["rows"]
        if not np.isfinite(simulated).all():
            raise ModelError(
                f"{100 * np.mean(~np.isfinite(simulated)):.2g}% of the simulated values of {outcome.name} are not "
                "finite. Give the random effects distributions that keep the model valid, such as LogNormal for a rate "
                "or a volume."
            )
        return simulated


def seed_of(idata: Result, random_seed: RandomSeed) -> int:
    """By default the fit's own."""
    return int(idata["fit"].attrs["random_seed"]) if random_seed is None else entropy(random_seed)


def generator(idata: Result, random_seed: RandomSeed) -> np.random.Generator:
    """Not the seed's own stream, which may have made these very data."""
    return np.random.default_rng([seed_of(idata, random_seed), 1])

"""A result together with its model: what the residuals, the plots and the report share, each part computed once."""

from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_saem._util.seeds import entropy
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.diagnostics.outcomes import Outcome
from pymc_saem.errors import ModelError, unknown_name
from pymc_saem.integrate.modes import best_gaussian, conditional_gaussian, prior_gaussian
from pymc_saem.model.compat import Result, result_groups
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.labelled import plain_model
from pymc_saem.model.reading import Reading
from pymc_saem.model.variables import apply_transform
from pymc_saem.predictive import stored
from pymc_saem.predictive.batches import replicates
from pymc_saem.predictive.expressions import Values
from pymc_saem.predictive.forward import Forward
from pymc_saem.predictive.laws import Law
from pymc_saem.results.reopening import recorded, reopen
from pymc_saem.results.status import listed


class Fitted:
    """The model's data may be other than the fit's: the conditional modes are found again."""

    def __init__(self, idata: Result, model: Any = None) -> None:
        self.effects: list[str] = recorded(idata)["random_effects"]
        self.idata, self.model = idata, plain_model(model)
        self.reading: Reading = reopen(idata, self.model)

    @cached_property
    def forward(self) -> Forward:
        names = [*self.effects, *(rv.name for rv in self.model.observed_RVs)]
        return stored.forward_at_estimate(self.idata, self.model, names)

    @cached_property
    def laws(self) -> dict[str, Law]:
        return {name: Law(self.forward, name) for name in self.forward.variables}

    @cached_property
    def data(self) -> Values:
        return {rv.name: np.asarray(self.reading.tracer(rv))[None] for rv in self.model.observed_RVs}

    @cached_property
    def typical(self) -> Values:
        """All the variables, with the random effects at the centres of their laws."""
        return self.forward.run(self.data, lambda name, values: self.laws[name].centre(values, median=True))

    @cached_property
    def individual(self) -> Values:
        """All the variables, with the random effects at their conditional modes."""
        reading = self.reading
        theta = reading.problem.full_theta[:, None]
        natural = Evaluation(reading.tape, [effect.natural for effect in reading.effects])
        modes = natural(theta, reading.elements(theta[:, 0], self.conditional.mean[:, :, None]))
        given = {effect.name: np.moveaxis(x, -1, 0) for effect, x in zip(reading.effects, modes, strict=True)}
        return self.forward.population | self.data | given

    @cached_property
    def outcomes(self) -> list[Outcome]:
        found = [Outcome.of(self.reading, self.laws[name], self.individual) for name in self.data]
        if not (found := [outcome for outcome in found if len(outcome.y)]):
            raise ModelError(
                "The likelihood is all in a Potential, which names no observations. Use an observed variable, or give "
                "plots.vpc or plots.survival the data and a simulator."
            )
        return found

    def outcome(self, name: Any) -> Outcome:
        """By default the first."""
        name = getattr(name, "name", name)
        for outcome in self.outcomes:
            if name in (None, outcome.name, outcome.rv.name):
                return outcome
        raise unknown_name("var_name", name, [outcome.name for outcome in self.outcomes], "an observed variable")

    @cached_property
    def prior(self) -> Gaussian:
        problem = self.reading.problem
        with np.errstate(all="ignore"):
            start = prior_gaussian(problem, problem.theta, Gaussian.standard(problem.phi))
            return prior_gaussian(problem, problem.theta, start)

    @cached_property
    def conditional(self) -> Gaussian:
        """The Laplace approximation of each subject's φ."""
        problem = self.reading.problem
        theta, linearised = problem.theta, problem.gaussian_rows
        with np.errstate(all="ignore"):
            found = conditional_gaussian(problem, theta, self._stored_modes(), linearised, tolerance=1e-4)
            law, peak = best_gaussian(problem, theta, found, self.prior, linearised)
            if len(failed := np.flatnonzero(~np.isfinite(peak))):
                labels = listed(self.reading.subject_axis[1][failed])
                raise ModelError(f"At the estimate, the data of subjects {labels} have no finite density.")
            for _ in range(2):  # the curvature is that of the point before the last step
                law, _ = conditional_gaussian(problem, theta, law, False, tolerance=1e-10)
        return law

    def _stored_modes(self) -> Gaussian:
        """The fit's modes as φ. A search from the prior alone could end at a lesser mode."""
        reading, prior = self.reading, self.prior
        theta, arrange = reading.problem.full_theta, reading.subjects.arrange
        if (individual := result_groups(self.idata).get("individual")) is None:
            return prior
        target = reading.elements(theta, prior.mean[:, :, None])[:, 0]
        for effect in reading.effects:
            try:
                [mode], known = stored.matched(individual[effect.name][0], self.model, effect.natural.shape)
            except ModelError:
                return prior  # other subjects, with no labels
            value = apply_transform(reading.tracer, effect.rv, effect.transform, "forward", mode)
            if known.shape == effect.shape:
                target[effect.span] = np.where(known, reading.tracer.example(value), np.nan).ravel()
        d = prior.mean.shape[1]
        # The model's own variables are affine in φ, so one Newton step inverts them.
        declared = arrange(reading.elements(theta, prior.place(np.tile(np.eye(d, d + 1, 1), (len(prior.mean), 1, 1)))))
        slopes = np.nan_to_num(declared[:, :, 1:] - declared[:, :, :1])
        u = np.linalg.pinv(slopes) @ np.nan_to_num(arrange(target)[:, :, None] - declared[:, :, :1], posinf=0, neginf=0)
        return Gaussian(prior.place(u)[:, :, 0], prior.root, prior.inverse)

    def simulate(self, outcome: Outcome, n: int, rng: np.random.Generator) -> np.ndarray:
        """An outcome for new subjects, before censoring: (n, rows)."""
        forward, parents = self.forward, set(ancestors(outcome.rv.owner.inputs))

        def work(numbers: np.ndarray, rng: np.random.Generator) -> Values:
            values = dict(forward.population)
            for name in (name for name, rv in forward.variables.items() if rv in parents):
                values[name] = forward.draw(name, values, len(numbers), rng)
            return {"rows": outcome.rows(outcome.law.latent(values, len(numbers), rng)).astype(float)}

        drawn = replicates(work, n, forward.size, rng)["rows"]
        if not np.isfinite(drawn).all():
            raise ModelError(
                f"{100 * np.mean(~np.isfinite(drawn)):.2g}% of the simulated values of {outcome.name} are not finite. "
                "Give the random effects laws that keep the model valid, such as LogNormal for a rate or a volume."
            )
        return drawn


def seed_of(idata: Result, random_seed: Any) -> int:
    """By default the fit's own."""
    return int(idata["fit"].attrs["random_seed"]) if random_seed is None else entropy(random_seed)


def generator(idata: Result, random_seed: Any) -> np.random.Generator:
    """Not the seed's own stream, which may have made these very data."""
    return np.random.default_rng([seed_of(idata, random_seed), 1])

"""Simulations for a predictive check, where the outcome has shaped its own rows or predictors."""

from dataclasses import dataclass, replace

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.errors import ModelError
from pymc_saem.predictive import caveats, stored
from pymc_saem.predictive.batches import replicates
from pymc_saem.predictive.chains import Chain, Coding, Previous, lagged_arrays
from pymc_saem.predictive.dropout import dropout_variables, effects_given_dropout, require_separate
from pymc_saem.predictive.expressions import Values
from pymc_saem.predictive.outcomes import Outcome


@dataclass(frozen=True, eq=False)
class Followed:
    """The records of dropout and the arrays of previous observations that the user has named, if any."""

    fitted: Fitted
    records: list[Variable]
    arrays: dict[Variable, Coding | None]

    @classmethod
    def named(cls, fitted: Fitted, dropout: stored.Names | None = None, previous: Previous | None = None) -> "Followed":
        names = [] if dropout is None else stored.as_names(dropout)
        records = dropout_variables(fitted.reading, fitted.outcomes, names)
        return cls(fitted, records, lagged_arrays(fitted.model, previous))

    def concerning(self, outcome: Outcome) -> "Followed":
        """The part that bears on one outcome among several."""
        if not set(self.records).isdisjoint(outcome.variables):
            return replace(self, records=[], arrays={})
        parents = _parents(outcome)
        return replace(self, arrays={x: coding for x, coding in self.arrays.items() if x in parents})

    def caveats(self, outcome: Outcome) -> list[str]:
        """Why the simulations may still not be like the data."""
        fitted = self.fitted
        if not self.records and not self.arrays:
            return fitted.caveats(outcome)
        potentials = [x for x in fitted.reading.roles.potentials if x not in self.records]
        of_design = caveats.of_design(fitted.reading, outcome, fitted.outcomes, {*self.records, *self.arrays})
        return caveats.of_potentials(potentials) + of_design

    def simulate(self, outcome: Outcome, n: int, rng: np.random.Generator) -> np.ndarray:
        """As `Fitted.simulate`, though values beyond a limit may be at it."""
        fitted = self.fitted
        if not self.records and not self.arrays:
            return fitted.simulate(outcome, n, rng)
        forward = fitted.forward
        given = forward.population | fitted.covariates
        chain = Chain(fitted.reading, forward, outcome, self.arrays) if self.arrays else None
        if chain:
            chain.require_affordable(n)
        effects: Values = {}
        if self.records:
            require_separate(self.records, outcome, list(self.arrays))
            effects = effects_given_dropout(fitted.reading, forward, self.records, given, n, rng)
        parents = _parents(outcome)

        def work(numbers: np.ndarray, rng: np.random.Generator) -> Values:
            count = len(numbers)
            values = given | {name: x[numbers] for name, x in effects.items()}
            for name, rv in forward.variables.items():
                if rv in parents and name not in values:
                    values[name] = forward.draw(name, values, count, rng)
            if chain:
                return {"rows": chain.draw(values, count, rng)}
            rows = outcome.gather(lambda part: fitted.distributions[part.rv.name].uncensored(values, count, rng))
            return {"rows": rows.astype(float)}

        simulated = replicates(work, n, forward.size, rng)["rows"]
        if not np.isfinite(simulated).all():
            raise ModelError(
                f"Some simulated values of {outcome.name} are not finite. The model must stay valid for all values of "
                "the random effects, and of any previous observation."
            )
        return simulated


def _parents(outcome: Outcome) -> set[Variable]:
    return set(ancestors([x for rv in outcome.variables for x in rv.owner.inputs]))

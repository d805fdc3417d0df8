"""Simulations for a predictive check, where the outcome has shaped its own rows or predictors."""

from collections.abc import Callable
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
from pymc_saem.predictive.lagged import lagged_data
from pymc_saem.predictive.outcomes import Outcome

# From an outcome, a count and a generator, to (count, rows) and their caveats.
Simulation = Callable[[Outcome, int, np.random.Generator], tuple[np.ndarray, list[str]]]


@dataclass(frozen=True, eq=False)
class Followed:
    """Records of dropout, and arrays of previous observations. None stands for those that the data reveal."""

    fitted: Fitted
    records: list[Variable] | None = None
    arrays: dict[Variable, Coding | None] | None = None

    @classmethod
    def named(cls, fitted: Fitted, dropout: stored.Names | None = None, previous: Previous | None = None) -> "Followed":
        records = None
        if dropout is not None:
            records = dropout_variables(fitted.reading, fitted.outcomes, stored.as_names(dropout))
        return cls(fitted, records, None if previous is None else lagged_arrays(fitted.model, previous))

    def concerning(self, outcome: Outcome) -> "Followed":
        """The part that bears on one outcome among several."""
        if not set(self.records or ()).isdisjoint(outcome.variables):
            return replace(self, records=[], arrays={})
        parents = _parents(outcome)
        return replace(self, arrays=self.arrays and {x: coding for x, coding in self.arrays.items() if x in parents})

    def simulate(self, outcome: Outcome, n: int, rng: np.random.Generator) -> tuple[np.ndarray, list[str]]:
        """As `Fitted.simulate`, though values beyond a limit may be at it; and why they may not be like the data.

        What the user has named must be followed. What was only found is given up if it cannot be, with a caveat.
        """
        fitted = self.fitted
        named = _Following(fitted, outcome, self.records or [], self.arrays or {})
        messages = named.caveats()
        if not messages:
            return named.simulate(n, rng), []
        found = named
        if self.records is None:
            found = replace(found, records=caveats.dropout_records(fitted.reading, outcome, fitted.outcomes))
        if self.arrays is None:
            found = replace(found, arrays=dict.fromkeys(lagged_data(fitted.reading, outcome)))
        if (found.records, found.arrays) == (named.records, named.arrays):
            return named.simulate(n, rng), messages
        try:
            return found.simulate(n, rng), found.caveats()
        except ValueError as obstacle:
            return named.simulate(n, rng), [*messages, f"Here the simulations could not allow for it. {obstacle}"]


@dataclass(frozen=True, eq=False)
class _Following:
    fitted: Fitted
    outcome: Outcome
    records: list[Variable]
    arrays: dict[Variable, Coding | None]

    def caveats(self) -> list[str]:
        fitted = self.fitted
        potentials = [x for x in fitted.reading.roles.potentials if x not in self.records]
        of_design = caveats.of_design(fitted.reading, self.outcome, fitted.outcomes, {*self.records, *self.arrays})
        return caveats.of_potentials(potentials) + of_design

    def simulate(self, n: int, rng: np.random.Generator) -> np.ndarray:
        fitted = self.fitted
        outcome = self.outcome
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

"""An observed variable as rows, each with its value, its subject and its censoring."""

from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable

from pymc_saem.errors import ModelError
from pymc_saem.model.densities import family
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Symbolic, Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.predictive.laws import Law, Region
from pymc_saem.predictive.stored import whole_name


@dataclass(frozen=True)
class Outcome:
    """The arrays have an element for each value that is not missing."""

    name: str  # the user's
    rv: Variable  # the model's: only the observed part, if PyMC has split the variable
    law: Law
    shape: tuple[int, ...]  # of the user's data
    row: np.ndarray  # flat positions in the user's data
    kept: np.ndarray  # flat positions in rv
    term_row: np.ndarray  # positions in the variable's `Term`
    y: np.ndarray
    subject: np.ndarray
    regions: list[Region]

    @classmethod
    def of(cls, reading: Reading, law: Law, values: dict[str, np.ndarray]) -> "Outcome":
        model = reading.model
        rv, name = model[law.name], whole_name(model, law.name)
        data = np.asarray(reading.tracer(rv), float)
        kept = np.flatnonzero(~np.isnan(data))
        present = np.ones(data.shape, bool) if name == rv.name else _present(model[name], data.size)
        row, partial = np.flatnonzero(present)[kept], family(rv) == "PartialObservedRV"
        whole, shape = (rv.owner.inputs[0], present.shape) if partial else (rv, data.shape)
        width = int(np.prod(shape[len(shape) - whole.owner.op.ndim_supp :]))
        term_row = (row if partial else kept) // width
        subject = _subjects(reading, rv, term_row, data.shape, kept)
        regions = [(low[0].ravel()[kept], high[0].ravel()[kept]) for low, high in law.regions(values)]
        return cls(name, rv, law, present.shape, row, kept, term_row, data.ravel()[kept], subject, regions)

    def rows(self, x: np.ndarray) -> np.ndarray:
        """(replicates, *rv's shape) as (replicates, rows)."""
        return x.reshape(len(x), -1)[:, self.kept]

    def centre(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """Each row's prediction, for one replicate of the variables."""
        return np.asarray(self.rows(self.law.centre(values))[0])

    def unrows(self, x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        whole = np.full(shape, np.nan)
        whole.flat[self.kept] = x
        return whole

    @property
    def side(self) -> np.ndarray:
        """NONMEM's CENS: 1 where the true value is at most the one given, -1 where it is at least that, and else 0."""
        if self.law.interval:
            [(low, high)] = self.regions
            return np.where(np.abs(self.y - high) <= np.abs(self.y - low), 1, -1)
        if not self.regions:
            return np.zeros(len(self.y), int)
        (_, lower), (upper, _) = self.regions
        return np.where(self.y <= lower, 1, np.where(self.y >= upper, -1, 0))

    @property
    def bounds(self) -> Region:
        """What the data say of each true value: above the first array, and at most the second."""
        if self.law.interval:
            return self.regions[0]
        side = self.side
        return np.where(side == 1, -np.inf, self.y - self.law.discrete), np.where(side == -1, np.inf, self.y)


def _present(joined: Variable, size: int) -> np.ndarray:
    """PyMC's last step in joining the parts writes the observed one through a mask."""
    while not (masks := [x for x in joined.owner.inputs[2:] if getattr(x, "dtype", None) == "bool"]):
        joined = joined.owner.inputs[0]
    mask = np.asarray(Tracer(Tape())(masks[0]))
    # Whole rows of a multivariate law are masked by their first axes alone.
    return mask if mask.ndim == joined.ndim else np.repeat(mask[..., None], size // max(mask.sum(), 1), axis=-1)


def _subjects(
    reading: Reading, rv: Variable, term_row: np.ndarray, shape: tuple[int, ...], kept: np.ndarray
) -> np.ndarray:
    terms = [(term, subject) for term, subject in reading.terms if term.name == rv.name]
    rows = np.concatenate([np.zeros(0, int), *(term.rows for term, _ in terms)])
    owners = np.concatenate([np.zeros(0, int), *(subject for _, subject in terms)])
    order = np.argsort(rows)
    if np.array_equal(rows[order], np.unique(term_row)):
        return np.asarray(owners[order][np.searchsorted(rows[order], term_row)])
    # A density that sums over its rows: a parameter with the data's shape tells whose they are.
    for x in map(reading.tracer, rv.owner.inputs):
        if isinstance(x, Symbolic) and x.shape == shape and len(np.unique(subject := reading.subject_of(x))) > 1:
            return np.asarray(subject.ravel()[kept])
    raise ModelError(
        f"The subjects of the elements of {rv.name} cannot be told. Let its logp return one value for each."
    )

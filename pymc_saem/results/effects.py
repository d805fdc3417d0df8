"""The groups that describe the subjects: ``individual``, ``conditional``, ``posterior`` and ``censored``."""

from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np
import xarray as xr

from pymc_saem.core.shards import Shards, joined
from pymc_saem.core.working import working_on
from pymc_saem.integrate import classes, draws
from pymc_saem.integrate.importance import Sampled
from pymc_saem.methods.interface import Marginal
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Tensor
from pymc_saem.results.censored import censored_group
from pymc_saem.results.datasets import Labeller
from pymc_saem.results.quantities import Quantities

MAX_DRAWN = 200_000_000  # values in the draws of the random effects
_MAX_DERIVED = 5_000_000  # values in the draws of one Deterministic that is larger than the random effects
_MOMENT_DRAWS = 500  # about as many points as its conditional moments take, even with no draws
_DRAWS = 250  # in each chain, up to this many subjects. More subjects get fewer, but some
_FEW_SUBJECTS = 64
_FEWEST_DRAWS = 4
# A logarithm at its bound is drawn this much nearer to it than the search went. At the bound itself a covariance would
# be singular, and nothing could be simulated from the draws.
_NEAR_BOUND = 7


def default_draws(n_subjects: int) -> int:
    return int(np.clip(_DRAWS * (_FEW_SUBJECTS / n_subjects) ** (2 / 3), _FEWEST_DRAWS, _DRAWS))


def reported_tensors(reading: Reading, total_draws: int) -> dict[str, Tensor]:
    """The random effects as the model declares them, and the Deterministics of them that are not too large."""
    largest = max(len(reading.subjects.slot), _MAX_DERIVED // max(total_draws, _MOMENT_DRAWS))
    tensors = {effect.name: effect.natural for effect in reading.effects}
    return tensors | {name: x for name, x in reading.deterministics[1].items() if x.size <= largest}


class _Natural:
    """The `reported_tensors`, as a function of φ."""

    def __init__(self, reading: Reading, total_draws: int) -> None:
        self.reading = reading
        self.tensors = reported_tensors(reading, total_draws)
        self._evaluation = Evaluation(reading.tape, list(self.tensors.values()))

    def __call__(self, theta: np.ndarray, phi: np.ndarray) -> list[np.ndarray]:
        """At one free θ, or one for each draw. The draws are each tensor's last axis."""
        full = self.reading.problem.expand(theta)
        with working_on(self.reading.problem):
            return self._evaluation(full if full.ndim > 1 else full[:, None], self.reading.elements(full, phi))


def effect_groups(
    shards: Shards[Sampled],
    quantities: Quantities,
    theta: np.ndarray,
    found: Marginal,
    size: tuple[int, int],
    rng: np.random.Generator,
) -> dict[str, xr.Dataset]:
    """The shards must have settled at θ. ``size`` is the number of chains and of draws in each."""
    reading = quantities.reading
    labeller = Labeller(reading.model)
    chains, length = size
    natural = _Natural(reading, chains * length)
    individual = _individual(shards, natural, theta)
    groups = {"individual": labeller.dataset(individual, {"statistic": ["mode", "mean", "sd"]})}
    weighted = ((reading.elements(reading.problem.expand(theta), phi), w) for phi, w in _samples(shards, reading))
    if not length:
        return groups | censored_group(weighted, reading, theta, None, chains, rng)

    thetas = theta[:, None] + found.shape.steps(rng, reading.problem, chains * length)
    draw = classes.draw if reading.classes else draws.draw
    conditional, posterior = joined(shards.advance(draw, chains, length, thetas)[1])
    values = shards.each(lambda pair: natural(*pair), [(theta, conditional), (thetas, posterior)])
    at_estimate, at_draws = (dict(zip(natural.tensors, each, strict=True)) for each in values)
    groups |= draw_groups(quantities, found, thetas, at_estimate, at_draws, size)
    return groups | censored_group(weighted, reading, theta, conditional, chains, rng)


def draw_groups(
    quantities: Quantities,
    found: Marginal,
    thetas: np.ndarray,
    at_estimate: Mapping[str, np.ndarray],
    at_draws: Mapping[str, np.ndarray],
    size: tuple[int, int],
) -> dict[str, xr.Dataset]:
    """``conditional`` and ``posterior``, from values whose last axis is that of the draws."""
    reading = quantities.reading
    labeller = Labeller(reading.model)
    leading = {"chain": np.arange(size[0]), "draw": np.arange(size[1])}

    def dataset(values: Mapping[str, np.ndarray], others: Mapping[str, np.ndarray]) -> xr.Dataset:
        arrays = {name: np.moveaxis(x, -1, 0).reshape(*size, *x.shape[:-1]) for name, x in values.items()}
        return labeller.dataset({**others, **arrays}, leading)

    values = quantities(reading.problem.expand(thetas + _NEAR_BOUND * found.towards_bound[:, None]))
    population = quantities.named(values.T.reshape(*size, -1))
    return {"conditional": dataset(at_estimate, {}), "posterior": dataset(at_draws, population)}


def _samples(shards: Shards[Sampled], reading: Reading) -> Iterator[list[np.ndarray]]:
    """The points and weights of one importance sample, in slices."""
    weighted = classes.weighted if reading.classes else draws.weighted
    return (shards.joined(weighted, *span) for span in draws.spans(reading.subjects.count))


def _individual(shards: Shards[Sampled], natural: _Natural, theta: np.ndarray) -> dict[str, np.ndarray]:
    """The mode, mean and sd of each tensor. The moments come from importance sampling, a slice of points at a time."""
    reading = natural.reading
    modes = natural(theta, shards.joined(classes.modes if reading.classes else draws.modes)[0][:, :, None])
    owners = [reading.subject_of(x) for x in natural.tensors.values()]

    def weighted_sums(sample: list[np.ndarray]) -> list[np.ndarray]:
        phi, weight = sample
        parts = zip(natural(theta, phi), modes, owners, strict=True)
        with np.errstate(all="ignore"):
            return [_power_sums(values, mode, weight.take(owner, axis=0)) for values, mode, owner in parts]

    sums = reduce(lambda a, b: list(map(np.add, a, b)), shards.each(weighted_sums, _samples(shards, reading)))
    individual = {}
    for name, mode, owner, (total, *moments) in zip(natural.tensors, modes, owners, sums, strict=True):
        first, second = moments / total
        if np.all(owner >= 0):
            individual[name] = np.stack([mode[..., 0], mode[..., 0] + first, np.sqrt(np.maximum(second - first**2, 0))])
    return individual


def _power_sums(values: np.ndarray, mode: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Weighted sums of the distance from the mode, to the powers zero, one and two. ``values`` are overwritten."""
    values -= mode
    np.copyto(values, 0, where=weight == 0)  # a point with no weight may have no value either
    first = np.einsum("...m,...m->...", weight, values)
    second = np.einsum("...m,...m,...m->...", weight, values, values)
    return np.stack([np.einsum("...m->...", weight), first, second])

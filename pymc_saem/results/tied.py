"""The groups that describe crossed, tied or widely nested effects, which are drawn all together."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_saem.integrate.tied.conditional import Conditional
from pymc_saem.methods.interface import Marginal
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Tensor
from pymc_saem.results.censored import censored_group
from pymc_saem.results.datasets import Labeller
from pymc_saem.results.effects import draw_groups, reported_tensors
from pymc_saem.results.quantities import Quantities

_MOMENT_PAIRS = 500  # of draws, for a mean and an sd that have no closed form
_AT_ONCE = 2_000_000  # values of the effects


def tied_groups(
    quantities: Quantities, theta: np.ndarray, found: Marginal, size: tuple[int, int], rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """As `effect_groups`."""
    reading = quantities.reading
    problem = reading.problem
    distribution = found.conditional
    assert distribution is not None
    chains, length = size
    tensors = reported_tensors(reading, chains * length)
    full = problem.expand(theta)[:, None]
    individual = _individual(reading, tensors, distribution, full, rng)
    groups = {"individual": Labeller(reading.model).dataset(individual, {"statistic": ["mode", "mean", "sd"]})}
    weighted = ((draws, np.ones((problem.n_subjects, draws.shape[1]))) for draws in _batches(distribution, rng))
    if not length:
        return groups | censored_group(weighted, reading, theta, None, chains, rng)

    steps = found.shape.steps(rng, problem, chains * length)
    thetas = theta[:, None] + steps
    conditional = distribution.draw(chains * length, rng)
    natural = Evaluation(reading.tape, list(tensors.values()))
    at_estimate = dict(zip(tensors, natural(full, conditional), strict=True))
    at_draws = dict(
        zip(tensors, natural(problem.expand(thetas), distribution.carried(conditional, steps)), strict=True)
    )
    groups |= draw_groups(quantities, found, thetas, at_estimate, at_draws, size)
    return groups | censored_group(weighted, reading, theta, reading.subjects.arrange(conditional), chains, rng)


def _batches(distribution: Conditional, rng: np.random.Generator) -> Iterator[np.ndarray]:
    pairs = int(np.clip(_AT_ONCE // (2 * len(distribution.mode)), 1, _MOMENT_PAIRS))
    for _ in range(0, _MOMENT_PAIRS, pairs):
        yield distribution.balanced(pairs, rng)


def _individual(
    reading: Reading, tensors: dict[str, Tensor], distribution: Conditional, full: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The mode, mean and sd of each tensor."""
    modes = dict(zip(tensors, Evaluation(reading.tape, list(tensors.values()))(full, distribution.mode), strict=True))
    moments = {}
    if distribution.weighed is None:
        plain = [effect for effect in reading.effects if effect.natural is effect.unconstrained]
        sd = distribution.normal_sd
        moments = {e.name: (modes[e.name][..., 0], sd[e.span].reshape(e.shape)) for e in plain}

    others = [name for name in tensors if name not in moments]
    evaluation = Evaluation(reading.tape, [tensors[name] for name in others])
    sums = {name: np.zeros((2, *tensors[name].shape)) for name in others}
    count = 0
    for draws in _batches(distribution, rng) if others else ():
        count += draws.shape[1]
        for name, values in zip(others, evaluation(full, draws), strict=True):
            values -= modes[name]
            sums[name] += [values.sum(-1), np.square(values).sum(-1)]
    for name in others:
        first, second = sums[name] / count
        moments[name] = modes[name][..., 0] + first, np.sqrt(np.maximum(second - first**2, 0))
    return {name: np.stack([mode[..., 0], *moments[name]]) for name, mode in modes.items()}

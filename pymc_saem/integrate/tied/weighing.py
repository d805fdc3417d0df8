"""The likelihood and its score by importance sampling about the joint mode.

The points move with the mode and the curvature as θ changes. So the estimate is a smooth function of θ, and only what
Laplace's approximation misses is noisy, in the score too.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.functions import Number
from pymc_saem.integrate.tied.expansion import Expansion
from pymc_saem.integrate.tied.factor import Factor
from pymc_saem.integrate.tied.joint import Design
from pymc_saem.integrate.tied.sample import Sample, normalised
from pymc_saem.integrate.tied.units import Groups

_AT_ONCE = 130_000  # rows times points, which stay in the cache


class Moved(NamedTuple):
    """Laplace's approximation after a short step in θ."""

    step: np.ndarray  # in the full θ
    mode: np.ndarray
    factor: Factor
    volumes: np.ndarray


class _Part(NamedTuple):
    """What some draws give. Each array has them as its second axis."""

    logs: np.ndarray  # (subjects, draws)
    shares: np.ndarray  # (blocks, draws, points)
    slopes: np.ndarray  # (elements of x, draws): of the logs, as all the points move together
    rises: np.ndarray  # (subjects, draws, steps): of the logs, over each step in θ


@frozen
class Weighed:
    """A sample at one θ."""

    sample: Sample
    log_likelihoods: np.ndarray  # of each subject
    weights: np.ndarray  # (subjects, draws)
    shares: np.ndarray  # this and the rest are as in `_Part`
    slopes: np.ndarray
    rises: np.ndarray
    scatter: np.ndarray  # the variance of each subject's log weights

    @cached_property
    def mean_rises(self) -> np.ndarray:
        """(subjects, steps): of the log-likelihoods."""
        return np.einsum("sm,smk->sk", self.weights, self.rises)

    @property
    def mcse(self) -> float:
        return float(np.linalg.norm(_by_pair(self.weights - 1 / self.sample.draws)))

    @property
    def noise(self) -> np.ndarray:
        """The covariance of the Monte Carlo error of the whole log-likelihood's rises."""
        errors = _by_pair(self.weights[:, :, None] * (self.rises - self.mean_rises[:, None]))
        return np.einsum("smj,smk->jk", errors, errors)

    @property
    def effective_shares(self) -> np.ndarray:
        return 1 / (self.sample.draws * np.square(self.weights).sum(1))


def weigh(expansion: Expansion, sample: Sample, moves: Sequence[Moved] = ()) -> Weighed:
    draws = max(1, _AT_ONCE // (expansion.joint.n_rows * sample.points))
    parts = [_weigh_part(expansion, part, moves) for part in sample.parts(draws)]
    logs, shares, slopes, rises = (np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
    total, weights = normalised(logs)
    for k, move in enumerate(moves):
        rises[:, :, k] += (move.volumes - expansion.volumes)[:, None]
    log_likelihoods = total - np.log(sample.draws) + expansion.volumes
    scatter = np.ma.masked_invalid(logs).var(1).filled(np.inf)
    return Weighed(sample, log_likelihoods, weights, shares, slopes, rises, scatter)


def _by_pair(values: np.ndarray) -> np.ndarray:
    """Opposite draws are not independent, but their pairs are."""
    return values[:, 0::2] + values[:, 1::2]


def _weigh_part(expansion: Expansion, sample: Sample, moves: Sequence[Moved]) -> _Part:
    mode = expansion.mode
    units = sample.units
    white = sample.white()
    x = mode.local.x + mode.factor.colour(white)
    outputs = [design.rows.gradient_kernel(design.theta, design.predictors(x)) for design in mode.designs]
    logs = sample.offsets.copy()
    for design, rows, (value, *_) in zip(mode.designs, units.rows, outputs, strict=True):
        logs += rows.sum(design.whole(value, x.shape[1])).reshape(logs.shape)
    totals, shares = normalised(logs)

    slopes = np.zeros_like(x)
    scores = np.zeros((expansion.joint.n_subjects, sample.draws, len(mode.designs[0].theta)))
    for design, rows, subjects, output in zip(mode.designs, units.rows, units.subject_rows, outputs, strict=True):
        share = shares.reshape(len(shares), -1)[rows.of]
        weighted = [_weighted(share, derivative) for derivative in output[1:]]
        design.pull_back(weighted[: len(design.offsets)], slopes)
        if moves:
            _add_scores(design, subjects, weighted, x, scores)

    rises = np.empty((*scores.shape[:2], len(moves)))
    for k, move in enumerate(moves):
        change = move.mode + move.factor.colour(white) - x
        rises[:, :, k] = scores @ move.step + _over_points(units.elements.sum(change * slopes), sample.draws)
    return _Part(units.units.sum(totals), shares[: units.n_blocks], _over_points(slopes, sample.draws), rises)


def _weighted(share: np.ndarray, values: Number) -> np.ndarray:
    """A point with no weight may have no value either."""
    product = share * values
    return product if np.isfinite(product.sum()) else np.where(share > 0, product, 0)


def _over_points(values: np.ndarray, draws: int) -> np.ndarray:
    points = values.shape[1] // draws
    return (values.reshape(-1, points) @ np.ones(points)).reshape(len(values), draws)


def _add_scores(design: Design, subjects: Groups, weighted: list[np.ndarray], x: np.ndarray, out: np.ndarray) -> None:
    """The derivatives by θ with the points held still, from the weighted outputs of `Rows.gradient_kernel`."""
    draws = out.shape[1]
    summed = [_over_points(values, draws) for values in weighted]
    for parameter, values in zip(design.rows.parameters, summed[len(design.offsets) :], strict=True):
        out[:, :, parameter] += subjects.sum(values)
    for slope, value in zip(design.rows.slopes, design.slopes, strict=True):
        pull = summed[slope.predictor]
        if slope.slot is not None:
            pull = _over_points(weighted[slope.predictor] * x[design.table.places[slope.slot]], draws)
        out[:, :, slope.parameter] += subjects.sum(pull * value)

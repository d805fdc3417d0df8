"""Fits `Mixtures` by rounds of importance sampling and weighted EM (Cappé, Douc, Guillin, Marin and Robert, 2008)."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.native.formula import Operations, evaluate
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.problem import Problem, symmetric_index
from pymc_saem.integrate import points
from pymc_saem.integrate.mixtures import EXPERTS, GUARD_SHARE, Experts, Mixtures
from pymc_saem.integrate.moments import Fitted
from pymc_saem.integrate.rivals import Rivals, raised

_VISITS = 96  # points about each rival, in each pilot
_KEPT = 3  # pilots, to which each fit is made
_LEAST_EFFECTIVE = 0.05  # share of the points: weights are flattened until so many count, or a few would decide the fit
_FLATTENINGS = 8  # bisections for that
_EM_STEPS = 4
_FITTED_SHARE = 0.33  # of the points are resampled for EM, which is about as many as are effective
_MOST_FITTED = 2048

_LINKED = 1e-5  # the least partial correlation of two effects that some row depends on together
_WIDER = 1.15  # are the experts than the points that they were fitted to: a tail that is missed costs far more
# The logistic distribution of scale 0.57 is nearest to a standard normal. With less EM shrinks the experts, and with
# more it merges them.
_LOGISTIC_SCALE = 0.57 * _WIDER
_FIRST_SPREAD = 0.7  # of the experts' centres, in standard deviations, so that EM can tell them apart
_FIRST_GUARD = -1.0  # its logit
_SCOUT = -2  # the expert that is sent to a rival, which is unreached below...
_UNREACHED = 0.01  # ...this chance that any expert but the guard made it
# What the fit is drawn towards, and with the weight of how many points.
_POOLING = 3  # each expert's slopes and variance, towards those of one regression
_MOST_POOLED = 9  # times its own variance: that of one regression over modes far apart says nothing of either
_LEVELLING = 2  # the slopes of its logit, towards zero
_EVENING = 1  # the shares, towards equal ones, so that no expert dies
_REGULAR = 1e-3  # every coefficient, to keep the equations regular
_CAUTION = 0.02  # of all the points' curvature is added to each expert's, in a step of the logits


class _Pilot(NamedTuple):
    u: np.ndarray
    log_weight: np.ndarray
    owed: np.ndarray  # as in `raised`


def first_mixtures(start: Gaussian, modes: Gaussian) -> Mixtures:
    """Much like a Gaussian, in whose standard coordinates they are.

    Occasions are independent given their subject, which shows as zeros in the curvature at the mode. So the effects
    with most links are drawn first, and each depends only on those that it is linked to.
    """
    n, d = start.mean.shape
    precision = np.abs(modes.inverse.mT @ modes.inverse)
    unit = np.sqrt(precision.diagonal(axis1=1, axis2=2))
    linked = precision > _LINKED * unit[:, :, None] * unit[:, None]
    ordering = np.eye(d)[np.argsort(-linked.sum(2), axis=1, kind="stable")]
    linked = ordering @ linked @ ordering.mT > 0
    for j in reversed(range(d)):  # two effects that a later one depends on are linked once that is integrated out
        linked[:, :j, :j] |= linked[:, j, :j, None] & linked[:, j, None, :j]
    parents = np.concatenate([np.ones((n, d, 1), bool), np.tril(linked, -1)], axis=2)

    basis = start.inverse @ (start.sd[:, :, None] * ordering.mT)
    centre, sd = _one_by_one(np.zeros((n, d)), np.linalg.inv(basis))
    centres = np.repeat(centre[:, :, None], EXPERTS, axis=2)
    centres[:, :, :-1, 0] += _FIRST_SPREAD * np.linspace(-1, 1, EXPERTS - 1) * sd[..., None]
    logits = np.zeros_like(centres)
    logits[:, :, -1, 0] = _FIRST_GUARD
    scales = np.repeat(_LOGISTIC_SCALE * sd[..., None], EXPERTS, axis=2)
    return Mixtures(np.zeros((n, d)), basis, centres, logits, scales, parents, thorough=np.zeros(n, bool))


@frozen
class Target:
    """Some subjects' conditional distributions, and what is known of them."""

    problem: Problem
    theta: np.ndarray
    start: Gaussian  # in whose standard coordinates the mixtures are
    prior: Gaussian
    rivals: Rivals


def fit_mixtures(
    rng: np.random.Generator, target: Target, mixtures: Mixtures, sizes: Sequence[int]
) -> tuple[Fitted, Mixtures]:
    """After pilots of these sizes: Gaussians at the conditional moments, and mixtures in their standard coordinates."""
    start = target.start
    mixtures = _with_scouts(_guarded(mixtures, start, target.prior), target)
    pilots: deque[_Pilot] = deque(maxlen=_KEPT)
    for size in sizes:
        pilots.append(_pilot(rng, target, mixtures, size))
        u, log_weight, owed = (np.concatenate(each, axis=-1) for each in zip(*pilots, strict=True))
        weight = raised(_flattened(log_weight), owed)
        mixtures = _improved(mixtures, _resampled(rng, u, weight), 1 / np.square(weight).sum(1))

    mean = u @ weight[:, :, None]
    covariance = ((u - mean) * weight[:, None]) @ (u - mean).mT
    doubt = np.square(weight).sum(1)[:, None, None]  # the start counts as one point, which keeps the matrix regular
    moments = Gaussian.from_covariance(mean[:, :, 0], (covariance + doubt * np.eye(u.shape[1])) / (1 + doubt))
    return Fitted(start.compose(moments), log_weight.max(1), np.zeros(len(u), bool)), mixtures.within(moments)


def _pilot(rng: np.random.Generator, target: Target, mixtures: Mixtures, size: int) -> _Pilot:
    """From the mixtures and the rivals together. A point's weight does not depend on which of them made it."""
    start = target.start
    n, d = start.mean.shape
    u, log_q = mixtures.locate(points.pilot_cells(rng, n, d, size))
    visits = [start.whiten(phi) for phi in target.rivals.draw(rng, _VISITS)]
    log_q = np.hstack([log_q, *map(mixtures.log_density, visits)]) - start.log_volume[:, None]
    u = np.concatenate([u, *visits], axis=2)
    phi = start.place(u)
    by_rivals = [each + np.log(_VISITS / size) for each in target.rivals.log_densities(phi)]
    parts = np.stack([log_q, *by_rivals], axis=1)
    log_q = np.logaddexp.reduce(parts, axis=1)
    return _Pilot(u, target.problem.value(target.theta, phi) - log_q, np.exp(parts[:, 1:] - log_q[:, None]))


def _guarded(mixtures: Mixtures, start: Gaussian, prior: Gaussian) -> Mixtures:
    """With the prior as the last expert."""
    mean = mixtures.features(start.whiten(prior.mean[:, :, None]))[:, 1:, 0]
    centre, sd = _one_by_one(mean, np.linalg.solve(mixtures.basis, start.inverse @ prior.root))
    centres = np.concatenate([mixtures.centres[:, :, :-1], centre[:, :, None]], axis=2)
    scales = np.concatenate([mixtures.scales[:, :, :-1], _LOGISTIC_SCALE * sd[:, :, None]], axis=2)
    return replace(mixtures, centres=centres, scales=scales)


def _with_scouts(mixtures: Mixtures, target: Target) -> Mixtures:
    """Where only the guard reaches some rival, one expert starts again there, since EM would not take it so far."""
    if not target.rivals.gaussians:
        return mixtures
    features = mixtures.features(target.start.whiten(np.stack([x.mean for x in target.rivals.gaussians], axis=2)))
    reached = _held(mixtures, features)[0][:, :, :-1].sum(2)
    which = reached.min(2) < _UNREACHED
    place = np.take_along_axis(features[:, 1:], reached.argmin(2, keepdims=True), axis=2)

    centres = mixtures.centres.copy()
    logits = mixtures.logits.copy()
    scales = mixtures.scales.copy()
    centres[which, _SCOUT] = place[which] * np.eye(1, centres.shape[-1])
    logits[which, _SCOUT] = 0
    scales[which, _SCOUT] = np.sqrt(scales[which, _SCOUT] * scales[which, -1])
    return replace(mixtures, centres=centres, logits=logits, scales=scales)


def _one_by_one(mean: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each element of a Gaussian given those before it: its mean, as a row that multiplies (1, x), and its sd."""
    lower = np.linalg.qr(root.mT, mode="r").mT
    diagonal = lower.diagonal(axis1=1, axis2=2)
    slopes = np.tril(-diagonal[:, :, None] * np.linalg.inv(lower), -1)
    return np.concatenate([mean[:, :, None] - slopes @ mean[:, :, None], slopes], axis=2), np.abs(diagonal)


def _resampled(rng: np.random.Generator, u: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Fewer points, of equal weight, by systematic resampling."""
    n, _, draws = u.shape
    count = min(int(_FITTED_SHARE * draws), _MOST_FITTED)
    marks = (np.arange(count) + rng.random((n, 1))) / count
    chosen = [np.searchsorted(np.cumsum(own)[:-1], at) for own, at in zip(weight, marks, strict=True)]
    return np.take_along_axis(u, np.array(chosen)[:, None], axis=2)


def _improved(mixtures: Mixtures, u: np.ndarray, effective: np.ndarray) -> Mixtures:
    """After some steps of EM, on points that are worth so many independent ones."""
    n, d, draws = u.shape
    features = mixtures.features(u)
    counted = features * (effective / draws)[:, None, None]
    rows, columns = np.tril_indices(1 + d)
    products = counted[:, rows] * features[:, columns]
    for _ in range(_EM_STEPS):
        held, gained = _held(mixtures, features)
        grams = (held.reshape(n, -1, draws) @ products.mT).reshape(n, d, EXPERTS, -1)[..., symmetric_index(1 + d)]
        slopes = gained @ counted.mT[:, None]
        mixtures = _regressed(_regated(mixtures, grams, slopes), grams[:, :, :-1])
    return mixtures


def _held(mixtures: Mixtures, features: np.ndarray) -> list[np.ndarray]:
    """The two halves of the `_responsibilities`, each (subjects, effects, experts, draws)."""
    found = evaluate(_responsibilities, mixtures.given(features), mixtures.scales.reshape(-1, EXPERTS) / _WIDER)
    return np.split(found.reshape(*mixtures.shift.shape, 2 * EXPERTS, -1), 2, axis=2)


def _responsibilities(op: Operations, given: np.ndarray, scales: np.ndarray) -> list[np.ndarray]:
    """The chance that each expert made a point; and then the slope of its log density by each logit."""
    experts = Experts(op, given, scales)
    densities = experts.densities(given[0])
    scale = (1 - GUARD_SHARE) / (experts.mean(densities) + np.finfo(float).tiny)
    held = [gate * density * scale for gate, density in zip(experts.gates, densities, strict=True)]
    return held + [own - gate * sum(held) for own, gate in zip(held, experts.gates, strict=True)]


def _regated(mixtures: Mixtures, grams: np.ndarray, slopes: np.ndarray) -> Mixtures:
    """After a step of the logits. ``grams`` has each expert's sums of the products of (1, x)."""
    whole = grams.sum(2, keepdims=True)
    ridge = _ridge(_LEVELLING, grams.shape[-1])
    pull = slopes - ridge * mixtures.logits
    pull[..., 0] += _EVENING * (1 / EXPERTS - grams[..., 0, 0] / whole[..., 0, 0])
    step = _solved(grams + _CAUTION * whole + np.diag(ridge), pull, mixtures.parents)
    sizes = np.sqrt(whole.diagonal(axis1=3, axis2=4) / whole[..., :1, 0])  # of (1, x), which a far mode makes large
    return replace(mixtures, logits=mixtures.logits + step / np.abs(step * sizes).max((2, 3), keepdims=True, initial=1))


def _regressed(mixtures: Mixtures, grams: np.ndarray) -> Mixtures:
    """With each expert but the guard fitted to its points."""
    width = grams.shape[-1]
    itself = np.eye(width - 1, width, 1)[:, None]

    def explained(grams: np.ndarray) -> np.ndarray:
        return (grams * itself[..., None, :]).sum(-1)

    def squares(grams: np.ndarray, centres: np.ndarray) -> np.ndarray:
        residual = itself - centres
        return ((grams @ residual[..., None])[..., 0] * residual).sum(-1)

    whole = grams.sum(2, keepdims=True)
    common = _solved(whole + _REGULAR * np.eye(width), explained(whole), mixtures.parents)
    # While few points count, it matters that the regression has fitted noise. The old experts count as one more.
    freedom = np.maximum(whole[..., 0, 0] - mixtures.parents.sum(2, keepdims=True), 1)
    old = np.square(mixtures.scales[:, :, :-1] / _LOGISTIC_SCALE)
    variance = (squares(whole, common) + old.mean(2, keepdims=True)) / (freedom + 1)
    variance = np.minimum(variance, _MOST_POOLED * old)

    ridge = _ridge(_POOLING, width)
    centres = _solved(grams + np.diag(ridge), explained(grams) + ridge * common, mixtures.parents)
    variances = (squares(grams, centres) + _POOLING * variance) / (grams[..., 0, 0] + _POOLING)
    return replace(
        mixtures,
        centres=np.concatenate([centres, mixtures.centres[:, :, -1:]], axis=2),
        scales=np.concatenate([_LOGISTIC_SCALE * np.sqrt(variances), mixtures.scales[:, :, -1:]], axis=2),
    )


def _ridge(weight: float, width: int) -> np.ndarray:
    """For the slopes, and not the intercept."""
    return np.append(_REGULAR, np.full(width - 1, weight))


def _solved(matrices: np.ndarray, right: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Each expert's equations, for the coefficients of its effect's parents. The others are zero."""
    free = parents[:, :, None]
    matrices = np.where(free[..., None] & free[..., None, :], matrices, np.eye(free.shape[-1]))
    return np.linalg.solve(matrices, (right * free)[..., None])[..., 0]


def _flattened(log_weight: np.ndarray) -> np.ndarray:
    """The highest power of the weights, up to one, at which enough points count. They add up to one."""
    low = np.zeros((len(log_weight), 1))
    high = np.full_like(low, 2)
    for _ in range(_FLATTENINGS):
        power = (low + high) / 2
        weight = points.normalised(np.minimum(power, 1) * log_weight)[0]
        enough = np.square(weight).sum(1, keepdims=True) * weight.shape[1] < 1 / _LEAST_EFFECTIVE
        low = np.where(enough, power, low)
        high = np.where(enough, high, power)
    return points.normalised(np.minimum((low + high) / 2, 1) * log_weight)[0]

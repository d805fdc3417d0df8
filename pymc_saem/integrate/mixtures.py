"""Proposals for subjects whose conditional distribution no one ellipsoid covers: skewed, curved, or with a plateau.

The effects are drawn one after another, each from a mixture of experts (Jacobs, Jordan, Nowlan and Hinton, 1991). An
expert is a logistic distribution, whose centre and share depend on the effects already drawn. Each occasion can then
lie on a peak or on a plateau whatever the others do, for which one mixture of all the effects would need a part for
every combination. An effect is a quantile of its mixture, so the points move smoothly with those of the lattice, which
keeps its accuracy.
"""

import math
import operator
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.native.formula import Operations, evaluate
from pymc_saem.core.gaussian import Gaussian, updated
from pymc_saem.core.problem import Which
from pymc_saem.integrate import points

EXPERTS = 5  # the last is the guard: the prior's own conditional distribution, which bounds the weights
GUARD_SHARE = 0.01  # at least
_NEWTON_STEPS = 3  # towards a quantile, which are nearly always enough...
_MOST_PASSES = 12  # ...and are repeated where they were not
_SETTLED = 1e-3  # the most by which its log odds may miss
_LOGIT_RANGE = 30.0  # keeps the shares finite, however far out the earlier effects lie


@frozen
class Mixtures:
    """In coordinates x, which are the effects in the order of drawing, shifted and scaled.

    Row j of ``centres`` and of ``logits`` multiplies (1, x), and is zero from x[j] on.
    """

    shift: np.ndarray  # a proposal's standard coordinates are shift + basis @ x
    basis: np.ndarray
    centres: np.ndarray  # (subjects, effects, experts, 1 + effects)
    logits: np.ndarray  # of the shares
    scales: np.ndarray  # (subjects, effects, experts)
    parents: np.ndarray  # (subjects, effects, 1 + effects): which of (1, x) the fitted experts may depend on
    thorough: np.ndarray  # (subjects,): whether the pilots were large, and visited the rivals

    @classmethod
    def unused(cls, n: int, d: int) -> "Mixtures":
        rows = np.zeros((n, d, EXPERTS, 1 + d))
        parents = np.zeros((n, d, 1 + d), bool)
        return cls(np.zeros((n, d)), np.zeros((n, d, d)), rows, rows, rows[..., 0], parents, np.zeros(n, bool))

    @property
    def used(self) -> np.ndarray:
        return self.scales[:, 0, 0] > 0

    def __getitem__(self, which: Which) -> "Mixtures":
        return Mixtures(*(x[which] for x in vars(self).values()))

    def updated(self, which: Which, other: "Mixtures") -> "Mixtures":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Mixtures(*(updated(ours, which, theirs) for ours, theirs in pairs))

    def within(self, gaussian: Gaussian) -> "Mixtures":
        """For the standard coordinates of a Gaussian, which is given in the present ones."""
        return replace(
            self, shift=gaussian.whiten(self.shift[:, :, None])[:, :, 0], basis=gaussian.inverse @ self.basis
        )

    def locate(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `points.locate`."""
        n, d, draws = cells.shape
        log_odds = points.log_odds(cells)
        features = np.ones((n, 1 + d, draws))
        log_density = -np.linalg.slogdet(self.basis)[1][:, None]
        for j in range(d):
            given = np.empty((n, 1 + 2 * EXPERTS + 2, draws))
            given[:, 0] = log_odds[:, j]
            np.matmul(self._rows[:, j, :, : 1 + j], features[:, : 1 + j], out=given[:, 1:-2])
            features[:, 1 + j], own = _quantiles(given, self.scales[:, j])
            log_density = log_density + own
        return self.shift[:, :, None] + self.basis @ features[:, 1:], log_density

    def features(self, u: np.ndarray) -> np.ndarray:
        """(1, x) at points in standard coordinates."""
        x = np.linalg.inv(self.basis) @ (u - self.shift[:, :, None])
        return np.concatenate([np.ones_like(x[:, :1]), x], axis=1)

    def given(self, features: np.ndarray) -> np.ndarray:
        """Each effect, and its experts' centres and logits: (subjects * effects, 1 + 2 experts, draws)."""
        n, d, _, width = self.centres.shape
        itself = np.broadcast_to(np.eye(d, width, 1)[:, None], (n, d, 1, width))
        rows = np.concatenate([itself, self._rows], axis=2).reshape(n, -1, width)
        return (rows @ features).reshape(n * d, 1 + 2 * EXPERTS, -1)

    def log_density(self, u: np.ndarray) -> np.ndarray:
        """(subjects, effects, draws) -> (subjects, draws)."""
        each = evaluate(_log_density, self.given(self.features(u)), self.scales.reshape(-1, EXPERTS))
        return each.reshape(u.shape).sum(1) - np.linalg.slogdet(self.basis)[1][:, None]

    @property
    def _rows(self) -> np.ndarray:
        return np.concatenate([self.centres, self.logits], axis=2)


@frozen
class Placed:
    """Mixtures as a proposal of φ, with the Gaussians in whose standard coordinates they are."""

    mixtures: Mixtures
    gaussian: Gaussian

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        cells = points.random_cells(rng, (*self.gaussian.mean.shape, size))
        return self.gaussian.place(self.mixtures.locate(cells)[0])

    def log_density(self, phi: np.ndarray) -> np.ndarray:
        return self.mixtures.log_density(self.gaussian.whiten(phi)) - self.gaussian.log_volume[:, None]


class Experts:
    """One effect's mixture at one point, for a `pymc_saem.compiler.native.formula.Formula`."""

    def __init__(self, op: Operations, given: np.ndarray, scales: np.ndarray) -> None:
        self._op = op
        self._scales = scales
        self._centres = given[1 : 1 + EXPERTS]
        logits = given[1 + EXPERTS : 1 + 2 * EXPERTS]
        odds = [op("exp", op("min", op("max", logit, -_LOGIT_RANGE), _LOGIT_RANGE)) for logit in logits]
        scale = 1 / sum(odds)
        self.gates = [each * scale for each in odds]
        self.shares = [(1 - GUARD_SHARE) * gate for gate in self.gates]
        self.shares[-1] = self.shares[-1] + GUARD_SHARE

    def quantiles(self, log_odds: np.ndarray) -> list[np.ndarray]:
        """Each expert's own."""
        return [centre + scale * log_odds for centre, scale in zip(self._centres, self._scales, strict=True)]

    def tails(self, x: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each expert's probability below x, and above it."""
        standard = [(x - centre) / scale for centre, scale in zip(self._centres, self._scales, strict=True)]
        return [self._op("sigmoid", z) for z in standard], [self._op("sigmoid", -z) for z in standard]

    def densities(self, x: np.ndarray) -> list[np.ndarray]:
        """Each expert's own."""
        return [below * above / scale for below, above, scale in zip(*self.tails(x), self._scales, strict=True)]

    def mean(self, values: list[np.ndarray]) -> np.ndarray:
        return reduce(operator.add, map(operator.mul, self.shares, values))


def _log_density(op: Operations, given: np.ndarray, scales: np.ndarray) -> np.ndarray:
    experts = Experts(op, given, scales)
    return op("log", experts.mean(experts.densities(given[0])))


def _quantiles(given: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At the log odds ``given[:, 0]``, with the log densities there. The last two rows are room for their brackets."""
    given[:, -2] = -np.inf
    given[:, -1] = np.inf
    found = evaluate(_towards_quantile, given, scales)
    for _ in range(_MOST_PASSES):
        subject, draw = np.nonzero(found[:, -1] > _SETTLED)
        if not len(subject):
            break
        again = np.hstack([given[subject, :-2, draw], found[subject, 2:4, draw]])
        found[subject, :, draw] = evaluate(_towards_quantile, again[:, :, None], scales[subject])[:, :, 0]
    return found[:, 0], found[:, 1]


def _towards_quantile(op: Operations, given: np.ndarray, scales: np.ndarray) -> list[np.ndarray]:
    """Newton's steps on the log odds, which are nearly straight. Gives x, its log density, its bracket and the miss.

    A mixture's quantile lies among those of its experts. A further pass starts from the middle of the bracket, since
    the steps can go to and fro about a narrow expert.
    """
    experts = Experts(op, given, scales)
    log_odds = given[0]
    own = experts.quantiles(log_odds)
    low = op("max", given[-2], reduce(partial(op, "min"), own))
    high = op("min", given[-1], reduce(partial(op, "max"), own))
    x = op("where", op("lt", given[-1], math.inf), (low + high) / 2, experts.mean(own))

    def missed(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By how much the log odds are too high, and their slope."""
        below, above = map(experts.mean, experts.tails(x))
        return op("log", below / above) - log_odds, experts.mean(experts.densities(x)) / (below * above)

    for _ in range(_NEWTON_STEPS):
        miss, slope = missed(x)
        low = op("where", op("lt", miss, 0), x, low)
        high = op("where", op("lt", miss, 0), high, x)
        aim = x - miss / slope
        x = op("where", op("and", op("le", low, aim), op("le", aim, high)), aim, (low + high) / 2)
    return [x, op("log", experts.mean(experts.densities(x))), low, high, op("abs", missed(x)[0])]

"""Fits each subject's importance proposal, and its transport, to weighted pilot points."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.native.products import matmul
from pymc_saem.core.gaussian import Gaussian, updated
from pymc_saem.integrate import points
from pymc_saem.integrate.conditionals import Conditionals
from pymc_saem.integrate.mixture_fitting import Target, first_mixtures, fit_mixtures
from pymc_saem.integrate.mixtures import Mixtures
from pymc_saem.integrate.moments import WIDER, Fitted, fit_moments, settled_moments
from pymc_saem.integrate.other_modes import Spanning
from pymc_saem.integrate.plateaus import widened
from pymc_saem.integrate.rivals import Rivals
from pymc_saem.integrate.transport import Transport, unwhitened

_SHEARED = 6  # effects, up to which a correction of the transport may shear: beyond, a pilot cannot pay for d² terms
# The points in each of a mixture's pilots. Quick ones find its shape, and the rest its tails.
_QUICK_PILOTS = (512, 512, 512, 1024)
_THOROUGH_PILOTS = (512, 1024, 1024, 2048, 4096)
_MIXTURE_PILOT = 1024  # points, from which a mixture's transport is learnt
_MIXTURE_VALUES = 30_000  # that fitting a mixture holds, for each effect
_LEAST_RIDGE = 1e-10  # of the trace, to keep the normal equations regular


@frozen
class Proposals(Conditionals):
    proposal: Gaussian  # at the conditional moments; `points` gives it heavy tails
    offset: np.ndarray  # about the largest log weight under it
    several_modes: np.ndarray  # the subjects whose proposal spans more than one
    mixtures: Mixtures | None  # that take its place for some subjects, in its standard coordinates

    @property
    def mixed(self) -> np.ndarray:
        """Whether each subject's proposal is a mixture."""
        return np.zeros(len(self.offset), bool) if self.mixtures is None else self.mixtures.used

    @property
    def thorough(self) -> np.ndarray:
        """Whether it is one from `with_thorough_mixtures`."""
        return self.mixed if self.mixtures is None else self.mixtures.thorough

    def locate(self, part: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `points.locate`, for some subjects."""
        u, log_q = points.locate(cells)
        mixed = self.mixed[part]
        if self.mixtures is not None and mixed.any():
            u[mixed], log_q[mixed] = self.mixtures[part[mixed]].locate(cells[mixed])
        return u, log_q

    def with_quick_mixtures(self, which: np.ndarray) -> Self:
        """For some subjects, from small pilots."""
        if not len(which):
            return self
        return self.with_prior()._with_mixtures(which, _QUICK_PILOTS, Rivals.none(len(which)))

    def with_thorough_mixtures(self, which: np.ndarray, missed: np.ndarray | None = None) -> Self:
        """For some subjects, from large pilots that also visit their lesser modes, and a φ that each has ``missed``."""
        if not len(which):
            return self
        state = self.with_quick_mixtures(which[~self.mixed[which]]).with_prior()
        rivals = Rivals.search(state, which)
        if missed is not None:
            rivals = rivals.with_places(state, which, missed)
        state = state._with_mixtures(which, _THOROUGH_PILOTS, rivals)
        assert state.mixtures is not None
        return replace(state, mixtures=replace(state.mixtures, thorough=updated(state.thorough, which, True)))

    def _with_mixtures(self, which: np.ndarray, sizes: Sequence[int], rivals: Rivals) -> Self:
        """New or better ones for some subjects, from pilots of these sizes."""
        n, d = self.proposal.mean.shape
        state = self
        mixtures = self.mixtures or Mixtures.unused(n, d)
        new = which[~self.mixed[which]]
        mixtures = mixtures.updated(new, first_mixtures(self.proposal[new], self.modes[new]))
        for some in points.blocks(np.arange(len(which)), _MIXTURE_VALUES * d):
            part = which[some]
            target = Target(self.problem.take(part), self.theta, self.proposal[part], state.prior[part], rivals[some])
            fitted, found = fit_mixtures(self.rng, target, mixtures[part], sizes)
            state = state.with_moments(part, fitted)
            mixtures = mixtures.updated(part, found)

        # The stencil's transport suits a Gaussian, so theirs is learnt from none.
        centre = updated(self.transport.centre, new, state.proposal.mean[new])
        transport = Transport(centre, updated(self.transport.field, new, 0))
        several = np.setdiff1d(self.several_modes, new)
        state = replace(state, mixtures=mixtures, transport=transport, several_modes=several)
        return state.corrected(new, _MIXTURE_PILOT)

    def keeping_mixtures(self, mixtures: Mixtures | None, transport: Transport, offset: np.ndarray) -> Self:
        """With those of a state at the same θ, whose Gaussians were given to `learn` as spanning ones."""
        if mixtures is None:
            return self
        mixed = mixtures.used
        centre = updated(self.transport.centre, mixed, transport.centre[mixed])
        return replace(
            self,
            offset=updated(self.offset, mixed, offset[mixed]),
            several_modes=np.setdiff1d(self.several_modes, np.flatnonzero(mixed)),
            mixtures=mixtures,
            transport=Transport(centre, updated(self.transport.field, mixed, transport.field[mixed])),
        )

    def with_moments(self, which: np.ndarray, fitted: Fitted) -> Self:
        proposal = self.proposal.updated(which, fitted.gaussian)
        return replace(self, proposal=proposal, offset=updated(self.offset, which, fitted.offset))

    def shifted(self, theta: np.ndarray) -> Self:
        """At a θ so near that the proposals and the modes need only be carried there."""
        step = theta - self.theta
        if not step.any():
            return self
        flow = self.transport.flows(step)[0]
        proposal, modes = (self.transport.carry_gaussian(flow, each) for each in (self.proposal, self.modes))
        return replace(self, theta=theta, proposal=proposal, modes=modes, transport=self.transport.after(flow))

    def relearnt(self, which: np.ndarray, size: int) -> Self:
        """After one more pilot for some subjects. Those with several modes or a mixture keep their proposal."""
        single = np.setdiff1d(which[~self.mixed[which]], self.several_modes)
        if not len(single):
            return self
        fitted = fit_moments(self.rng, self.problem.take(single), self.theta, self.proposal[single], size, WIDER)
        return self.with_moments(single, fitted)

    def corrected(self, which: np.ndarray, size: int) -> Self:
        """With the transport corrected by least squares, so that the score varies least over a pilot of this size.

        The stencil's field is exact for a Gaussian, but can do harm at a wall, such as censoring or many zeros make.
        """
        d = self.problem.n_effects
        p = len(self.theta)
        if self.jumps or not p:
            return self
        field = self.transport.field.copy()
        for part in points.blocks(which, size * (d * (d + 1) + p)):
            field[part] += _correction(self, part, size)
        return replace(self, transport=Transport(self.transport.centre, field))


def learn(
    state: Conditionals, scale: np.ndarray, spanning: Spanning | None = None, correct: bool = True, hasty: bool = False
) -> Proposals:
    """Start from the Gaussians at the modes, or from the ``spanning`` ones, which a small pilot would only spoil.

    Without ``correct`` the transport is the stencil's. A ``hasty`` proposal comes from one pilot.
    """
    problem = state.problem
    spanning = spanning or Spanning(np.zeros(0, int), state.modes[:0])
    proposal = state.modes.updated(spanning.subjects, spanning.gaussian)
    offset = state.peak + proposal.log_volume
    found = state.becoming(Proposals, proposal=proposal, offset=offset, several_modes=spanning.subjects, mixtures=None)

    single = np.delete(np.arange(problem.n_subjects), spanning.subjects)
    size = 2 ** (points.first_level(problem.n_effects) + 1)
    if len(single):
        fit = partial(fit_moments, width=WIDER) if hasty else settled_moments
        fitted = fit(state.rng, problem.take(single), state.theta, proposal[single], size)
        if not hasty:
            fitted = replace(fitted, gaussian=widened(state.with_prior(), single, fitted.gaussian))
        found = found.with_moments(single, fitted)

    if state.jumps:
        return replace(found, transport=Transport.still(found.proposal.mean, len(scale)))
    transport = Transport.from_stencil(problem, state.theta, scale, found.proposal)
    transport.field[spanning.subjects] = 0
    found = replace(found, transport=transport)
    return found.corrected(single, size) if correct else found


def _correction(state: Proposals, part: np.ndarray, size: int) -> np.ndarray:
    """The change of some subjects' field: the regression of their score on what each change would add to it."""
    n = len(part)
    d = state.problem.n_effects
    p = len(state.theta)
    proposal = state.proposal[part]
    transport = state.transport[part]
    u, log_q = state.locate(part, points.pilot_cells(state.rng, n, d, size))
    phi = proposal.place(u)
    out = state.problem.evaluate("gradient", state.theta, phi, part)
    weight = points.normalised(out[:, 0] - log_q)[0][:, None]
    out = points.without_holes(out, weight)
    slope = out[:, 1 : 1 + d]
    score = transport.each_score(out, phi)

    # The changes allowed, in standard coordinates: shifts, stretches and, with few effects, shears.
    allowed = np.triu(np.ones((d, d + 1))) if d <= _SHEARED else np.hstack([np.eye(d), np.ones((d, 1))])
    rows, columns = np.nonzero(allowed)
    features = matmul(proposal.root.mT, slope)[:, rows]
    features[:, columns < d] *= u[:, columns[columns < d]]
    change = np.zeros((n, d, d + 1, p))
    change[:, rows, columns] = -_regression(features, score, weight)
    return unwhitened(change, proposal, transport.centre)


def _regression(features: np.ndarray, response: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each subject's weighted ridge regression, with an intercept. Zero where it cannot be computed."""
    count = features.shape[1]
    features = features - matmul(features, weight.mT)
    weighted = features * weight
    gram = matmul(weighted, features.mT)
    right = matmul(weighted, response.mT)
    ridge = count * np.square(weight).sum(2) + _LEAST_RIDGE * np.einsum("nii->n", gram)[:, None]
    gram += ridge[:, :, None] * np.eye(count)
    bad = ~np.isfinite(gram.sum((1, 2)) + right.sum((1, 2)))
    gram[bad] = np.eye(count)
    right[bad] = 0
    ridge[bad] = 0
    inverse = np.linalg.inv(gram)
    first = matmul(inverse, right)
    # A second pass takes the ridge's shrinkage back where the fit is close, as it must be near a bound.
    return first + matmul(inverse, ridge[:, :, None] * first)

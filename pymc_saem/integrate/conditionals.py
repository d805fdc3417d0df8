"""Where each subject's conditional distribution p(φ | y; θ) lies: the state that every method builds on."""

from dataclasses import replace
from typing import Self

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.gaussian import Gaussian, updated
from pymc_saem.core.shards import Shard
from pymc_saem.integrate.modes import best_gaussian, conditional_gaussian, prior_gaussian
from pymc_saem.integrate.transport import Transport

_SPREADS = (0.1, 1, 3)  # in prior standard deviations: how far from the centre a start is looked for, in turn
_CANDIDATES = 64  # at each spread
# A log density below this comes from a prediction that is all but zero, or lost in a solver's error. A search is soon
# stuck there, so it is as bad a start as none.
_HOPELESS = -1e10
_WIDENING_STEP = 0.1  # of a logarithm
_WARM_STEPS = 8  # of Newton's method from the last mode, which is enough while θ moves by small steps


@frozen
class Conditionals(Shard):
    theta: np.ndarray  # what the rest is conditional on
    prior: Gaussian  # of φ, when it was last needed
    modes: Gaussian  # at the conditional modes
    peak: np.ndarray  # the log density there
    transport: Transport
    linearised: bool  # whether the modes' curvature is Gauss and Newton's, or Laplace's
    jumps: bool  # whether the density jumps with φ, which rules the transport out

    def with_prior(self) -> Self:
        """With the prior at the present θ."""
        return replace(self, prior=prior_gaussian(self.problem, self.theta, self.prior))

    def moved(self, theta: np.ndarray) -> Self:
        """At another θ, with the modes' places carried there. One that would land on no density stays."""
        step = theta - self.theta
        if not step.any():
            return self
        flow = self.transport.flows(step)[0]
        carried = self.transport.carry(flow, self.modes.mean[:, :, None])
        lost = ~np.isfinite(self.problem.value(theta, carried))
        modes = replace(self.modes, mean=np.where(lost, self.modes.mean, carried[:, :, 0]))
        return replace(self, theta=theta, modes=modes, transport=self.transport.after(flow))

    def at_modes(self, restart: bool) -> Self:
        """After a search from the last modes and, with ``restart`` or if that fails, from the prior's centre."""
        search = self.problem, self.theta, self.modes, self.linearised
        modes, peak = conditional_gaussian(*search) if restart else conditional_gaussian(*search, steps=_WARM_STEPS)
        if not restart and np.isfinite(peak.sum()):
            return replace(self, modes=modes, peak=peak)
        prior = prior_gaussian(self.problem, self.theta, self.prior)
        modes, peak = best_gaussian(self.problem, self.theta, (modes, peak), prior, self.linearised)
        return replace(self, prior=prior, modes=modes, peak=peak)


def feasible_start(shard: Shard, theta: np.ndarray, linearised: bool) -> tuple[Conditionals, np.ndarray]:
    """Find a φ to search from: the prior's centre, or else the best of some draws. Also says who has no density."""
    problem = shard.problem
    prior = prior_gaussian(problem, theta, Gaussian.standard(problem.phi))
    mean = prior.mean
    peak = problem.value(theta, mean[:, :, None])[:, 0]
    for spread in _SPREADS:
        bad = np.flatnonzero(peak < _HOPELESS)
        if not len(bad):
            break
        phi = prior[bad].place(spread * shard.rng.standard_normal((len(bad), problem.n_effects, _CANDIDATES)))
        phi[:, :, 0] = np.where(np.isfinite(peak[bad, None]), mean[bad], problem.phi[bad])
        value = problem.value(theta, phi, bad)
        mean = updated(mean, bad, phi[np.arange(len(bad)), :, value.argmax(1)])
        peak[bad] = value.max(1)
    modes = replace(prior, mean=mean)
    still = Transport.still(mean, len(theta))
    found = Conditionals(problem, shard.rng, theta, prior, modes, peak, still, linearised, jumps=False)
    return found, ~np.isfinite(peak)


def widening(state: Conditionals) -> tuple[np.ndarray]:
    """How fast the log volume of the prior grows with each bounded parameter."""
    rates = np.zeros(len(state.theta))
    for k in np.flatnonzero(state.problem.bounded):
        wider = prior_gaussian(state.problem, state.theta + _WIDENING_STEP * np.eye(len(rates))[k], state.prior)
        rates[k] = np.nansum(wider.log_volume - state.prior.log_volume) / _WIDENING_STEP
    return (rates,)

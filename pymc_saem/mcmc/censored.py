"""A censored value, given the random effects: its error distribution, cut to the range where it lies."""

from collections.abc import Callable

import numpy as np

from pymc_saem.compiler.functions import FUNCTIONS

erfcx, log_ndtr, ndtri_exp = (FUNCTIONS[name] for name in ("erfcx", "log_ndtr", "ndtri_exp"))

_BELOW_ONE = 1 - 1e-16  # the quantile of a probability of one may be infinite
_GROWTH = 3  # of the trial distance, until it has passed the draw
_MOST_STEPS = 200  # enough to grow through 60 orders of magnitude, and then to bisect to the last digit
_LEVEL = 0.01  # over so small a part of the tail's log probability, the density is level enough to interpolate
_RESOLUTION = 1e-9  # relative: the bracket about a jump, over which the density is never level


def _reflected(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A sign, and the far and near ends in the lower tail, where the distribution function keeps its digits."""
    flip = high > -low
    return np.where(flip, -1.0, 1.0), np.where(flip, -high, low), np.where(flip, -low, high)


def truncated_normal(uniform: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Standard normal draws between two limits, from uniform ones in (0, 1].

    Samson, Lavielle and Mentré reject from an exponential, which suits only a limit below the mean. Inverting the
    logarithm of the distribution function suits any limits, and takes the same time however far out they are.
    """
    sign, far, near = _reflected(low, high)
    top = log_ndtr(near)
    below = np.exp(log_ndtr(far) - top)
    share = np.minimum(uniform + (1 - uniform) * below, _BELOW_ONE)
    return sign * np.clip(ndtri_exp(top + np.log(share)), far, near)


def truncated_mean(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Of a standard normal between two limits."""
    sign, far, near = _reflected(low, high)
    hazard = np.sqrt(2 / np.pi) / erfcx(-near / np.sqrt(2))
    narrowing = np.expm1((near - far) * (near + far) / 2) / np.expm1(log_ndtr(far) - log_ndtr(near))
    return sign * np.clip(-hazard * narrowing, far, near)


def log_mass(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The log probability that a standard normal lies between two limits."""
    _, far, near = _reflected(low, high)
    top = log_ndtr(near)
    return top + np.log(-np.expm1(log_ndtr(far) - top))


def tail_distance(
    uniform: np.ndarray, log_tail: Callable[[np.ndarray], np.ndarray], guess: np.ndarray, discrete: bool
) -> np.ndarray:
    """Draws of how far a value of any distribution lies beyond its limit, by bisection.

    ``log_tail`` gives the log probability of lying at least some distance beyond it, and ``guess`` is a rough distance.
    """
    near = np.zeros(uniform.shape)
    near_value = log_tail(near)
    far = np.full(uniform.shape, np.inf)
    far_value = np.full(uniform.shape, -np.inf)
    target = near_value + np.log(uniform)
    trial = np.ceil(guess) if discrete else guess
    for _ in range(_MOST_STEPS):
        value = log_tail(trial)
        short = value >= target
        near = np.where(short, trial, near)
        near_value = np.where(short, value, near_value)
        far = np.where(short, far, trial)
        far_value = np.where(short, far_value, value)
        trial = np.where(far < np.inf, (near + far) / 2, _GROWTH * near)
        if discrete:
            trial = np.floor(trial)
            close = far - near <= 1
        else:
            close = (near_value - far_value < _LEVEL) | (far - near < _RESOLUTION * near)
        if np.all(close | ~np.isfinite(target)):
            break
    if not discrete:
        share = np.expm1(target - near_value) / np.expm1(far_value - near_value)
        near = near + (far - near) * np.nan_to_num(share)
    return np.where(np.isfinite(target), near, np.nan)

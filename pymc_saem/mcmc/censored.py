"""The law of a censored value, given the random effects: its error law, cut to the range where it lies."""

from collections.abc import Callable

import numpy as np

from pymc_saem.compiler.functions import FUNCTIONS

erfcx, log_ndtr, ndtri_exp = (FUNCTIONS[name] for name in ("erfcx", "log_ndtr", "ndtri_exp"))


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
    share = np.minimum(uniform + (1 - uniform) * below, 1 - 1e-16)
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
    """Draws of how far a value of any law lies beyond its limit, by bisection.

    ``log_tail`` gives the log probability of lying at least some distance beyond it, and ``guess`` is a rough distance.
    """
    near, near_value = np.zeros(uniform.shape), log_tail(np.zeros(uniform.shape))
    far, far_value = np.full(uniform.shape, np.inf), np.full(uniform.shape, -np.inf)
    target, trial = near_value + np.log(uniform), np.ceil(guess) if discrete else guess
    for _ in range(200):
        value = log_tail(trial)
        short = value >= target
        near, near_value = np.where(short, trial, near), np.where(short, value, near_value)
        far, far_value = np.where(short, far, trial), np.where(short, far_value, value)
        # Over so small a part of the tail's probability the density is level enough to interpolate.
        close = far - near <= 1 if discrete else (near_value - far_value < 0.01) | (far - near < 1e-9 * near)
        if np.all(close | ~np.isfinite(target)):
            break
        trial = np.where(far < np.inf, (near + far) / 2, 3 * near)
        trial = np.floor(trial) if discrete else trial
    part = np.expm1(target - near_value) / np.expm1(far_value - near_value)
    distance = near if discrete else near + (far - near) * np.nan_to_num(part)
    return np.where(np.isfinite(target), distance, np.nan)

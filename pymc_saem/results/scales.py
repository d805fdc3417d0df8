"""The scale on which a quantity has no bounds, where its estimate is closest to normal."""

from statistics import NormalDist

import numpy as np


class Scales:
    """Linear, log or logit, as each quantity has no, one or two bounds."""

    def __init__(self, estimate: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        estimate = np.where(np.isinf(estimate), np.nan, estimate)  # at an infinite bound
        self.estimate = estimate
        self.has_low = np.isfinite(low) & (low < estimate)
        self.has_high = np.isfinite(high) & (high > estimate)
        self.low = np.where(self.has_low, low, -np.inf)
        self.high = np.where(self.has_high, high, np.inf)
        self.linear = ~self.has_low & ~self.has_high
        self.slope = self.linear + 1 / (estimate - self.low) + 1 / (self.high - estimate)  # of `forward`, there

    def forward(self, x: np.ndarray) -> np.ndarray:
        """From the natural scale."""
        odds = np.where(self.has_low, x - self.low, 1) / np.where(self.has_high, self.high - x, 1)
        return np.where(self.linear, x, np.log(odds))

    def backward(self, u: np.ndarray) -> np.ndarray:
        """To the natural scale."""
        with np.errstate(all="ignore"):
            between = self.low + (self.high - self.low) / (1 + np.exp(-u))
            cases = [self.linear, ~self.has_high, ~self.has_low]
            return np.select(cases, [u, self.low + np.exp(u), self.high - np.exp(-u)], between)

    def interval(self, error: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
        """Wald's, from standard errors on the natural scale."""
        centre = self.forward(self.estimate)
        reach = NormalDist().inv_cdf(0.5 + prob / 2) * error * self.slope
        return self.backward(centre - reach), self.backward(centre + reach)

"""When to stop exploring, and when to stop. Every distance is measured in standard errors."""

from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.integrate.metric import Metric
from pymc_saem.methods.interface import History
from pymc_saem.methods.saem.schedule import Schedule

_FINE = 0.1  # an accuracy that only a run without refinement asks for
_TRAVEL_STEP = 4  # noise alone seldom makes a longer step
_RECENT = 3  # iterations over which the noise of a step is averaged
_CALM_NOISE = 4  # exploring is calm when the squared score is within this many times its noise...
_CALM_EACH = 0.02  # ...and this much for each parameter, since a nearly exact score has no noise
_DRIFT_NOISE = 10  # smoothing has drifted when its squared distance is beyond this many times the noise...
_DRIFT_EACH = 0.2  # ...and this much for each parameter
_LEAST_SMOOTHING = 0.15  # iterations, times the patience, over the accuracy
_MOST_SMOOTHING = 10  # times the least...
_MOST_BEFORE_REFINING = 4  # ...or so many, after which a round of refinement removes the noise more cheaply
# The papers' M-step can take small steps while it has far to go, so it is judged over long stretches.
_EM_STRETCH = 15  # iterations, or a quarter of them all
_EM_SMOOTHING = 50
_USUAL_EXPLORATION = 10  # iterations, for the progress of an automatic run


@frozen
class Phases:
    """The path so far, and what it says of how to go on."""

    schedule: Schedule
    accuracy: float  # the Monte Carlo error to stop at
    history: History
    settled: bool = False  # whether the automatic rule was met
    calm: int = 0  # consecutive iterations whose score could be noise
    last_step: float = 0.0
    noises: tuple[np.ndarray, ...] = ()  # each iteration's variance of each parameter's step

    @classmethod
    def after(cls, schedule: Schedule, accuracy: float, history: History) -> "Phases":
        if schedule.exploration == 0 or not len(history.thetas[0]):
            history = replace(history, explored=0)
        return cls(schedule, accuracy, history)

    @property
    def theta(self) -> np.ndarray:
        return self.history.thetas[-1]

    @property
    def iterations(self) -> int:
        return self.history.iterations

    @property
    def alone(self) -> bool:
        """Whether so small an error is asked for that what a few difficult subjects add to it matters."""
        return self.accuracy < _FINE

    @property
    def travelling(self) -> bool:
        """Whether θ may still be far from the estimate."""
        return not self.iterations or self.last_step > _TRAVEL_STEP

    @property
    def exploring(self) -> bool:
        return self.history.explored is None

    @property
    def smoothed(self) -> int:
        return 0 if self.history.explored is None else self.iterations - self.history.explored

    @property
    def step_size(self) -> float:
        return float((self.smoothed + 1) ** -self.schedule.step_exponent)

    @property
    def annealing(self) -> float:
        """The least ratio of a variance to its last value."""
        length = self.schedule.exploration
        return self.schedule.annealing if self.exploring and (length is None or self.iterations < length / 2) else 0

    @property
    def noise(self) -> np.ndarray:
        """The recent variance of each parameter's step."""
        return np.mean(self.noises[-_RECENT:], axis=0) if self.noises else np.zeros(1)

    @property
    def finished(self) -> bool:
        if not len(self.theta):
            return True
        if not self.exploring and self.schedule.smoothing is not None:
            return self.smoothed >= self.schedule.smoothing
        automatic = not self.exploring or self.schedule.exploration is None
        return self.settled or (automatic and self.iterations >= self.schedule.max_iterations)

    @property
    def done(self) -> float:
        """About what share of the iterations lies behind."""
        if self.finished:
            return 1.0
        if self.schedule.exploration is not None and self.schedule.smoothing is not None:
            return self.iterations / (self.schedule.exploration + self.schedule.smoothing)
        return self.iterations / (self.iterations + _USUAL_EXPLORATION)

    @property
    def estimate(self) -> np.ndarray:
        if not self.schedule.averaging or not self.smoothed:
            return self.theta
        return np.mean(self.history.thetas[-(self.smoothed - self.smoothed // 3) :], axis=0)

    def recorded(
        self, theta: np.ndarray, figures: dict[str, float], metric: Metric, score: np.ndarray, scores: np.ndarray
    ) -> "Phases":
        """With a new iterate. ``score`` led to it, and ``scores`` has that of each group of chains."""
        history = replace(self.history, thetas=(*self.history.thetas, theta), figures=(*self.history.figures, figures))
        noises = (*self.noises, _step_noise(metric.root, scores))
        moved = replace(self, history=history, noises=noises, last_step=metric.length(theta - self.theta))
        return moved._explored_further(metric, score) if self.exploring else moved._smoothed_further(metric)

    @property
    def _patience(self) -> int:
        """How often a sign of arrival must be seen. A pilot has seen it once."""
        return 1 if self.history.piloted else 2

    def _explored_further(self, metric: Metric, score: np.ndarray) -> "Phases":
        calm = self.calm + 1 if self._is_calm(metric, score) else 0
        length = self.schedule.exploration
        if calm >= self._patience if length is None else self.iterations == length:
            return replace(self, calm=calm, history=replace(self.history, explored=self.iterations))
        return replace(self, calm=calm)

    def _is_calm(self, metric: Metric, score: np.ndarray) -> bool:
        noise = self.noise.sum()
        p = len(score)
        if self.schedule.m_step != "em":
            return bool(np.square(score @ metric.root).sum() < _CALM_NOISE * min(noise, p) + _CALM_EACH * p)
        stretch = max(_EM_STRETCH, self.iterations // 4)
        if self.iterations <= 2 * stretch:
            return False
        thetas = self.history.thetas
        drift = np.mean(thetas[-stretch:], 0) - np.mean(thetas[-2 * stretch : -stretch], 0)
        return bool(metric.length(drift) ** 2 < noise)

    def _smoothed_further(self, metric: Metric) -> "Phases":
        em = self.schedule.m_step == "em"
        drift = metric.length(self.theta - self.history.thetas[-1 - self.smoothed]) ** 2
        # The distance is from a noisy iterate, and three iterations seldom see the rare draws that make most noise.
        noise = max(self.noise.sum(), np.mean(self.noises[-self.smoothed - _RECENT :], axis=0).sum())
        drifted = drift > _DRIFT_NOISE * noise + _DRIFT_EACH * len(self.theta)
        if drifted and self.schedule.exploration is None and not em:
            return replace(self, calm=0, history=replace(self.history, explored=None))
        # Successive scores are correlated, which about doubles the variance of their mean.
        error = np.sqrt(2 * np.mean(self.noises[-self.smoothed :], axis=0).max() / self.smoothed)
        least = _EM_SMOOTHING if em else _LEAST_SMOOTHING * self._patience / self.accuracy
        most = least * (_MOST_SMOOTHING if em or self.alone else _MOST_BEFORE_REFINING)
        enough = error < self.accuracy or self.smoothed >= most
        return replace(self, settled=bool(self.smoothed >= least and enough))


def _step_noise(root: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The variance of each parameter's Newton step, in its standard errors, from the spread between groups."""
    groups, p = scores.shape
    white = np.eye(p)  # with one group there is no spread to measure: a complete-data score has about one unit of noise
    if groups > 1:
        white = (scores - scores.mean(0)) @ root / np.sqrt(groups * (groups - 1))
    return np.square(white @ root.T).sum(0) / np.square(root).sum(1)

"""When to stop exploring, and when to stop. Every distance is measured in standard errors."""

from dataclasses import dataclass, field

import numpy as np

from pymc_saem.methods.saem.newton import Metric
from pymc_saem.methods.saem.schedule import Schedule


@dataclass
class Phases:
    schedule: Schedule
    accuracy: float  # the Monte Carlo error to stop at
    thetas: list[np.ndarray]  # the start, and then each iterate
    piloted: int = 0  # how many of the iterations were made on some of the subjects only
    explored: int | None = None  # the iterations of the first phase, once it is over
    settled: bool = False  # whether the automatic rule was met
    calm: int = 0  # consecutive iterations whose score could be noise
    last_step: float = 0.0
    noise: float = 0.0  # the largest recent variance of a parameter's step
    noises: list[np.ndarray] = field(default_factory=list)  # each iteration's variance of each parameter's step

    def __post_init__(self) -> None:
        if self.schedule.exploration == 0 or not len(self.thetas[0]):
            self.explored = 0

    @property
    def iterations(self) -> int:
        return len(self.thetas) - 1

    @property
    def patience(self) -> int:
        """How often a sign of arrival must be seen. A pilot has seen it once."""
        return 1 if self.piloted else 2

    @property
    def exploring(self) -> bool:
        return self.explored is None

    @property
    def annealing(self) -> bool:
        set_length = self.schedule.exploration
        return self.exploring and (set_length is None or self.iterations < set_length / 2)

    @property
    def smoothed(self) -> int:
        return 0 if self.explored is None else self.iterations - self.explored

    @property
    def step_size(self) -> float:
        return float((self.smoothed + 1) ** -self.schedule.step_exponent)

    @property
    def finished(self) -> bool:
        if not len(self.thetas[0]):
            return True
        if not self.exploring and self.schedule.smoothing is not None:
            return self.smoothed >= self.schedule.smoothing
        automatic = not self.exploring or self.schedule.exploration is None
        return self.settled or (automatic and self.iterations >= self.schedule.max_iterations)

    @property
    def estimate(self) -> np.ndarray:
        if not self.schedule.averaging or not self.smoothed:
            return self.thetas[-1]
        return np.mean(self.thetas[-(self.smoothed - self.smoothed // 3) :], axis=0)

    def record(self, theta: np.ndarray, metric: Metric, score: np.ndarray, scores: np.ndarray) -> None:
        """Take a new iterate, with the score that led to it and that of each group of chains."""
        schedule, root, p, groups = self.schedule, metric.root, len(theta), len(scores)
        self.thetas.append(theta)
        # With one chain there is no spread to measure: a complete-data score has about one unit of noise.
        white = (scores - scores.mean(0)) @ root / np.sqrt(groups * (groups - 1)) if groups > 1 else np.eye(p)
        self.noises.append(np.square(white @ root.T).sum(0) / np.square(root).sum(1))
        recent_noise = np.mean(self.noises[-3:], axis=0)
        noise, self.noise = float(recent_noise.sum()), float(recent_noise.max())
        self.last_step = metric.length(theta - self.thetas[-2])
        plain = schedule.m_step == "em"
        if self.exploring:
            if plain:  # its steps can be small while it has far to go, so look at the drift over a long stretch
                half = max(15, self.iterations // 4)
                recent, before = self.thetas[-half:], self.thetas[-2 * half : -half]
                calm = (
                    self.iterations > 2 * half and metric.length(np.mean(recent, 0) - np.mean(before, 0)) ** 2 < noise
                )
            else:
                calm = np.square(score @ root).sum() < 4 * min(noise, p) + 0.02 * p
            self.calm = self.calm + 1 if calm else 0
            if self.iterations == schedule.exploration or (schedule.exploration is None and self.calm >= self.patience):
                self.explored = self.iterations
            return
        drift = metric.length(theta - self.thetas[-1 - self.smoothed]) ** 2
        if schedule.exploration is None and not plain and drift > 10 * noise + 0.2 * p:
            self.explored, self.calm = None, 0
            return
        # Successive scores are correlated, which about doubles the variance of their mean.
        error = np.sqrt(2 * np.mean(self.noises[-self.smoothed :], axis=0).max() / self.smoothed)
        least = 50 if plain else 0.15 * self.patience / self.accuracy
        self.settled = bool(self.smoothed >= least and (error < self.accuracy or self.smoothed >= 10 * least))

"""One round of refinement: the step that a score and its information suggest."""

from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.integrate.covariance import ESTIMATED, Evidence, Information
from pymc_saem.integrate.metric import Metric
from pymc_saem.integrate.roughness import Roughness
from pymc_saem.methods.survey import Survey

# Towards a bound, Newton's step would cover the same part of the way each time. A logarithm takes this stride instead,
# which doubles while it goes on, up to a limit. Once it has turned back a maximum lies between, and the stride halves.
_STRIDE = 1.2
_LONGEST_STRIDE = 2.4
_REGROWTH = 1.3  # of a halved stride, in case noise turned it back. Twice over, that is less than the halving
# Newton's step for the logarithm of a variance is 1 if the likelihood is straight in that variance, and below 1/2 if it
# turns before the bound. From this length, if the information is so many times its error, one leap goes all the way.
_STRAIGHT = 0.7
_SURE_INFORMATION = 3
_LEAP = 6
# The next round's points are allocated by this round's information, with this share of the scores' outer product. Off
# the optimum the information alone can be nearly singular, and would then ask for far too many.
_STEADYING = 0.05


@frozen
class Round:
    """A survey, and the step that it suggests."""

    survey: Survey
    evidence: Evidence
    information: Information
    metric: Metric
    strides: np.ndarray
    step: np.ndarray
    distance: float  # to the optimum
    error: float  # the largest Monte Carlo error of an estimate
    rough: Roughness  # in θ
    cheap: np.ndarray  # as `Survey.roughness` gives it
    settled: bool = False  # whether the step can be taken on trust

    @classmethod
    def of(
        cls,
        survey: Survey,
        evidence: Evidence,
        scale: np.ndarray,
        last: "Round | None",
        coarse: bool,
        rough: Roughness,
        cheap: np.ndarray,
    ) -> "Round":
        bounded = survey.problem.bounded
        information = Information.of(evidence, bounded)
        if coarse and not information.definite and survey.problem.n_subjects > 2 * len(bounded):
            # That may be noise, or the way to go. Either way the scores' outer product is the safer guide.
            information = Information.of(replace(evidence, matrix=evidence.outer), bounded)
        metric = Metric.of(information.matrix + _STEADYING * evidence.outer, bounded, scale)
        newton = information.covariance @ survey.score
        strides = last.next_strides(newton) if last else np.full(len(bounded), _STRIDE)
        sure = (np.abs(newton) > _STRAIGHT) & (strides >= _STRIDE)
        sure &= information.matrix.diagonal() > _SURE_INFORMATION * evidence.noise
        step = information.step(survey.score, bounded, np.where(sure, _LEAP, strides))
        error = information.estimate_error(survey.score_noise)
        distance = float(np.sqrt(np.abs(survey.score @ information.covariance @ survey.score)))
        return cls(survey, evidence, information, metric, strides, step, distance, error, rough, cheap)

    @property
    def moving(self) -> np.ndarray:
        return self.information.status == ESTIMATED

    def next_strides(self, newton: np.ndarray) -> np.ndarray:
        """Given Newton's step from where this round's has led."""
        strode = np.abs(self.step) == self.strides
        onwards = np.where(
            self.strides < _STRIDE, _REGROWTH * self.strides, np.minimum(2 * self.strides, _LONGEST_STRIDE)
        )
        back = np.minimum(self.strides, _STRIDE) / 2
        return np.where(strode, np.where(self.step * newton < 0, back, onwards), self.strides)

"""The NumPy back end for a graph with no scalar program: it runs the whole tape, and differentiates numerically."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pymc_saem.compiler.functions import numerically, segment_sums
from pymc_saem.model.densities import OwnedTerm
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.subjects import Subjects, ranks
from pymc_saem.model.tape import Symbolic, Tape

# Steps of central differences, relative to the size of the value.
_SLOPE_STEP = 1e-5  # about the cube root of the precision
_CURVATURE_STEP = 1e-2  # wide, for a prior that is nearly quadratic
_SMALLEST_SIZE = 0.05  # so that a value of zero has a step


class _Sum:
    """Some terms, summed for each subject."""

    def __init__(self, tape: Tape, terms: Sequence[OwnedTerm], n_subjects: int) -> None:
        subject = np.concatenate([subject for _, subject in terms])
        ids = np.concatenate([term.ids for term, _ in terms])
        self._counts = np.bincount(subject, minlength=n_subjects)
        self._rows = Evaluation(tape, [Symbolic(ids[np.argsort(subject, kind="stable")])])

    def __call__(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        return segment_sums(self._rows(theta, effects)[0], self._counts)


class _ExpectedCurvature:
    """The lower triangle of the Gaussian rows' expected information about φ, summed for each subject."""

    def __init__(self, tape: Tape, terms: Sequence[OwnedTerm], n_subjects: int) -> None:
        columns = [np.array([subject, term.mean, term.sd]) for term, subject in terms if term.mean is not None]
        table = np.hstack([np.zeros((3, 0), int), *columns])
        self.subject, *ids = table[:, np.argsort(table[0], kind="stable")]
        self._counts = np.bincount(self.subject, minlength=n_subjects)
        self._moments = Evaluation(tape, [Symbolic(ids)])

    def __call__(self, theta: np.ndarray, effects: np.ndarray, steps: np.ndarray, layout: Subjects) -> np.ndarray:
        """``steps`` are those of the differences, (subjects, effects, batch). Returns (subjects, entries, batch)."""
        sd = self._moments(theta, effects)[0][1]
        slopes = []
        for j, unit in enumerate(np.eye(steps.shape[1])[:, :, None]):
            move = layout.elements(steps * unit)
            change = self._moments(theta, effects + move)[0] - self._moments(theta, effects - move)[0]
            slopes.append(change / (2 * steps[self.subject, j] * sd))
        pairs = zip(*np.tril_indices(len(slopes)), strict=True)
        by_row = (slopes[i][0] * slopes[j][0] + 2 * slopes[i][1] * slopes[j][1] for i, j in pairs)
        return np.stack([segment_sums(entry, self._counts) for entry in by_row], axis=1)


class General:
    """A `pymc_saem.core.problem.Density`. Its ``linearised`` kernel is slow, and serves FOCEI alone."""

    name = "numpy"

    def __init__(self, tape: Tape, subjects: Subjects, priors: Sequence[OwnedTerm], terms: Sequence[OwnedTerm]) -> None:
        self._layout = subjects
        self._start = subjects.arrange(tape.start("phi"))
        self._padded = subjects.arrange(np.ones(len(subjects.slot))) == 0
        self._prior = _Sum(tape, priors, subjects.count)
        self._joint = _Sum(tape, [*priors, *terms], subjects.count)
        self._expected = _ExpectedCurvature(tape, terms, subjects.count)

    def __call__(self, kernel: str, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        if kernel == "declared":
            return phi
        theta = np.broadcast_to(theta[:, None] if theta.ndim == 1 else theta, (len(theta), phi.shape[2]))
        with np.errstate(all="ignore"):
            if kernel == "prior":
                return np.stack(self._prior_with_derivatives(theta, phi, subjects), axis=1)
            outputs = [self._value(self._joint, subjects, theta, phi)]
            if kernel == "gradient":
                outputs += self._slopes(theta, phi, subjects)
            if kernel == "linearised":
                outputs += self._slopes(theta, phi, subjects)[: phi.shape[1]]
                outputs += self._linearised_curvature(theta, phi, subjects)
        return np.stack(outputs, axis=1)

    def _linearised_curvature(self, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> list[np.ndarray]:
        of_prior = self._prior_with_derivatives(theta, phi, subjects)[1 + phi.shape[1] :]
        repeat, everyone = self._side_by_side(subjects, phi)
        n, d, repeats, draws = everyone.shape
        flat = everyone.reshape(n, d, -1)
        layout = self._layout
        of_rows = self._expected(np.tile(theta, repeats), layout.elements(flat), _step(flat, _SLOPE_STEP), layout)
        of_rows = of_rows.reshape(n, -1, repeats, draws)[subjects, :, repeat]
        return [entry + of_rows[:, k] for k, entry in enumerate(of_prior)]

    def _slopes(self, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> list[np.ndarray]:
        """By φ, and then by θ."""
        joint = partial(self._value, self._joint, subjects)
        slopes = []
        for j, unit in enumerate(np.eye(phi.shape[1])[:, :, None]):
            step = _step(phi[:, j : j + 1], _SLOPE_STEP)
            slopes.append((joint(theta, phi + step * unit) - joint(theta, phi - step * unit)) / (2 * step[:, 0]))
        for k, unit in enumerate(np.eye(len(theta))[:, :, None]):
            step = _step(np.nan_to_num(theta[k], posinf=0, neginf=0), _SLOPE_STEP)
            slopes.append((joint(theta + step * unit, phi) - joint(theta - step * unit, phi)) / (2 * step))
        return slopes

    def _prior_with_derivatives(self, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> list[np.ndarray]:
        """The value, the slopes by φ, and the lower triangle of minus the Hessian."""
        prior = partial(self._value, self._prior, subjects, theta)
        d = phi.shape[1]
        step = _step(phi, _CURVATURE_STEP)
        moves = [step * unit for unit in np.eye(d)[:, :, None]]
        centre = prior(phi)
        up = [prior(phi + move) for move in moves]
        down = [prior(phi - move) for move in moves]
        bend = [2 * centre - up[j] - down[j] for j in range(d)]
        outputs = [centre, *((up[j] - down[j]) / (2 * step[:, j]) for j in range(d))]
        for i, j in zip(*np.tril_indices(d), strict=True):
            if i == j:
                outputs.append(bend[i] / step[:, i] ** 2)
                continue
            both = moves[i] + moves[j]
            diagonal_bend = 2 * centre - prior(phi + both) - prior(phi - both)
            outputs.append((diagonal_bend - bend[i] - bend[j]) / (2 * step[:, i] * step[:, j]))
        return outputs

    def _side_by_side(self, subjects: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tape holds each subject once. Gives each one's repeat, and φ as (subjects, effects, repeats, draws)."""
        repeat = ranks(subjects)
        repeats = int(repeat.max(initial=0)) + 1
        everyone = np.tile(self._start[:, :, None, None], (1, 1, repeats, phi.shape[2]))
        everyone[subjects, :, repeat] = phi
        return repeat, everyone

    def _value(self, terms: _Sum, subjects: np.ndarray, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        repeat, everyone = self._side_by_side(subjects, phi)
        repeats, draws = everyone.shape[2:]
        effects = self._layout.elements(everyone).reshape(len(self._layout.slot), -1)
        value = terms(np.tile(theta, repeats), effects).reshape(-1, repeats, draws)[subjects, repeat]
        value -= 0.5 * ((phi * phi + np.log(2 * np.pi)) * self._padded[subjects, :, None]).sum(1)
        return numerically("finite_or_reject", value)


def _step(x: np.ndarray, relative: float) -> np.ndarray:
    return relative * (np.abs(x) + _SMALLEST_SIZE)

"""The NumPy back end for a graph with no scalar program: it runs the whole tape, and differentiates numerically."""

from collections.abc import Sequence

import numpy as np

from pymc_saem.model.densities import Term
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.subjects import Subjects, ranks
from pymc_saem.model.tape import Symbolic, Tape


class _Sum:
    """Some terms, summed for each subject."""

    def __init__(self, tape: Tape, terms: Sequence[tuple[Term, np.ndarray]]) -> None:
        subject = np.concatenate([subject for _, subject in terms])
        order = np.argsort(subject, kind="stable")
        self.present, self.firsts = np.unique(subject[order], return_index=True)
        self.rows = Evaluation(tape, [Symbolic(np.concatenate([term.ids for term, _ in terms])[order])])

    def __call__(self, theta: np.ndarray, effects: np.ndarray, count: int) -> np.ndarray:
        out = np.zeros((count, effects.shape[1]))
        out[self.present] = np.add.reduceat(self.rows(theta, effects)[0], self.firsts)
        return out


class General:
    """A `pymc_saem.core.problem.Density` without the ``linearised`` kernel."""

    name = "numpy"

    def __init__(
        self,
        tape: Tape,
        subjects: Subjects,
        priors: Sequence[tuple[Term, np.ndarray]],
        terms: Sequence[tuple[Term, np.ndarray]],
    ) -> None:
        self.layout = subjects
        self.start = subjects.arrange(tape.start("phi"))
        self.padded = subjects.arrange(np.ones(len(subjects.slot))) == 0
        self.prior, self.joint = _Sum(tape, priors), _Sum(tape, [*priors, *terms])

    def __call__(self, kernel: str, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        theta = np.broadcast_to(theta[:, None] if theta.ndim == 1 else theta, (len(theta), phi.shape[2]))
        if kernel == "declared":
            return phi
        with np.errstate(all="ignore"):
            if kernel == "prior":
                return self._prior(theta, phi, subjects)
            outputs = [self._value(self.joint, theta, phi, subjects)]
            if kernel == "gradient":
                for j, unit in enumerate(np.eye(phi.shape[1])[:, :, None]):
                    step = _step(phi[:, j : j + 1], 1e-5)
                    up, down = (self._value(self.joint, theta, phi + s * unit, subjects) for s in (step, -step))
                    outputs.append((up - down) / (2 * step[:, 0]))
                for k, unit in enumerate(np.eye(len(theta))[:, :, None]):
                    step = _step(np.nan_to_num(theta[k], posinf=0, neginf=0), 1e-5)
                    up, down = (self._value(self.joint, theta + s * unit, phi, subjects) for s in (step, -step))
                    outputs.append((up - down) / (2 * step))
        return np.stack(outputs, axis=1)

    def _prior(self, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        d, step = phi.shape[1], _step(phi, 1e-2)
        moves = [step * unit for unit in np.eye(d)[:, :, None]]
        centre, *sides = (self._value(self.prior, theta, phi + m, subjects) for m in (0, *moves, *(-m for m in moves)))
        bend = [2 * centre - sides[j] - sides[d + j] for j in range(d)]
        outputs = [centre, *((sides[j] - sides[d + j]) / (2 * step[:, j]) for j in range(d))]
        for i, j in zip(*np.tril_indices(d), strict=True):
            if i == j:
                outputs.append(bend[i] / step[:, i] ** 2)
                continue
            up, down = (self._value(self.prior, theta, phi + s * (moves[i] + moves[j]), subjects) for s in (1, -1))
            outputs.append((2 * centre - up - down - bend[i] - bend[j]) / (2 * step[:, i] * step[:, j]))
        return np.stack(outputs, axis=1)

    def _value(self, terms: _Sum, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        """The tape holds each subject once, so a subject's repeats go side by side in the batch."""
        layout, repeat, draws = self.layout, ranks(subjects), phi.shape[2]
        repeats = int(repeat.max(initial=0)) + 1
        everyone = np.tile(self.start[:, :, None, None], (1, 1, repeats, draws))
        everyone[subjects, :, repeat] = phi
        effects = layout.elements(everyone).reshape(len(layout.slot), -1)
        value = terms(np.tile(theta, repeats), effects, layout.count).reshape(-1, repeats, draws)[subjects, repeat]
        value -= 0.5 * ((phi * phi + np.log(2 * np.pi)) * self.padded[subjects, :, None]).sum(1)
        return np.where(value < np.inf, value, -np.inf)


def _step(x: np.ndarray, relative: float) -> np.ndarray:
    return relative * (np.abs(x) + 0.05)

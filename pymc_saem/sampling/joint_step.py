"""The moves of `sample`, one iteration at a time, between PyMC's points."""

from collections import deque
from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.native.lanes import FEWEST_LANES
from pymc_saem.core.executors import Executor
from pymc_saem.core.working import working_on
from pymc_saem.mcmc.hamiltonian import DIVERGENCE, Position
from pymc_saem.model.variables import Parameter, apply_transform
from pymc_saem.sampling.beginning import begin, quick_fit
from pymc_saem.sampling.full_conditional import Point
from pymc_saem.sampling.joint import iterate
from pymc_saem.sampling.posterior import Posterior
from pymc_saem.sampling.remainder import Remainder, left_out
from pymc_saem.sampling.targets import joint_target
from pymc_saem.sampling.tuning import TUNE, Tuned, tuning


@frozen
class Chain:
    """The kernels move several chains for the price of one. The first is PyMC's, and the others help with tuning."""

    tuned: Tuned
    values: dict[str, np.ndarray]  # where the first stands, as part of a point


class JointStep:
    """Moves all of a model's variables that the data depend on, and those others that are among ``moved``."""

    def __init__(self, model: pm.Model, moved: Sequence[Variable], backend: str) -> None:
        self._model = model
        self._posterior = Posterior.read(model, backend=backend)
        reading = self._posterior.reading
        self._reading = reading
        self._values = [model.rvs_to_values[p.rv] for p in (*reading.population, *reading.effects)]
        others = [rv for rv in left_out(reading) if rv in moved]
        self._others = [model.rvs_to_values[rv] for rv in others]
        self._remainder = Remainder(reading, [_value_of(model, rv) for rv in others]) if others else None
        self._parents = list(self._remainder.parents) if self._remainder else []
        self._evaluation = reading.evaluation([*self._values, *(model[name] for name in self._parents)])

    def move(self, rng: np.random.Generator, chain: Chain | None, point: Point) -> tuple[Chain, dict[str, float]]:
        """A new chain is tuned whole before its first move, and is frozen from then on."""
        with working_on(self._posterior.problem):
            if chain is None:
                joint, at = self._tuned(rng, point)
            elif all(np.array_equal(point[name], x) for name, x in chain.values.items()):
                joint, at = chain.tuned
            else:
                joint, at = self._placed(rng, chain.tuned, point)
            done = iterate(rng, joint, joint_target(joint.problem, Executor()), at)
            tuned = Tuned(joint, done.position)
            figures = {"accept": float(done.refreshed[:, 0].mean()), "diverging": done.orbit.error[0] > DIVERGENCE}
            return Chain(tuned, self._point(tuned)), figures

    def _tuned(self, rng: np.random.Generator, point: Point) -> Tuned:
        posterior = self._posterior
        theta = self._unconstrained(self._reading.population, point)
        centre = quick_fit(posterior, theta, np.random.SeedSequence(rng.integers(2**63)), Executor())
        start = Tuned(*begin(rng, posterior, [centre] * FEWEST_LANES))
        if self._remainder:
            self._remainder.seed(rng)
        return deque(tuning(rng, posterior, centre, start, TUNE, Executor()), maxlen=1)[0]

    def _placed(self, rng: np.random.Generator, tuned: Tuned, point: Point) -> Tuned:
        """With every chain at a point. The model's own effects are affine in u, so a linear solve gives that."""
        problem = tuned.joint.problem
        subjects = self._reading.subjects
        n, d = problem.phi.shape
        theta = self._unconstrained(self._reading.population, point)
        declared = problem.evaluate("declared", theta, np.broadcast_to(np.eye(d, d + 1, 1), (n, d, d + 1)))
        wanted = rng.standard_normal((n, d))  # the padding of short subjects is in no point
        wanted[subjects.subject, subjects.slot] = self._unconstrained(self._reading.effects, point)
        origin = declared[:, :, :1]
        u = np.linalg.solve(declared[:, :, 1:] - origin, wanted[:, :, None] - origin).repeat(FEWEST_LANES, axis=2)
        thetas = theta[:, None].repeat(FEWEST_LANES, axis=1)
        return Tuned(tuned.joint, Position(thetas, u, problem.evaluate("gradient", thetas, u)))

    def _unconstrained(self, parameters: Sequence[Parameter], point: Point) -> np.ndarray:
        """A variable whose transform the model has switched off is still moved on its default one."""
        parts = [np.zeros(0)]
        for p in parameters:
            value = np.asarray(point[self._model.rvs_to_values[p.rv].name], float)
            if self._model.rvs_to_transforms.get(p.rv) is None:
                tracer = self._reading.tracer
                value = tracer.example(apply_transform(tracer, p.rv, p.transform, "forward", value))
            parts.append(value.ravel())
        return np.concatenate(parts)

    def _point(self, tuned: Tuned) -> dict[str, np.ndarray]:
        at = tuned.position
        declared = tuned.joint.problem.evaluate("declared", at.theta, at.u)[:, :, :1]
        found = [x[..., 0] for x in self._evaluation(at.theta[:, :1], self._reading.subjects.elements(declared))]
        values = found[: len(self._values)]
        if self._remainder:
            values += self._remainder(dict(zip(self._parents, found[len(values) :], strict=True)))
        pairs = zip([*self._values, *self._others], values, strict=True)
        return {variable.name: np.asarray(x, variable.dtype) for variable, x in pairs}


def _value_of(model: pm.Model, rv: Variable) -> Variable:
    """On the scale on which a point holds it."""
    transform = model.rvs_to_transforms.get(rv)
    return rv if transform is None else transform.forward(rv, *rv.owner.inputs)

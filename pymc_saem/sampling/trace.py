"""Turns the chains' positions into the model's variables, a block of iterations at a time."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from pymc_saem.compiler.graph import PHI
from pymc_saem.core.problem import Problem
from pymc_saem.errors import unknown_name
from pymc_saem.mcmc.hamiltonian import DIVERGENCE
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import RANDOM, Symbolic, Tensor
from pymc_saem.results.datasets import Labeller
from pymc_saem.results.effects import MAX_DRAWN
from pymc_saem.sampling.joint import Iteration
from pymc_saem.sampling.remainder import Remainder, left_out

_BLOCK = 200_000  # values of the kernel's output that are held, so that a block stays in the cache
_SHORTEST_BLOCK = 8  # iterations, below which Python's own overhead would matter more
_STATISTICS = ("energy", "energy_error", "accept", "step_size", "n_steps")


class Trace:
    """The draws so far. It keeps the variables that are asked for, and the population's for the convergence checks."""

    def __init__(self, reading: Reading, var_names: Iterable[str] | None, chains: int, draws: int) -> None:
        self._reading = reading
        self._chains = chains
        self.names = _chosen(reading, var_names)
        tensors = _tensors(reading, self.names)
        self._forward = [name for name in self.names if name not in tensors]
        self._remainder = Remainder(reading, [reading.model[x] for x in self._forward]) if self._forward else None
        parents = self._remainder.parents if self._remainder else {}
        tensors |= {p.name: p.natural for p in reading.population}
        tensors |= {effect.name: effect.natural for effect in reading.effects if effect.name in parents}
        size = chains * draws * sum(np.size(reading.tape.ids(x)) for x in tensors.values())
        if size > MAX_DRAWN:
            raise ValueError(
                f"The draws would hold {size:,} values, and the limit is {MAX_DRAWN:,}. Ask for fewer draws, or name "
                "the variables to keep in var_names=[...]."
            )
        self._evaluation = Evaluation(reading.tape, list(tensors.values()))
        self._with_effects = any(reading.tape.depends(reading.tape.ids(x)) & PHI for x in tensors.values())
        self._values = {name: np.empty((chains, draws, *x.shape)) for name, x in tensors.items()}
        self._statistics = np.empty((len(_STATISTICS), chains, draws))
        self._pending: list[Iteration] = []
        self.length = 0

    def add(self, problem: Problem, done: Iteration) -> None:
        self._pending.append(done)
        if len(self._pending) >= max(_SHORTEST_BLOCK, _BLOCK // done.position.out.size):
            self.flush(problem)

    def flush(self, problem: Problem) -> None:
        pending = self._pending
        self._pending = []
        if not pending:
            return
        chains = self._chains
        part = slice(self.length, self.length + len(pending))
        theta = np.concatenate([done.position.theta for done in pending], axis=1)
        elements = None
        if self._with_effects:
            u = np.concatenate([done.position.u for done in pending], axis=2)
            elements = self._reading.subjects.elements(problem.evaluate("declared", theta, u))
        for whole, x in zip(self._values.values(), self._evaluation(theta, elements), strict=True):
            by_lane = np.moveaxis(x.reshape(*x.shape[:-1], len(pending), x.shape[-1] // len(pending)), (-1, -2), (0, 1))
            whole[:, part] = by_lane[:chains]
        statistics = self._statistics[:, :, part]
        statistics[:2] = np.array([(x.orbit.energy, x.orbit.error) for x in pending]).transpose(1, 2, 0)[:, :chains]
        statistics[2] = np.array([x.refreshed for x in pending]).mean(1).T[:chains]
        statistics[3:] = np.array([(x.step, x.steps) for x in pending]).T[:, None]
        self.length = part.stop

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """(chains, draws, ...), for the variables that the chains determine."""
        return {name: x[:, : self.length] for name, x in self._values.items()}

    def groups(self, rng: np.random.Generator) -> dict[str, xr.Dataset]:
        """``posterior`` and ``sample_stats``, with PyMC's names for the statistics."""
        model = self._reading.model
        arrays = self.arrays | self._drawn_forward(rng)
        kept = {name: arrays[name].astype(model[name].dtype, copy=False) for name in self.names}
        leading = {"chain": np.arange(self._chains), "draw": np.arange(self.length)}
        found = dict(zip(_STATISTICS, self._statistics[:, :, : self.length], strict=True))
        found["n_steps"] = found["n_steps"].astype(int)
        found["acceptance_rate"] = np.exp(-np.maximum(found["energy_error"], 0))
        found["diverging"] = found["energy_error"] > DIVERGENCE
        statistics = xr.Dataset({name: (list(leading), x) for name, x in found.items()}, leading)
        return {"posterior": Labeller(model).dataset(kept, leading), "sample_stats": statistics}

    def _drawn_forward(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        remainder = self._remainder
        if remainder is None:
            return {}
        remainder.seed(rng)
        shape = self._chains, self.length
        drawn = [remainder({name: self._values[name][at] for name in remainder.parents}) for at in np.ndindex(shape)]
        stacked = map(np.array, zip(*drawn, strict=True))
        return {name: x.reshape(*shape, *x.shape[1:]) for name, x in zip(self._forward, stacked, strict=True)}


def _chosen(reading: Reading, var_names: Iterable[str] | None) -> list[str]:
    """In the model's order."""
    known = [variable.name for variable in (*reading.model.free_RVs, *reading.model.deterministics)]
    if var_names is None:
        return known
    wanted = [var_names] if isinstance(var_names, str) else [getattr(x, "name", x) for x in var_names]
    for name in wanted:
        if name not in known:
            raise unknown_name("var_names", name, known, "a free variable or a Deterministic of the model")
    return [name for name in known if name in wanted]


def _tensors(reading: Reading, names: list[str]) -> dict[str, Tensor]:
    """Those of the variables that are functions of θ and φ."""
    others = {rv.name for rv in left_out(reading)}
    traced = {name: reading.tracer(reading.model[name]) for name in names if name not in others}
    return {
        name: x for name, x in traced.items() if not (isinstance(x, Symbolic) and reading.tape.depends(x.ids) & RANDOM)
    }

"""A model run forwards, from population parameters to random effects to observations.

It works on natural values and needs no likelihood, so the model may have one subject, or no observations yet.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pymc as pm
from pymc.distributions.transforms import Ordered
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import ModelError, unknown_name
from pymc_saem.model.observation import family
from pymc_saem.predictive.expressions import Expressions, Given, Inputs, Values
from pymc_saem.predictive.samplers import Sampler, sampler

Choice = Callable[[str, Values], np.ndarray]  # a variable's values, given those of the variables before it


class NoSampler(ModelError):
    """PyMC has no way to draw from a variable."""


class Forward:
    """Gives the named variables and Deterministics. ``population`` has one value of each population parameter.

    Attributes
    ----------
    variables
        The other random variables that they need, with parents first.
    shapes
        Of each of those.
    """

    def __init__(self, model: pm.Model, population: Given, names: Sequence[str]) -> None:
        for name in names:
            if name not in model.named_vars:
                raise unknown_name("var_names", name, model.named_vars, "a variable of the model")
        self.names = list(names)
        self.inputs = Inputs()
        self.population: Values = {name: np.asarray(value)[None] for name, value in population.items()}
        for name, value in population.items():
            self.inputs.bind(model[name], np.asarray(value), "theta")
        needed = set(ancestors([model[name] for name in names], [model[name] for name in population]))
        needed &= set(model.basic_RVs)
        self.variables = {name: rv for name, rv in model.named_vars.items() if rv in needed and name not in population}
        self.samplers: dict[str, Sampler] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        example = dict(self.population)
        for name, rv in self.variables.items():
            example[name] = self._example(model, rv, example)
            self.shapes[name] = example[name].shape[1:]
            self.inputs.bind(rv, example[name][0], "phi")
        self._derived = [name for name in names if name not in example]
        self._expressions = Expressions(self.inputs, [model[name] for name in self._derived])

    def _example(self, model: pm.Model, rv: Variable, earlier: Values) -> np.ndarray:
        """A trial draw, which gives the shape and shows whether there is a way to draw."""
        transform = model.rvs_to_transforms.get(rv)
        # An ordering restricts the distribution, and PyMC's draws know nothing of it.
        if not any(isinstance(x, Ordered) for x in getattr(transform, "transform_list", [transform])):
            try:
                self.samplers[rv.name] = sampler(self.inputs, rv)
                return self.draw(rv.name, earlier, 1, np.random.default_rng(0))
            except NotImplementedError:
                self.samplers.pop(rv.name, None)
        shaped_like = model.rvs_to_values[rv] if rv in model.observed_RVs else rv
        return np.ones((1, *self.inputs.tracer(shaped_like).shape))

    def draw(self, name: str, values: Given, n: int, rng: np.random.Generator, by: Sampler | None = None) -> np.ndarray:
        """``n`` replicates of a variable, by its own sampler unless another is given."""
        if name not in self.samplers:
            raise NoSampler(
                f"PyMC cannot draw from {name}, a {family(self.variables[name]).removesuffix('RV')}. Give it a proper "
                "distribution with no ordering, or give its CustomDist a random= or dist= function."
            )
        try:
            with np.errstate(all="ignore"):
                return (by or self.samplers[name])(values, n, rng)
        except ModelError:
            raise
        except ValueError as error:
            raise ModelError(
                f"{name} cannot be simulated: {str(error).splitlines()[0].rstrip('.')}. Its parameters must have "
                "matching shapes, and be valid for every value of the random effects: an sd of b * f needs abs(f)."
            ) from error

    def run(self, given: Given, choose: Choice) -> Values:
        """All the variables: as given, or else as chosen."""
        values = self.population | dict(given)
        for name in self.variables:
            if name not in values:
                values[name] = choose(name, values)
        return values | dict(zip(self._derived, self._expressions(values), strict=True))

    def simulate(self, given: Given, n: int, rng: np.random.Generator) -> Values:
        """``n`` replicates of the named variables."""
        return pick(self.run(given, lambda name, values: self.draw(name, values, n, rng)), self.names, n)

    @property
    def size(self) -> int:
        """About how many values one replicate takes."""
        return max(1, self.inputs.tracer.tape.size)


def pick(values: Values, names: Iterable[str], n: int) -> Values:
    """``n`` replicates of each, also of those that have one for all."""
    return {name: np.broadcast_to(values[name], (n, *values[name].shape[1:])) for name in names}

"""The distribution of one variable given its parents, before any censoring: its centre, draws and normal scores."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lcdf
from pymc.distributions.moments.means import _mean
from pymc.exceptions import UndefinedMomentException
from pymc.logprob.abstract import _logcdf
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type_other import NoneConst
from scipy.special import ndtri, ndtri_exp

from pymc_saem.model.observation import Observation, observation
from pymc_saem.model.tape import RANDOM, Symbolic, Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.predictive.expressions import Expressions, Given
from pymc_saem.predictive.forward import Forward
from pymc_saem.predictive.samplers import Sampler, aligned, sampler

_LOCATION = {"NormalRV": 0, "MvNormalRV": 0, "CauchyRV": 0, "StudentTRV": 1, "MvStudentTRV": 1}  # among the parameters
_DRAWS = 1000  # for what has no formula: a mean to 3% of an sd
_FAR = 1e8  # standard deviations that stand for an infinite limit, whose square must not overflow


class Distribution:
    """Results have the replicates first, and then the variable's shape."""

    def __init__(self, forward: Forward, name: str) -> None:
        self.name = name
        self._forward = forward
        self._inputs = forward.inputs
        self._observed = observation(forward.variables[name])
        self._mask = None if self._observed.mask is None else self._inputs.tracer(self._observed.mask)
        self._shape = forward.shapes[name] if self._mask is None else self._mask.shape
        self._centre_graph = _centre_graph(self._observed)
        self._centre = self._expressions(self._centre_graph)
        self._last: tuple[list[np.ndarray], np.ndarray] | None = None  # of `_reference_draws`

    def _shaped(self, x: np.ndarray) -> np.ndarray:
        x = np.broadcast_to(aligned(x, len(self._shape)), (len(x), *self._shape))
        return x if self._mask is None else x[:, self._mask]

    def _expressions(self, graph: Variable | None) -> Expressions | None:
        """None if there is no graph, or if it needs a draw."""
        if graph is None:
            return None
        x = self._inputs.tracer(graph)
        if isinstance(x, Symbolic) and self._inputs.tracer.tape.depends(x.ids) & RANDOM:
            return None
        return Expressions(self._inputs, [pt.cast(graph, "float64")])

    @property
    def has_formula(self) -> bool:
        return self._centre is not None

    def centre(self, values: Given, median: bool = False) -> np.ndarray:
        """The mean, or a log-normal or logit-normal median. With no formula, of one replicate, by simulation."""
        if self._centre is not None:
            return self._shaped(self._centre(values)[0])
        average = np.median if median else np.mean
        return average(self.uncensored(values, _DRAWS, np.random.default_rng(0)), axis=0)[None]

    def centre_with(self, values: Given, data: Mapping[Variable, np.ndarray]) -> np.ndarray:
        """The centre of one replicate, with other values for some of the model's data. It needs a formula."""
        bound = {rv: values[rv.name][0] for rv in self._inputs.variables}
        tracer = Tracer(Tape(), bound | dict(data))
        return self._shaped(np.asarray(tracer(self._centre_graph), float)[None])

    @cached_property
    def _sampler(self) -> Sampler | None:
        """None where the variable's own will do, or where it has none."""
        distribution = self._observed.distribution
        if distribution is self._forward.variables[self.name] or self.name not in self._forward.samplers:
            return None
        return sampler(self._inputs, distribution)

    def uncensored(self, values: Given, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the true values."""
        return self._shaped(self._forward.draw(self.name, values, n, rng, self._sampler))

    def normal_score(self, values: Given, y: np.ndarray) -> np.ndarray:
        """Φ⁻¹(F(y)), for one replicate. y has the variable's shape, and may be infinite."""
        finite = np.where(np.isfinite(y), y, 0)
        with np.errstate(all="ignore"):
            return np.where(np.isfinite(y), self._score(values, finite), y)

    def _score(self, values: Given, y: np.ndarray) -> np.ndarray:
        observed = self._observed
        if observed.normal or observed.family == "MvNormalRV":
            return self._standardised(values, y)
        whole = np.zeros(self._shape)
        whole[... if self._mask is None else self._mask] = y
        if observed.family == "CategoricalRV":
            [p] = Expressions(self._inputs, observed.parameters)(values)
            below = (p[0] * (np.arange(p.shape[-1]) <= whole[..., None])).sum(-1) / p[0].sum(-1)
            return np.asarray(ndtri(np.minimum(self._shaped(below[None])[0], 1)))
        log_cdf = self._expressions(self._log_cdf(pt.constant(whole.astype(observed.distribution.dtype))))
        if log_cdf is not None:
            return np.asarray(ndtri_exp(np.minimum(self._shaped(log_cdf(values)[0])[0], 0)))
        below = (self._reference_draws(values) <= y).sum(0)
        return np.asarray(ndtri((below + 0.5) / (_DRAWS + 1)))

    @cached_property
    def _parents(self) -> list[str]:
        above = set(ancestors(self._observed.distribution.owner.inputs, blockers=list(self._inputs.variables)))
        return [rv.name for rv in self._inputs.variables if rv in above]

    def _reference_draws(self, values: Given) -> np.ndarray:
        """The last are kept: a random effect is scored many times, and its parents seldom change."""
        parents = [values[name] for name in self._parents]
        if self._last is None or not all(map(np.array_equal, parents, self._last[0])):
            self._last = parents, self.uncensored(values, _DRAWS, np.random.default_rng(0))
        return self._last[1]

    def _standardised(self, values: Given, y: np.ndarray) -> np.ndarray:
        mean, spread = (x.astype(float) for x in Expressions(self._inputs, self._observed.parameters)(values))
        sd = spread if self._observed.normal else np.sqrt(spread.diagonal(axis1=-2, axis2=-1))
        if self._observed.logged:
            y = np.log(y)
        return np.asarray((y - self._shaped(mean)[0]) / self._shaped(sd)[0])

    def _log_cdf(self, y: Variable) -> Variable | None:
        distribution = self._observed.distribution
        try:
            return _logcdf(distribution.owner.op, y, *distribution.owner.inputs)
        except TypeError:  # it takes one value at a time, as the BetaBinomial's does
            return None
        except NotImplementedError:
            pass
        # A derived distribution: PyMC has to rewrite its graph, and must not take the parents for random there.
        traced = self._inputs.tracer.values
        stand_ins = {rv: rv.type() for rv in self._inputs.variables if rv is not distribution}
        traced.update({new: traced[rv] for rv, new in stand_ins.items()})
        with suppress(NotImplementedError):
            return pm.logcdf(clone_replace(distribution, stand_ins), y)
        return None


def _centre_graph(observed: Observation) -> Variable | None:
    family = observed.family
    if family in _LOCATION:
        return observed.parameters[_LOCATION[family]]
    if observed.logged or family.startswith("LogitNormal"):
        inverse_link = pt.exp if observed.logged else pt.sigmoid
        return inverse_link(pt.cast(observed.parameters[0], "float64"))
    if family == "TruncatedNormalRV":
        return _truncated_mean(*(pt.cast(x, "float64") for x in observed.parameters))
    if family == "CategoricalRV":
        [p] = observed.parameters
        return (p * pt.arange(p.shape[-1])).sum(-1)
    node = observed.distribution.owner
    inputs = list(node.inputs)
    if isinstance(node.op, RandomVariable):
        inputs[1] = NoneConst  # the size, which after pm.set_data may still be that of the old observations
    try:
        return _mean(node.op, observed.distribution, *inputs)
    except (NotImplementedError, UndefinedMomentException):
        return None


def _truncated_mean(mean: Variable, sd: Variable, lower: Variable, upper: Variable) -> Variable:
    """Reflected into the lower tail, where the normal distribution function keeps its digits."""
    sign = pt.where(lower > mean, -1.0, 1.0)
    ends = [sign * (limit - mean) / sd for limit in (lower, upper)]
    far = pt.minimum(*ends)
    near = pt.maximum(*ends)
    log_far, log_near = (normal_lcdf(0, 1, pt.clip(x, -_FAR, _FAR)) for x in (far, near))
    log_mass = log_near + pt.log1mexp(log_far - log_near) + np.log(2 * np.pi) / 2
    return mean + sign * sd * (pt.exp(-(far**2) / 2 - log_mass) - pt.exp(-(near**2) / 2 - log_mass))

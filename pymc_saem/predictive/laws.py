"""The law of one variable given its parents, before any censoring: its centre and its distribution function."""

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
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type_other import NoneConst
from scipy.special import ndtri, ndtri_exp

from pymc_saem.model.densities import family
from pymc_saem.model.tape import RANDOM, Symbolic, Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.predictive.expressions import Expressions
from pymc_saem.predictive.forward import Forward
from pymc_saem.predictive.samplers import Sampler, aligned, sampler

Given = Mapping[str, np.ndarray]
Region = tuple[np.ndarray, np.ndarray]  # a value between these two is known only to be there

_LOCATION = {"NormalRV": 0, "MvNormalRV": 0, "CauchyRV": 0, "StudentTRV": 1, "MvStudentTRV": 1}
_INTERVAL = {"_draw_normal": "NormalRV", "_draw_lognormal": "LogNormalRV"}  # pk.error_model's rows with a LIMIT
_DRAWS = 1000  # for what has no formula


class Law:
    """Results have the replicates first, and then the variable's shape."""

    def __init__(self, forward: Forward, name: str) -> None:
        self.name, self._forward, self._inputs = name, forward, forward.inputs
        self._base = base = forward.variables[name]
        self._shape, self._mask, limits = forward.shapes[name], None, []
        if family(base) == "PartialObservedRV":
            self._mask = self._inputs.tracer(base.owner.inputs[1]) == bool(base.index)
            self._shape, base = self._mask.shape, base.owner.inputs[0]
        if family(base) == "CensoredRV":
            base, *limits = base.owner.inputs
        self._base, self.kind = base, family(base)
        self.discrete = not base.dtype.startswith("float")
        generator = getattr(base.owner.op, "_random_fn", None)
        self.interval = getattr(generator, "__module__", None) == "pymc_saem.pk.residual_error"
        if self.interval:
            self.kind, limits = _INTERVAL[generator.__name__], self._parameters[2:]  # type: ignore[union-attr]
        self.logged = self.kind == "LogNormalRV"
        self._limits = Expressions(self._inputs, limits)
        self._graph = self._centre_graph()
        self._centre = self._expressions(self._graph)

    @property
    def _parameters(self) -> list[Variable]:
        return list(self._base.owner.op.dist_params(self._base.owner))

    def _shaped(self, x: np.ndarray) -> np.ndarray:
        x = np.broadcast_to(aligned(x, len(self._shape)), (len(x), *self._shape))
        return x if self._mask is None else x[:, self._mask]

    def _expressions(self, graph: Variable | None) -> Expressions | None:
        """None too for a graph that needs a draw."""
        x = None if graph is None else self._inputs.tracer(graph)
        if x is None or (isinstance(x, Symbolic) and self._inputs.tracer.tape.depends(x.ids) & RANDOM):
            return None
        return Expressions(self._inputs, [pt.cast(graph, "float64")])

    def _centre_graph(self) -> Variable | None:
        node = self._base.owner
        if self.kind in _LOCATION:
            return self._parameters[_LOCATION[self.kind]]
        if self.logged or self.kind.startswith("LogitNormal"):
            return (pt.exp if self.logged else pt.sigmoid)(pt.cast(self._parameters[0], "float64"))
        if self.kind == "TruncatedNormalRV":
            return _truncated_mean(*(pt.cast(x, "float64") for x in self._parameters))
        if self.kind == "CategoricalRV":
            [p] = self._parameters
            return (p * pt.arange(p.shape[-1])).sum(-1)
        inputs = [node.inputs[0], NoneConst, *node.inputs[2:]] if isinstance(node.op, RandomVariable) else node.inputs
        try:
            return _mean(node.op, self._base, *inputs)
        except (NotImplementedError, UndefinedMomentException):
            return None

    @property
    def has_formula(self) -> bool:
        return self._centre is not None

    def centre(self, values: Given, median: bool = False) -> np.ndarray:
        """The mean, or a log-normal or logit-normal median. With no formula, of one replicate, by simulation."""
        if self._centre is not None:
            return self._shaped(self._centre(values)[0])
        return (np.median if median else np.mean)(self.latent(values, _DRAWS, np.random.default_rng(0)), axis=0)[None]

    def centre_with(self, values: Given, data: Mapping[Variable, np.ndarray]) -> np.ndarray:
        """The centre of one replicate, with other values for some of the model's data. It needs a formula."""
        bound = {rv: values[rv.name][0] for rv in self._inputs.variables}
        return self._shaped(np.asarray(Tracer(Tape(), bound | dict(data))(self._graph), float)[None])

    @cached_property
    def _sampler(self) -> Sampler | None:
        plain = self._base is self._forward.variables[self.name] or self.name not in self._forward.samplers
        return None if plain else sampler(self._inputs, self._base)

    def latent(self, values: Given, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draws that are not censored."""
        return self._shaped(self._forward.draw(self.name, values, n, rng, self._sampler))

    def regions(self, values: Given) -> list[Region]:
        """For `pymc.Censored`, the lower and the upper one."""
        limits = [self._shaped(x.astype(float)) for x in self._limits(values)]
        if not limits:
            return []
        low, high = limits
        if self.interval:
            return [(np.exp(low), np.exp(high)) if self.logged else (low, high)]
        return [(np.full(low.shape, -np.inf), low), (high, np.full(high.shape, np.inf))]

    def normal_score(self, values: Given, y: np.ndarray) -> np.ndarray:
        """Φ⁻¹(F(y)), for one replicate. y has the variable's shape, and may be infinite."""
        finite = np.where(np.isfinite(y), y, 0)
        with np.errstate(all="ignore"):
            return np.where(np.isfinite(y), self._score(values, finite), y)

    def _score(self, values: Given, y: np.ndarray) -> np.ndarray:
        if self.kind in ("NormalRV", "LogNormalRV", "MvNormalRV"):
            mean, spread = (x.astype(float) for x in Expressions(self._inputs, self._parameters[:2])(values))
            sd = np.sqrt(spread.diagonal(axis1=-2, axis2=-1)) if self.kind == "MvNormalRV" else spread
            return np.asarray(((np.log(y) if self.logged else y) - self._shaped(mean)[0]) / self._shaped(sd)[0])
        whole = np.zeros(self._shape)
        whole[... if self._mask is None else self._mask] = y
        if self.kind == "CategoricalRV":
            [p] = Expressions(self._inputs, self._parameters)(values)
            below = (p[0] * (np.arange(p.shape[-1]) <= whole[..., None])).sum(-1) / p[0].sum(-1)
            return np.asarray(ndtri(np.minimum(self._shaped(below[None])[0], 1)))
        if log_cdf := self._expressions(self._log_cdf(pt.constant(whole.astype(self._base.dtype)))):
            return np.asarray(ndtri_exp(np.minimum(self._shaped(log_cdf(values)[0])[0], 0)))
        below = (self.latent(values, _DRAWS, np.random.default_rng(0)) <= y).sum(0)
        return np.asarray(ndtri((below + 0.5) / (_DRAWS + 1)))

    def _log_cdf(self, y: Variable) -> Variable | None:
        with suppress(NotImplementedError):
            return _logcdf(self._base.owner.op, y, *self._base.owner.inputs)
        # A derived law: PyMC has to rewrite its graph, and must not take the parents for random there.
        traced = self._inputs.tracer.values
        stand_ins = {rv: rv.type() for rv in self._inputs.variables if rv is not self._base}
        traced.update({new: traced[rv] for rv, new in stand_ins.items()})
        with suppress(NotImplementedError):
            return pm.logcdf(clone_replace(self._base, stand_ins), y)
        return None


def _truncated_mean(mean: Variable, sd: Variable, lower: Variable, upper: Variable) -> Variable:
    """Reflected into the lower tail, where the normal distribution function keeps its digits."""
    a, b = (lower - mean) / sd, (upper - mean) / sd
    sign = pt.where(a > 0, -1.0, 1.0)
    a, b = pt.minimum(sign * a, sign * b), pt.maximum(sign * a, sign * b)
    near, far = (normal_lcdf(0, 1, pt.clip(x, -1e8, 1e8)) for x in (b, a))
    log_mass = near + pt.log1mexp(far - near) + np.log(2 * np.pi) / 2
    return mean + sign * sd * (pt.exp(-(a**2) / 2 - log_mass) - pt.exp(-(b**2) / 2 - log_mass))

"""The log density of each variable, element by element, on the tape.

The commonest distributions are written out here. That spares building PyMC's graphs for them, which takes longer than
a small fit, and it tells the linearised proposal and the residuals what the mean and sd are. The rest are PyMC's own.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_saem._util.frozen import frozen
from pymc_saem.errors import ModelError
from pymc_saem.model.observation import Limits, Observation, family, log_probability_between, observation
from pymc_saem.model.tape import Index, Symbolic, Tape, Tensor, any_symbolic
from pymc_saem.model.tracer import Tracer

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_GAUSSIAN = ("NormalRV", "LogNormalRV")


@frozen
class Term:
    """Part of the log density. All the arrays have one shape."""

    name: str
    ids: np.ndarray
    rows: np.ndarray  # each element's flat position in the variable
    mean: np.ndarray | None = None  # with sd: the element is Gaussian, perhaps after taking logs
    sd: np.ndarray | None = None

    def __getitem__(self, index: Index) -> "Term":
        mean, sd = (None if x is None else x[index] for x in (self.mean, self.sd))
        return Term(self.name, self.ids[index], self.rows[index], mean, sd)


OwnedTerm = tuple[Term, np.ndarray]  # a term, and the subject of each of its elements


def parameters(tracer: Tracer, rv: Variable) -> list[Tensor]:
    return [tracer(x) for x in rv.owner.op.dist_params(rv.owner)]


def make_term(tape: Tape, name: str, log_density: Tensor, *gaussian: Tensor) -> Term:
    """A flat term. ``gaussian`` is its mean and sd, if it has them."""
    ids = tape.ids(log_density)
    moments = (np.broadcast_to(tape.ids(x), ids.shape).reshape(-1) for x in gaussian)
    return Term(name, ids.reshape(-1), np.arange(ids.size, dtype=np.int32), *moments)


def normal(tape: Tape, value: Tensor, mean: Tensor, sd: Tensor, offset: Tensor = 0.0) -> Tensor:
    """The logarithm makes a negative sd NaN, which rejects it."""
    z = tape("div", tape("sub", value, mean), sd)
    constant = tape("sub", tape("sub", offset, _LOG_ROOT_TWO_PI), tape("log", sd))
    return tape("sub", constant, tape("mul", tape("mul", z, z), 0.5))


def log_density(tracer: Tracer, model: pm.Model, rv: Variable, value: Tensor) -> Tensor:
    """PyMC's log density of a variable."""
    placeholder = rv.type()
    tracer.values[placeholder] = value
    try:
        node = (rv if isinstance(rv.owner.op, RandomVariable) else _detached(tracer, model, rv)).owner
        graph = _logprob(node.op, (placeholder,), *node.inputs)
    except NotImplementedError:
        # A derived distribution: PyMC has to rewrite the graph, and then refers to its value variables.
        try:
            [graph] = model.logp([rv], jacobian=False, sum=False)
        except (NotImplementedError, RuntimeError) as error:
            raise ModelError(f"PyMC cannot derive the density of {rv.name}. Give it a logp. ({error})") from error
    return tracer(graph[0] if isinstance(graph, list | tuple) else graph)


def observed_terms(tracer: Tracer, model: pm.Model, rv: Variable, value: np.ndarray) -> list[Term]:
    """The terms of an observed variable, without its missing values."""
    if family(rv) != "PartialObservedRV":
        terms = _written_out(tracer, rv.name, rv, value)
        terms = terms or [make_term(tracer.tape, rv.name, log_density(tracer, model, rv, value))]
        return _without(terms, np.isnan(value))
    # PyMC has set the missing values apart. Any observed value will do in their places.
    distribution = rv.owner.inputs[0]
    missing = tracer(rv.owner.inputs[1])
    filled = np.full(missing.shape, value.flat[0] if value.size else 0)
    filled[~missing] = value
    terms = _written_out(tracer, rv.name, distribution, filled)
    terms = terms or [make_term(tracer.tape, rv.name, tracer(pm.logp(_detached(tracer, model, distribution), filled)))]
    return _without(terms, missing)


def _without(terms: list[Term], missing: np.ndarray) -> list[Term]:
    if not missing.any():
        return terms
    by_row = missing.reshape(sum(len(term.ids) for term in terms), -1)
    if np.any(by_row.any(1) != by_row.all(1)):
        raise ModelError(
            f"Some rows of the multivariate {terms[0].name} are partly missing. Write its density for the observed "
            "parts: one variable for each pattern of missing values."
        )
    return [term[~by_row[term.rows, 0]] for term in terms]


def _detached(tracer: Tracer, model: pm.Model, distribution: Variable) -> Variable:
    """A distribution with inputs in place of the model's variables, which PyMC would otherwise clone and rewrite."""
    # PyTensor 2 refuses to replace any but these.
    parents = set(ancestors(distribution.owner.inputs, blockers=model.basic_RVs))
    stand_ins = {rv: rv.type() for rv in model.basic_RVs if rv in tracer.values and rv in parents}
    tracer.values.update({new: tracer.values[rv] for rv, new in stand_ins.items()})
    return graph_replace(distribution, stand_ins, strict=False) if stand_ins else distribution


def _written_out(tracer: Tracer, name: str, distribution: Variable, value: np.ndarray) -> list[Term]:
    """The terms of one of the commonest distributions, and none for any other."""
    if family(distribution) in _GAUSSIAN:
        y, log_jacobian = _on_normal_scale(tracer.tape, distribution, value)
        mean, sd = parameters(tracer, distribution)
        return [make_term(tracer.tape, name, normal(tracer.tape, y, mean, sd, log_jacobian), mean, sd)]
    if family(distribution) == "CensoredRV":
        return _censored_normal(tracer, name, distribution, value)
    if family(distribution) == "BernoulliRV":
        return _logistic(tracer, name, distribution, value)
    return []


def _on_normal_scale(tape: Tape, distribution: Variable, value: np.ndarray) -> tuple[Tensor, Tensor]:
    """The values on the scale where they are normal, and the logarithm of that change's Jacobian."""
    if family(distribution) == "NormalRV":
        return value, 0.0
    y = tape("log", value)
    return y, -y


def _logistic(tracer: Tracer, name: str, distribution: Variable, value: np.ndarray) -> list[Term]:
    tape = tracer.tape
    [p] = parameters(tracer, distribution)
    if not isinstance(p, Symbolic) or tape.ops(p.ids.reshape(-1)) != {"sigmoid"}:
        return []
    _, [logit] = tape.made_by(p.ids.reshape(-1), "sigmoid")
    sign = np.where((value == 0) | (value == 1), 1 - 2.0 * value, np.nan)
    against = tape("mul", Symbolic(logit.reshape(p.shape)), sign)  # the log odds against the outcome
    return [make_term(tape, name, tape("neg", tape("softplus", against)))]


def _censored_normal(tracer: Tracer, name: str, distribution: Variable, value: np.ndarray) -> list[Term]:
    observed = observation(distribution)
    lower, upper = map(tracer, distribution.owner.inputs[1:])
    if not observed.normal or any_symbolic(lower, upper):
        return []
    return normal_terms(tracer, name, observed, value, Limits(lower, upper, np.array(-np.inf), np.array(np.inf)))


def normal_terms(tracer: Tracer, name: str, observed: Observation, value: np.ndarray, limits: Limits) -> list[Term]:
    """The terms of the measured rows, of those censored on one side, and of any that lie within an interval."""
    tape = tracer.tape
    mean, sd = parameters(tracer, observed.distribution)
    y, log_jacobian = _on_normal_scale(tape, observed.distribution, value)
    impossible = np.abs(limits.record(value) - value) > 0
    side = np.where(impossible, 0.0, limits.side(value))
    measured = normal(tape, y, mean, sd, np.where(impossible, -np.inf, log_jacobian))
    z = tape("div", tape("mul", tape("sub", y, mean), side), sd)
    beyond = tape("guard", tape("log_ndtr", z), tape("lt", 0.0, sd))

    ends = np.array(limits.bounds(value), float)
    if observed.logged:
        ends = np.log(ends, out=np.full(ends.shape, -np.inf), where=ends > 0)
    censored = side.ravel() != 0
    between = censored & np.isfinite(ends).all(0).ravel()
    terms = [make_term(tape, name, measured, mean, sd)[~censored], make_term(tape, name, beyond)[censored & ~between]]
    if between.any():
        within = tracer(log_probability_between(*observed.parameters, *map(pt.constant, ends)))
        terms.append(make_term(tape, name, within)[between])
    return terms

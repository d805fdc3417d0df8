"""The log density of each variable, element by element, on the tape.

The commonest laws are written out here. That spares building PyMC's graphs for them, which takes longer than a small
fit, and it tells the linearised proposal and the residuals what the mean and sd are. Every other law is PyMC's own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_saem.errors import ModelError
from pymc_saem.model.tape import Symbolic, Tape, Tensor
from pymc_saem.model.tracer import Tracer

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Term:
    """Part of the log density. All the arrays have one shape."""

    name: str
    ids: np.ndarray
    rows: np.ndarray  # each element's flat position in the variable
    mean: np.ndarray | None = None  # with sd: the element is Gaussian, perhaps after taking logs
    sd: np.ndarray | None = None

    def __getitem__(self, index: Any) -> "Term":
        mean, sd = (None if x is None else x[index] for x in (self.mean, self.sd))
        return Term(self.name, self.ids[index], self.rows[index], mean, sd)


def family(rv: Variable) -> str:
    return type(rv.owner.op).__name__


def parameters(tracer: Tracer, rv: Variable) -> list[Tensor]:
    return [tracer(x) for x in rv.owner.op.dist_params(rv.owner)]


def make_term(tape: Tape, name: str, log_density: Tensor, *gaussian: Tensor) -> Term:
    ids = tape.ids(log_density)
    moments = (np.broadcast_to(tape.ids(x), ids.shape).reshape(-1) for x in gaussian)
    return Term(name, ids.reshape(-1), np.arange(ids.size, dtype=np.int32), *moments)


def normal(tape: Tape, value: Tensor, mean: Tensor, sd: Tensor, offset: Tensor = 0.0) -> Tensor:
    """The logarithm makes a negative sd NaN, which rejects it."""
    z = tape("div", tape("sub", value, mean), sd)
    constant = tape("sub", tape("sub", offset, _LOG_ROOT_TWO_PI), tape("log", sd))
    return tape("sub", constant, tape("mul", tape("mul", z, z), 0.5))


def log_density(tracer: Tracer, model: Any, rv: Variable, value: Tensor) -> Tensor:
    """PyMC's log density of a variable."""
    placeholder = rv.type()
    tracer.values[placeholder] = value
    try:
        law = rv if isinstance(rv.owner.op, RandomVariable) else _detached(tracer, model, rv)
        graph = _logprob(law.owner.op, (placeholder,), *law.owner.inputs)
    except NotImplementedError:
        # A derived distribution: PyMC has to rewrite the graph, and then refers to its value variables.
        try:
            [graph] = model.logp([rv], jacobian=False, sum=False)
        except (NotImplementedError, RuntimeError) as error:
            raise ModelError(f"PyMC cannot derive the density of {rv.name}. Give it a logp. ({error})") from error
    return tracer(graph[0] if isinstance(graph, list | tuple) else graph)


def observed_terms(tracer: Tracer, model: Any, rv: Variable, value: np.ndarray) -> list[Term]:
    """The terms of an observed variable, without its missing values."""
    tape, name, law = tracer.tape, rv.name, rv
    missing = np.isnan(value)
    if family(rv) == "PartialObservedRV":
        law, missing = rv.owner.inputs[0], tracer(rv.owner.inputs[1])
        value, known = np.full(missing.shape, value.flat[0] if value.size else 0), value
        value[~missing] = known
    kind = family(law)
    if kind in ("NormalRV", "LogNormalRV"):
        mean, sd = parameters(tracer, law)
        y = value if kind == "NormalRV" else tape("log", value)
        terms = [make_term(tape, name, normal(tape, y, mean, sd, 0.0 if kind == "NormalRV" else -y), mean, sd)]
    elif kind == "CensoredRV" and (censored := _censored_normal(tracer, name, law, value)):
        terms = censored
    elif kind == "BernoulliRV" and (logit := _logit(tape, parameters(tracer, law)[0])) is not None:
        sign = np.where((value == 0) | (value == 1), 1 - 2.0 * value, np.nan)
        terms = [make_term(tape, name, tape("neg", tape("softplus", tape("mul", logit, sign))))]
    elif law is rv:
        terms = [make_term(tape, name, log_density(tracer, model, rv, value))]
    else:
        terms = [make_term(tape, name, tracer(pm.logp(_detached(tracer, model, law), value)))]
    if not missing.any():
        return terms
    size = sum(len(term.ids) for term in terms)
    by_row = missing.reshape(size, -1)
    if np.any(by_row.any(1) != by_row.all(1)):
        raise ModelError(
            f"Some rows of the multivariate {name} are partly missing. Write its density for the observed parts: "
            "one variable for each pattern of missing values."
        )
    return [term[~by_row[term.rows, 0]] for term in terms]


def _logit(tape: Tape, p: Tensor) -> Symbolic | None:
    """x, if p is the logistic function of x."""
    if not isinstance(p, Symbolic) or tape.ops(p.ids.reshape(-1)) != {"sigmoid"}:
        return None
    _, [x] = tape.made_by(p.ids.reshape(-1), "sigmoid")
    return Symbolic(x.reshape(p.shape))


def _detached(tracer: Tracer, model: Any, law: Variable) -> Variable:
    """A law with inputs in place of the model's variables, which PyMC would otherwise clone and rewrite."""
    parents = set(ancestors(law.owner.inputs, blockers=model.basic_RVs))  # PyTensor 2 refuses to replace any others
    stand_ins = {rv: rv.type() for rv in model.basic_RVs if rv in tracer.values and rv in parents}
    tracer.values.update({new: tracer.values[rv] for rv, new in stand_ins.items()})
    return graph_replace(law, stand_ins, strict=False) if stand_ins else law


def _censored_normal(tracer: Tracer, name: str, rv: Variable, value: np.ndarray) -> list[Term] | None:
    tape, (base, *limits) = tracer.tape, rv.owner.inputs
    lower, upper = (tracer(limit) for limit in limits)
    if family(base) not in ("NormalRV", "LogNormalRV") or isinstance(lower, Symbolic) or isinstance(upper, Symbolic):
        return None
    mean, sd = parameters(tracer, base)
    y = value if family(base) == "NormalRV" else tape("log", value)
    offset = np.where((value < lower) | (value > upper), -np.inf, 0.0 if family(base) == "NormalRV" else -y)
    side = np.broadcast_to(np.where(value == lower, 1.0, np.where(value == upper, -1.0, 0.0)), offset.shape)
    inside = make_term(tape, name, normal(tape, y, mean, sd, offset), mean, sd)
    z = tape("div", tape("mul", tape("sub", y, mean), side), sd)
    beyond = make_term(tape, name, tape("guard", tape("log_ndtr", z), tape("lt", 0.0, sd)))
    return [inside[side.ravel() == 0], beyond[side.ravel() != 0]]

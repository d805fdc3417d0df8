"""A model written with `pymc.dims`, as one of ordinary tensors with the same names, dims and coords."""

from collections.abc import Callable, Sequence

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.transforms import Transform
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable, clone_get_equiv
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.rewriting import local_dimshuffle_rv_lift

from pymc_saem.errors import ModelError
from pymc_saem.model.formulas import is_bambi


def is_labelled(variable: Variable) -> bool:
    return type(variable.type).__name__ == "XTensorType"


def plain_model(model: pm.Model | None) -> pm.Model:
    """This model or the one in context. If it is Bambi's, or uses `pymc.dims`, an ordinary PyMC model like it."""
    if is_bambi(model):
        from pymc_saem.model.formulas.building import from_bambi

        return from_bambi(model)
    model = pm.modelcontext(model)
    if not any(map(is_labelled, model.named_vars.values())):
        return model
    plain = pm.Model(model=None)
    made: dict[Variable, Variable] = {}
    for dim, length in model.dim_lengths.items():
        plain.add_coord(dim, model.coords.get(dim), length=length)

    def lower(x: Variable) -> Variable:
        """The counterpart of an expression of the variables made so far. Plain values stay as they are."""
        if not isinstance(x, Variable):
            return x
        parents = [v for v in ancestors([x], blockers=made) if v in made]
        return _lowered(lambda *given: _replaced(x, parents, given), parents, [made[v] for v in parents])

    for name, variable in model.named_vars.items():
        dims = model.named_vars_to_dims.get(name)
        if isinstance(variable, SharedVariable):
            new = pytensor.shared(variable.get_value(), name, shape=variable.type.shape)
            plain.register_data_var(new, dims=dims)
        elif variable in model.observed_RVs:
            observed = lower(model.rvs_to_values[variable])
            new = plain.register_rv(_distribution(variable, lower), name, observed=observed, dims=dims)
        elif variable in model.free_RVs:
            options = {"initval": lower(model.rvs_to_initial_values[variable]), "dims": dims}
            options["default_transform"] = _transform(model, variable)
            new = plain.register_rv(_distribution(variable, lower), name, **options)
        else:
            register = pm.Potential if variable in model.potentials else pm.Deterministic
            inner = variable.owner.inputs[0] if variable.owner and isinstance(variable.owner.op, ViewOp) else variable
            new = register(name, lower(inner).copy(), model=plain, dims=dims)
        made[variable] = new
    return plain


def _replaced(x: Variable, old: list[Variable], new: Sequence[Variable]) -> Variable:
    """A copy of x. PyTensor 2's graph_replace fails on some of these graphs."""
    memo = dict(zip(old, new, strict=True))
    return clone_get_equiv(old, [x], copy_inputs=False, copy_orphans=False, memo=memo)[x]


def _lowered(build: Callable[..., Variable], like: list[Variable], inputs: list[Variable]) -> Variable:
    """An expression of ``inputs``, which ``build`` gets with the dims of ``like``. The rewrites see only stand-ins."""
    from pytensor.xtensor import as_xtensor

    blanks = [x.type() for x in inputs]
    x = build(*(as_xtensor(x, dims=v.dims) if is_labelled(v) else x for x, v in zip(blanks, like, strict=True)))
    x = x.values if is_labelled(x) else x
    constants = [v for v in ancestors([x]) if isinstance(v, Constant) and is_labelled(v)]
    x = _replaced(x, constants, [as_xtensor(pt.constant(v.data), dims=v.dims) for v in constants])
    graph = FunctionGraph(outputs=[x], clone=True, copy_inputs=False, copy_orphans=False)
    rewrite_graph(graph, include=("lower_xtensor",), custom_rewrite=in2out(local_dimshuffle_rv_lift))
    return _replaced(graph.outputs[0], blanks, inputs)


def _distribution(rv: Variable, lower: Callable[[Variable], Variable]) -> Variable:
    """The ordinary distribution of a labelled variable."""
    if not is_labelled(rv):
        return lower(rv)
    source = rv.owner.inputs[0] if type(rv.owner.op).__name__ == "Transpose" else rv
    if type(getattr(source.owner.op, "scalar_op", source.owner.op)).__name__ in ("DimCensoredRV", "Clip"):
        base, *limits = source.owner.inputs[:3]
        limits = [x.expand_dims([d for d in rv.dims if d not in x.dims]).transpose(*rv.dims) for x in limits]
        base = base.transpose(*rv.dims)
        return pm.Censored.dist(_checked(lower(base), rv), *map(lower, limits))
    return _checked(lower(rv), rv)


def _checked(lowered: Variable, rv: Variable) -> Variable:
    """A lowered variable as a distribution. PyTensor's rewrite leaves a symbolic one behind a transposition."""
    move = lowered.owner.op
    if isinstance(move, DimShuffle) and move.is_transpose:
        node = lowered.owner.inputs[0].owner
        if isinstance(node.op, SymbolicRandomVariable) and not node.op.ndim_supp:
            parameters = (move(pt.atleast_Nd(x, n=lowered.ndim)) for x in node.op.dist_params(node))
            lowered = node.op.rv_op(*parameters, size=tuple(node.default_output().shape[k] for k in move.new_order))
    if not isinstance(lowered.owner.op, RandomVariable | SymbolicRandomVariable):
        raise ModelError(
            f"{rv.name} cannot be read from pymc.dims. If its dims are transposed, list them in their natural order, "
            "with the core ones last. Otherwise write it with the ordinary distribution and dims=."
        )
    return lowered


def _transform(model: pm.Model, rv: Variable) -> Transform | None:
    transform = model.rvs_to_transforms[rv]
    if transform is None or not is_labelled(rv):
        return transform
    return transforms.log if transform.name == "log" else _Unlabelled(transform, rv.type())


class _Unlabelled(Transform):
    """A transform of `pymc.dims`, for ordinary tensors. None of them reads the distribution's parameters."""

    def __init__(self, transform: Transform, like: Variable) -> None:
        self.name = transform.name
        self._transform = transform
        self._like = like

    def _apply(self, function: Callable[[Variable], Variable], value: Variable) -> Variable:
        return _lowered(lambda x: function(x).transpose(*x.dims, missing_dims="ignore"), [self._like], [value])

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return self._apply(self._transform.forward, value)

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return self._apply(self._transform.backward, value)

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return self._apply(self._transform.log_jac_det, value)

"""What a formula learns from its data: the levels of factors, and the centres, scales and knots of its transforms.

The same formula on other data learns others, and a fit's coefficients then mean something else. So the model holds a
digest for each term, which a result keeps among its ``constant_data``. Files hold the digests, so they may not change.
"""

import zlib
from collections.abc import Iterator, Mapping
from numbers import Real

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_saem.errors import ModelError, listed
from pymc_saem.model.compat import Result, result_groups
from pymc_saem.model.formulas import FormulaModel, parts
from pymc_saem.model.formulas.parts import Part, name_of

CODING = "__coding__"
_TERMS = "__term__"
_DIGITS = 9  # fewer than a sum keeps when its rows come in another order


def record_coding(spec: Part, model: pm.Model) -> None:
    terms = [parts.response(spec), *(term for part in parts.predicted(spec).values() for term in part.terms.values())]
    digests = {name_of(term): zlib.crc32(" ".join(_learnt(term.term)).encode(errors="replace")) for term in terms}
    model.add_coord(_TERMS, list(digests))
    model.add_named_variable(pt.constant(np.array(list(digests.values()), float), name=CODING), dims=(_TERMS,))


def require_same_coding(idata: Result, model: pm.Model) -> None:
    """Refuse a formula model whose terms do not mean what they did in the fit."""
    stored = result_groups(idata).get("constant_data", {})
    if not isinstance(model, FormulaModel) or CODING not in stored:
        return
    before = dict(zip(stored[_TERMS].values.tolist(), stored[CODING].values, strict=True))
    now = zip(model.coords[_TERMS], model[CODING].data, strict=True)
    changed = [name for name, digest in now if before.get(name, digest) != digest]
    if changed:
        raise ModelError(
            f"This Bambi model codes {listed(changed)} otherwise than the fitted one: a formula takes its levels, "
            "centres, scales and knots from its data. To predict for new data, call the fitted model's own "
            "predict(idata, data=...)."
        )


def _learnt(term: Part) -> Iterator[str]:
    """Of a term of the package formulae. The groups of a group effect do not count: they are matched by label."""
    for component in getattr(getattr(term, "expr", term), "components", ()):
        if component.kind == "categoric":
            yield from map(str, component.levels or ())
        yield from _states(getattr(component, "call", None))


def _states(call: Part) -> Iterator[str]:
    """Of the stateful transforms in a call and its arguments."""
    transform = getattr(call, "stateful_transform", None)
    if transform is not None:
        yield from (f"{round(x, _DIGITS):z.{_DIGITS}g}" for x in _numbers(vars(transform)))
    for argument in [*getattr(call, "args", ()), *getattr(call, "kwargs", {}).values()]:
        yield from _states(argument)


def _numbers(state: object) -> Iterator[float]:
    if isinstance(state, Mapping):
        state = [state[key] for key in sorted(state)]
    if isinstance(state, np.ndarray):
        state = state.ravel().tolist()
    if isinstance(state, list | tuple):
        for item in state:
            yield from _numbers(item)
    elif isinstance(state, Real) and not isinstance(state, bool):
        yield float(state)

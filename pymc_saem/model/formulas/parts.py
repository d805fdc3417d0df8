"""The parts of a Bambi model, under the names that its versions give them."""

from typing import Any

import numpy as np

Part = Any  # one of Bambi's objects: a model, a parameter of its family, a term or a prior


def parameters(spec: Part) -> dict[str, Part]:
    """The family's parameters, by name. It is the model's own dict."""
    return spec.parameters if hasattr(spec, "parameters") else spec.components


def with_parameters(spec: Part, new: dict[str, Part]) -> None:
    setattr(spec, "_components" if hasattr(spec, "_components") else "components", new)


def predicted(spec: Part) -> dict[str, Part]:
    """The parameters that have a formula."""
    return {name: part for name, part in parameters(spec).items() if hasattr(part, "terms")}


def response(spec: Part) -> Part:
    return spec.response_term if hasattr(spec, "response_term") else spec.response_component.term


def at_mean_row(term: Part, coefficients: Part, shape: tuple[int, ...]) -> Part:
    """What a common term adds to the intercept, which has ``shape``. The coefficients are an array or a variable."""
    means = np.atleast_1d(term.data.mean(0))
    return (means[:, None] * coefficients.reshape((len(means), -1))).sum(0).reshape(shape)


def name_of(part: Part) -> str:
    return str(part.alias or part.name)

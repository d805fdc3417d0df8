"""What a result says of latent classes: their probabilities, and each subject as a member of its likeliest."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr

from pymc_saem.integrate import classes, draws
from pymc_saem.integrate.covariance import Information
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.reading import Reading
from pymc_saem.model.variables import Parameter
from pymc_saem.results.datasets import Labeller, spare_name
from pymc_saem.results.effects import reported_tensors
from pymc_saem.results.quantities import Quantities
from pymc_saem.results.shrinkage import Shrinkage
from pymc_saem.results.variability import variability_group


def in_likeliest_classes(reading: Reading) -> Reading:
    """The model at its start, with each subject's classes known. A model with none stays as it is."""
    if reading.classes is None:
        return reading
    return reading.given_classes(classes.probabilities(reading.problem, reading.problem.theta).argmax(1))


def with_classes(
    groups: Mapping[str, xr.Dataset], quantities: Quantities, theta: np.ndarray, information: Information
) -> tuple[dict[str, xr.Dataset], Shrinkage]:
    """The groups of `effect_groups`, with ``classes`` and ``variability``, and with modes in the likeliest classes."""
    reading = quantities.reading
    chances = classes.probabilities(reading.problem, theta)
    given = reading.given_classes(chances.argmax(1))
    state = draws.at_exact_modes(classes.at_modes(given.problem, theta))
    discrete = [effect for effect in reading.effects if effect.n_classes]
    whole_numbers = {effect.name: effect.rv.dtype for effect in discrete}
    found = {
        **groups,
        "individual": _with_modes(groups["individual"], given, theta, state.modes.mean),
        "classes": xr.Dataset({effect.name: _probabilities(reading, effect, chances) for effect in discrete}),
        "variability": variability_group(Quantities(given), theta, information, state.modes.mean),
    }
    for name in found.keys() & {"conditional", "posterior"}:
        found[name] = found[name].assign({x: found[name][x].astype(dtype) for x, dtype in whole_numbers.items()})
    return found, Shrinkage.of(partial(draws.deviations, state), given)


def _with_modes(individual: xr.Dataset, given: Reading, theta: np.ndarray, phi: np.ndarray) -> xr.Dataset:
    tensors = {name: x for name, x in reported_tensors(given, 0).items() if name in individual}
    full = given.problem.expand(theta)
    modes = Evaluation(given.tape, list(tensors.values()))(full[:, None], given.elements(full, phi[:, :, None]))
    individual = individual.copy(deep=True)
    for name, mode in zip(tensors, modes, strict=True):
        individual[name].values[0] = mode[..., 0]
    return individual


def _probabilities(reading: Reading, effect: Parameter, chances: np.ndarray) -> xr.DataArray:
    """The variable's own dims, and then that of its classes."""
    assert reading.classes is not None
    subjects = reading.subjects
    place = np.searchsorted(reading.classes.slots, subjects.slot[effect.span])
    values = reading.classes.combinations[:, place].T  # (elements, combinations)
    own = chances[subjects.subject[effect.span]]
    labeller = Labeller(reading.model)
    each = [(own * (values == k)).sum(1).reshape(effect.shape) for k in range(effect.n_classes)]
    arrays = [labeller.dataset({effect.name: x})[effect.name] for x in each]
    dim = spare_name(f"{effect.name}_class", reading.model)
    return xr.concat(arrays, dim).assign_coords({dim: np.arange(effect.n_classes)}).transpose(..., dim)

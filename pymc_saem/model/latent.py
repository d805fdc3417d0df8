"""Finds the random effects whose distribution has no free parameter, such as an item response model's abilities."""

from collections.abc import Callable, Collection

import numpy as np
from pytensor.graph.basic import Variable

from pymc_saem.errors import ModelError
from pymc_saem.model.cautions import looks_latent
from pymc_saem.model.dependence import constant_scale, is_centred_on_zero, shape_of
from pymc_saem.model.observation import family
from pymc_saem.model.recording import Recording, record_by_rule
from pymc_saem.model.roles import Hierarchy

# A standard normal prior is also a common one for a factor's coefficients. An everyday factor has no more levels.
_MANY_LEVELS = 24


def record_with_latent(
    hierarchy: Hierarchy, record_with: Callable[[list[Variable]], Recording], fixed: Collection[str]
) -> Recording:
    """As `record_by_rule`, and then with the standard vectors that are scaled, or that belong to many small groups."""
    standard = [v for v in hierarchy.informed if v.name not in fixed and v not in hierarchy.effects and _is_standard(v)]
    scaled = [v for v in standard if hierarchy.is_random(v)]
    long = sorted((v for v in standard if _length(v) > _MANY_LEVELS), key=_length, reverse=True)
    if hierarchy.effects or hierarchy.candidates() or not (scaled or long):
        recording = record_by_rule(hierarchy, record_with, fixed)
    else:
        # With no other effect, the longest is that of the subjects, and the rest are their items' parameters.
        recording = record_with(hierarchy.with_dependents(scaled or long[:1]))
        if not scaled and recording.parts.subjects.count < _length(long[0]):
            raise hierarchy.no_effects()  # they meet in the rows, as coefficients do
        return recording
    latent = [p.rv for p in recording.population if p.rv in long and looks_latent(p, recording.parts)]
    if not scaled and not latent:
        return recording
    try:
        return record_with(hierarchy.with_dependents([*recording.roles.random_effects, *scaled, *latent]))
    except ModelError:
        return recording  # whose cautions name them


def _is_standard(v: Variable) -> bool:
    if not v.ndim:
        return False
    centred = family(v) == "ZeroSumNormalRV" or (family(v) in ("NormalRV", "MvNormalRV") and is_centred_on_zero(v))
    return centred and constant_scale(v) == 1


def _length(v: Variable) -> int:
    return int(np.max(shape_of(v)))

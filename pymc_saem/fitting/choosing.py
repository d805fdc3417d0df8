"""From the arguments of `fit` to the method that it runs."""

from pymc_saem._util.checks import one_of
from pymc_saem.compiler.graph import PHI
from pymc_saem.errors import ModelError, listed
from pymc_saem.fitting.gibbs import Gibbs
from pymc_saem.methods.approximate import Approximate
from pymc_saem.methods.interface import Method
from pymc_saem.methods.kinds import APPROXIMATE, FOCEI
from pymc_saem.methods.saem.method import Saem
from pymc_saem.methods.saem.schedule import Schedule
from pymc_saem.methods.summing import Summing
from pymc_saem.model.reading import Reading

METHODS = ("fsaem", "saem", *APPROXIMATE)


def settings_of(method: str, schedule: Schedule | None, refine: bool) -> Saem | Approximate:
    """Checks what can be checked before the model is read."""
    one_of("method", method, METHODS)
    if method not in APPROXIMATE:
        return Saem(method, Schedule() if schedule is None else schedule, refine)
    if schedule is not None or not refine:
        raise ValueError(f"schedule and refine are settings of SAEM. Leave them out with method={method!r}.")
    return Approximate(method)


def method_for(settings: Saem | Approximate, reading: Reading) -> Method:
    """Refuses a model that the method cannot fit."""
    if reading.subjects.tied:
        return _tied(settings)
    if isinstance(settings, Approximate):
        if settings.method == FOCEI:
            require_linearisable(reading)
        return settings
    if reading.classes:
        _refuse_settings_of_saem(settings, f"the latent classes {listed(reading.classes.names)}")
        return Summing()
    if settings.schedule.proposal == "linearised" and not reading.problem.gaussian_rows:
        raise ModelError("The linearised proposal needs Normal or LogNormal observations. Use proposal='laplace'.")
    return Gibbs.of(settings, reading) if settings.schedule.censoring == "gibbs" else settings


def _refuse_settings_of_saem(settings: Saem | Approximate, structure: str) -> None:
    if isinstance(settings, Saem) and (settings.schedule != Schedule() or not settings.refine):
        raise ModelError(
            f"schedule and refine are settings of SAEM, which {structure} are fitted without. Leave them out."
        )


def _tied(settings: Saem | Approximate) -> Method:
    from pymc_saem.methods.tied.method import Tied  # which a fit of independent subjects is spared

    effects = "crossed, tied or widely nested effects"
    if settings.method == FOCEI:
        raise ModelError(f"method='focei' cannot fit {effects}. Use method='laplace', or the default method.")
    _refuse_settings_of_saem(settings, effects)
    return Tied(settings.method)


def require_linearisable(reading: Reading) -> None:
    """FOCEI makes the mean and sd of each row linear in the random effects."""
    varying = [term for term, _ in reading.terms if reading.tape.depends(term.ids) & PHI]
    others = list(dict.fromkeys(term.name for term in varying if term.mean is None))
    if others:
        raise ModelError(
            "method='focei' needs Normal or LogNormal observations that are not censored, and some rows of "
            f"{listed(others)} are not such. Use method='laplace', or the default method."
        )

"""From the terms on a tape to the `Problem` that the algorithms work on."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.interpreter import Interpreted
from pymc_saem.compiler.native import Compiled
from pymc_saem.compiler.program import Program
from pymc_saem.core.classes import Summed
from pymc_saem.core.problem import Density, Problem
from pymc_saem.errors import ModelError, listed
from pymc_saem.model.classes import Classes
from pymc_saem.model.densities import Term
from pymc_saem.model.general import General
from pymc_saem.model.lowering import NotLowered, lower
from pymc_saem.model.subjects import Subjects, find_subjects, is_one_subject, live_blocks, refuse_if_tied
from pymc_saem.model.tape import Tape
from pymc_saem.model.variables import Parameter

Owned = list[tuple[Term, np.ndarray]]  # terms, each with the subject of each of its elements
Rewrite = Callable[[Program, np.ndarray], tuple[Program, np.ndarray]]  # of a program and its starting φ


@frozen
class Separated:
    """A log density, divided among independent subjects."""

    tape: Tape
    subjects: Subjects
    priors: Owned  # the density of the random effects
    terms: Owned  # the likelihood


@frozen
class Posed:
    """A problem, with its scalar program or else the reason that it has none."""

    problem: Problem
    program: Program | None
    fallback: str


def separate(
    tape: Tape, effects: Sequence[Parameter], priors: list[Term], terms: list[Term], *, may_tie: bool = False
) -> tuple[Separated, np.ndarray]:
    """Find the subjects. Also returns a mask of the tape's elements that the density uses."""
    everything = priors + terms
    blocks, live = live_blocks(tape, everything)
    subjects, owners = find_subjects(tape, effects, everything, blocks, live)
    if not may_tie:
        refuse_if_tied(subjects, effects)
    owned = list(zip(everything, owners, strict=True))
    return Separated(tape, subjects, owned[: len(priors)], owned[len(priors) :]), live


def pose(
    parts: Separated,
    backend: str,
    *,
    rewrite: Rewrite | None = None,
    wrap: Callable[[General], Density] | None = None,
    fallback: str = "",
) -> Posed:
    """The problem at the tape's start, with all of θ free and unbounded; `dataclasses.replace` changes that.

    Parameters
    ----------
    rewrite
        Applied to the scalar program before a back end gets it.
    wrap
        Applied to the density that runs on the tape itself, when there is no program.
    fallback
        A reason not to try for a program.
    """
    program = None
    if not fallback:
        try:
            program = lower(parts.tape, parts.subjects, _merge_loops(parts.priors), parts.terms)
        except NotLowered as reason:
            fallback = str(reason)

    phi = parts.subjects.arrange(parts.tape.start("phi"))
    if program is None:
        general = General(parts.tape, parts.subjects, parts.priors, parts.terms)
        return Posed(_problem(parts, wrap(general) if wrap else general, phi, None), None, fallback)
    if rewrite:
        program, phi = rewrite(program, phi)
    return Posed(_problem(parts, density_of(program, backend), phi, program), program, "")


def pose_summed(parts: Separated, classes: Classes, backend: str, *, rewrite: Rewrite | None = None) -> Posed:
    """As `pose`, with the latent classes summed out. The program is that of `Classes.as_data`."""
    try:
        program = classes.as_data(lower(parts.tape, parts.subjects, _merge_loops(parts.priors), parts.terms))
    except NotLowered as reason:
        raise ModelError(
            f"The latent classes {listed(classes.names)} cannot be summed out, because {reason.cause}. {reason.remedy}"
        ) from None
    phi = parts.subjects.arrange(parts.tape.start("phi"))
    if rewrite:
        program, phi = rewrite(program, phi)
    components = tuple(density_of(each, backend) for each in classes.each(program))
    one = _problem(parts, Summed(components, components[0].name), phi, program)
    return Posed(replace(one, cost=one.cost * len(components)), program, "")


def density_of(program: Program, backend: str) -> Density:
    return Interpreted(program) if backend == "numpy" else Compiled(program)


def pose_tied(parts: Separated, effects: Sequence[Parameter]) -> Posed:
    """As `pose`, for subjects that are `Subjects.tied`."""
    from pymc_saem.model.tying import tie  # which a fit of independent subjects is spared

    return Posed(_problem(parts, tie(parts, effects), parts.subjects.arrange(parts.tape.start("phi")), None), None, "")


def _merge_loops(priors: Owned) -> Owned:
    """The terms of one subject each, which a loop has made, as one term. Otherwise every subject would compute all."""
    looped = [(term, subject) for term, subject in priors if is_one_subject(subject)]
    if len(looped) <= 1:
        return priors
    others = [(term, subject) for term, subject in priors if not is_one_subject(subject)]
    ids = np.concatenate([term.ids for term, _ in looped])
    return [*others, (Term("", ids, np.arange(len(ids))), np.concatenate([subject for _, subject in looped]))]


def _problem(parts: Separated, density: Density, phi: np.ndarray, program: Program | None) -> Problem:
    """Without a program, nothing is known of the density's form."""
    theta = parts.tape.start("theta")
    return Problem(
        density=density,
        subjects=np.arange(parts.subjects.count),
        phi=phi,
        full_theta=theta,
        free=np.arange(len(theta)),
        full_bounded=np.zeros(len(theta), bool),
        gaussian_rows=program is not None and program.gaussian_rows,
        gaussian_prior=program is not None and program.gaussian_prior,
        cost=0.0 if program is None else program.cost,
        smooth=program is not None and program.smooth,
        adaptive=program is not None and program.coarseness is not None,
        in_rows=None if program is None else tuple(program.in_rows),
    )

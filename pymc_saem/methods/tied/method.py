"""Climbs Laplace's approximation, and goes on to the maximum of the likelihood itself by sampling."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem._util.records import Changed, Tree, from_tree, to_tree
from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import Shards
from pymc_saem.errors import ModelError
from pymc_saem.integrate.covariance import Evidence
from pymc_saem.integrate.tied.conditional import Conditional
from pymc_saem.integrate.tied.joint import Joint
from pymc_saem.methods.ascent import Memory, Stage, Summit
from pymc_saem.methods.interface import Estimate, History, InfeasibleStart, Marginal, Start
from pymc_saem.methods.kinds import CORRECTED, EXACT, LAPLACE
from pymc_saem.methods.probing import Shape
from pymc_saem.methods.tied.effort import Effort
from pymc_saem.methods.tied.points import Corrected, Laplace, P, TiedAscent

_USUAL_STEPS = 10  # after which half of the work is taken to be done
# The Monte Carlo errors to aim at: of the log-likelihood, and of an estimate in standard errors.
_LIKELIHOOD_ERROR = 0.05
_ESTIMATE_ERROR = 0.03
_MANY_EFFECTS = 100  # beyond which the first may grow with the root of their number
_WORST_ESTIMATE_ERROR = 0.25  # from which the correction is given up
_FEWEST_EFFECTIVE = 15  # draws; with fewer, the errors themselves are unknown
# One Newton step with Laplace's information misses by about its square, in standard errors, over √effects.
_SLIGHT = 0.01  # a correction with a smaller miss hardly changes the information...
_COSTLY = 1e7  # ...which is then left as it is, if differencing the correction would take more work than this
_STILL_CENTRED = 1.0  # standard errors that a sample may be carried from where it was centred
_ROUNDS = 6  # each with a new sample
_MOST_HELD = 2.5e8  # entries of the factors beside an estimate, one for each parameter


@frozen
class Tied:
    """A `Method` for a problem whose density is a `Joint`."""

    method: str  # as `fit` was given it. Any but Laplace's asks for the likelihood itself

    def estimates(self, problem: Problem, start: Start) -> Iterator[Estimate]:
        joint = _joint(problem)
        corrects = self.method != LAPLACE and not joint.gaussian
        if corrects and len(problem.free) * joint.pattern.size > _MOST_HELD:
            raise ModelError(
                f"With {joint.pattern.width:,} shared effects and {len(problem.free)} parameters, the model is too "
                "large for Laplace's approximation to be corrected. Use method='laplace'."
            )
        history = start.history or History((problem.theta,))
        point, memory = _begin(problem, joint, history.thetas[-1], start.state)
        estimate = Estimate(point.theta, history, "climbing", 0.0, point.scale, np.zeros(len(point.theta)))
        yield replace(estimate, state=partial(_state, point, memory))
        for stage in TiedAscent.near(point).stages(point, memory):
            estimate = _after(estimate, stage, stage.point)
            yield replace(estimate, state=partial(_state, stage.point, stage.memory)) if stage.moved else estimate

        assert stage.summit is not None
        found = _marginal(stage.point, stage.summit, EXACT if joint.gaussian else LAPLACE)
        if corrects and found.fault is None:
            rng = np.random.default_rng(start.seed)
            estimate, found = yield from _correct(estimate, stage.point, stage.summit, rng)
        assert found.conditional is not None
        yield replace(estimate, done=1.0, widening=found.shape.widening, marginal=found)

    def evidence(self, problem: Problem, start: Start) -> Evidence:
        """The score and the information of Laplace's approximation at the problem's θ, which need not be an optimum."""
        return _begin(problem, _joint(problem), problem.theta, None)[0].evidence


def _joint(problem: Problem) -> Joint:
    joint = problem.density
    assert isinstance(joint, Joint)
    if not np.array_equal(problem.subjects, np.arange(joint.n_subjects)):
        raise ModelError("The groups of a model with crossed, tied or widely nested effects cannot be resampled.")
    return joint


def _begin(problem: Problem, joint: Joint, theta: np.ndarray, stored: Tree) -> tuple[Laplace, Memory]:
    if stored is not None and stored.keys() != {"memory", "mode"}:
        raise Changed("the state of an ascent")
    point = Laplace(problem, joint, theta, joint.start if stored is None else stored["mode"])
    if not np.isfinite(point.height + point.score.sum()):
        raise InfeasibleStart(problem.subjects)
    return point, Memory() if stored is None else from_tree(Memory, stored["memory"])


def _state(point: Laplace, memory: Memory) -> Tree:
    return {"memory": to_tree(memory), "mode": point.expansion.mode.local.x}


def _after(estimate: Estimate, stage: Stage[P], laplace: Laplace) -> Estimate:
    if not stage.moved:
        return replace(estimate, phase="standard errors", scale=laplace.scale)
    return _moved(estimate, laplace.theta, stage.point.height - laplace.problem.log_prior(laplace.theta[:, None])[0])


def _moved(estimate: Estimate, theta: np.ndarray, log_likelihood: float) -> Estimate:
    before = estimate.history
    figures = {"log_likelihood": float(log_likelihood)}
    history = replace(before, thetas=(*before.thetas, theta), figures=(*before.figures, figures))
    return replace(
        estimate, theta=theta, history=history, done=history.iterations / (history.iterations + _USUAL_STEPS)
    )


def _marginal(point: Laplace, summit: Summit, kind: str) -> Marginal:
    problem = point.problem
    widening = problem.bounded * point.expansion.widening[problem.free] / problem.n_subjects
    return Marginal(
        log_likelihoods=point.expansion.log_likelihoods,
        mcse=0.0,
        scores=point.scores,
        effective_shares=np.ones(problem.n_subjects),
        shape=Shape(summit.information, widening),
        towards_bound=summit.towards_bound,
        distance=summit.distance,
        estimate_error=0.0,
        fault=summit.fault,
        subjects=Shards([]),
        kind=kind,
        conditional=Conditional(point.expansion, point.differences.drift, point.differences.widening),
    )


def _correct(
    estimate: Estimate, first: Laplace, summit: Summit, rng: np.random.Generator
) -> Generator[Estimate, None, tuple[Estimate, Marginal]]:
    """From the maximum of Laplace's approximation. If no sample of a bearable size will do, that one stands."""
    uncorrected = estimate, replace(_marginal(first, summit, LAPLACE), fault="uncorrected")
    effort = Effort.first(first.expansion)
    laplace = first
    for left in reversed(range(_ROUNDS)):
        estimate = replace(estimate, phase="sampling")
        yield estimate
        point = Corrected(laplace, effort.sample(laplace.expansion, rng))
        if _is_hopeless(point, effort):
            break
        larger = _larger(effort, point, summit)
        if larger and left:
            effort = larger
            continue
        if not _is_usable(point, summit):
            break

        moved = _slight_move(point, summit, effort) if laplace is first else None
        if moved is not None:
            found = _stepped(point, moved, summit)
            return _moved(estimate, moved.theta, found.log_likelihoods.sum()), found
        estimate, stage = yield from _climb(estimate, point, summit, _STILL_CENTRED if left else np.inf)
        if stage.summit is not None and _is_usable(stage.point, stage.summit):
            return estimate, _corrected(stage.point, stage.summit)
        laplace = stage.point.laplace
    return uncorrected


def _climb(
    estimate: Estimate, point: Corrected, summit: Summit, reach: float
) -> Generator[Estimate, None, tuple[Estimate, Stage[Corrected]]]:
    """With one sample. If the maximum is beyond its reach, the last stage has no summit."""
    ascent: TiedAscent[Corrected] = TiedAscent.near(point.laplace)
    for stage in ascent.stages(point, Memory(hessian=summit.information.matrix)):
        estimate = _after(estimate, stage, stage.point.laplace)
        yield estimate
        if not stage.moved and summit.metric.length(stage.point.theta - point.theta) > reach:
            break
    return estimate, stage


def _slight_move(point: Corrected, summit: Summit, effort: Effort) -> Laplace | None:
    """Where one Newton step ends, if that is all that is worth doing."""
    step = summit.information.covariance @ point.score
    miss = step @ point.score / np.sqrt(len(point.sample.centre))
    if miss > _SLIGHT or effort.work * len(step) < _COSTLY:
        return None
    moved = point.laplace.at(point.theta + step)
    return moved if np.isfinite(moved.height) else None


def _is_hopeless(point: Corrected, effort: Effort) -> bool:
    """If the log weights have a variance v, about one draw in exp(v) counts."""
    if point.weighed is None:
        return True
    return bool(np.exp(np.median(point.weighed.scatter)) > point.sample.draws * max(effort.room, 1))


def _larger(effort: Effort, point: Corrected, summit: Summit) -> Effort | None:
    """None if the sample is large enough, or as large as it may be."""
    weighed = point.weighed
    assert weighed is not None
    allowed = _LIKELIHOOD_ERROR * np.sqrt(max(1, len(point.sample.centre) / _MANY_EFFECTS))
    excess = max(
        weighed.mcse / allowed,
        summit.information.estimate_error(point.noise) / _ESTIMATE_ERROR,
        np.sqrt(_FEWEST_EFFECTIVE / (point.sample.draws * weighed.effective_shares.min())),
    )
    return effort.grown(excess) if excess > 1 else None


def _is_usable(point: Corrected, summit: Summit) -> bool:
    weighed = point.weighed
    assert weighed is not None
    enough = point.sample.draws * np.median(weighed.effective_shares) >= _FEWEST_EFFECTIVE
    return bool(enough and summit.information.estimate_error(point.noise) < _WORST_ESTIMATE_ERROR)


def _corrected(point: Corrected, summit: Summit) -> Marginal:
    found = _marginal(point.laplace, summit, CORRECTED)
    weighed = point.weighed
    assert weighed is not None
    assert found.conditional is not None
    return replace(
        found,
        log_likelihoods=weighed.log_likelihoods,
        mcse=weighed.mcse,
        scores=point.scores,
        effective_shares=weighed.effective_shares,
        estimate_error=summit.information.estimate_error(point.noise),
        conditional=replace(found.conditional, weighed=weighed),
    )


def _stepped(point: Corrected, moved: Laplace, summit: Summit) -> Marginal:
    """After a step so short that the correction is linear over it."""
    found = _corrected(point, summit)
    assert found.conditional is not None
    before = point.laplace
    slopes = found.scores - before.scores
    corrections = found.log_likelihoods - before.expansion.log_likelihoods + slopes @ (moved.theta - before.theta)
    return replace(
        found,
        log_likelihoods=moved.expansion.log_likelihoods + corrections,
        scores=moved.scores + slopes,
        conditional=replace(found.conditional, expansion=moved.expansion),
    )

"""The mode of all the random effects at one θ, by Newton's method."""

from typing import NamedTuple

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.functions import Number
from pymc_saem.integrate.tied.factor import Factor
from pymc_saem.integrate.tied.joint import Design, Joint

# Lengths of a step are in conditional standard deviations.
_ARRIVED = 1e-9  # so near, that the score can be differenced over a short step
_SHORT = 1e-3  # the gain of such a step can be lost in rounding, and its failure to halve is rounding too
_QUICK = 0.2  # an earlier factor is kept while each step is at most this share of the last
_STEPS = 200
_HALVINGS = 40
_RIDGES = (0, 1e-8, 1e-4, 1, 1e4)  # for a curvature that is singular even with its signs mended


class Derivatives(NamedTuple):
    """Of the rows of one table."""

    predictors: list[np.ndarray]
    value: np.ndarray
    first: list[Number]  # by each predictor
    second: list[Number]  # by each pair in `Rows.bends`


@frozen
class Local:
    """The joint density about one x."""

    x: np.ndarray
    tables: list[Derivatives]
    value: float
    slope: np.ndarray

    @classmethod
    def at(cls, designs: list[Design], x: np.ndarray) -> "Local":
        tables = []
        slope = np.zeros_like(x)
        for design in designs:
            predictors = design.predictors(x)
            value, *rest = design.rows.newton_kernel(design.theta, predictors)
            tables.append(
                Derivatives(predictors, design.whole(value), rest[: len(predictors)], rest[len(predictors) :])
            )
            design.pull_back(tables[-1].first, slope)
        total = sum(float(table.value.sum()) for table in tables)
        return cls(x, tables, total if np.isfinite(total + slope[:-1].sum()) else -np.inf, slope)


@frozen
class Mode:
    designs: list[Design]
    local: Local
    factor: Factor  # of the curvature there


def find_mode(joint: Joint, theta: np.ndarray, x: np.ndarray, factor: Factor | None = None) -> Mode | None:
    """From x, at the full θ. ``factor`` is that of a curvature nearby. None if no maximum was found."""
    designs = [table.at(theta) for table in joint.tables]
    local = Local.at(designs, x)
    if not np.isfinite(local.value):
        return None
    gaussian = joint.gaussian
    factor = None if gaussian else factor
    exact = False  # whether the factor is that of the curvature here
    last = np.inf
    for _ in range(_STEPS):
        white = None if factor is None else factor.whiten(local.slope)
        if white is None or not (exact or _ARRIVED < np.linalg.norm(white) < _QUICK * last):
            factor = _factor(joint, designs, [table.second for table in local.tables])
            exact = factor is not None
            factor = factor or _definite_factor(joint, designs, local)
            if factor is None:
                return None
            white = factor.whiten(local.slope)
        assert factor is not None
        length = float(np.linalg.norm(white))
        if length <= _ARRIVED or (exact and last / 2 < length < _SHORT):
            return Mode(designs, local, factor) if exact else None
        higher = _along(designs, local, factor.colour(white), length)
        if higher is None and (exact or last == 0):
            return None
        local = higher or local
        last = 0 if higher is None else length
        exact = exact and gaussian
    return None


def _along(designs: list[Design], local: Local, step: np.ndarray, length: float) -> Local | None:
    """A higher point along a step, which is halved until it has one."""
    for _ in range(_HALVINGS):
        trial = Local.at(designs, local.x + step)
        if trial.value > local.value or (length < _SHORT and np.isfinite(trial.value)):
            return trial
        step = step / 2
    return None


def _factor(joint: Joint, designs: list[Design], bends: list[list[Number]], ridge: float = 0.0) -> Factor | None:
    pattern = joint.pattern
    entries = np.zeros(pattern.size)
    for design, second in zip(designs, bends, strict=True):
        design.add_curvature(second, entries)
    if ridge:
        effects = np.arange(pattern.n_effects)
        entries[pattern.position(effects, effects)] += ridge
    return Factor.of(pattern, entries)


def _definite_factor(joint: Joint, designs: list[Design], local: Local) -> Factor | None:
    """Of a curvature along which a step rises, where the true one is not positive definite."""
    bends = [concave(design, table.second) for design, table in zip(designs, local.tables, strict=True)]
    return next(filter(None, (_factor(joint, designs, bends, ridge) for ridge in _RIDGES)), None)


def concave(design: Design, second: list[Number]) -> list[Number]:
    """Second derivatives by the predictors, with the sign of each positive eigenvalue turned."""
    bends = design.rows.bends
    if all(a == b for a, b in bends):
        return [-np.abs(x) for x in second]
    count = len(design.offsets)
    matrices = np.zeros((len(design.rows), count, count))
    for (a, b), x in zip(bends, second, strict=True):
        matrices[:, b, a, None] = x
    values, vectors = np.linalg.eigh(np.where(np.isfinite(matrices), matrices, 0))
    turned = -(vectors * np.abs(values)[:, None]) @ vectors.transpose(0, 2, 1)
    return [turned[:, a, b, None] for a, b in bends]

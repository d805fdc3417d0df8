"""A square root of the joint curvature H, and the entries of its inverse that the rows need.

Each stage's block is diagonal, and leaves its Schur complement to the later ones. LAPACK factorises the dense core
that remains. With one stage this is the blocked Cholesky factor of MixedModels.jl.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pymc_saem._util.frozen import frozen
from pymc_saem.integrate.tied.pattern import Pattern, Stage


@frozen
class Factor:
    """H = R'R. Arrays have a column for each vector. A white one, z = Rx, has an element for each effect."""

    pattern: Pattern
    roots: np.ndarray  # the diagonal of R
    multipliers: list[sparse.csr_array]  # each stage's links, over its diagonal
    core: np.ndarray  # R's last block

    @classmethod
    def of(cls, pattern: Pattern, entries: np.ndarray) -> "Factor | None":
        """None unless H is positive definite. The entries are overwritten.

        They are the coefficients of the quadratic form x'Hx, so one that is off the diagonal is twice that of H.
        """
        multipliers = []
        for stage in pattern.stages:
            diagonal = entries[stage.effects]
            if not np.all(diagonal > 0):
                return None
            links = entries[stage.entries] / 2
            ratios = links / diagonal[stage.row]
            multipliers.append(sparse.csr_array((ratios, stage.column, stage.offsets), (len(diagonal), pattern.length)))
            if len(stage.partner):
                entries -= _pairs(pattern, stage, ratios).T @ links
            if stage.dense is not None:
                half = _to_core(pattern, stage, ratios) * np.sqrt(diagonal)[:, None]
                square = half.T @ half
                pattern.core(entries)[...] -= 2 * square - np.diag(square.diagonal())
        core = _core_root(pattern, pattern.core(entries))
        if core is None:
            return None
        roots = np.concatenate([np.sqrt(entries[: pattern.n_staged]), core.diagonal()])
        return cls(pattern, roots, multipliers, core) if np.isfinite(roots.sum()) else None

    def whiten(self, slopes: np.ndarray) -> np.ndarray:
        """From derivatives by x to those by z."""
        pattern = self.pattern
        slopes = slopes.copy()
        for stage, multiplier in zip(pattern.stages, self.multipliers, strict=True):
            slopes -= multiplier.T @ slopes[stage.effects]
        rest = slopes[pattern.n_staged : -1]
        if pattern.expansion is not None:
            rest = pattern.expansion.T @ rest
        staged = slopes[: pattern.n_staged] / self.roots[: pattern.n_staged, None]
        return np.vstack([staged, self._divided(rest, transposed=True)])

    def colour(self, white: np.ndarray) -> np.ndarray:
        """From z to x. A standard normal z gives the covariance H⁻¹."""
        pattern = self.pattern
        x = np.zeros((pattern.length, white.shape[1]))
        rest = self._divided(white[pattern.n_staged :], transposed=False)
        x[pattern.n_staged : -1] = rest if pattern.expansion is None else pattern.expansion @ rest
        for stage, multiplier in zip(pattern.stages[::-1], self.multipliers[::-1], strict=True):
            x[stage.effects] = white[stage.effects] / self.roots[stage.effects, None] - multiplier @ x
        return x

    def solve(self, slopes: np.ndarray) -> np.ndarray:
        return self.colour(self.whiten(slopes))

    def inverse(self) -> np.ndarray:
        """The entries of H⁻¹ that are in the pattern, by Takahashi's recursion."""
        pattern = self.pattern
        entries = np.zeros(pattern.size)
        core = pattern.core(entries)
        if self.core.size:
            lower = lapack.dpotri(self.core)[0].T
            expansion = pattern.expansion
            core[...] = lower if expansion is None else expansion @ (expansion @ _symmetric(lower)).T
        for stage, multiplier in zip(pattern.stages[::-1], self.multipliers[::-1], strict=True):
            ratios = multiplier.data
            links = -(_pairs(pattern, stage, ratios) @ entries)
            if stage.dense is not None:
                product = _to_core(pattern, stage, ratios) @ _symmetric(core)
                links[stage.dense] -= product[stage.row[stage.dense], stage.column[stage.dense] - pattern.n_staged]
            entries[stage.entries] = links
            own = self.roots[stage.effects] ** -2
            entries[stage.effects] = own - np.bincount(stage.row, ratios * links, len(own))
        return entries

    def _divided(self, x: np.ndarray, transposed: bool) -> np.ndarray:
        return lapack.dtrtrs(self.core, x, trans=int(transposed))[0] if x.size else x


def _pairs(pattern: Pattern, stage: Stage, ratios: np.ndarray) -> sparse.csr_array:
    """(links, entries): for each pair of links, the second one's ratio."""
    return sparse.csr_array((ratios.take(stage.partner), stage.target, stage.pair_offsets), (len(ratios), pattern.size))


def _to_core(pattern: Pattern, stage: Stage, ratios: np.ndarray) -> np.ndarray:
    matrix = np.zeros((len(stage.offsets) - 1, pattern.width))
    matrix[stage.row[stage.dense], stage.column[stage.dense] - pattern.n_staged] = ratios[stage.dense]
    return matrix


def _symmetric(lower: np.ndarray) -> np.ndarray:
    return np.tril(lower) + np.tril(lower, -1).T


def _core_root(pattern: Pattern, coefficients: np.ndarray) -> np.ndarray | None:
    matrix = coefficients / 2
    np.fill_diagonal(matrix, coefficients.diagonal())
    if pattern.expansion is not None:
        matrix = pattern.expansion.T @ (pattern.expansion.T @ _symmetric(matrix)).T
    if not matrix.size:
        return matrix
    root, failure = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
    return None if failure else root

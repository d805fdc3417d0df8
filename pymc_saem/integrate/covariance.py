"""From the observed information to a covariance, leaving out what the data do not determine."""

from dataclasses import dataclass

import numpy as np

from pymc_saem.methods.saem.newton import NEGLIGIBLE

ESTIMATED, BOUNDARY, UNIDENTIFIED = "estimated", "boundary", "unidentified"


@dataclass(frozen=True)
class Information:
    matrix: np.ndarray
    status: np.ndarray  # of each parameter
    covariance: np.ndarray  # zero for a parameter at a bound, and along the flat directions
    flat: np.ndarray  # (parameters, directions) in which the likelihood does not change
    definite: bool  # false at a saddle
    relative_error: float  # the largest Monte Carlo error of a standard error, as a fraction of it
    bounded: np.ndarray

    @classmethod
    def of(
        cls,
        matrix: np.ndarray,
        errors: np.ndarray,
        outer: np.ndarray,
        score: np.ndarray,
        bounded: np.ndarray,
        n: int,
        least: float = 4 * NEGLIGIBLE,
    ) -> "Information":
        """``errors`` are replicates of the matrix's error, and ``outer`` is the n subjects' scores' outer product.

        A logarithm with less information than ``least`` is at its bound.
        """
        p = len(matrix)
        status, covariance = np.full(p, ESTIMATED, dtype=object), np.zeros((p, p))
        if not np.isfinite(matrix.sum()):
            return cls(matrix, status, covariance * np.nan, np.zeros((p, 0)), False, np.nan, bounded)
        diagonal = matrix.diagonal()
        # Near its bound the likelihood is flat in a logarithm: slope and curvature vanish together. If the slope still
        # points away from the bound, the curvature is negative and the search must go on.
        leaving = (diagonal < 0) & (np.abs(score) > 1e-7) & (np.abs(score) > 0.2 * np.abs(diagonal))
        vanished = bounded & (np.abs(diagonal) < least) & ~leaving
        silent = (diagonal == 0) | (vanished & (outer.diagonal() < 1e-24))
        status[vanished], status[silent] = BOUNDARY, UNIDENTIFIED
        inside = np.flatnonzero(~vanished & ~silent)
        unit = 1 / np.sqrt(np.abs(diagonal[inside]))
        block = np.ix_(inside, inside)
        values, vectors = np.linalg.eigh(matrix[block] * unit * unit[:, None])
        directions = np.zeros((p, len(inside)))
        directions[inside] = unit[:, None] * vectors
        noise = np.sqrt(np.square(np.einsum("ik,rij,jk->rk", directions, errors, directions)).mean(0))
        # Along a ridge no subject's likelihood changes, even where a slight slope gives the ridge some curvature.
        felt = np.einsum("ik,ij,jk->k", directions, outer, directions)
        if n > 2 * p:  # with enough subjects, allow for the error of the directions: take the least felt nearby
            spectrum, axes = np.linalg.eigh(directions.T @ outer @ directions)
            felt = 1 / (np.square(axes) / np.maximum(spectrum, 1e-18)).sum(1)
        size = np.abs(values)
        is_flat = (size < 1e-11) | ((size < 0.02) & ((felt < 0.02 * size) | (felt < 1e-13) | (size < 3 * noise)))
        status[inside[np.square(vectors[:, is_flat]).sum(1) > 0.01]] = UNIDENTIFIED
        root = directions[:, ~is_flat] / np.sqrt(size[~is_flat])
        covariance = root @ root.T
        known = status == ESTIMATED
        change = np.einsum("ki,rij,kj->rk", covariance[known], errors, covariance[known]) / covariance.diagonal()[known]
        relative_error = float(np.sqrt(np.square(change).mean(0)).max(initial=0)) / 2
        flat = np.hstack([directions[:, is_flat], np.eye(p)[:, silent]])
        return cls(matrix, status, covariance, flat, bool(np.all(values[~is_flat] > 0)), relative_error, bounded)

    def step(self, score: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Newton's step. One towards a bound would cover a fixed part of the way each time, so it is lengthened."""
        step = self.covariance @ score
        towards = np.sign(step)
        weak = self.bounded & (np.abs(self.matrix.diagonal()) < 0.5) & (np.abs(step) > 0.3)
        if np.any(np.abs(step) > high):
            # A parameter with next to no information must not hold the others back.
            step = np.where(weak, 0, step)
            step /= max(1, np.max(np.abs(step) / high))
        return np.where(weak, 1.2 * towards, step)

    def errors(self, noise: np.ndarray) -> float:
        """The largest Monte Carlo error of an estimate, in standard errors, from the score's own."""
        rows = self.covariance[self.status == ESTIMATED]
        variances = np.einsum("ki,ij,kj->k", rows, noise, rows) / self.covariance.diagonal()[self.status == ESTIMATED]
        return float(np.sqrt(variances.max(initial=0)))

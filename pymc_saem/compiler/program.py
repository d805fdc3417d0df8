"""A subject's log density with its data, and the kernels derived from it."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.gradient import backpropagate, below_rows, gradient
from pymc_saem.compiler.graph import GROWING, PHI, ROW, THETA, Graph, Node, ancestors, degree
from pymc_saem.compiler.tangent import with_partials

_QUADRATIC = 2
_BRANCHES = frozenset({"lt", "le", "eq", "abs", "sign", "max", "min", "floor", "ceil", "trunc", "rint", "fmod", "run"})


@frozen
class Table:
    """Rows sorted by subject: subject i has rows ``offsets[i]:offsets[i + 1]``. Nothing is padded."""

    offsets: np.ndarray  # (subjects + 1,)
    columns: np.ndarray  # (rows, columns)


@frozen
class RowTerm:
    """The log density of each row of one table, with its mean and sd if it is Gaussian."""

    log_density: Node
    gaussian: tuple[Node, Node] | None


@frozen
class Program:
    """log p(y, φ; θ) of one subject: ``prior``, plus ``terms[t]`` summed over the subject's rows of ``tables[t]``."""

    graph: Graph
    n_population: int
    prior: Node
    terms: list[RowTerm]
    declared: list[Node]  # the random effects as the model declares them, from φ and θ
    subject_columns: np.ndarray  # (subjects, columns)
    tables: list[Table]
    coarseness: int | None = None  # the subjects' column that multiplies the tolerance of its solvers, if it has any

    def columns_for(self, coarseness: float) -> np.ndarray:
        """The subjects' columns that multiply the tolerance by this factor."""
        if coarseness == 1:
            return self.subject_columns
        columns = self.subject_columns.copy()
        columns[:, self.coarseness] = coarseness
        return columns

    @property
    def phi(self) -> list[Node]:
        return [self.graph.phi(slot) for slot in range(len(self.declared))]

    @property
    def row_nodes(self) -> list[Node]:
        """The expressions of all the terms."""
        return [node for term in self.terms for node in (term.log_density, *(term.gaussian or ()))]

    def with_row_nodes(self, nodes: Sequence[Node]) -> "Program":
        """The same program, with other expressions in the places of `row_nodes`."""
        new = iter(nodes)
        terms = [RowTerm(next(new), term.gaussian and (next(new), next(new))) for term in self.terms]
        return replace(self, terms=terms)

    @property
    def gaussian_rows(self) -> bool:
        return all(term.gaussian or not term.log_density.depends & PHI for term in self.terms)

    @property
    def gaussian_prior(self) -> bool:
        return degree(self.prior, PHI) <= _QUADRATIC

    @property
    def in_rows(self) -> list[int]:
        """The elements of θ that the terms depend on."""
        return [node.key for node in ancestors(term.log_density for term in self.terms) if node.op == "theta"]

    @property
    def smooth(self) -> bool:
        """Whether nothing in the density branches on φ or θ."""
        nodes = ancestors([self.prior, *(term.log_density for term in self.terms)])
        return not any(node.op in _BRANCHES and node.depends for node in nodes)

    @property
    def cost(self) -> float:
        """Roughly the operations in one subject's density."""
        work = len(ancestors([self.prior])) * len(self.subject_columns)
        for term, table in zip(self.terms, self.tables, strict=True):
            work += len(table.columns) * len(ancestors([term.log_density], stop=below_rows))
        for recurrence, level in (run.key for run in self._runs()):
            work += len(self.tables[level - ROW].columns) * recurrence.cost
        return work / len(self.subject_columns)

    @property
    def structure(self) -> Hashable | None:
        """Equal for programs with the same kernels, whatever their data. None if that cannot be told cheaply."""
        roots = [self.prior, *self.declared, *self.row_nodes]
        nodes = ancestors(roots)
        if any(node.op == "run" for node in nodes):
            return None
        widths = [x.shape[1] for x in (self.subject_columns, *(table.columns for table in self.tables))]
        layout = self.n_population, len(self.declared), *widths, *(term.gaussian is None for term in self.terms)
        described = ((node.index, node.op, node.key, node.level, *(arg.index for arg in node.args)) for node in nodes)
        return layout, tuple(root.index for root in roots), *described

    def kernel(self, name: str) -> list[Node]:
        """The outputs of one of the kernels that `pymc_saem.core.problem.Density` lists."""
        with GROWING:  # throughout, because the order in which nodes are made decides the order of sums
            return self._kernel(name)

    def _kernel(self, name: str) -> list[Node]:
        g = self.graph
        phi = self.phi
        if name == "declared":
            return self.declared
        if name == "prior":
            slope = gradient([(self.prior, g.const(1))], phi)
            return [g("finite_or_reject", self.prior), *slope, *self._prior_curvature()]
        if name == "prior_gradient":
            leaves = phi + [g.theta(k) for k in range(self.n_population)]
            return [g("finite_or_reject", self.prior), *gradient([(self.prior, g.const(1))], leaves)]
        if name != "value" and self._runs():
            return self._with_partials._density(name)
        return self._density(name)

    @cached_property
    def _with_partials(self) -> "Program":
        """By θ too, even for a kernel that needs only φ's: that costs less than compiling a second solver."""
        return self.with_row_nodes(with_partials(self.row_nodes, PHI | THETA))

    def _runs(self) -> list[Node]:
        return [node for node in ancestors(term.log_density for term in self.terms) if node.op == "run"]

    def _density(self, name: str) -> list[Node]:
        g = self.graph
        phi = self.phi
        totals = [g.total(ROW + t, term.log_density) for t, term in enumerate(self.terms)]
        value = g("finite_or_reject", g.sum([self.prior, *totals]))
        if name == "value":
            return [value]
        if name == "gradient":
            return [value, *self._gradient(PHI | THETA, phi + [g.theta(k) for k in range(self.n_population)])]
        return [value, *self._gradient(PHI, phi), *self._linearised_curvature()]

    def _gradient(self, by: int, leaves: list[Node]) -> list[Node]:
        """Each row's derivatives are summed as they leave the loop, and carried further once for the subject."""
        g = self.graph
        seeds = [(self.prior, g.const(1))]
        for t, term in enumerate(self.terms):
            reached = backpropagate([(term.log_density, g.const(1))], by, below_rows)
            seeds += [(node, g.total(ROW + t, adjoint)) for node, adjoint in reached.items()]
        return gradient(seeds, leaves)

    def _prior_curvature(self) -> list[Node]:
        """The lower triangle of minus the prior's Hessian, flat."""
        one = self.graph.const(1)
        phi = self.phi
        slope = gradient([(self.prior, one)], phi)
        return [-entry for i, row in enumerate(slope) for entry in gradient([(row, one)], phi[: i + 1])]

    def _linearised_curvature(self) -> list[Node]:
        """The prior's precision plus the rows' expected information, as in Karimi, Lavielle and Moulines (29)."""
        g = self.graph
        phi = self.phi
        pairs = list(zip(*np.tril_indices(len(phi)), strict=True))
        curvature = self._prior_curvature()
        for t, term in enumerate(self.terms):
            if term.gaussian is None:
                continue
            mean, sd = term.gaussian
            for node, weight in ((mean, 1 / sd), (sd, np.sqrt(2) / sd)):
                slope = [g.const(0)] * len(phi)
                for inner, adjoint in backpropagate([(node, weight)], PHI, below_rows).items():
                    chain = gradient([(inner, g.const(1))], phi)
                    slope = [s + adjoint * link for s, link in zip(slope, chain, strict=True)]
                products = (g.total(ROW + t, slope[i] * slope[j]) for i, j in pairs)
                curvature = [entry + product for entry, product in zip(curvature, products, strict=True)]
        return curvature

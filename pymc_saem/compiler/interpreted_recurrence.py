"""Runs a recurrence in NumPy: all series and draws side by side, a row at a time. Each such pair is a lane."""

from collections.abc import Sequence

import numpy as np

from pymc_saem.compiler.functions import Number, numerically
from pymc_saem.compiler.graph import ROW, Node, ancestors, evaluate
from pymc_saem.compiler.recurrence import REGISTERS, Assign, Recurrence, Repeat, Statement, expressions


def interpret(recurrence: Recurrence, counts: np.ndarray, inputs: Sequence[Number], draws: int) -> np.ndarray:
    """The outputs, (rows, outputs, draws), for series of these lengths.

    An input broadcasts to (series, draws) if it is steady, and otherwise to (rows, draws).
    """
    total = int(counts.sum())
    firsts = np.cumsum(counts) - counts
    steady, varying = recurrence.split(list(zip(recurrence.inputs, inputs, strict=True)))
    columns = {node: np.broadcast_to(x, (total, draws)) for node, x in varying}
    series = np.broadcast_to(np.repeat(np.arange(len(counts)), counts)[:, None], (total, draws))
    order = np.lexsort([*(columns[key] for key in reversed(recurrence.keys)), series], axis=0)

    given = {node: np.broadcast_to(x, (len(counts), draws)).ravel() for node, x in steady}
    machine = _Machine(recurrence, given, len(counts) * draws)
    out = np.empty((total, len(recurrence.outputs), draws))
    for k in range(counts.max(initial=0)):
        lanes = np.flatnonzero(np.repeat(counts > k, draws))
        draw = lanes % draws
        rows = order[firsts[lanes // draws] + k, draw]
        for node, column in columns.items():
            machine.held[node][lanes] = column[rows, draw]
        machine.run(recurrence.body, lanes)
        for j, value in enumerate(machine.compute(recurrence.outputs, lanes)):
            out[rows, j, draw] = value
    return out


class _Machine:
    """``held`` has the registers, the inputs and all that is steady, each with a value for every lane."""

    def __init__(self, recurrence: Recurrence, steady: dict[Node, np.ndarray], n_lanes: int) -> None:
        hoisted: dict[Node, Number] = {}
        evaluate([node for node in recurrence.nodes if node.level < ROW], hoisted, numerically, steady.__getitem__)
        self.held = {node: np.asarray(value) for node, value in hoisted.items() if node.op != "const"}
        for node in recurrence.nodes:
            if node.level == ROW and node.op in ("input", *REGISTERS):
                self.held[node] = np.zeros(n_lanes)
        self._orders: dict[tuple[Node, ...], list[Node]] = {}

    def compute(self, nodes: Sequence[Node], lanes: np.ndarray) -> list[Number]:
        key = tuple(nodes)
        if key not in self._orders:
            self._orders[key] = ancestors(nodes, stop=self.held.__contains__)
        order = self._orders[key]
        values: dict[Node, Number] = {node: self.held[node][lanes] for node in order if node in self.held}
        evaluate(order, values, numerically, values.__getitem__)
        return [values[node] for node in nodes]

    def run(self, body: Sequence[Statement], lanes: np.ndarray) -> None:
        for statement in body:
            if isinstance(statement, Assign):
                for register, value in zip(statement.values, self.compute(expressions(statement), lanes), strict=True):
                    self.held[register][lanes] = value
            else:
                self._repeat(statement, lanes)

    def _repeat(self, statement: Repeat, lanes: np.ndarray) -> None:
        while True:
            [holds] = self.compute([statement.condition], lanes)
            lanes = lanes[np.broadcast_to(holds != 0, lanes.shape)]
            if not len(lanes):
                return
            self.run(statement.body, lanes)
            if statement.once:
                return

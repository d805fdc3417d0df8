"""Runs a recurrence in NumPy: all series and draws side by side, a row at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_saem.compiler.functions import FUNCTIONS
from pymc_saem.compiler.graph import ROW, Node, ancestors
from pymc_saem.compiler.recurrence import REGISTERS, Assign, Recurrence, Statement, expressions


def interpret(recurrence: Recurrence, counts: np.ndarray, inputs: Sequence[Any], draws: int) -> np.ndarray:
    """The outputs, (rows, outputs, draws), for series of these lengths.

    An input broadcasts to (series, draws) if it is steady, and otherwise to (rows, draws).
    """
    total, firsts = int(counts.sum()), np.cumsum(counts) - counts
    steady, varying = recurrence.split(list(zip(recurrence.inputs, inputs, strict=True)))
    columns = {node: np.broadcast_to(x, (total, draws)) for node, x in varying}
    series = np.broadcast_to(np.repeat(np.arange(len(counts)), counts)[:, None], (total, draws))
    order = np.lexsort([*(columns[key] for key in reversed(recurrence.keys)), series], axis=0)

    machine = _Machine(recurrence, {node: np.broadcast_to(x, (len(counts), draws)).ravel() for node, x in steady})
    machine.values |= {node: np.zeros(len(counts) * draws) for node in recurrence.nodes if node.op in REGISTERS}
    machine.values |= {node: np.zeros(len(counts) * draws) for node in columns}
    out = np.empty((total, len(recurrence.outputs), draws))
    for k in range(counts.max(initial=0)):
        lanes = np.flatnonzero(np.repeat(counts > k, draws))
        draw = lanes % draws
        rows = order[firsts[lanes // draws] + k, draw]
        for node, column in columns.items():
            machine.values[node][lanes] = column[rows, draw]
        machine.run(recurrence.body, lanes)
        for j, value in enumerate(machine.compute(recurrence.outputs, lanes)):
            out[rows, j, draw] = value
    return out


class _Machine:
    """``values`` holds the registers, the inputs and all that is steady, each for every lane or as one number."""

    def __init__(self, recurrence: Recurrence, steady: dict[Node, Any]) -> None:
        self.values = steady
        self._orders: dict[tuple[Node, ...], list[Node]] = {}
        for node in recurrence.nodes:
            if node.op == "const":
                steady[node] = np.float64(node.key)
            elif node.args and node.level < ROW:
                steady[node] = FUNCTIONS[node.op](*(steady[arg] for arg in node.args))

    def compute(self, nodes: Sequence[Node], lanes: np.ndarray) -> list[Any]:
        if (key := tuple(nodes)) not in self._orders:
            self._orders[key] = ancestors(nodes, stop=self.values.__contains__)
        local: dict[Node, Any] = {}
        for node in self._orders[key]:
            if (held := self.values.get(node)) is None:
                local[node] = FUNCTIONS[node.op](*[local[arg] for arg in node.args])
            else:
                local[node] = held[lanes] if held.ndim else held
        return [local[node] for node in nodes]

    def run(self, body: Sequence[Statement], lanes: np.ndarray) -> None:
        for statement in body:
            if isinstance(statement, Assign):
                for register, value in zip(statement.values, self.compute(expressions(statement), lanes), strict=True):
                    self.values[register][lanes] = value
                continue
            active = lanes
            while True:
                [holds] = self.compute([statement.condition], active)
                active = active[np.broadcast_to(holds != 0, active.shape)]
                if len(active):
                    self.run(statement.body, active)
                if statement.once or not len(active):
                    break

"""What the dosing needs from a system, whichever way that moves between events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from pymc_saem.compiler.graph import Graph, Node
from pymc_saem.compiler.recurrence import Statement, leaf
from pymc_saem.pk.solving.algebra import Vector

Parameters = Mapping[str, Node]


@dataclass(frozen=True)
class Stretch:
    """A time over which nothing is done to the system. All but ``y`` stay as they are throughout."""

    y: Vector  # the registers of the amounts
    start: Node
    span: Node
    rates: Vector  # of the infusions
    is_open: Vector  # 0 for a state that stands still
    p: Parameters
    disturbed: Node  # whether it follows a dose or the like, so that earlier stretches say nothing about it


@dataclass(frozen=True)
class Cycle:
    """One dosing interval on the way to a steady state. It has taken the amounts from ``before`` to ``whole.y``."""

    whole: Stretch  # without the doses
    before: Vector
    number: Node  # a register that counts the cycles from 1
    repeats: Node  # whether all are alike. For a constant infusion, each is twice as long as the last


class System(Protocol):
    graph: Graph
    size: int
    cycles: float  # how many it takes to settle, for the cost
    accumulators: Sequence[int]  # states that have no steady state, and stand still while the others find theirs

    def initial(self, p: Parameters) -> Vector:
        """The amounts at a subject's first row, and after a reset."""

    def advance(self, stretch: Stretch) -> list[Statement]:
        """Move the amounts to the end of the stretch."""

    def settle(self, cycle: Cycle) -> list[Statement]:
        """Set the amounts for the next cycle and add 1 to its number, or set that to 0 at the steady state."""

    def outputs(self, time: Node, y: Vector, p: Parameters) -> Vector:
        """What is observed."""


def registers(g: Graph, count: int, kind: str = "state") -> Vector:
    """New registers. One of the kind ``control`` has no derivatives."""
    return [leaf(g, kind) for _ in range(count)]

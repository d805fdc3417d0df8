"""What doses, resets and steady states do to a system, whichever way it moves between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from pytensor.graph.basic import Variable

from pymc_saem.compiler.graph import ROW, SUBJECT, Graph, Node
from pymc_saem.compiler.recurrence import Recurrence, Repeat, Statement, assign, leaf
from pymc_saem.compiler.series import Series
from pymc_saem.errors import ModelError
from pymc_saem.pk.events import Events, time_order
from pymc_saem.pk.solving.course import END, MARK, OFF, ON, RESET, START, STEADY, Course
from pymc_saem.pk.solving.op import solution
from pymc_saem.pk.solving.parameters import Parameter, Values, is_symbolic

MAX_OPERATIONS = 200_000
Parameters = Mapping[str, Node]


@dataclass(frozen=True)
class Stretch:
    """A time over which nothing is done to the system. All but ``y`` stay as they are throughout."""

    y: list[Node]  # the registers of the amounts
    start: Node
    span: Node
    rates: list[Node]
    is_open: list[Node]
    p: Parameters


class System(Protocol):
    graph: Graph
    size: int
    cycles: float  # how many it takes to settle, for the cost
    accumulators: Sequence[int]  # states that have no steady state, and stand still while the others find theirs

    def initial(self, p: Parameters) -> list[Node]: ...

    def advance(self, stretch: Stretch, anew: Node) -> list[Statement]:
        """Move ``y`` to the end of the stretch. Where ``anew`` holds, earlier stretches must have no influence."""

    def settle(self, y: list[Node], before: list[Node], interval: Node, cycle: Node, p: Parameters) -> list[Statement]:
        """After dosing cycle number ``cycle``: set that register to 0 once ``y`` is the steady state, or else add 1."""

    def outputs(self, time: Node, y: list[Node], p: Parameters) -> list[Node]: ...


def solve(
    events: Events, course: Course, system: System, parameters: Mapping[str, Parameter], covariates: str
) -> Variable:
    """The system's outputs at the observations: (outputs, observations)."""
    if covariates not in ("next", "previous"):
        raise ModelError(f"covariates must be 'next' (as in NONMEM) or 'previous' (as in Monolix), not {covariates!r}.")
    g = system.graph
    inputs: dict[Node, Values] = {}

    def feed(values: Values, level: int = ROW) -> Node:
        if not is_symbolic(values) and (values == values[0]).all():
            return g.const(values[0])
        inputs[node := leaf(g, "input", level)] = values
        return node

    moment = {name: feed(values) for name, values in course.columns.items()}
    own = {name: feed(p.at(course.row), ROW if p.by_row else SUBJECT) for name, p in parameters.items()}
    # A moment whose place in the order is not known cannot know its parameters. Each row leaves them for what follows.
    following = course.row if covariates == "previous" else _next_row(events)[course.row]
    ahead = {name: feed(p.at(following)) for name, p in parameters.items() if own[name].level == ROW}
    held = {name: leaf(g, "state") for name in ahead}
    on_row = feed(course.on_row) if held else g.const(0)

    dosing = _Dosing(system, course, moment, own)
    body = dosing.body({**own, **held})
    body.append(assign(*((held[name], g("where", on_row, ahead[name], held[name])) for name in held)))
    outputs = system.outputs(moment["time"], dosing.y, own)
    keys = [moment[name] for name in ("period", "order") if name in moment and moment[name] in inputs]
    recurrence = Recurrence(g, list(inputs), body, outputs, keys, [*dosing.carried, *held.values()])
    estimated = sum(map(is_symbolic, inputs.values()))
    if len(recurrence.nodes) * (1 + estimated) > MAX_OPERATIONS:
        raise ModelError(
            f"The solver has {len(recurrence.nodes):,} operations, and as many again for each of {estimated} estimated "
            f"inputs. The limit for compiling is {MAX_OPERATIONS:,} in all. Give fixed parameters as plain numbers, "
            "combine parameters outside rhs, or write repeated doses with ADDL in place of SS."
        )
    series = Series(recurrence.specialised(recurrence.inputs), course.offsets, course.observed)
    return solution(series, list(inputs.values()))


def _next_row(events: Events) -> np.ndarray:
    """The row that follows each in time. A subject's last row follows itself."""
    order = time_order(events)
    has_next = np.diff(events.row_subject, append=-1) == 0
    return order[np.arange(len(order)) + has_next][np.argsort(order)]


class _Dosing:
    def __init__(self, system: System, course: Course, moment: Mapping[str, Node], own: Parameters) -> None:
        self.system, self.course, self.moment, self.own = system, course, moment, own
        g = self.g = system.graph
        self.y, self.clock = self._registers(system.size), leaf(g, "state")
        self.rates = {c: leaf(g, "state") for c in course.compartments(END)}
        self.running = {c: leaf(g, "control") for c in self.rates}
        self.switches = {c: leaf(g, "control") for c in course.compartments(OFF)}
        self.is_open = [self.switches.get(c, g.const(1)) for c in range(system.size)]
        self.carried = [*self.y, self.clock, *self.rates.values()]

    def _registers(self, n: int) -> list[Node]:
        return [leaf(self.g, "state") for _ in range(n)]

    def _is(self, kind: int, compartment: int | None = None) -> Node:
        if compartment is None:
            return self.g("eq", self.moment["kind"], kind)
        return self.g("and", self._is(kind), self._into(compartment))

    def _into(self, compartment: int) -> Node:
        return self.g("eq", self.moment["compartment"], compartment)

    def body(self, during: Parameters) -> list[Statement]:
        g, m, y, reset = self.g, self.moment, self.y, self._is(RESET)
        rates = [self.rates.get(c, g.const(0)) for c in range(len(y))]
        span = g("where", reset, 0, m["time"] - self.clock)
        disturbed = leaf(g, "control")  # whether the last moment was more than a look at the system
        body = self.system.advance(Stretch(y, self.clock, span, rates, self.is_open, during), disturbed)

        amounts = list(y)
        for c in self.course.compartments(START):
            amounts[c] = y[c] + g("where", self._is(START, c), m["amount"], 0)
        updates = {self.clock: m["time"], disturbed: g("not", self._is(MARK))}
        for c, switch in self.switches.items():
            opens = self._is(ON, c) + self._is(START, c) + self._is(STEADY, c) + reset
            updates[switch] = g("where", opens, 1, g("where", self._is(OFF, c), 0, switch))
            amounts[c] = g("where", self._is(OFF, c), 0, amounts[c])
        for c, rate in self.rates.items():
            change = g("where", self._into(c), m["running"], 0)
            count = updates[self.running[c]] = g("where", reset, 0, self.running[c] + change)
            # Counting the infusions returns the rate to an exact zero, which subtraction would not.
            updates[rate] = g("where", count, rate + g("where", change, m["rate"], 0), 0)
        initial = self.system.initial(self.own)
        updates |= {x: g("where", reset, first, amount) for x, first, amount in zip(y, initial, amounts, strict=True)}
        body.append(assign(*updates.items()))
        if self.course.compartments(STEADY):
            share = float(np.mean(self.course.columns["kind"] == STEADY))
            body.append(Repeat(self._is(STEADY), self._steady_state(initial), share, once=True))
        return body

    def _steady_state(self, initial: Sequence[Node]) -> list[Statement]:
        """Add what endless doses leave at this time. A cycle has three pieces, cut where an infusion starts and ends.

        The infusions still running at its end are left to their own START and END.
        """
        g, m, y = self.g, self.moment, self.y
        kept, before, (start, span, rate) = self._registers(len(y)), self._registers(len(y)), self._registers(3)
        cycle, piece = leaf(g, "control"), leaf(g, "control")
        interval, phase = g("where", m["interval"], m["interval"], 1), m["phase"]
        always = g("floor", m["duration"] / interval)
        stop = phase + m["duration"] - always * interval
        wraps = g("lt", interval, stop)
        cuts = g("where", wraps, stop - interval, phase), g("where", wraps, phase, stop)

        def by_piece(*values: Node | float) -> Node:
            return g("where", g("eq", piece, 0), values[0], g("where", g("eq", piece, 1), *values[1:]))

        dosed, middle = self.course.compartments(STEADY), g("eq", piece, 1)
        bolus = [(y[c], y[c] + g("where", g("and", middle, self._into(c)), m["amount"], 0)) for c in dosed]
        infused = self.course.columns["rate"]
        flows = is_symbolic(infused) or infused[self.course.columns["kind"] == STEADY].any()
        rates = [g("where", self._into(c), rate, 0) if c in dosed and flows else g.const(0) for c in range(len(y))]
        # A constant infusion has no cycle: ever longer stretches find its level at any scale of time.
        stretch = g("where", m["interval"], 1, g("pow", 2, cycle - 1))
        moving = [g.const(0) if c in self.system.accumulators else x for c, x in enumerate(self.is_open)]
        pieces = [
            assign(
                *bolus,
                (start, m["time"] - interval + by_piece(0, *cuts)),
                (span, stretch * by_piece(cuts[0], cuts[1] - cuts[0], interval - cuts[1])),
                (rate, m["rate"] * (always + g("not", g("eq", middle, wraps)))),
                (piece, piece + 1),
            ),
            *self.system.advance(Stretch(y, start, span, rates, moving, self.own), g.const(1)),
        ]
        cycles = [
            assign((before, y), (piece, 0)),
            Repeat(g("lt", piece, 3), pieces, 3),
            *self.system.settle(y, before, interval, cycle, self.own),
        ]
        return [
            assign((kept, [x - first for x, first in zip(y, initial, strict=True)]), (y, initial), (cycle, 1)),
            Repeat(cycle, cycles, self.system.cycles),
            assign((y, [x + earlier for x, earlier in zip(y, kept, strict=True)])),
        ]

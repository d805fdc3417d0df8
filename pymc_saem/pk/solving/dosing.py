"""What doses, resets and steady states do to a system, whichever way it moves between them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from pytensor.graph.basic import Variable

from pymc_saem.compiler.graph import ROW, SUBJECT, Node, Operand
from pymc_saem.compiler.recurrence import Recurrence, Repeat, Statement, assign, leaf
from pymc_saem.compiler.series import Series
from pymc_saem.errors import ModelError
from pymc_saem.pk.events import Events
from pymc_saem.pk.schedule import time_order
from pymc_saem.pk.solving.algebra import Vector, either
from pymc_saem.pk.solving.course import END, MARK, OFF, ON, RESET, START, STEADY, Course
from pymc_saem.pk.solving.equations import Equations
from pymc_saem.pk.solving.mammillary import Mammillary
from pymc_saem.pk.solving.op import Layout, solution
from pymc_saem.pk.solving.parameters import Parameter, Values, is_symbolic
from pymc_saem.pk.solving.system import Cycle, Parameters, Stretch, System, registers
from pymc_saem.pk.solving.transit import Transit

MAX_OPERATIONS = 200_000
_PIECES = 3  # of a dosing cycle, which is cut where the dose starts and where it ends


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
        node = leaf(g, "input", level)
        inputs[node] = values
        return node

    moment = {name: feed(values) for name, values in course.columns.items()}
    own = {name: feed(p.at(course.row), ROW if p.by_row else SUBJECT) for name, p in parameters.items()}
    # A moment whose place in the order is not known cannot know its parameters. Each row leaves them for what follows.
    following = course.row if covariates == "previous" else _next_row(events)[course.row]
    ahead = {name: feed(p.at(following)) for name, p in parameters.items() if own[name].level == ROW}
    held = {name: leaf(g, "state") for name in ahead}
    on_row = g.const(0)
    if held:
        on_row = leaf(g, "input")  # even if all moments are rows: one that is added later is not
        inputs[on_row] = course.on_row

    transit = None
    if course.transit:
        assert isinstance(system, Mammillary)
        train = {name.removeprefix("train_"): x for name, x in moment.items() if name.startswith("train_")}
        train |= {name: feed(p.at(course.row), ROW if p.by_row else SUBJECT) for name, p in course.transit.items()}
        transit = Transit(system, course.trains, train, [k for k, x in train.items() if is_symbolic(inputs.get(x))])

    dosing = _Dosing(system, course, moment, own, transit)
    body = dosing.body({**own, **held})
    body.append(assign((list(held.values()), either(on_row, ahead.values(), held.values()))))
    outputs = system.outputs(moment["time"], dosing.y, own)
    keys = [moment[name] for name in ("period", "order") if name in moment and moment[name] in inputs]
    coarseness = system.tolerances.coarseness if isinstance(system, Equations) else None
    if coarseness is not None:
        inputs[coarseness] = np.ones(len(course.row))
    recurrence = Recurrence(g, list(inputs), body, outputs, keys, [*dosing.carried, *held.values()])
    estimated = sum(map(is_symbolic, inputs.values()))
    if len(recurrence.nodes) * (1 + estimated) > MAX_OPERATIONS:
        raise ModelError(
            f"The solver has {len(recurrence.nodes):,} operations, and as many again for each of {estimated} estimated "
            f"inputs. The limit for compiling is {MAX_OPERATIONS:,} in all. Give fixed parameters as plain numbers, "
            "combine parameters outside rhs, or write repeated doses with ADDL in place of SS."
        )
    series = Series(recurrence.specialised(recurrence.inputs), course.offsets, course.observed, coarseness is not None)
    positions = {name: list(inputs).index(x) for name, x in (moment | {"on_row": on_row}).items() if x in inputs}
    return solution(series, list(inputs.values()), Layout(positions, covariates, course.undelayed, course.on_row))


def _next_row(events: Events) -> np.ndarray:
    """The row that follows each in time. A subject's last row follows itself."""
    order = time_order(events.table, events.row_subject)
    has_next = np.diff(events.row_subject, append=-1) == 0
    return order[np.arange(len(order)) + has_next][np.argsort(order)]


class _Dosing:
    """Writes the work for one moment. ``moment`` has the columns of the course, and ``own`` that row's parameters."""

    def __init__(
        self, system: System, course: Course, moment: Mapping[str, Node], own: Parameters, transit: Transit | None
    ) -> None:
        g = system.graph
        self.system = system
        self.course = course
        self.moment = moment
        self.own = own
        self.transit = transit
        self.y = registers(g, system.size)
        self.clock = leaf(g, "state")
        self.rates = {c: leaf(g, "state") for c in course.compartments(END)}
        self.switches = {c: leaf(g, "control") for c in course.compartments(OFF)}
        self.is_open = [self.switches.get(c, g.const(1)) for c in range(system.size)]
        self.carried = [*self.y, self.clock, *self.rates.values(), *(transit.carried if transit else ())]

    def body(self, during: Parameters) -> list[Statement]:
        """Move to the moment with the parameters ``during``, and then do what happens at it."""
        g = self.system.graph
        time = self.moment["time"]
        span = g("where", self._is(RESET), 0, time - self.clock)
        rates = [self.rates.get(c, g.const(0)) for c in range(len(self.y))]
        disturbed = leaf(g, "control")
        stretch = Stretch(self.y, self.clock, span, rates, self.is_open, during, disturbed)
        body = (self.transit or self.system).advance(stretch)
        updates = {self.clock: time, disturbed: g("not", self._is(MARK)), **self._infusions(), **self._switched()}
        body.append(assign((self.y, self._amounts()), *updates.items()))
        if self.transit:
            share = float(np.mean(self.course.columns["train_count"] > 0))
            body += self.transit.remember(self.y, time, self._starts_train(), self._is(RESET), share)
        if self.course.compartments(STEADY):
            share = float(np.mean(self.course.columns["kind"] == STEADY))
            body.append(Repeat(self._is(STEADY), self._steady_state(), share, once=True))
        return body

    def _is(self, kind: int, compartment: int | None = None) -> Node:
        g = self.system.graph
        if compartment is None:
            return g("eq", self.moment["kind"], kind)
        return g("and", self._is(kind), self._into(compartment))

    def _starts_train(self) -> Node:
        g = self.system.graph
        return g("and", g("lt", 0, self.moment["train_count"]), g("not", self._is(MARK)))

    def _into(self, compartment: int) -> Node:
        return self.system.graph("eq", self.moment["compartment"], compartment)

    def _amounts(self) -> Vector:
        """The amounts after a bolus, an emptying or a reset."""
        g = self.system.graph
        amounts = list(self.y)
        for c in self.course.compartments(START):
            amounts[c] += g("where", self._is(START, c), self.moment["amount"], 0)
        for c in self.switches:
            amounts[c] = g("where", self._is(OFF, c), 0, amounts[c])
        return either(self._is(RESET), self.system.initial(self.own), amounts)

    def _switched(self) -> dict[Node, Node]:
        g = self.system.graph
        updates = {}
        for c, switch in self.switches.items():
            opens = self._is(ON, c) + self._is(START, c) + self._is(STEADY, c) + self._is(RESET)
            updates[switch] = g("where", opens, 1, g("where", self._is(OFF, c), 0, switch))
        return updates

    def _infusions(self) -> dict[Node, Node]:
        """Counting the infusions that run returns the rate to an exact zero, which subtraction would not."""
        g = self.system.graph
        updates = {}
        for c, rate in self.rates.items():
            running = leaf(g, "control")
            change = g("where", self._into(c), self.moment["running"], 0)
            updates[running] = g("where", self._is(RESET), 0, running + change)
            updates[rate] = g("where", updates[running], rate + g("where", change, self.moment["rate"], 0), 0)
        return updates

    def _steady_state(self) -> list[Statement]:
        """Add what endless doses leave at this time. Infusions still running are left to their own START and END."""
        g = self.system.graph
        y = self.y
        initial = self.system.initial(self.own)
        kept = registers(g, len(y))
        before = registers(g, len(y))
        number, piece = registers(g, 2, "control")
        interval = g("where", self.moment["interval"], self.moment["interval"], 1)
        moving = [g.const(0) if c in self.system.accumulators else x for c, x in enumerate(self.is_open)]
        whole = Stretch(
            y, self.moment["time"] - interval, interval, [g.const(0)] * len(y), moving, self.own, g.const(1)
        )
        cycle = Cycle(whole, before, number, g("lt", 0, self.moment["interval"]))
        one_cycle = [
            assign((before, y), (piece, 0)),
            Repeat(g("lt", piece, _PIECES), self._piece(cycle, piece), _PIECES),
            *self.system.settle(cycle),
        ]
        return [
            assign((kept, [x - first for x, first in zip(y, initial, strict=True)]), (y, initial), (number, 1)),
            Repeat(number, one_cycle, self.system.cycles),
            assign((y, [x + earlier for x, earlier in zip(y, kept, strict=True)])),
        ]

    def _piece(self, cycle: Cycle, piece: Node) -> list[Statement]:
        """Move through the piece of a cycle that this register counts."""
        g = self.system.graph
        moment = self.moment
        interval = cycle.whole.span
        always = g("floor", moment["duration"] / interval)  # infusions that run throughout
        stop = moment["phase"] + moment["duration"] - always * interval
        wraps = g("lt", interval, stop)  # the infusion runs over the end of the cycle, into its start
        first_cut, second_cut = either(wraps, [stop - interval, moment["phase"]], [moment["phase"], stop])
        middle = g("eq", piece, 1)

        def by_piece(first: Operand, second: Operand, third: Operand) -> Node:
            return g("where", g("eq", piece, 0), first, g("where", middle, second, third))

        start, span, rate = registers(g, 3)
        amounts = list(self.y)
        rates = list(cycle.whole.rates)
        infused = self.course.columns["rate"]
        for c in self.course.compartments(STEADY):
            amounts[c] += g("where", g("and", middle, self._into(c)), moment["amount"], 0)
            if is_symbolic(infused) or infused[self.course.columns["kind"] == STEADY].any():
                rates[c] = g("where", self._into(c), rate, 0)
        # A constant infusion has no cycle: ever longer stretches find its level at any scale of time.
        scale = g("where", cycle.repeats, 1, g("pow", 2, cycle.number - 1))
        prepare = assign(
            (self.y, amounts),
            (start, cycle.whole.start + by_piece(0, first_cut, second_cut)),
            (span, scale * by_piece(first_cut, second_cut - first_cut, interval - second_cut)),
            (rate, moment["rate"] * (always + g("not", g("eq", middle, wraps)))),
            (piece, piece + 1),
        )
        stretch = replace(cycle.whole, start=start, span=span, rates=rates)
        if self.transit:
            return [prepare, *self.transit.advance(stretch, acting=self._starts_train())]
        return [prepare, *self.system.advance(stretch)]

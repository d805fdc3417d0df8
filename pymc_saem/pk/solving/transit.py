"""Doses on their way through transit compartments, whose number need not be whole (Savic and others, 2007).

Each dose arrives as a gamma density. No finite set of amounts describes that, so the latest doses are remembered, in
trains: those of one row of the table, an interval apart. A steady state is a train with no beginning.

The system is linear. If R(t) is what the doses would have left by the time t, under a stretch's parameters, then the
amounts less R move as if there were no transit. So the parameters may change while a dose is on its way.
"""

import math
from collections.abc import Collection, Mapping

from pymc_saem.compiler.graph import ROW, Node
from pymc_saem.compiler.recurrence import Repeat, Statement, assign, leaf
from pymc_saem.pk.solving.algebra import Vector, either, is_finite, largest, minus
from pymc_saem.pk.solving.gamma import gamma_convolutions
from pymc_saem.pk.solving.mammillary import Mammillary
from pymc_saem.pk.solving.system import Stretch, registers

MOST_TRAINS = 8
_MOST_DOSES = 1000  # of one train, on their way at once
# Shares of a dose that is still to arrive.
_ARRIVED = 1e-16  # below it the dose is no longer followed
_FORGOTTEN = 1e-6  # above it, a train that has to make room for a new one fails the solution
# Two rates that differ by less than this, over the time since the dose, are moved apart. That errs by about its
# square, and their difference quotient by the precision over it.
_CLOSE = 1e-4
_APART = 3.0  # times as far: then a third rate that is close, as all are just after a dose, is apart too
_EARLIEST = 1e-30  # a time since a dose, in place of one that has rounded to zero

Train = dict[str, Node]


class Transit:
    """``given`` has what a moment knows of its train: ``amount``, ``last`` (the time of its last dose), ``interval``,
    ``count`` (0 for none), ``n`` and ``mtt``. Those in ``estimated`` have derivatives."""

    def __init__(self, system: Mammillary, trains: int, given: Mapping[str, Node], estimated: Collection[str]) -> None:
        self.system = system
        self.crowded = trains > MOST_TRAINS
        self.new = {**given, "until": given["last"] + _reach(given, _ARRIVED)}
        self.estimated = estimated
        # The newest comes first. What is the same for all of a subject's doses needs no register.
        self.varying = [name for name, x in self.new.items() if x.level == ROW or name == "count"]
        self.trains = [self._registers() for _ in range(min(trains, MOST_TRAINS))]
        self.carried = [train[name] for train in self.trains for name in self.varying if name in estimated]

    def remember(self, y: Vector, time: Node, dosed: Node, reset: Node, share: float) -> list[Statement]:
        """Forget all trains at a reset, and take in a new one. ``share`` of the moments have one."""
        g = time.graph
        new = self.new
        valid = g("and", g("le", 0, new["n"]), g("lt", 0, new["mtt"]))
        valid = g("and", valid, is_finite(new["until"]))
        valid = g("and", valid, g("le", g("min", new["count"], _reach(new, _ARRIVED) / new["interval"]), _MOST_DOSES))
        if self.crowded:
            oldest = self.trains[-1]
            on_its_way = g("and", oldest["count"], g("lt", time, oldest["last"] + _reach(oldest, _FORGOTTEN)))
            valid = g("and", valid, g("not", on_its_way))
        pairs = zip(self.trains, [{**new, "count": g("where", valid, new["count"], 0)}, *self.trains], strict=False)
        shifted = [(train[name], newer[name]) for train, newer in pairs for name in self.varying]
        counts = [train["count"] for train in self.trains]
        return [
            assign((counts, either(reset, [0.0] * len(counts), counts))),
            Repeat(dosed, [assign(*shifted, (y, either(valid, y, [math.nan] * len(y))))], share, once=True),
        ]

    def advance(self, stretch: Stretch, acting: Node | None = None) -> list[Statement]:
        """Move the amounts through a stretch, with all the trains or with only so many of the newest."""
        g = self.system.graph
        size = self.system.size
        left = [registers(g, size), registers(g, size)]  # R at the end of the stretch and at its start, by mode
        number, needed = registers(g, 2, "control")
        places = [
            g("where", g("and", train["count"], g("lt", stretch.start, train["until"])), place, 0)
            for place, train in enumerate(self.trains, 1)
        ]
        furthest = largest(places[0], places[1:]) if acting is None else g("min", places[0], acting)
        train = self._registers()
        chosen = [(train[name], self._chosen(name, number)) for name in self.varying]
        at_end, at_start = (self.system.amounts_from_modes(stretch.p, modes) for modes in left)
        return [
            assign((left[0], 0), (left[1], 0), (number, 0), (needed, furthest)),
            Repeat(
                g("lt", number, needed), [assign(*chosen, (number, number + 1)), *self._add(train, stretch, left)], 1
            ),
            assign((stretch.y, minus(stretch.y, at_start))),
            *self.system.advance(stretch),
            assign((stretch.y, [x + new for x, new in zip(stretch.y, at_end, strict=True)])),
        ]

    def _registers(self) -> Train:
        g = self.system.graph
        return self.new | {name: leaf(g, "state" if name in self.estimated else "control") for name in self.varying}

    def _chosen(self, name: str, number: Node) -> Node:
        g = self.system.graph
        value = self.trains[0][name]
        for place, train in enumerate(self.trains[1:], 1):
            value = g("where", g("eq", number, place), train[name], value)
        return value

    def _add(self, train: Train, stretch: Stretch, left: list[Vector]) -> list[Statement]:
        """Add each dose of a train that arrives during the stretch: at its end, and at its start if given by then."""
        g = self.system.graph
        end = stretch.start + stretch.span
        back, stop, at_start = registers(g, 3, "control")  # doses are counted back from the last
        dosed = train["last"] - back * train["interval"]
        work, modes = self._modes(train, stretch, g("max", g("where", at_start, stretch.start, end) - dosed, _EARLIEST))
        added = [[x + train["amount"] * mode for x, mode in zip(each, modes, strict=True)] for each in left]
        again = g("and", g("not", at_start), g("lt", dosed, stretch.start))
        keep = assign(
            (left[0], either(at_start, left[0], added[0])),
            (left[1], either(at_start, added[1], left[1])),
            (at_start, again),
            (back, back + g("not", again)),
        )
        return [
            assign(
                (back, g("max", g("floor", (train["last"] - end) / train["interval"]) + 1, 0)),
                (stop, g("min", train["count"], (train["until"] - stretch.start) / train["interval"])),
                (at_start, 0),
            ),
            Repeat(g("lt", back, stop), [*work, keep], 2),
        ]

    def _modes(self, train: Train, stretch: Stretch, elapsed: Node) -> tuple[list[Statement], Vector]:
        """What a unit dose has left after this time: in the depot, and in each mode of the other compartments."""
        g = self.system.graph
        shape = train["n"] + 1
        rate = shape / train["mtt"]
        decays = self.system.decays(stretch.p)
        if not self.system.depot:
            return gamma_convolutions(shape, rate, decays, elapsed)
        ka = stretch.p["ka"]
        least = _CLOSE / elapsed
        close = [g("lt", g("abs", ka - decay), least) for decay in decays]
        # The quotient of two rates is smooth in their mean and the square of their gap, so a little is added to that.
        gap = ka - _of_the_close(close, decays)
        shift = g("where", g.sum(close), (g("sqrt", gap * gap + _APART**2 * least * least) - gap) / 2, 0)
        moved = [g("where", near, decay - shift, decay) for near, decay in zip(close, decays, strict=True)]
        work, (shifted, *others) = gamma_convolutions(shape, rate, [ka + shift, *moved], elapsed)
        central = [(x - shifted) * (1 / (ka + shift - decay)) for x, decay in zip(others, moved, strict=True)]
        depot = shifted + shift * _of_the_close(close, central)
        plain = [(x - depot) * (1 / (ka - decay)) for x, decay in zip(others, decays, strict=True)]
        quotients = [g("where", *each) for each in zip(close, central, plain, strict=True)]
        return work, [depot, *(ka * quotient for quotient in quotients)]


def _of_the_close(close: Vector, values: Vector) -> Node:
    """The value that goes with the last flag that is set, or else the first value."""
    chosen = values[0]
    for flag, value in zip(close[1:], values[1:], strict=True):
        chosen = flag.graph("where", flag, value, chosen)
    return chosen


def _reach(train: Mapping[str, Node], share: float) -> Node:
    """A time after a dose by which less than this share is still to arrive, from the tail bound of a gamma variable."""
    shape = train["n"] + 1
    depth = -math.log(share)
    return (shape + shape.graph("sqrt", 2 * depth * shape) + depth) * train["mtt"] / shape

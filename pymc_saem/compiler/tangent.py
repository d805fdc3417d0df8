"""Forward-mode derivatives: of expressions, of recurrences, and of a program's runs of recurrences."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pymc_saem.compiler.gradient import FLAT, PARTIALS, backpropagate, below_rows
from pymc_saem.compiler.graph import Node, ancestors
from pymc_saem.compiler.recurrence import Assign, Recurrence, Statement, leaf, walk

Tangent = dict[int, Node]  # the derivative in each direction in which it is not zero

# At an argument of zero these give 0 * inf, which is a true zero: a Hill function before the first dose.
_SINGULAR = frozenset({"pow", "sqrt", "log", "exp", "div", "sigmoid"})


def forward(outputs: Sequence[Node], known: dict[Node, Tangent]) -> list[Tangent]:
    """The tangents of the outputs, from those of the leaves in ``known``, which gains all that are found."""
    for node in ancestors(outputs, stop=known.__contains__):
        if node not in known:
            known[node] = _push(node, [known[arg] for arg in node.args])
    return [known[node] for node in outputs]


def _push(node: Node, tangents: list[Tangent]) -> Tangent:
    g = node.graph
    if node.op in FLAT or not any(tangents):
        return {}
    if node.op in ("where", "max", "min"):
        a, b = tangents[-2:]
        first = node.args[0] if node.op == "where" else PARTIALS[node.op](g, node, *node.args)[0]
        return {d: g("where", first, a.get(d, 0), b.get(d, 0)) for d in sorted({*a, *b})}
    parts = defaultdict(list)
    for tangent, partial in zip(tangents, PARTIALS[node.op](g, node, *node.args), strict=True):
        for d, x in tangent.items():
            part = x * partial
            parts[d].append(g("nan_to_zero", part) if node.op in _SINGULAR else part)
    totals = {d: g.sum(parts[d]) for d in sorted(parts)}
    return {d: total for d, total in totals.items() if not total.equals(0)}


def with_tangents(recurrence: Recurrence, seeds: Sequence[tuple[int, int]], directions: int) -> Recurrence:
    """A recurrence with more inputs and outputs, to be `specialised`.

    Each seed, (position of an input, direction), adds an input: the derivative of the one in that direction. After the
    outputs come their derivatives: (outputs, directions), flat.
    """
    new = recurrence.specialised(recurrence.inputs)
    known: dict[Node, Tangent] = {}
    extra = [leaf(new.graph, "input") for _ in seeds]
    for (position, direction), node in zip(seeds, extra, strict=True):
        known.setdefault(new.inputs[position], {})[direction] = node
    body = _differentiated(new, known)
    outputs = [*new.outputs, *_dense(new, new.outputs, known, directions)]
    return replace(new, inputs=[*new.inputs, *extra], body=body, outputs=outputs)


def with_row_jacobians(recurrence: Recurrence, positions: Sequence[int]) -> Recurrence:
    """A recurrence that gives the derivatives of each row's work alone, from which to run the chain rule backwards.

    Its outputs are the row's place in the order, from 1, and a flat matrix: the derivatives of the carried states and
    the outputs, by the carried states before the row and by the inputs at these positions.
    """
    new = recurrence.specialised(recurrence.inputs)
    g = new.graph
    n = len(new.carried)
    known = {new.inputs[position]: {n + k: g.const(1)} for k, position in enumerate(positions)}
    known |= {state: {k: leaf(g, "control")} for k, state in enumerate(new.carried)}
    body = _differentiated(new, known)
    place = leaf(g, "control")
    identity = {x: g.const(d == k) for k, state in enumerate(new.carried) for d, x in known[state].items()}
    outputs = [place, *_dense(new, [*new.carried, *new.outputs], known, n + len(positions))]
    return replace(new, body=[Assign(identity | {place: place + 1}), *body], outputs=outputs)


def _dense(recurrence: Recurrence, nodes: Sequence[Node], known: dict[Node, Tangent], directions: int) -> list[Node]:
    zero = recurrence.graph.const(0)
    return [tangent.get(d, zero) for tangent in forward(nodes, known) for d in range(directions)]


def _differentiated(recurrence: Recurrence, known: dict[Node, Tangent]) -> list[Statement]:
    """The body, with a register for each derivative of a state that can differ from zero. ``known`` gains them."""
    g = recurrence.graph
    for state, directions in _reach(recurrence, known).items():
        known[state] = {d: known.get(state, {}).get(d) or leaf(g, "control") for d in sorted(directions)}

    def convert(statement: Statement) -> Statement:
        if not isinstance(statement, Assign):
            return replace(statement, body=[convert(inner) for inner in statement.body])
        states = [register for register in statement.values if register.op == "state"]
        values = dict(statement.values)
        for state, tangent in zip(states, forward([values[state] for state in states], known), strict=True):
            values |= {register: tangent.get(d, g.const(0)) for d, register in known[state].items()}
        return Assign(values)

    return [convert(statement) for statement in recurrence.body]


def _reach(recurrence: Recurrence, seeds: Mapping[Node, Tangent]) -> dict[Node, set[int]]:
    """The directions that reach each state, on any pass."""
    reach = {node: set(seeds.get(node, ())) for node in recurrence.nodes}
    computed = [node for node in recurrence.nodes if node.args and node.op not in FLAT]
    flows = [(node, node.args[1:] if node.op == "where" else node.args) for node in computed]
    for statement in walk(recurrence.body):
        if isinstance(statement, Assign):
            flows += [(register, (x,)) for register, x in statement.values.items() if register.op == "state"]
    growing = True
    while growing:
        before = sum(map(len, reach.values()))
        for node, sources in flows:
            reach[node].update(*(reach[source] for source in sources))
        growing = sum(map(len, reach.values())) > before
    return {node: directions for node, directions in reach.items() if node.op == "state"}


def with_partials(outputs: list[Node], by: int) -> list[Node]:
    """The same expressions of a program, with each result of a run ``given`` its derivatives, for the reverse mode."""
    runs = [node for node in ancestors(outputs) if node.op == "run" and node.depends & by]
    while runs:
        run = runs[0]
        g = run.graph
        recurrence, level = run.key
        sources, slopes = _sources(run, by)
        seeds = [(k, sources.index(source)) for k, slope in enumerate(slopes) for source in slope]
        arguments = [*run.args, *(partial for slope in slopes for partial in slope.values())]
        richer = g.run(with_tangents(recurrence, seeds, len(sources)), level, arguments)
        replacements = {}
        for node in ancestors(outputs):
            if node.op == "result" and node.args[0] is run:
                first = len(recurrence.outputs) + node.key * len(sources)
                row = node.args[1]
                pairs = [x for d, source in enumerate(sources) for x in (source, g.result(richer, first + d, row))]
                replacements[node] = g("given", g.result(richer, node.key, row), *pairs)
        # A later run may take this one's results as inputs.
        new = g.substitute([*outputs, *runs[1:]], replacements)
        runs = new[len(outputs) :]
        outputs = new[: len(outputs)]
    return outputs


def _sources(run: Node, by: int) -> tuple[list[Node], list[dict[Node, Node]]]:
    """The fewest nodes to differentiate by, and each input's derivatives by them.

    They are either what the inputs take from the subject and the population, or φ and θ themselves.
    """
    choices = []
    for stop in (below_rows, lambda node: not node.args):
        slopes = [backpropagate([(arg, run.graph.const(1))], by, stop) for arg in run.args]
        choices.append((list(dict.fromkeys(source for slope in slopes for source in slope)), slopes))
    return min(choices, key=lambda choice: len(choice[0]))

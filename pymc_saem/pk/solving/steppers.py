"""One step of an explicit and of a stiff method, each with an estimate of its error."""

from collections.abc import Callable, Sequence

from pymc_saem.compiler.graph import Node

Vector = list[Node]
Slope = Callable[[Node, Vector], Vector]  # from the time since the start of the step, and the states

# Tsitouras's Runge-Kutta pair of orders 5 and 4. The last stage is the step itself.
_TSIT_TIMES = (0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0)
_TSIT_STAGES = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383),
    (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774),
)
_TSIT_ERROR = (
    -0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995, -0.1447110071732629, 0.5823571654525552,
    -0.45808210592918697, 0.015151515151515152,
)  # fmt: skip

# Hairer and Wanner's RODAS: an L-stable Rosenbrock pair of orders 4 and 3. Its last stage is the error.
_GAMMA = 0.25
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_POINTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_COUPLINGS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_TIMES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)


def explicit_step(slope: Slope, y: Vector, h: Node) -> tuple[Vector, Vector]:
    slopes = [slope(h.graph.const(0), y)]
    for fraction, weights in zip(_TSIT_TIMES, _TSIT_STAGES, strict=True):
        point = _moved(y, h, weights, slopes)
        slopes.append(slope(fraction * h, point))
    return point, _moved([h.graph.const(0)] * len(y), h, _TSIT_ERROR, slopes)


def stiff_step(jacobian: list[Vector], drift: Vector, slope: Slope, y: Vector, h: Node) -> tuple[Vector, Vector]:
    """``drift`` is the slope's derivative by time. The stages are divided by h, so that a step may have no length."""
    matrix = [[(i == j) / _GAMMA - h * entry for j, entry in enumerate(row)] for i, row in enumerate(jacobian)]
    solve, one = _factorised(matrix), h.graph.const(1)
    stages: list[Vector] = []
    for points, couplings, fraction, weight in zip(_POINTS, _COUPLINGS, _TIMES, _DRIFTS, strict=True):
        point = _moved(y, h, points, stages)
        known = _moved(slope(fraction * h, point), h, [weight], [drift])
        stages.append(solve(_moved(known, one, couplings, stages)))
    return _moved(point, h, [1.0], stages[-1:]), [h * x for x in stages[-1]]


def _moved(y: Vector, h: Node, weights: Sequence[float], slopes: Sequence[Vector]) -> Vector:
    return [
        x + h * h.graph.sum(w * slope[i] for w, slope in zip(weights, slopes, strict=True)) for i, x in enumerate(y)
    ]


def _factorised(matrix: list[Vector]) -> Callable[[Vector], Vector]:
    """Elimination without pivoting, which skips the zeros. A bad pivot fails the step, and a shorter one has none."""
    n, inverses = len(matrix), []
    # A state that exchanges with many, as plasma does, goes last. Taken first it would fill the whole matrix.
    order = sorted(range(n), key=lambda i: sum(not x.equals(0) for j in range(n) for x in (matrix[i][j], matrix[j][i])))
    a = [[matrix[i][j] for j in order] for i in order]
    for k in range(n):
        inverses.append(1 / a[k][k])
        for i in range(k + 1, n):
            a[i][k] = a[i][k] * inverses[k]
            for j in range(k + 1, n):
                a[i][j] = a[i][j] - a[i][k] * a[k][j]

    def solve(b: Vector) -> Vector:
        x = [b[i] for i in order]
        for i in range(n):
            x[i] = x[i] - x[i].graph.sum(a[i][j] * x[j] for j in range(i))
        for i in reversed(range(n)):
            x[i] = (x[i] - x[i].graph.sum(a[i][j] * x[j] for j in range(i + 1, n))) * inverses[i]
        return [x[order.index(i)] for i in range(n)]

    return solve

"""One step of an explicit method, of a stiff one and of a quadrature, each with an estimate of its error."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre

from pymc_saem.compiler.graph import Node
from pymc_saem.pk.solving.algebra import Factors, Matrix, Vector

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
# The third divided difference of the slopes at these stages. It vanishes up to order 3.
_TSIT_NODES = {0: 0.0, 2: 0.327, 3: 0.9, 6: 1.0}
_TSIT_ROUGH = [1 / math.prod(c - other for other in _TSIT_NODES.values() if other != c) for c in _TSIT_NODES.values()]

# Steinebach's Rodas5P: an L-stable Rosenbrock pair of orders 5 and 4. Its last stage is the error. Older pairs fall to
# order 2 on a fast state that follows slow ones, as a free receptor does.
_GAMMA = 0.21193756319429014
_LAST = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946)
_POINTS = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _LAST,
    (*_LAST, 1.0),
    (*_LAST, 1.0, 1.0),
)
_COUPLINGS = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
)  # fmt: skip
_TIMES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0)
_DRIFTS = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0.0, 0.0, 0.0)

# Lobatto's rule is exact to twice this degree, less one. Its error is judged by the two highest Legendre terms of the
# polynomial through its points. That overstates it for a smooth integrand, and with this weight is fair for a jump.
_DEGREE = 8
_HIGHEST_TERMS = 0.1


class Trial(NamedTuple):
    """A step's new states, the estimate of their errors, and a second estimate whose order is lower by one."""

    states: Vector
    errors: Vector
    rough: Vector


def explicit_step(slope: Slope, y: Vector, h: Node) -> Trial:
    slopes = [slope(h.graph.const(0), y)]
    for fraction, weights in zip(_TSIT_TIMES, _TSIT_STAGES, strict=True):
        point = _moved(y, h, weights, slopes)
        slopes.append(slope(fraction * h, point))
    zero = [h.graph.const(0)] * len(y)
    rough = _moved(zero, h, _TSIT_ROUGH, [slopes[stage] for stage in _TSIT_NODES])
    return Trial(point, _moved(zero, h, _TSIT_ERROR, slopes), rough)


def stiff_step(jacobian: Matrix, drift: Vector, slope: Slope, y: Vector, h: Node) -> Trial:
    """``drift`` is the slope's derivative by time. The stages are divided by h, so that a step may have no length."""
    matrix = [[(i == j) / _GAMMA - h * entry for j, entry in enumerate(row)] for i, row in enumerate(jacobian)]
    solve = Factors(matrix).solve
    one = h.graph.const(1)
    stages: list[Vector] = []
    for points, couplings, fraction, weight in zip(_POINTS, _COUPLINGS, _TIMES, _DRIFTS, strict=True):
        point = _moved(y, h, points, stages)
        known = _moved(slope(fraction * h, point), h, [weight], [drift])
        stages.append(solve(_moved(known, one, couplings, stages)))
    return Trial(_moved(point, h, [1.0], stages[-1:]), [h * x for x in stages[-1]], [h * x for x in stages[-2]])


def quadrature(integrand: Callable[[float], Vector], y: Vector, h: Node) -> Trial:
    """y plus an integral over the step. The integrand takes the share of the step that has passed."""
    g = h.graph
    roots = np.concatenate([[-1], Legendre.basis(_DEGREE).deriv().roots().real, [1]])
    terms = np.linalg.inv(np.polynomial.legendre.legvander(roots, _DEGREE)).tolist()
    values = [integrand(share) for share in ((roots + 1) / 2).tolist()]
    zero = [g.const(0)] * len(y)
    highest = zip(*(_moved(zero, _HIGHEST_TERMS * h, row, values) for row in terms[-2:]), strict=True)
    errors = [g("max", g("abs", odd), g("abs", even)) for odd, even in highest]
    return Trial(_moved(y, h, terms[0], values), errors, zero)


def _moved(y: Vector, h: Node, weights: Sequence[float], slopes: Sequence[Vector]) -> Vector:
    return [
        x + h * h.graph.sum(w * slope[i] for w, slope in zip(weights, slopes, strict=True)) for i, x in enumerate(y)
    ]

"""The modes of up to three compartments that exchange.

With A their matrix and -λ its eigenvalues, exp(A t) is the sum of P exp(-λ t) over the projectors P. The λ must be
real and distinct.
"""

import math
from itertools import combinations

from pymc_saem.compiler.graph import Node
from pymc_saem.pk.solving.algebra import Matrix, Vector, times

MOST_EXCHANGING = 3  # the λ are the roots of a cubic at most
_ROUNDING = 1e-9  # a cosine further above 1 than this shows complex roots


def decay_rates(matrix: Matrix) -> Vector:
    """The λ, fastest first, or NaN if they are complex."""
    g = matrix[0][0].graph
    total = 0 - g.sum(row[k] for k, row in enumerate(matrix))  # not -0.0, which would be another node than 0
    if len(matrix) == 1:
        return [total]
    minors = [matrix[i][i] * matrix[j][j] - matrix[i][j] * matrix[j][i] for i, j in combinations(range(len(matrix)), 2)]
    if len(minors) == 1:
        gap = matrix[0][0] - matrix[1][1]
        return quadratic_roots(total, gap * gap + 4 * matrix[0][1] * matrix[1][0], minors[0])
    (a, b, c), (d, e, f), (p, q, r) = matrix
    return cubic_roots(total, g.sum(minors), b * (d * r - f * p) - a * minors[-1] - c * (d * q - e * p))


def quadratic_roots(total: Node, discriminant: Node, product: Node) -> Vector:
    """Two roots, from their sum and product. The small one comes from the product, which loses no digits."""
    fast = (total + total.graph("sqrt", discriminant)) / 2
    return [fast, product / fast]


def cubic_roots(total: Node, pairs: Node, product: Node) -> Vector:
    """Three roots, from their sum, the sum of their products in pairs, and their product."""
    g = total.graph
    mean = total / 3
    radius = g("sqrt", mean * mean - pairs / 3)
    cosine = (mean * mean * mean - mean * pairs / 2 + product / 2) / (radius * radius * radius)
    cosine = g("where", g("lt", cosine, 1 + _ROUNDING), g("min", cosine, 1), math.nan)
    fast = mean + 2 * radius * g("cos", g("arccos", cosine) / 3)
    # The angle's derivative is singular where the slow roots are close, but the polynomial's is not.
    slope = 1 / ((3 * fast - 2 * total) * fast + pairs)
    fast = g("given", fast, total, fast * fast * slope, pairs, -fast * slope, product, slope)
    rest = product / fast
    half = (pairs - rest) / fast / 2
    middle = half + g("sqrt", half * half - rest)
    return [fast, middle, rest / middle]


def projectors(matrix: Matrix, decays: Vector) -> list[Matrix]:
    """The projector of each λ, by Sylvester's formula."""
    g = decays[0].graph
    states = range(len(matrix))
    found = []
    for i, decay in enumerate(decays):
        columns = [[g.const(a == b) for a in states] for b in states]
        for other in decays[:i] + decays[i + 1 :]:
            scale = 1 / (other - decay)
            columns = [[(a + other * b) * scale for a, b in zip(times(matrix, x), x, strict=True)] for x in columns]
        found.append([list(row) for row in zip(*columns, strict=True)])
    return found

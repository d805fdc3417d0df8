"""Search for the generating vector in pymc_saem/integrate/points.py, one component at a time.

Each component minimises the worst loss, over all the sizes in use, against the best choice for that size alone.
The criterion is the usual P2, with weights that fall for later coordinates.
"""

import numpy as np

POWERS, DIMENSIONS = range(4, 15), 50


def main():
    rng = np.random.default_rng(0)
    size = 2 ** POWERS[-1]
    k = np.arange(size)
    kernel = 2 * np.pi**2 * ((k / size) ** 2 - k / size + 1 / 6)
    vector, product = [1], 1 + 0.3 * kernel
    for j in range(1, DIMENSIONS):
        weight = 0.3 / (1 + j / 4)
        candidates = np.arange(1, size // 2, 2) if j < 10 else 1 + 2 * rng.choice(size // 4, 512, replace=False)
        errors = np.empty((len(candidates), len(POWERS)))
        for row, z in zip(errors, candidates, strict=True):
            terms = product * (1 + weight * kernel[k * z % size])
            row[:] = [terms[:: size >> power].mean() - 1 for power in POWERS]
        vector.append(int(candidates[(errors / errors.min(0)).max(1).argmin()]))
        product *= 1 + weight * kernel[k * vector[-1] % size]
    print(vector)


if __name__ == "__main__":
    main()

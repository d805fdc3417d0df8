"""The kinds of log-likelihood that a fit can hold. A result records the name."""

SAMPLED = "importance_sampling"  # exact, within its Monte Carlo error
EXACT = "exact"  # in closed form, as of a linear Gaussian model
CORRECTED = "corrected_laplace"  # Laplace's approximation, with an estimate by sampling of what it misses
LAPLACE = "laplace"
FOCEI = "focei"

DESCRIPTIONS = {
    SAMPLED: "importance sampling",
    EXACT: "exact",
    CORRECTED: "Laplace's approximation, corrected by sampling",
    LAPLACE: "Laplace's approximation",
    FOCEI: "the FOCEI approximation",
}
# These have an error of unknown size. The others all estimate the likelihood itself, and so can be compared.
APPROXIMATE = (LAPLACE, FOCEI)

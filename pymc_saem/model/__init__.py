"""From a PyMC model to a `Problem`: roles, subjects, transforms and starts."""

"""MCMC for all subjects and chains at once. Each move has a file, and `sweep` is the driver that applies them."""

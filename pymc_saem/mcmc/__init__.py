"""MCMC moves for all subjects and chains at once. Each takes a state and randomness, and returns a new state."""

"""Ways to evaluate a `Problem` for all subjects at once."""

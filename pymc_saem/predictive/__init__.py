"""A fitted model run forwards: predictions and simulations."""

"""Stochastic approximation EM: the schedule, the simulation step, the M-steps and the stopping rule."""

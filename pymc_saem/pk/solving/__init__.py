"""Turns an event table and a system of compartments into a PyTensor expression."""

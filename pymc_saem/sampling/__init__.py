"""Sampling the random effects given everything else: inside `pymc.sample`, or directly."""

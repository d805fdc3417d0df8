"""Integrals over each subject's random effects: modes, importance sampling, the score and the information.

Sizes have one name throughout: n subjects, d random effects for each, and p free population parameters.
"""

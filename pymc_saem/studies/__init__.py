"""Studies that fit one model many times: bootstraps, profiles, simulation studies and covariate searches.

Workers import `refit` and `walk` alone, and those must not import PyMC, which takes seconds.
"""

"""Integrals over random effects that do not separate into small independent subjects: crossed, tied or widely nested.

All the effects are one vector x. It holds the effects in their order of elimination, then the sums of them that many
rows share, and last a zero, which a row reads where it has no effect.
"""

"""How each PyTensor op is recorded on a tape. Importing this package registers the rules."""

from pymc_saem.model.rules import control, elementwise, layout, linear_algebra, reductions

__all__ = ["control", "elementwise", "layout", "linear_algebra", "reductions"]

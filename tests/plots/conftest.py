from tests.diagnostics.fits import close_figures, decay, fit, line

__all__ = ["close_figures", "decay", "fit", "line"]

"""A fit against its data, as numbers: residuals, predictive checks, and figures to compare with other tools."""

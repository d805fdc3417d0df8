"""What follows a fit: simulations, predictions, residuals, figures to compare with other tools, and the report."""

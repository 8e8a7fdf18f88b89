"""What follows from a fit: standard errors, intervals, residuals and simulations."""

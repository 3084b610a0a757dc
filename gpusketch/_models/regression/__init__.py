"""A whole regression: the design, the fit, and the coefficients' errors."""

"""Least squares: a preconditioner from the Gram matrix or from a sketch, and refinement on the exact gradient."""

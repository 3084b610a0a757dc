"""Least squares, Newton's method, regression, and low-rank approximation."""

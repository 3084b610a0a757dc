"""Least squares and Newton's method, with sketched inverses as preconditioners."""

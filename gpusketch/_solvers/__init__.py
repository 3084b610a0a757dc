"""Solvers that use sketched inverses as preconditioners."""

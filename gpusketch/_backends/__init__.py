"""The primitives that algorithms are written against, on NumPy, Numba and CUDA; and choosing among the three."""

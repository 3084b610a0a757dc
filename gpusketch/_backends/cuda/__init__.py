"""The CUDA backend. Importing this package does not import CuPy."""

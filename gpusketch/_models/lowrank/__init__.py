"""A few directions of a matrix: the truncated SVD, random projection and column selection."""

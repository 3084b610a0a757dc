"""The Gram matrix, its factor and rank, and the iterations that stand in for them."""

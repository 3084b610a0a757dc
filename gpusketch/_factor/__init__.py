"""R with RᵀR = AᵀA + ridge·I, its inverse and its rank, in the precision that a call needs."""

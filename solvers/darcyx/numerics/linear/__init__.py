"""Sparse matrices, and the choice between direct and iterative solvers for them."""

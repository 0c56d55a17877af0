"""Sparse LU factors, low-rank factors, Lyapunov equations and eigenvalues. Private."""

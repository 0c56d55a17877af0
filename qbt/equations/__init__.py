"""Lyapunov equations and eigenvalues: the one door to pyMOR's solvers. Private."""

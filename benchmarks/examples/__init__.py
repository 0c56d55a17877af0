"""Discretised PDEs and a circuit as quadratic systems: each method on unseen inputs."""

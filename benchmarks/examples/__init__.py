"""Discretised PDEs as quadratic systems: balanced truncation against POD."""

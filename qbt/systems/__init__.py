"""Operator contracts and quadratic models. Private: use the names in `qbt`."""

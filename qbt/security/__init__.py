"""Clearing times and fault screening. Private: use the names in `qbt`."""

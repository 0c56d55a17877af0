"""Clearing times, frequency response and screening. Private: use the names in `qbt`."""

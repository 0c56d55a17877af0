"""Signals, the integrator and runs. Private: use the names in `qbt`."""

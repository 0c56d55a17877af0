"""Models of power grids, full and reduced. Private: use the names in `qbt`."""

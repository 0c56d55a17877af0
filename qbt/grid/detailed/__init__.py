"""A grid that is assembled from devices: its runs, and its Taylor model. Private."""

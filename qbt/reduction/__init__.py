"""Gramians, balancing and POD. Private: use the names in `qbt`."""

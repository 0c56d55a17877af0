"""Models of the devices at a generating unit. Private."""

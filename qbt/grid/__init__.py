"""Power flow, swing models, lifting and faults. Private: use the names in `qbt`."""

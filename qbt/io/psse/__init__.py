"""PSS/E files: RAW for the network, DYR for the machines."""

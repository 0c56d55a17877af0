"""The power flow, the admittances, the coupling and its faults. Private."""

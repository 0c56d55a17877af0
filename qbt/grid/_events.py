"""What happens in a grid's run, in words."""

from qbt.grid.network._faults import Fault


def describe_event(fault: Fault | None, clear: float | None) -> str:
    """Name a fault, with the time at which it clears or its changes are made."""
    if fault is None:
        return ""
    if fault.bus is not None:
        return f"{fault}, cleared after {clear:g} s"
    return f"{fault} after {clear:g} s" if clear else str(fault)

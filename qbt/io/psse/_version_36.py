"""The records that version 36 changed, brought into the columns of version 35."""

import numpy as np

from qbt._checks import Array
from qbt.io.psse._fields import Table, is_number

#: The sections that version 36 added. Each of their records begins with a name.
NEW_SECTIONS = (
    "voltage droop control",
    "rating set",
    "load type",
    "interface",
    "interface element",
)


def convert_switching_devices(switches: Table) -> None:
    """Put twelve empty ratings in place of the name of a rating set."""
    for fields in switches.rows:
        if 4 < len(fields) <= 10:  # With twelve ratings, a record is longer.
            fields[4:5] = [""] * 12


def convert_induction_machines(machines: Table) -> None:
    """Remove the name that follows the owner."""
    for fields in machines.rows:
        if len(fields) > 8 and not is_number(fields[8]):
            del fields[8]


def bypass_flags(lines: Table) -> Array:
    """Tell which branches are bypassed.

    Later releases of version 36 put this flag between STAT and MET, and the header does not tell.
    The length then stands where the first owner did, and only a length has a decimal point.
    """
    flag, metered_end, length = (lines.cells(column) for column in (24, 25, 26))
    each = zip(flag, metered_end, length, strict=True)
    return np.array([on == "1" and end in ("1", "2") and "." in km for on, end, km in each], bool)


def bypass(lines: Table, bypassed: Array) -> None:
    """Take the series impedance from the bypassed branches."""
    lines.warn(bypassed, "a branch is marked as bypassed, so its R and X are taken as zero")
    for row in np.flatnonzero(bypassed):
        lines.rows[row][3:5] = "0", "0"


def warn_of_droop_controls(controls: Table) -> None:
    """Warn of the voltage droop controls in service."""
    controls.warn(
        controls.numbers(1, "STATUS", default=1) != 0,
        "qbt leaves out voltage droop controls; their generators hold a voltage as others do",
    )

"""The two-port of each branch, and the islands that branches form."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from qbt._checks import Array
from qbt.io import _columns as c
from qbt.io._case import Case


def turns_ratios(branch: Array) -> Array:
    """Return the turns ratio of each row of a branch table, in which 0 stands for 1."""
    return np.where(branch[:, c.TAP] == 0, 1, branch[:, c.TAP])


def two_ports(case: Case, rows: Array) -> Array:
    """Return the admittance matrices of these branches, per unit, with shape (rows, 2, 2).

    The currents into a branch's ends are its matrix times the voltages there. A branch is a π
    section behind an ideal transformer at its "from" end.
    """
    branch = case.branch[rows]
    with np.errstate(all="ignore"):
        series = 1 / (branch[:, c.BR_R] + 1j * branch[:, c.BR_X])
        ratio = turns_ratios(branch)
        tap = ratio * np.exp(1j * np.deg2rad(branch[:, c.SHIFT]))
        to_to = series + 0.5j * branch[:, c.BR_B]
        from_from = to_to / ratio**2
        from_to = -series / tap.conj()
        to_from = -series / tap
        entries = np.column_stack([from_from, from_to, to_from, to_to])
        diagonal = [0, 3]
        entries[:, diagonal] += case.end_shunts(rows) / case.base_mva
        return (entries * branch[:, [c.BR_STATUS]]).reshape(-1, 2, 2)


def islands(buses: int, ends: Array) -> Array:
    """Label each bus with its connected component; `ends` has two bus rows for each branch."""
    graph = sp.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(buses, buses))
    _, labels = connected_components(graph, directed=False)
    return labels

"""The two-port of each branch."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from qbt._checks import Array
from qbt.io import _columns as c
from qbt.io._case import Case


def two_ports(case: Case, rows: Array) -> Array:
    """(branches, 2, 2): the currents into a branch's ends are this times the voltages there."""
    branch = case.branch[rows]
    with np.errstate(all="ignore"):
        series = 1 / (branch[:, c.BR_R] + 1j * branch[:, c.BR_X])
        own = series + 0.5j * branch[:, c.BR_B]
        ratio = np.where(branch[:, c.TAP] == 0, 1, branch[:, c.TAP])
        tap = ratio * np.exp(1j * np.deg2rad(branch[:, c.SHIFT]))
        ports = np.column_stack([own / ratio**2, -series / tap.conj(), -series / tap, own])
        ports[:, [0, 3]] += case.end_shunts(rows) / case.base_mva
        return (ports * branch[:, [c.BR_STATUS]]).reshape(-1, 2, 2)


def islands(buses: int, ends: Array) -> Array:
    """The connected component of each bus."""
    graph = sp.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(buses, buses))
    return connected_components(graph, directed=False)[1]

"""The field's public benchmark files, from the folder that QBT_SYSTEMS_DATA names."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import splu, spsolve

import qbt

FOLDER = os.environ.get("QBT_SYSTEMS_DATA")


def variables(name: str) -> dict[str, Any]:
    """The content of one of the files."""
    return scipy.io.loadmat(Path(FOLDER or ".") / f"{name}.mat")


def cavity(velocities: int, reynolds: float = 800, gain: float = 0.2) -> qbt.QuadraticSystem:
    """The driven cavity of nse_quadform_mats about its steady flow, with all its pressures."""
    data = variables(f"cavity_{velocities}")
    J, H = sp.csr_array(data["J"]), sp.coo_array(data["H"])
    j, k = np.divmod(H.col.astype(np.int64), velocities)
    pressures = J.shape[0]

    def convection(v: np.ndarray) -> sp.csr_array:
        shape = (velocities, velocities)
        return sum(sp.csr_array((H.data * v[b], (H.row, a)), shape) for a, b in [(j, k), (k, j)])

    # Newton's method, from slower flows to this one. One pressure stays at zero.
    v = np.zeros(velocities)
    for number in np.repeat([0.1, 0.25, 0.5, 0.75, 1, 1], 4) * reynolds:
        linear = sp.csr_array(data["A"] / number + data["L1"] + data["L2"])
        force = (data["fv"] + data["fv_diff"] / number + data["fv_conv"])[:, 0]
        matrix = sp.block_array([[linear + convection(v), J[1:].T], [J[1:], None]], format="csc")
        rhs = np.append(force + convection(v) @ v / 2, (data["fp"] + data["fp_div"])[1:])
        v = spsolve(matrix, rhs)[:velocities]

    return qbt.QuadraticSystem(
        A=sp.block_array([[-linear - convection(v), J.T], [J, None]]),
        H=(H.row, j, k, -H.data),
        B=np.pad(gain * data["B"].toarray()[:, [0, 3]], ((0, pressures), (0, 0))),
        C=np.pad(data["Cv"].toarray(), ((0, 0), (0, pressures))),
        E=sp.block_diag([data["M"], sp.csr_array((pressures, pressures))]),
    )


def by_pymor(data: dict[str, Any], order: int, alpha: float) -> Any:
    """pyMOR's reduction of A − αI for a system of index 1, from its dense Schur complement."""
    from pymor.core.logger import log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor

    masses = data["E"].diagonal()
    kept, others = np.flatnonzero(masses), np.flatnonzero(masses == 0)
    whole = sp.block_array([[data["A"], data["b"]], [data["c"], None]], format="csr")
    outer = np.append(kept, np.arange(len(masses), whole.shape[0]))
    through = splu(whole[others][:, others].tocsc()).solve(whole[others][:, outer].toarray())
    schur = whole[outer][:, outer] - whole[outer][:, others] @ through
    n = len(kept)
    schur[:n] /= masses[kept, None]
    fom = LTIModel.from_matrices(
        schur[:n, :n] - alpha * np.eye(n), schur[:n, n:], schur[n:, :n], schur[n:, n:]
    )
    with log_levels({"pymor": "ERROR"}):
        return BTReductor(fom).reduce(order, projection="sr")

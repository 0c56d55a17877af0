"""Repeat the fits behind a screening's choice of model.

    python -m benchmarks.constants.screening [--case CASE] [--model MODEL] [--faults N]

For each fault it prints the error of the local model's clearing time beside the angle that the
model neglects. The limit on that angle must lie below those of all wrong results. Then it prints
the time for a unit of work in the two estimates of cost. The local models' leaves out their checks.
"""

import argparse
import time
import warnings

import numpy as np

import qbt
from benchmarks import study
from qbt._threads import serial_blas
from qbt.grid._lift import screened
from qbt.grid.network._faults import stages
from qbt.security._clearing import HORIZON, LONGEST, clearing_times, search
from qbt.security._screening import _ORDER, _SEARCH


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="case1354pegase")
    parser.add_argument("--model", default="sm")
    parser.add_argument("--faults", type=int, default=40)
    options = parser.parse_args()
    warnings.simplefilter("ignore", qbt.QbtWarning)
    grid = study.grid(options.case, options.model)
    models = screened(grid)

    faults = [qbt.Fault(bus) for bus in study.sample_faults(grid, options.faults)]
    clearing_times(models.full, faults[:1], 1e-3, HORIZON)  # loads the kernels
    start = time.perf_counter()
    exact = clearing_times(models.full, faults, LONGEST, HORIZON)
    full = (time.perf_counter() - start) / len(faults)

    seconds = []
    for fault, wanted in zip(faults, exact, strict=True):
        start = time.perf_counter()
        with serial_blas():
            model = models.local.build([fault], _ORDER)
        found = search(model, fault, LONGEST, HORIZON)
        seconds.append(time.perf_counter() - start)
        if found.after is not None:
            pairs = (found.before, ~stages(fault)), (found.after, stages(fault))
            angle = max(models.local.neglected(model, fault, X, acting) for X, acting in pairs)
            print(f"bus {fault.bus}: {found.seconds} s for {wanted} s, neglects {angle:.3f} rad")

    local = np.median(seconds)
    print(f"local models: {1e9 * local / models.local.build_cost():.2f} ns for a unit of work")
    print(f"full model: {1e9 * full / (_SEARCH * models.local.full_run_cost()):.2f} ns")


if __name__ == "__main__":
    main()

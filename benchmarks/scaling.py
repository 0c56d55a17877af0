"""Time and peak memory of a reduction, from 1,354 to 70,000 buses.

python -m benchmarks.scaling
"""

import time

import qbt
from benchmarks import processes, study

CASES = (
    "case1354pegase case_ACTIVSg2000 case6515rte case_ACTIVSg10k case_ACTIVSg25k case_ACTIVSg70k"
)


def measure(case: str) -> dict[str, float]:
    """The SM model of the three-machine study, at order 40. Call it in a fresh process."""
    qbt.reduce(study.system(study.grid("case118", "sm")), 10)  # loads the libraries and kernels
    grid = study.grid(case, "sm")
    start = time.perf_counter()
    qbt.reduce(study.system(grid), 40)
    return {
        "oscillators": len(grid.bus),
        "entries of the LU": grid.coupling.lu.entries,
        "seconds": time.perf_counter() - start,
        "gigabytes": processes.peak_gigabytes(),
    }


if __name__ == "__main__":
    for case in CASES.split():
        row = processes.call(measure, case)
        print(case, *(f"{name} {value:.6g}" for name, value in row.items()), sep=" | ", flush=True)

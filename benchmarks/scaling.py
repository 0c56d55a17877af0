"""Time and peak memory of a reduction against the size of the sparse LU.

python -m benchmarks.scaling [PICTURE]
"""

import sys
import time

import numpy as np
from matplotlib.figure import Figure

import qbt
from benchmarks import processes, study

CASES = (
    "case1354pegase case_ACTIVSg2000 case6515rte case_ACTIVSg10k case_ACTIVSg25k case_ACTIVSg70k"
)


def measure(case: str) -> dict[str, float]:
    """The SM model of the three-machine study, at order 40. Call it in a fresh process."""
    qbt.reduce(study.system(study.grid("case118", "sm")), 10)  # loads the libraries and kernels
    idle, grid = processes.peak_gigabytes(), study.grid(case, "sm")
    start = time.perf_counter()
    qbt.reduce(study.system(grid), 40)
    return {
        "buses": len(grid.network.case.bus),
        "oscillators": len(grid.bus),
        "entries": grid.coupling.lu.entries,
        "seconds": time.perf_counter() - start,
        "gigabytes": processes.peak_gigabytes(),
        "idle": idle,
    }


def main(picture: str = "scaling.png") -> None:
    rows = {case: processes.call(measure, case) for case in CASES.split()}
    for case, row in rows.items():
        print(case, *(f"{name} {value:.6g}" for name, value in row.items()), sep=" | ")
    entries = np.array([row["entries"] for row in rows.values()])
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    titles = {"seconds": "reduction [s]", "gigabytes": "peak memory of the process [GB]"}
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        values = np.array([row[name] for row in rows.values()])
        print(f"{name} grow as entries^{np.polyfit(np.log(entries), np.log(values), 1)[0]:.2f}")
        axes.loglog(entries, values[-1] * entries / entries[-1], ":", color="0.5", label="linear")
        axes.loglog(entries, values, "o", label="measured (buses)")
        for row, x, y in zip(rows.values(), entries, values, strict=True):
            axes.annotate(
                f"{row['buses']:,}", (x, y), (-4, 6), textcoords="offset points", ha="center"
            )
        axes.set(xlabel="entries of the sparse LU", ylabel=title)
        axes.margins(0.1)
        axes.legend(frameon=False, loc="lower right")
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])

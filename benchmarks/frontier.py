"""Error against run time: both forms, the full model and the peers, on one pulse.

python -m benchmarks.frontier [PICTURE]
"""

import importlib.util
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import qbt
from benchmarks import peers, processes, study
from benchmarks.equal_error import at_the_worst_error
from benchmarks.study import PULSE, T
from qbt.systems._model import core_of

CASE, ORDERS = "case_ACTIVSg10k", (20, 40, 60, 100)


def points() -> Iterator[tuple[str, str, float, float]]:
    """The family, the setting, the seconds of a run, and the error of the worst output."""
    grid = study.grid(CASE, "en", 0.25)
    system, ports, u = study.system(grid), study.ports(grid), PULSE["u"].values[0]
    wanted = system.simulate(T, **PULSE, rtol=1e-10, atol=1e-12)

    def measured(run: Callable[[], Any]) -> tuple[float, float]:
        error = study.worst(run(), wanted)
        return processes.best(run, 3), error

    for form in "sampled", "quadratic":
        for order in ORDERS:
            _, (run,) = at_the_worst_error([qbt.reduce(system, order, form=form)], PULSE, wanted)
            yield f"{form} form", str(order), *measured(run)
    for rtol in 1e-3, 1e-4, 1e-5, 1e-6:
        run = partial(system.simulate, T, **PULSE, rtol=rtol, atol=rtol / 100)
        yield "qbt's full model", f"{rtol:.0e}", *measured(run)
    runs = [system.simulate(**probe, states=True) for probe in core_of(system).probes()]
    for order in ORDERS:
        run = partial(peers.pod_with_deim(system, order, runs), u)
        yield "POD with DEIM (pyMOR)", str(order), *measured(run)
    if importlib.util.find_spec("andes") is None:
        print('ANDES is left out, since it is not installed: pip install ".[peers]"')
        return
    for steps in 30, 120:
        peer = peers.Andes(grid, 1 / steps)
        prepared, start = peer.prepared(None, 0.15, ports["inputs"] @ u), time.perf_counter()
        outputs = ports["outputs"] @ peer.angles(prepared, T[-1])
        yield "ANDES", f"1/{steps} s", time.perf_counter() - start, study.worst(outputs, wanted)


def main(picture: str = "frontier.png") -> None:
    figure, families = Figure(figsize=(7.5, 4.4), layout="constrained"), {}
    axes = figure.subplots()
    for family, setting, seconds, error in points():
        print(family, setting, f"{1e3 * seconds:.3g} ms", f"{error:.1e}", sep=" | ", flush=True)
        families.setdefault(family, []).append((seconds, error))
        axes.annotate(setting, (seconds, error), (4, 3), textcoords="offset points", fontsize=8)
    for (family, found), marker in zip(families.items(), "osD^v", strict=False):
        axes.loglog(*np.transpose(found), f"{marker}-", label=family)
    axes.set(xlabel="time of a 5 s run [s]", ylabel="relative L2 error of the worst output")
    axes.set_title(f"{CASE} EN, D/2H = 0.25: by order, tolerance or step", fontsize=10)
    axes.margins(x=0.08)
    axes.legend(frameon=False, loc="lower right", fontsize=9)
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])

"""Measure how the error of the sampled form depends on the constants of its fit.

    python -m benchmarks.constants.sampled [--case CASE] [--order R]

Each constant is set to a few values in turn, while the others stay as they are. Take a case and an
order at which the truncation's own error is small, or it hides all differences.
"""

import argparse
import math
import warnings
from unittest import mock

import qbt
from benchmarks import study
from qbt.grid.reduced import _sampling

#: The values to try, by the constant's place in `qbt.grid.reduced`.
CONSTANTS = {
    "_sampled_form._TRAINING_STATES": (3, 6, 12, 24),
    "_training._NOISE": (0.005, 0.02, 0.08),
    "_training._FARTHEST": (2.0, 3.3, 4.5),
    "_training._KEPT_RUNS": (1, 3, 7),
}


def error(system: qbt.LiftedSystem, order: int) -> float:
    """The worst output's error on the probes, which include a fault."""
    try:
        return qbt.reduce(system, order, form="sampled", measure=True).errors.max()
    except qbt.SimulationError:
        return math.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="case118")
    parser.add_argument("--order", type=int, default=40)
    options = parser.parse_args()
    warnings.simplefilter("ignore", qbt.QbtWarning)
    system = study.system(study.grid(options.case, "sm"), faulted=True)

    for name, values in CONSTANTS.items():
        for value in values:
            with mock.patch(f"qbt.grid.reduced.{name}", value):
                print(f"{name} = {value}: {error(system, options.order):.2e}")
    usual = _sampling.sample_count(len(system.grid.bus), options.order)
    for count in usual // 2, usual, min(2 * usual, len(system.grid.bus)):
        with mock.patch.object(_sampling, "sample_count", return_value=count):
            print(f"{count} sampled oscillators: {error(system, options.order):.2e}")


if __name__ == "__main__":
    main()

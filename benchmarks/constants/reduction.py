"""Measure how the error and the time of a reduction depend on its tuned constants.

    python -m benchmarks.constants.reduction [NAME ...] [--case CASE] [--points N] [--order R]

Each constant is set to a few values in turn, while the others stay as they are. The constants of
the Gramians' series are tried on a grid with heavy and with light damping, and those of empirical
balancing on the example systems. Most of them act only above 1,000 states, as the defaults have.
"""

import argparse
import functools
import math
import pkgutil
import time
import warnings
from collections.abc import Callable, Iterator
from types import ModuleType
from unittest import mock

import qbt
from benchmarks import study
from benchmarks.examples import burgers, chafee_infante, fitzhugh_nagumo, rc_ladder
from benchmarks.examples.comparison import compare

#: The values to try, by the constant's place in `qbt.reduction`.
GRID_CONSTANTS = {
    "methods._balanced._TERM_RATIO": (0.03, 0.1, 0.3, 1.0),
    "_gramians._DEFAULT_RANK": (16, 32, 64),
    "_gramians._PAIRS_PER_COLUMN": (2, 5, 10),
    "_series._FIRST_TERM_COLUMNS": (3, 6, 12),
    "_series._HIGHER_TERM_COLUMNS": (1, 3, 6),
    "_series._FIRST_TERM_EARLY_STOP": ((10, 3e-2), (20, 3e-3), (0, 0.0)),
    "_series._HIGHER_TERM_EARLY_STOP": ((4, 0.5), (8, 0.2), (0, 0.0)),
}
EMPIRICAL_CONSTANTS = {
    "methods._empirical._RANK": (24, 48, 96),
    "methods._empirical._LINEAR_WEIGHT": (1e-5, 1e-3, 1e-1),
    "methods._empirical._EMPHASES": ((), (3.0, 10.0, 0.3)),
    "methods._adjoint._MAX_STEPS": (20, 60, 120),
}


def grid_error(case: str, decay: float | None, order: int) -> float:
    """The worst output's error on the probes. The system is new, so that it has kept nothing."""
    system = study.system(study.grid(case, decay=decay))
    try:
        return qbt.reduce(system, order, measure=True).errors.max()
    except qbt.SimulationError:
        return math.inf


def example_error(example: ModuleType, points: int, order: int) -> float:
    """The worst error of the default method on inputs that it was not trained on."""
    system = qbt.QuadraticSystem(*example.matrices(points))
    errors = compare(system, example.DURATION, example.INPUTS, [order], ["default"])
    return errors["default", order]


def problems(constant: str, options: argparse.Namespace) -> Iterator[tuple[str, Callable]]:
    """The problems on which a constant acts, each with a function that measures the error."""
    if constant in GRID_CONSTANTS:
        for damping in "D = 50", "D/2H = 0.25":
            decay = study.DAMPINGS[damping]
            measure = functools.partial(grid_error, options.case, decay, options.order)
            yield f"{options.case}, {damping}", measure
    else:
        for example in burgers, chafee_infante, fitzhugh_nagumo, rc_ladder:
            measure = functools.partial(example_error, example, options.points, options.order)
            yield example.__name__.rpartition(".")[2], measure


def sweep(constant: str, values: tuple, options: argparse.Namespace) -> None:
    """Print a line for each problem and value. The time includes the measuring runs."""
    target = f"qbt.reduction.{constant}"
    in_use = pkgutil.resolve_name(target)
    for problem, measure in problems(constant, options):
        measure()  # This loads the case and the kernels, which is not to be timed.
        for value in values:
            start = time.perf_counter()
            with mock.patch(target, value):
                error = measure()
            seconds = time.perf_counter() - start
            label = f"{value} (in use)" if value == in_use else value
            print(f"| {constant} | {problem} | {label} | {error:.1e} | {seconds:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="such as _TERM_RATIO; by default all constants")
    parser.add_argument("--case", default="case_ACTIVSg2000")
    parser.add_argument("--points", type=int, default=1200, help="of each example's mesh")
    parser.add_argument("--order", type=int, default=20)
    options = parser.parse_args()
    constants = GRID_CONSTANTS | EMPIRICAL_CONSTANTS
    by_name = {constant.rpartition(".")[2]: constant for constant in constants}
    if not set(options.names) <= set(by_name):
        parser.error(f"the constants are {', '.join(by_name)}")

    warnings.simplefilter("ignore", qbt.QbtWarning)  # The errors speak for themselves.
    print("| constant | problem | value | error | seconds |")
    print("| --- | --- | --- | --- | --- |")
    for name in options.names or by_name:
        sweep(by_name[name], constants[by_name[name]], options)


if __name__ == "__main__":
    main()

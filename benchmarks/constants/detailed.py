"""Measure the error of reduced detailed grids for each method and for other settings.

    python -m benchmarks.constants.detailed [GRID ...] [--orders R ...]

The public grids need the folder QBT_PSSE_DATA.
"""

import argparse
import warnings
from unittest import mock

import numpy as np

import qbt
from benchmarks import detailed
from qbt.grid.detailed._lifted import LiftedDetailed

CHOICES = [
    {},
    {"alpha": 0.1},
    {"alpha": 0.5},
    {"terms": 3},
    {"method": "empirical"},
    {"method": "pod"},
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", nargs="*", default=["wecc179", "wecc240"])
    parser.add_argument("--orders", nargs="+", type=int, default=[40, 60, 80])
    options = parser.parse_args()
    warnings.simplefilter("ignore", qbt.QbtWarning)

    for name in options.grids:
        compare(detailed.grid(name), options.orders)


def compare(grid: qbt.SwingModel, orders: list[int]) -> None:
    """Print the worst output's error at each order, for each choice."""
    events = detailed.events(grid)
    wanted = [detailed.system(grid).simulate(detailed.T, **e, **detailed.EXACT) for e in events]

    def report(title: str, choice: dict) -> None:
        system = detailed.system(grid)
        models = (qbt.reduce(system, order, **choice) for order in orders)
        errors = [detailed.worst_error(model, events, wanted) for model in models]
        print(f"{grid.name}, {title}:", *(f"{error:.1e}" for error in errors), flush=True)

    for choice in CHOICES:
        report(str(choice or "default"), choice)
    equal = property(lambda system: np.ones(len(system.outputs.labels)))
    with mock.patch.object(LiftedDetailed, "_weights", equal):
        report("outputs not weighed", {})


if __name__ == "__main__":
    main()

"""Print the rows of the accuracy table for flows. Arguments, if any, pick them by name.

The public cavities need QBT_SYSTEMS_DATA.
"""

import functools
import sys

from benchmarks.examples import flow, public
from benchmarks.examples.comparison import compare, gains

METHODS = "default", "pod", "balanced"
SYSTEMS = {"flow": functools.partial(flow.system, flow.SIZES[0])}
if public.FOLDER:
    SYSTEMS |= {f"cavity_{size}": functools.partial(public.cavity, size) for size in (722, 3042)}


def main(names: list[str]) -> None:
    print("| system, unknowns | order | default | POD | balanced | gain over POD |")
    print("| --- " * 6 + "|")
    for name in names or SYSTEMS:
        system = SYSTEMS[name]()
        # The reduced models' errors are above 1e-3, so the full runs need no more digits than this.
        errors = compare(system, flow.DURATION, flow.INPUTS, flow.ORDERS, METHODS, rtol=1e-6)
        label = f"{name}, {len(system.B):,}"
        for order, gain in zip(flow.ORDERS, gains(errors), strict=True):
            cells = [f"{errors[method, order]:.1e}".replace("e-0", "e-") for method in METHODS]
            print(f"| {' | '.join([label, str(order), *cells, f'{gain:.1f}'])} |", flush=True)
            label = ""


if __name__ == "__main__":
    main(sys.argv[1:])

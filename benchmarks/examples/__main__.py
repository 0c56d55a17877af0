"""Print the table of docs/performance.md. Arguments, if any, pick examples by name."""

import sys

import numpy as np

import qbt
from benchmarks.examples import burgers, chafee_infante, fitzhugh_nagumo, rc_ladder
from benchmarks.examples.comparison import METHODS, compare, gains

EXAMPLES = {
    "Burgers": burgers,
    "Chafee–Infante": chafee_infante,
    "FitzHugh–Nagumo": fitzhugh_nagumo,
    "RC ladder": rc_ladder,
}


def main(names: list[str]) -> None:
    print("| system, states | order | default | POD | balanced | with bandwidth |")
    print("| --- " * 6 + "|")
    every = []
    for title, example in EXAMPLES.items():
        if names and example.__name__.split(".")[-1] not in names:
            continue
        for size in example.SIZES:
            system = qbt.QuadraticSystem(*example.matrices(size))
            errors = compare(system, example.DURATION, example.INPUTS, example.ORDERS, [*METHODS])
            label = f"{title}, {len(system.B):,}"
            for order in example.ORDERS:
                cells = (
                    f"{errors[name, order]:.1e}".replace("e-0", "e-").replace("e+0", "e+")
                    for name in METHODS
                )
                row = " | ".join([label, str(order), *cells]).replace("| inf", "| blows up")
                print(f"| {row} |", flush=True)
                label = ""
            every.append(gains(errors))
    print(f"\nThe default beats POD in {np.sum(np.array(every) > 1)} of {np.size(every)} rows.")
    print("Its median gains:", ", ".join(f"{np.median(gain):,.0f}" for gain in every))


if __name__ == "__main__":
    main(sys.argv[1:])

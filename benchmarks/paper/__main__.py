"""python -m benchmarks.paper [FOLDER]: every table and figure, as CSV and PNG."""

import csv
import sys
from pathlib import Path

import numpy as np

from benchmarks.paper import experiments, figures
from benchmarks.paper.experiments import ALPHAS, MODELS, ORDERS, TERMS


def main(folder: Path, orders: dict = ORDERS, alphas: tuple = ALPHAS, terms: tuple = TERMS) -> None:
    folder.mkdir(parents=True, exist_ok=True)

    def table(name: str, *parts: list[dict]) -> list[dict]:
        rows = [row for part in parts for row in part]
        with (folder / f"{name}.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
        print(folder / f"{name}.csv", flush=True)
        return rows

    table("oscillators", experiments.oscillator_counts())
    rows = table("maps", *(experiments.error_maps(m, orders[m], alphas, terms) for m in MODELS))
    pictures = {"maps": figures.error_maps(rows)}
    rows = table("pod", *(experiments.pod_comparison(m, orders[m], terms) for m in MODELS))
    pictures["pod_angle"] = figures.pod_comparison(rows, "angle", "first angle raised by 0.1 rad")
    pictures["pod_input"] = figures.pod_comparison(rows, "input", "u = 1.1")
    rows = table("ieee118", *(experiments.ieee118(m, np.linspace(0, 5, 501)) for m in MODELS))
    pictures["ieee118"] = figures.ieee118(rows)
    for name, picture in pictures.items():
        picture.savefig(folder / f"{name}.png", dpi=90)
        print(folder / f"{name}.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results"))

"""The paper's figures, from the experiments' rows."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from benchmarks.paper.experiments import MODELS, Row


def select(rows: list[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def column(rows: list[Row], key: str) -> np.ndarray:
    return np.array([row[key] for row in rows])


def distinct(rows: list[Row], *keys: str) -> list[tuple]:
    return list(dict.fromkeys(tuple(row[key] for key in keys) for row in rows))


def error_maps(rows: list[Row]) -> Figure:
    recipes = distinct(rows, "method", "terms")
    figure = Figure(figsize=(10, 1.9 * len(recipes) + 0.4), layout="constrained")
    grid = figure.subplots(len(recipes), 2, squeeze=False)
    for line, (method, terms) in zip(grid, recipes, strict=True):
        for axes, model in zip(line, MODELS, strict=True):
            part = select(rows, model=model, method=method, terms=terms)
            alphas, orders = np.unique(column(part, "alpha")), np.unique(column(part, "order"))
            errors = column(part, "l2").reshape(len(alphas), len(orders))
            image = axes.imshow(errors, norm=LogNorm(1e-9, 1), origin="lower", aspect="auto")
            axes.plot(*np.nonzero(np.isnan(errors))[::-1], "rx")
            axes.set_xticks(range(len(orders)), 4 * orders, fontsize="small")
            axes.set_yticks(
                range(len(alphas)), [f"{alpha:g}" for alpha in alphas], fontsize="small"
            )
            name = f"ritschel, N = {terms}" if method == "ritschel" else "qbt's default recipe"
            axes.set(title=f"{model.upper()}: {name}", ylabel="α")
    figure.supxlabel("reduced states, 4r   (×: the run broke down)", fontsize="medium")
    figure.colorbar(image, ax=grid, label="L2 output error", shrink=0.5, extend="both")
    return figure


def pod_comparison(rows: list[Row], test: str, title: str) -> Figure:
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    grid = figure.subplots(2, 2, sharex="col")
    measures = {"l2": "L2 output error", "identity": "L2 norm of s² + c² − 1"}
    for line, (measure, label) in zip(grid, measures.items(), strict=True):
        for axes, model in zip(line, MODELS, strict=True):
            for k, (recipe,) in enumerate(distinct(rows, "recipe")):
                part = select(rows, model=model, test=test, recipe=recipe)
                states, errors = 4 * column(part, "order"), column(part, measure)
                style = {"POD": "s--", "qbt's default": "o-"}.get(recipe, ".-")
                axes.semilogy(states, errors, style, color=f"C{k}", ms=4, label=recipe)
                broken = states[np.isnan(errors)]
                edge = {
                    "transform": axes.get_xaxis_transform(),
                    "clip_on": False,
                    "in_layout": False,
                }
                axes.plot(broken, np.ones(len(broken)), "X", color=f"C{k}", **edge)
            axes.set(ylabel=label, title=model.upper())
            axes.margins(y=0.1)
    grid[0, 0].legend(frameon=False, fontsize="small")
    figure.supxlabel("reduced states, 4r   (× on top: the run broke down)", fontsize="medium")
    figure.suptitle(f"IEEE 57, {title}")
    return figure


def ieee118(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    for (top, bottom), model in zip(figure.subplots(2, 2, sharex=True).T, MODELS, strict=True):
        t, full = (column(select(rows, model=model), key) for key in ("t", "full"))
        top.plot(t, full, color="0.7", lw=5, label="full")
        for method, label, style in (
            ("ritschel", "ritschel", "-"),
            ("balanced", "qbt's default", "--"),
        ):
            reduced = column(select(rows, model=model), method)
            top.plot(t, reduced, style, label=label)
            bottom.semilogy(t[1:], abs(reduced - full)[1:], style)
        bottom.axhline(
            {"en": 1e-3, "sm": 1e-2}[model], color="C3", ls=":", label="the paper's bound"
        )
        top.set(title=f"IEEE 118 {model.upper()}, order 20", ylabel="mean angle [rad]")
        bottom.set(xlabel="time [s]", ylabel="absolute error [rad]", ylim=(1e-7, 5e-2))
        top.legend(frameon=False)
        bottom.legend(frameon=False, loc="lower right")
    return figure

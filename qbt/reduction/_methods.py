"""The table of methods, and the Gramians of those that have some."""

from collections.abc import Collection
from typing import Any, cast

from qbt._checks import choice
from qbt._errors import InputError
from qbt.linalg._compression import TAU
from qbt.reduction._bases import Method, Progress
from qbt.reduction._gramians import Gramians, series
from qbt.reduction.methods._balanced import Balanced
from qbt.reduction.methods._empirical import Empirical
from qbt.reduction.methods._pod import Pod
from qbt.reduction.methods._ritschel import Ritschel
from qbt.systems._reduced import ReducedModel
from qbt.systems._system import Reducible, System

METHODS: dict[str, Method] = {
    "balanced": Balanced(),
    "ritschel": Ritschel(),
    "pod": Pod(),
    "empirical": Empirical(),
}
FIRST = next(iter(METHODS))  # it needs no run, so it stands in where a default method fails


def checked_system(system: Any) -> Reducible:
    if not isinstance(system, System):
        kind = "a reduced model" if isinstance(system, ReducedModel) else type(system).__name__
        raise InputError(f"expected the result of lift or a QuadraticSystem, not {kind}")
    return cast(Reducible, system)


def chosen_method(system: Reducible, name: str | None, options: Collection[str]) -> str:
    """The user's method; else the table's first if the options are its own; else the system's."""
    if name is None:
        own = options and set(options) <= set(METHODS[FIRST].options)
        name = FIRST if own else system.defaults.method
    name = choice("method", name, METHODS)
    for option in (option for option in options if option not in METHODS[name].options):
        titles = dict.fromkeys(m.title for m in METHODS.values() if option in m.options)
        raise InputError(f'{option} is for {" or ".join(titles)}, not for "{name}"')
    return name


def gramians(
    system: System,
    *,
    method: str = "balanced",
    terms: int = 3,
    alpha: float | None = None,
    bandwidth: float | None = None,
    tau: float = TAU,
    residual: float | None = None,
    rank: int | None = None,
    solver: Any = "auto",
    progress: Progress | None = None,
) -> Gramians:
    """The first `terms` terms of both Gramians, with A − αI in place of A.

    With a `bandwidth`, in radians per unit of time, the inputs are low-pass noise, not white.
    `tau` is the tolerance of column compression, `residual` that of each Lyapunov equation, and
    `rank` bounds the right-hand sides of the higher terms; docs/method.md has their defaults.
    `solver` is "adi", "dense", "auto" or a Lyapunov solver of pyMOR. The system keeps its latest
    Gramians, so asking again costs nothing.
    """
    recipes = {name: m for name, m in METHODS.items() if isinstance(m, Balanced)}
    recipe = recipes[choice("method", method, recipes)]
    return series(
        checked_system(system),
        recipe,
        terms,
        alpha,
        tau,
        residual,
        rank,
        solver,
        progress,
        bandwidth,
    )

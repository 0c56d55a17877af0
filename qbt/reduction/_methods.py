"""The table of methods, and the Gramians of those that have some."""

from collections.abc import Collection
from typing import Any

from qbt._checks import choice
from qbt._errors import InputError
from qbt.linalg._compression import TAU
from qbt.reduction._bases import Method, Progress
from qbt.reduction._gramians import Gramians, series
from qbt.reduction.methods._balanced import Balanced
from qbt.reduction.methods._empirical import Empirical
from qbt.reduction.methods._pod import Pod
from qbt.reduction.methods._ritschel import Ritschel
from qbt.systems._model import core_of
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
    """The core of a full model."""
    if not isinstance(system, System):
        kind = "a reduced model" if isinstance(system, ReducedModel) else type(system).__name__
        raise InputError(
            f"expected the result of lift or a QuadraticSystem or NonlinearSystem, not {kind}"
        )
    return core_of(system)


def chosen_method(system: Reducible, name: str | None, options: Collection[str]) -> str:
    """The user's method; else the table's first if the options are its own; else the system's."""
    if name is None:
        own = options and set(options) <= set(METHODS[FIRST].options)
        name = FIRST if own else system.defaults.method
    name = choice("method", name, METHODS)
    for option in options:
        if option not in METHODS[name].options:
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
    solver: str | object = "auto",
    progress: Progress | None = None,
) -> Gramians:
    """Compute low-rank factors of a quadratic system's two Gramians.

    Each Gramian is a series, whose terms solve Lyapunov equations with A − αI in place of A. The
    system keeps its latest Gramians, so asking again costs nothing.

    Parameters
    ----------
    system : LiftedSystem or QuadraticSystem
        The full model.
    method : {"balanced", "ritschel"}
        qbt's own recipe, or that of the paper.
    terms : int
        The terms of the series, which must be odd in number.
    alpha : float, optional
        The shift α, per unit of time. By default it is 0.5 for a classical grid, and zero for a
        stable system.
    bandwidth : float, optional
        In radians per unit of time. The inputs are then low-pass noise, and not white.
    tau : float
        The relative tolerance of the column compression.
    residual : float, optional
        The relative residual that each Lyapunov equation must meet.
    rank : int, optional
        The most columns in the right-hand sides of the higher terms.
    solver : {"auto", "adi", "dense"} or a Lyapunov solver of pyMOR
        By default, small systems are solved densely and large ones by low-rank ADI.
    progress : callable, optional
        It is called with (stage, done, total), perhaps from another thread.

    Returns
    -------
    Gramians
        The factors of both sums and of each term. `reduce` takes them as ``gramians``.

    Raises
    ------
    InputError
        If an argument is wrong.
    StabilityError
        If A has an eigenvalue whose real part is beyond α.
    ConvergenceError
        If a Lyapunov equation falls short of its residual.

    Examples
    --------
    For x′ = −x + u, the reachability Gramian is 1/2:

    >>> import qbt
    >>> R = qbt.gramians(qbt.QuadraticSystem([[-1.0]], None, [[1.0]], [[1.0]])).reachability
    >>> (R @ R.T).round(6)
    array([[0.5]])
    """
    recipes = {name: m for name, m in METHODS.items() if isinstance(m, Balanced)}
    recipe = recipes[choice("method", method, recipes)]
    return series(
        checked_system(system),
        recipe,
        terms=terms,
        alpha=alpha,
        tau=tau,
        residual=residual,
        rank=rank,
        solver=solver,
        progress=progress,
        bandwidth=bandwidth,
    )

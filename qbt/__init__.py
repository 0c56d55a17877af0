"""Balanced truncation of power-grid swing dynamics, and of other quadratic systems.

The names in `__all__`, and those in `qbt.interop`, are public. Each is imported on first use,
because SciPy and Numba take a second to load.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qbt._errors import (
        ConvergenceError,
        InputError,
        QbtError,
        QbtWarning,
        SimulationError,
        StabilityError,
    )
    from qbt._saved import load
    from qbt.grid._faults import Fault
    from qbt.grid._lifted import LiftedSystem, lift
    from qbt.grid._power_flow import power_flow
    from qbt.grid._swing import SwingModel, swing_model
    from qbt.io._case import Case
    from qbt.io._sources import load_case
    from qbt.reduction._gramians import Gramians, gramians
    from qbt.reduction._reduce import reduce
    from qbt.security._clearing import critical_clearing_time
    from qbt.security._screening import screen
    from qbt.security._table import Screening
    from qbt.simulation._runs import Run, identity_error, l2_error, max_error
    from qbt.simulation._signals import Steps
    from qbt.systems._contracts import Hessian, check_hessian
    from qbt.systems._ensemble import Ensemble, ensemble
    from qbt.systems._quadratic import QuadraticSystem
    from qbt.systems._reduced import ReducedModel

__version__ = "0.1.0"

_HOMES = {
    "_errors": "ConvergenceError InputError QbtError QbtWarning SimulationError StabilityError",
    "_saved": "load",
    "grid._faults": "Fault",
    "grid._lifted": "LiftedSystem lift",
    "grid._power_flow": "power_flow",
    "grid._swing": "SwingModel swing_model",
    "io._case": "Case",
    "io._sources": "load_case",
    "reduction._gramians": "Gramians gramians",
    "reduction._reduce": "reduce",
    "security._clearing": "critical_clearing_time",
    "security._screening": "screen",
    "security._table": "Screening",
    "simulation._runs": "Run identity_error l2_error max_error",
    "simulation._signals": "Steps",
    "systems._contracts": "Hessian check_hessian",
    "systems._ensemble": "Ensemble ensemble",
    "systems._quadratic": "QuadraticSystem",
    "systems._reduced": "ReducedModel",
}

__all__ = [
    "Case", "ConvergenceError", "Ensemble", "Fault", "Gramians", "Hessian", "InputError",
    "LiftedSystem", "QbtError", "QbtWarning", "QuadraticSystem", "ReducedModel", "Run", "Screening",
    "SimulationError", "StabilityError", "Steps", "SwingModel", "check_hessian",
    "critical_clearing_time", "ensemble", "gramians", "identity_error", "l2_error", "lift", "load",
    "load_case", "max_error", "power_flow", "reduce", "screen", "swing_model",
]  # fmt: skip

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "interop":
            return importlib.import_module("qbt.interop")
        for home, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(importlib.import_module(f"qbt.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module 'qbt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "interop", "__version__"]

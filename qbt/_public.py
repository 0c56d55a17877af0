"""The public names, each listed once. Type checkers import this file; `qbt` only reads it."""

# ruff: noqa: F401
from qbt._errors import (
    ConvergenceError,
    InputError,
    QbtError,
    QbtWarning,
    SimulationError,
    StabilityError,
)
from qbt._saved import load
from qbt.grid._build import swing_model
from qbt.grid._lift import LiftedSystem, lift
from qbt.grid.classical._state import identity_error
from qbt.grid.classical._swing import SwingModel
from qbt.grid.network._faults import Fault
from qbt.grid.network._power_flow import power_flow
from qbt.io._case import Case
from qbt.io._sources import load_case
from qbt.modal._modes import modes
from qbt.reduction._gramians import Gramians
from qbt.reduction._methods import gramians
from qbt.reduction._reduce import reduce
from qbt.security._clearing import critical_clearing_time
from qbt.security._frequency import FrequencyResponse, frequency_response
from qbt.security._screening import screen
from qbt.security._tables import Screening
from qbt.security._units import screen_units
from qbt.simulation._runs import Run, l2_error, max_error
from qbt.simulation._signals import Steps
from qbt.systems._ensemble import Ensemble, ensemble
from qbt.systems._files import load_system
from qbt.systems._hessian import Hessian, check_hessian
from qbt.systems._nonlinear import NonlinearSystem
from qbt.systems._quadratic import QuadraticSystem
from qbt.systems._reduced import ReducedModel

"""From a case to a grid model of any kind."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from qbt._checks import choice
from qbt._errors import InputError
from qbt.grid.classical._swing import SwingModel
from qbt.grid.classical._swing_cases import classical_model, from_struct
from qbt.grid.detailed._model import detailed_model
from qbt.grid.devices._governor_models import MODELS
from qbt.grid.network._power_flow import power_flow
from qbt.io._case import Case
from qbt.io._files import PathLike
from qbt.io._machines import checked_frequency, read_machines
from qbt.io._sources import CaseLike, load_source

MODEL_NAMES = "en", "sm", "detailed"

# MATPOWER's format states no frequency, and the IEEE test grids run at 60 Hz.
_DEFAULT_HERTZ = 60.0


def swing_model(
    case: CaseLike,
    model: str = "en",
    *,
    convention: str = "physical",
    machines: PathLike | ArrayLike | Mapping[str, ArrayLike] | None = None,
    frequency: float | None = None,
    coupling: str = "auto",
    governors: bool = True,
    q_limits: bool | None = None,
) -> SwingModel:
    """Solve the power flow of a case, and make its swing model.

    Unless the model is "detailed", each generator in service becomes a classical machine: a voltage
    of constant magnitude behind its transient reactance x′d. Machine data that is not given is
    estimated from the machine's power at the operating point.

    Parameters
    ----------
    case : Case, str, path or dict
        Anything that `load_case` reads: a name such as "case118", a .m, .mat or .raw file, a dict
        of MATPOWER's tables or a pandapower net. It may also be a file or a dict of swing
        parameters, with the fields H, D, A, K, gamma and omega_R.
    model : {"en", "sm", "detailed"}, default "en"
        In the effective-network model, "en", the generators are the only oscillators, and loads
        are constant admittances. The synchronous-motor model, "sm", makes a motor of the load at
        each bus that has no generator. The "detailed" model runs the machines of a DYR file with
        their fluxes, exciters, stabilizers, governors and limits.
    convention : {"physical", "pg_sync"}, default "physical"
        "physical" estimates machine data from apparent power. "pg_sync" estimates it from active
        power, and puts motors at buses without load too. It repeats published numbers, but makes
        many large grids unstable.
    machines : str, path, (generators, 3) array_like or dict of array_like, optional
        The machines' x′d (per unit), H (seconds) and D (per unit): a DYR file, a CSV file, an
        array of those three columns on the system base, or a dict of columns "x_d", "H" and "D".
        NaN marks a value to estimate. The default is the case's `gen_dyn`, or else estimates.
    frequency : float, optional
        The nominal frequency in Hz. The default is the case's own, or else 60.
    coupling : {"auto", "rows", "network"}, default "auto"
        How the coupling is held: as the dense "rows" of its matrix, or as a sparse LU of the
        "network". The model is the same, and "auto" takes the faster form.
    governors : bool, default True
        Whether to model the governors that `machines` describes.
    q_limits : bool, optional
        Whether the power flow enforces reactive limits. `power_flow` has the default by source.

    Returns
    -------
    SwingModel
        Its oscillators are the generators in service, in the case's order, and then any motors.

    Raises
    ------
    InputError
        If an argument or a file is wrong, or an island has no synchronous machine.
    ConvergenceError
        If the power flow does not converge.

    Warns
    -----
    QbtWarning
        If the data is doubtful, or holds devices that the model simplifies or leaves out.

    Examples
    --------
    >>> import qbt
    >>> qbt.swing_model("case9").bus.tolist()
    [1, 2, 3]

    The synchronous-motor model adds the three loads.

    >>> qbt.swing_model("case9", "sm").bus.tolist()
    [1, 2, 3, 5, 7, 9]

    Here x′d, H and D are given for each generator.

    >>> data = [[0.06, 23.6, 20], [0.12, 6.4, 10], [0.18, 3.0, 5]]
    >>> grid = qbt.swing_model("case9", machines=data)
    >>> grid.inertia.tolist(), grid.estimated
    ([23.6, 6.4, 3.0], 0)
    """
    model = choice("model", model, MODEL_NAMES)
    convention = choice("convention", convention, ("physical", "pg_sync"))
    coupling = choice("coupling", coupling, ("auto", "rows", "network"))
    if not isinstance(governors, bool | np.bool_):
        raise InputError(f"governors must be True or False, not {governors!r}")

    source = load_source(case)
    if not isinstance(source, Case):
        if machines is not None or frequency is not None or q_limits or coupling == "network":
            raise InputError(
                "swing parameters take no machines, frequency, reactive limits or network coupling"
            )
        if model == "detailed":
            raise InputError('the model "detailed" needs a case, and not swing parameters')
        return from_struct(source)

    hertz = source.frequency or _DEFAULT_HERTZ
    if frequency is not None:
        hertz = checked_frequency("frequency", frequency)
    given = read_machines(source, machines, governors=set(MODELS) if governors else ())
    if model == "detailed":
        if not given.devices:
            raise InputError('the model "detailed" needs a DYR file as its machines')
        solved = power_flow(source, q_limits=q_limits)
        return detailed_model(solved, given, 2 * np.pi * hertz, governors)
    return classical_model(
        power_flow(source, q_limits=q_limits),
        given,
        model=model,
        convention=convention,
        omega_r=2 * np.pi * hertz,
        coupling=coupling,
        governors=governors,
    )

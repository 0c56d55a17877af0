"""From a grid to a quadratic system. This file stands above the systems and their forms."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from qbt._checks import choice, real_array
from qbt._errors import InputError, StabilityError, warn
from qbt.grid._contract import Screened
from qbt.grid.classical._lifted import LiftedGrid
from qbt.grid.classical._lifting import Lifting
from qbt.grid.classical._swing import SwingModel
from qbt.grid.detailed._lifted import LiftedDetailed
from qbt.grid.detailed._model import DetailedModel
from qbt.grid.detailed._projection import project_detailed
from qbt.grid.network._faults import Fault
from qbt.grid.reduced._forms import lifted_grid
from qbt.grid.reduced._local import ALPHA, SampledLocalModels, check_for_screening
from qbt.reduction._stability import check_stability
from qbt.simulation._integrators import RTOL
from qbt.simulation._runs import Run
from qbt.systems._model import Input, core_of
from qbt.systems._system import System

#: Inputs or outputs, by their names or as a matrix.
Ports = Sequence[int | str] | int | str | ArrayLike | None


class LiftedSystem(System[LiftedGrid | LiftedDetailed]):
    """A grid as a quadratic system, which `reduce` takes. It is made by `lift`.

    A classical grid's state is (δ − δ₀, ω, sin(δ − δ₀), cos(δ − δ₀) − 1) for the angles δ and the
    speeds ω of all oscillators, followed by the states of the governors. A detailed grid's is the
    change of the rotors' angles against their centre of inertia, of their speeds, and of all other
    states of the devices. Its matrices are those of its second-order Taylor model.

    `A` is a SciPy ``LinearOperator``. `simulate` runs the original equations, and not these.
    """

    def __repr__(self) -> str:
        inputs, outputs = len(self.input_labels), len(self.output_labels)
        sizes = f"oscillators={len(self.grid.bus)}, inputs={inputs}, outputs={outputs}"
        return f"LiftedSystem({self.grid.name!r}, {sizes})"

    # The labels do not come from the equations, which a detailed grid makes only when it must.

    @property
    def input_labels(self) -> tuple[str, ...]:
        """The name of each input, with its unit."""
        return core_of(self).input_labels

    @property
    def output_labels(self) -> tuple[str, ...]:
        """The name of each output, with its unit."""
        return core_of(self).output_labels

    @property
    def grid(self) -> SwingModel:
        """The model that was lifted."""
        return core_of(self).grid

    @property
    def faults(self) -> tuple[Fault, ...]:
        """The faults that reduced models of this system can run."""
        return core_of(self).faults

    def simulate(  # type: ignore[override]
        self,
        t: ArrayLike,
        u: Input = None,
        *,
        angles: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        initial: None = None,
        fault: Fault | None = None,
        clear: float | None = None,
        states: bool = False,
        rtol: float = RTOL,
        atol: float | None = None,
        integrator: str | None = None,
    ) -> Run:
        """Run the grid's original equations from ``t[0]``, and sample them at the times ``t``.

        Parameters
        ----------
        t : array_like of shape (samples,)
            Increasing times, in seconds.
        u : array_like, Steps or callable, optional
            The input: a constant of shape (m,), samples of shape (m, samples) that are joined by
            lines, `Steps`, or a function of time. It is zero by default.
        angles : array_like of shape (oscillators,), optional
            The absolute angles at the start, in rad. By default they are the reference point's.
        frequencies : array_like of shape (oscillators,), optional
            The frequency deviations at the start, in rad/s. By default they are zero.
        initial : None
            A grid starts from ``angles`` and ``frequencies``.
        fault : Fault, optional
            An event that begins at ``t[0]``.
        clear : float, optional
            The seconds after which the fault's short circuit ends and its lasting changes begin.
        states : bool
            Whether the result also holds the whole state, the angles and the frequencies.
        rtol, atol : float
            The tolerances of the integrator. By default ``atol`` is 1e-10.
        integrator : {"dopri5", "bdf", "radau"}, optional
            The default is "dopri5".

        Returns
        -------
        Run
            The outputs, and the states if they were asked for. A run that loses synchronism gives
            a warning.

        Raises
        ------
        InputError
            If an argument is wrong, or the fault does not fit the grid.
        SimulationError
            If the run blows up.

        Examples
        --------
        >>> import qbt
        >>> system = qbt.lift(qbt.swing_model("case9"), outputs=["relative_angle:2"])
        >>> system.simulate([0, 0.1, 1], fault=qbt.Fault(7), clear=0.05).outputs.shape
        (1, 3)
        """
        return super().simulate(
            t,
            u,
            angles=angles,
            frequencies=frequencies,
            initial=initial,
            fault=fault,
            clear=clear,
            states=states,
            rtol=rtol,
            atol=atol,
            integrator=integrator,
        )


def lift(
    grid: SwingModel,
    *,
    about: str | ArrayLike = "equilibrium",
    inputs: Ports = None,
    outputs: Ports = None,
    faults: Iterable[Fault] = (),
) -> LiftedSystem:
    """Write a grid as a quadratic system that starts at zero, and choose its inputs and outputs.

    Parameters
    ----------
    grid : SwingModel
        The result of `swing_model`.
    about : {"equilibrium", "flat"} or array_like of shape (oscillators,)
        The reference point: the operating point, all angles zero, or these angles in rad.
    inputs : list of buses, or array_like of shape (oscillators, m), optional
        Where per-unit power is added. The default is one input that scales every oscillator's net
        power, so that u = 0.1 raises each by a tenth. A detailed grid also takes "load:BUS", a load
        in per unit at the solved voltage, and "vref:BUS/ID", a step of an exciter's reference. Its
        default input scales every mechanical power.
    outputs : list of names, or array_like, optional
        Names such as "angle:89", "relative_angle:89", "frequency:89" and "coi_frequency", in rad
        and rad/s. An array of shape (p, oscillators) weighs the angles, and one of shape
        (p, 2 · oscillators) the angles and then the speeds. The default is "mean_angle". A
        detailed grid also has "voltage:BUS", "field:BUS/ID" and "power:BUS/ID", all per unit, and
        its default is "coi_frequency".
    faults : list of Fault
        The faults that reduced models of the result can run. The result itself runs any fault.
        Of a detailed grid, only steps of load can be reduced.

    Returns
    -------
    LiftedSystem
        The system, for `reduce` and `simulate`.

    Raises
    ------
    InputError
        If a name, a bus or a fault does not fit the grid.

    Examples
    --------
    >>> import qbt
    >>> qbt.lift(qbt.swing_model("case39"), inputs=[30, 32], outputs=["coi_frequency"])
    LiftedSystem('case39', oscillators=10, inputs=2, outputs=1)
    """
    if not isinstance(grid, SwingModel):
        raise InputError(f"lift takes the result of swing_model, not {type(grid).__name__}")
    if isinstance(grid, DetailedModel):
        if not isinstance(about, str) or about.lower() != "equilibrium":
            raise InputError("a detailed grid is lifted about its equilibrium only")
        core = LiftedDetailed(grid, project_detailed, inputs=inputs, outputs=outputs, faults=faults)
        return LiftedSystem(core)
    if not isinstance(about, str):
        angles = real_array("about", about, grid.bus.shape)
    elif choice("about", about, ("equilibrium", "flat")) == "flat":
        angles = np.zeros(len(grid.bus))
    else:
        angles = grid.equilibrium
    lifting = Lifting(grid, angles, inputs=inputs, outputs=outputs, faults=faults)
    return LiftedSystem(lifted_grid(lifting))


def screened(grid: SwingModel) -> Screened:
    """The full model of a grid and its local reduced models, for a screening."""
    system = core_of(lift(grid))
    if isinstance(system, LiftedDetailed):
        check = functools.partial(_check_detailed, grid)
        return Screened(full=system.dynamics, local=None, check_stability=check)
    return Screened(
        full=system.dynamics,
        local=SampledLocalModels(system),
        check_stability=functools.partial(check_for_screening, system),
    )


def _check_detailed(grid: SwingModel, duration: float, reduces: bool) -> None:
    """Warn of an operating point that is unstable. Runs of the full model still mean something."""
    system = core_of(lift(grid))
    try:
        check_stability(system, ALPHA, duration)
    except StabilityError as error:
        warn(error.cause)

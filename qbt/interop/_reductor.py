"""`qbt.reduce` in the shape of a pyMOR reductor."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbt._checks import check_shape, columns
from qbt._errors import InputError
from qbt.interop._models import InstationaryModel, LTIModel, NumpyVectorSpace, from_pymor, to_pymor
from qbt.reduction._methods import checked_system
from qbt.reduction._reduce import reduce
from qbt.systems._model import core_of
from qbt.systems._recovery import Recovery
from qbt.systems._reduced import ReducedModel
from qbt.systems._system import System


class QuadraticBTReductor:
    """Balanced truncation of a quadratic system, with the methods of a pyMOR reductor.

    Parameters
    ----------
    fom : QuadraticSystem, LiftedSystem, or the result of `to_pymor` for one
        The full model. Changes by pyMOR's ``with_`` count, as for `from_pymor`.
    **options
        Further arguments of `qbt.reduce`.

    Attributes
    ----------
    V, W : pymor.vectorarrays.interface.VectorArray
        The bases, after `reduce`.
    rom : ReducedModel
        qbt's own reduced model, after `reduce`.

    Raises
    ------
    InputError
        If ``fom`` is of another kind, or has a change that qbt cannot follow.
    """

    def __init__(self, fom: System | InstationaryModel, **options: Any) -> None:
        if isinstance(fom, LTIModel):
            raise InputError("make a system of an LTIModel first, with from_pymor(model, H, N)")
        self.fom = to_pymor(fom) if isinstance(fom, System) else fom
        self._system: Any = from_pymor(self.fom)
        checked_system(self._system)
        self._options = options
        self.V: Any = None
        self.W: Any = None
        self.rom: ReducedModel | None = None

    def reduce(self, r: int | None = None, tol: float | None = None) -> InstationaryModel:
        """Reduce the model.

        Parameters
        ----------
        r : int, optional
            The order.
        tol : float, optional
            The error that every output must meet, in place of an order.

        Returns
        -------
        pymor.models.basic.InstationaryModel
            The reduced model, with the time stepper of ``fom``.
        """
        self.rom = rom = reduce(self._system, r, tol=tol, **self._options)
        self.V, self.W = (NumpyVectorSpace.from_numpy(basis.copy()) for basis in (rom.V, rom.W))
        reduced = to_pymor(rom, self.fom.T, time_stepper=self.fom.time_stepper)
        return reduced.with_(num_values=self.fom.num_values)

    def reconstruct(self, u: Any, inputs: ArrayLike | None = None) -> Any:
        """Map reduced states back to the full model.

        Parameters
        ----------
        u : pymor.vectorarrays.interface.VectorArray
            States of the reduced model.
        inputs : array_like of shape (m,) or (m, len(u)), optional
            The inputs at those states, if ``fom`` has algebraic states that depend on them.

        Returns
        -------
        pymor.vectorarrays.interface.VectorArray
            The states of ``fom`` that they stand for.

        Raises
        ------
        InputError
            If `reduce` has not been called, or the inputs are needed and missing.
        """
        if self.rom is None:
            raise InputError("call reduce before reconstruct")
        # The reduced state is measured from the start, which `with_` may have moved from zero.
        states = self.V.lincomb(u.to_numpy()) + self.fom.initial_data.as_range_array()
        core = core_of(self.rom)
        recovery = Recovery.stored(core.arrays)
        if recovery is None:
            return states

        m = core.equations.input_count
        if inputs is None and recovery.reads_inputs(self.rom.order):
            raise InputError("the algebraic states depend on the inputs: pass those as inputs")
        U = columns("inputs", np.zeros(m) if inputs is None else inputs, m)
        if U.shape[1] != 1:
            check_shape("inputs", U.shape, (m, len(u)))
        start = core.equations.origin - core_of(self.fom.operator.model).equations.origin
        X = u.to_numpy()
        whole = self.rom.V @ X + start[:, None]
        whole[recovery.rows] += recovery(X, np.broadcast_to(U, (m, len(u))))
        return states.space.from_numpy(whole)

"""`qbt.reduce` in the shape of a pyMOR reductor."""

from typing import Any

from qbt._errors import InputError
from qbt.interop._models import LTIModel, NumpyVectorSpace, from_pymor, to_pymor
from qbt.reduction._methods import checked_system
from qbt.reduction._reduce import reduce
from qbt.systems._reduced import ReducedModel
from qbt.systems._system import System


class QuadraticBTReductor:
    """Reduces `fom`, a qbt system or `to_pymor` of one. `options` go to `qbt.reduce`.

    After `reduce`, `V` and `W` are the bases as vector arrays, and `rom` is qbt's own model.
    """

    def __init__(self, fom: Any, **options: Any) -> None:
        if isinstance(fom, LTIModel):
            raise InputError("make a system of an LTIModel first, with from_pymor(model, H, N)")
        self.fom = to_pymor(fom) if isinstance(fom, System) else fom
        self._system: Any = checked_system(from_pymor(self.fom))
        self._options = options
        self.V: Any = None
        self.W: Any = None
        self.rom: ReducedModel | None = None

    def reduce(self, r: int | None = None, tol: float | None = None) -> Any:
        """The reduced pyMOR model, with the time stepper of `fom`."""
        self.rom = rom = reduce(self._system, r, tol=tol, **self._options)
        self.V, self.W = (NumpyVectorSpace.from_numpy(basis.copy()) for basis in (rom.V, rom.W))
        reduced = to_pymor(rom, self.fom.T, time_stepper=self.fom.time_stepper)
        return reduced.with_(num_values=self.fom.num_values)

    def reconstruct(self, u: Any) -> Any:
        """The states of `fom` for reduced states `u`."""
        if self.V is None:
            raise InputError("call reduce before reconstruct")
        return self.V.lincomb(u.to_numpy())

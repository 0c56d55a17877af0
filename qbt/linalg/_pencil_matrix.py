"""The state matrix of a system with a singular E, on its differential states."""

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array
from qbt._errors import ConvergenceError
from qbt.linalg._pencil import Pencil
from qbt.linalg._state_matrix import Solve, StateMatrix
from qbt.linalg._stored_matrix import sketch_spectrum

#: The doubles of complex factors of A − σE for each entry in those of S. An entry has two parts and
#: an index, and a flow has half as many again, since A couples the directions and M does not.
_DOUBLES_PER_ENTRY = 3.5
#: The factors of a saddle point are large, so ADI holds only as many as fit in these doubles
#: (1.6 GB). With fewer than four, it would need many times the solves.
_FACTOR_BUDGET = 2e8
_FEWEST_FACTORIZATIONS = 4


class PencilStateMatrix(StateMatrix):
    """The matrix that is left once the algebraic states are eliminated. It is never formed.

    A product takes one solve with S, and a shifted solve one with the whole sparse A − σE.
    """

    def __init__(self, pencil: Pencil) -> None:
        super().__init__(len(pencil.differential))
        self._pencil = pencil
        #: The right-hand side of S for each differential state.
        self.drive = sp.csr_array(sp.diags_array(pencil.weights) @ pencil.A[:, pencil.differential])
        self._of_rates = pencil.elimination_matrix(pencil.A)[:, pencil.differential]
        affordable = int(_FACTOR_BUDGET / self.factor_doubles())
        self.most_factorizations = max(affordable, _FEWEST_FACTORIZATIONS)

    def real_product(self, X: Array, transpose: bool) -> Array:
        pencil = self._pencil
        if transpose:
            return self.drive.T @ pencil.lu.solve(pencil.padded(X), transpose=True)
        return pencil.lu.solve(self.drive @ X)[pencil.differential]

    def factorize(self, sigma: complex) -> Solve:
        pencil = self._pencil
        shift = float(np.real(sigma)) if np.imag(sigma) == 0 else complex(sigma)
        try:
            lu = pencil.factorize(pencil.A - shift * pencil.E)
        except RuntimeError:
            raise ConvergenceError(
                f"A − σE is singular at σ = {sigma:.4g}", advice="change alpha"
            ) from None
        # For the right-hand side b, the derivative of a constraint reads (σ + γ) J x = −J b.
        scales = np.ones(len(pencil.weights), type(shift))
        scales[pencil.constraints] /= shift + pencil.decay
        spread = sp.csr_array(sp.diags_array(scales) @ self._of_rates)

        def solve(B: Array, transpose: bool) -> Array:
            if transpose:
                return spread.T @ lu.solve(pencil.padded(B), transpose=True)
            return lu.solve(spread @ B)[pencil.differential]

        return solve

    def factor_doubles(self) -> float:
        return _DOUBLES_PER_ENTRY * (self._pencil.lu.entries + self._pencil.A.nnz)

    def sketch(self) -> Array:
        return sketch_spectrum(self)

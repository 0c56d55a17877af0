"""How a reduced model gives back the algebraic states of its full model."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qbt._checks import Array

#: The products of pairs are made for this many samples at a time, which bounds their memory.
_SAMPLES = 256


@dataclass(frozen=True, eq=False)
class Recovery:
    """The part of the algebraic states that V x lacks: V_inputs u + V_pairs (zⱼzₖ for j ≤ k).

    Here z = (x, u), and the pairs are in the order of `np.triu_indices`.
    """

    rows: Array
    """The algebraic states among those of the full model."""
    of_inputs: Array
    of_pairs: Array | None

    @classmethod
    def stored(cls, arrays: Mapping[str, Array]) -> "Recovery | None":
        """The recovery that a reduced model's arrays hold, if any."""
        if "algebraic" not in arrays:
            return None
        return cls(arrays["algebraic"].astype(np.int64), arrays["V_inputs"], arrays.get("V_pairs"))

    def reads_inputs(self, states: int) -> bool:
        """Whether the algebraic states of a model with so many states depend on its inputs."""
        if self.of_pairs is not None:
            _, k = np.triu_indices(states + self.of_inputs.shape[1])
            if self.of_pairs[:, k >= states].any():
                return True
        return bool(self.of_inputs.any())

    def __call__(self, X: Array, U: Array) -> Array:
        """That part for reduced states X and inputs U, with a column for each time."""
        total = self.of_inputs @ U
        if self.of_pairs is not None:
            Z = np.vstack([X, U])
            j, k = np.triu_indices(len(Z))
            for first in range(0, Z.shape[1], _SAMPLES):
                times = slice(first, first + _SAMPLES)
                total[:, times] += self.of_pairs @ (Z[j, times] * Z[k, times])
        return total

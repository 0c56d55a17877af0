"""Which eigenvalues are listed, and in which order."""

from dataclasses import dataclass

import numpy as np

from qbt._checks import Array

#: Eigenvalues that differ by less than this share of their modulus count as one. That is far above
#: the rounding error of an eigenvalue, and below the digits that anyone reads.
RESOLUTION = 1e-6
#: A mode with a higher damping ratio overshoots by less than 0.2 %, so it is no swing.
HEAVIEST_DAMPING = 0.9
#: Damping ratios that agree to this many decimals differ by rounding, as in an undamped model.
_TIED_DECIMALS = 9


def damping_ratios(eigenvalues: Array) -> Array:
    """Return −Re λ / |λ| for eigenvalues that are not zero."""
    return -eigenvalues.real / abs(eigenvalues)


@dataclass(frozen=True, kw_only=True)
class Selection:
    """All growing modes, and then the least damped swings in a band, up to `count` in all.

    Attributes
    ----------
    count
        The number of modes. There are more only if more than these grow.
    lowest, highest
        The band of imaginary parts, in rad/s.
    noise
        The real part up to which rounding may be all that makes a mode grow.
    """

    count: int
    lowest: float
    highest: float
    noise: float

    def of(self, eigenvalues: Array) -> Array:
        """Return the chosen eigenvalues in their order: one of each pair, and each value once."""
        is_real = abs(eigenvalues.imag) <= RESOLUTION * abs(eigenvalues)
        upper = eigenvalues.real + 1j * np.where(is_real, 0.0, abs(eigenvalues.imag))

        growing = upper[upper.real > self.noise]
        growing = growing[np.argsort(-growing.real, kind="stable")]

        in_band = (upper.imag >= self.lowest) & (upper.imag <= self.highest)
        swings = upper[in_band & (upper.imag > self.noise) & (upper.real <= self.noise)]
        swings = swings[damping_ratios(swings) <= HEAVIEST_DAMPING]
        swings = swings[np.lexsort([swings.imag, damping_ratios(swings).round(_TIED_DECIMALS)])]

        chosen = _distinct(growing, len(growing))
        return np.append(chosen, _distinct(swings, self.count - len(chosen)))

    def damping_to_beat(self, eigenvalues: Array) -> float:
        """Return the highest damping ratio at which another swing would still be chosen."""
        chosen = self.of(eigenvalues)
        if len(chosen) < self.count:
            return HEAVIEST_DAMPING
        if chosen[-1].real > self.noise:
            return -np.inf
        return float(damping_ratios(chosen[-1]))


def _distinct(values: Array, count: int) -> Array:
    """Return the first `count` values that are no repetition of an earlier one."""
    kept: list[complex] = []
    while len(values) and len(kept) < count:
        kept.append(values[0])
        values = values[abs(values - values[0]) > RESOLUTION * abs(values[0])]
    return np.array(kept, complex)

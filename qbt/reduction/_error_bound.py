"""The error bound that balanced truncation has for a stable linear system.

The transfer functions differ by at most twice the sum of the truncated Hankel singular values, at
every frequency. So ‖y − ŷ‖ is at most that times ‖u‖, in the L2 norm of any run from rest.
"""

import math
from collections.abc import Callable

from qbt._checks import Array
from qbt.linalg._compression import TAU
from qbt.reduction._gramians import Gramians, is_complete
from qbt.systems._linearity import is_linear
from qbt.systems._system import Reducible


def error_bounds(
    system: Reducible, gramians: Gramians, singular_values: Array
) -> Callable[[int], float] | None:
    """Return the bound as a function of the order, or None if the theorem does not apply."""
    are_hankel_values = gramians.alpha == 0 and gramians.bandwidth is None and is_complete(gramians)
    if not (are_hankel_values and is_linear(system)) or system.equations.constant.any():
        return None
    # A Gramian is known to the share τ, so its factor and the singular values to the root of that.
    # Each value that was too small to be computed may be as large as this.
    accuracy = math.sqrt(TAU) * float(singular_values[0])

    def bound(order: int) -> float:
        if order == len(system.origin):
            return 0.0
        return 2 * (float(singular_values[order:].sum()) + accuracy)

    return bound

"""Balanced truncation as qbt does it by default."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from qbt._checks import Array
from qbt._errors import InputError
from qbt.reduction._bases import Bases, Progress, balance
from qbt.reduction._error_bound import error_bounds
from qbt.reduction._gramians import Gramians, balanced_factors, belong_to, series
from qbt.systems._system import Reducible

#: The factor of each odd term is scaled to this share of the one before. Unscaled, a grid's term
#: outweighs the one before by up to 1e10, so the last would drown the linear one.
#: `benchmarks/constants/reduction.py` measures the error for other values.
_TERM_RATIO = 0.3


class Balanced:
    """Benner and Goyal's Gramians with scaled higher terms, beside the system's kept vectors.

    This is both a `Method` and the `Recipe` of its own Gramians.
    """

    name = "balanced"
    title = "balanced truncation"
    options: tuple[str, ...] = ("terms", "alpha", "bandwidth", "solver", "gramians")
    whole = False
    rough = True  # Its shift damps enough for Gramians that are far from converged.

    def forcing(self, system: Reducible) -> Array:
        """Return the input matrix, with the constant terms summed in one column."""
        return system.forcing()

    def alpha(self, system: Reducible) -> float | None:
        """Return the shift that the system states, if any."""
        return system.defaults.alpha

    def weights(self, norms: Mapping[int, float]) -> dict[int, float]:
        """Return weights with which the terms' norms fall geometrically from that of the first."""
        weights = {}
        for i, norm in norms.items():
            wanted_norm = _TERM_RATIO ** (i // 2) * norms[1]
            weights[i] = wanted_norm / norm if norm else 1.0
        return weights

    def kept(self, system: Reducible) -> tuple[Array, Array] | None:
        """Return the vectors that belong in V and in W at every order."""
        return system.kept()

    def bases(self, system: Reducible, report: Progress, **options: Any) -> Bases:
        """Balance the Gramians that the user gave, or else new ones."""
        gramians: Gramians | None = options.pop("gramians", None)
        if gramians is None:
            options.setdefault("terms", system.defaults.terms)
            gramians = series(system, self, progress=report, rough=self.rough, **options)
        else:
            self._check_given(gramians, system, options)
        R, S = balanced_factors(gramians)
        bases = balance(R, S, self.kept(system))
        settings = {"terms": gramians.terms, "alpha": gramians.alpha, **bases.settings}
        if gramians.bandwidth is not None:
            settings["bandwidth"] = gramians.bandwidth
        bound = error_bounds(system, gramians, bases.singular_values)
        return replace(bases, settings=settings, error_bound=bound)

    def _check_given(
        self, gramians: Gramians, system: Reducible, other_options: Mapping[str, Any]
    ) -> None:
        """Raise if the user's Gramians contradict the other arguments of `reduce`."""
        if other_options or gramians.method != self.name:
            raise InputError(
                "these gramians have their own method, terms, alpha, bandwidth and solver"
            )
        if not belong_to(gramians, system):
            raise InputError("these gramians belong to another system")

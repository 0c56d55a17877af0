"""Balanced truncation as qbt does it by default."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.reduction._bases import Bases, Progress, balance
from qbt.reduction._gramians import Gramians, fingerprint, series
from qbt.systems._system import Reducible

_DAMPING = 0.3  # the third factor is scaled to this share of the first


class Balanced:
    """Benner and Goyal's Gramians, with damped higher terms, beside the system's kept vectors."""

    name, title, whole = "balanced", "balanced truncation", False
    rough = True  # its shift damps enough for Gramians that are far from converged
    options: tuple[str, ...] = ("terms", "alpha", "bandwidth", "solver", "gramians")

    def forcing(self, system: Reducible) -> Array:
        return system.forcing()

    def alpha(self, system: Reducible) -> float | None:
        return system.defaults.alpha

    def weights(self, norms: Mapping[int, float]) -> dict[int, float]:
        """The weight of each term's factor in the sum, given the norms of their balanced rows."""
        return {i: _DAMPING ** (i // 2) * norms[1] / n if n else 1.0 for i, n in norms.items()}

    def kept(self, system: Reducible) -> tuple[Array, Array] | None:
        return system.kept()

    def bases(self, system: Reducible, report: Progress, **options: Any) -> Bases:
        factors: Gramians | None = options.pop("gramians", None)
        if factors is None:
            factors = series(system, self, progress=report, rough=self.rough, **options)
        elif options or factors.method != self.name:
            raise InputError(
                "these gramians have their own method, terms, alpha, bandwidth and solver"
            )
        elif not np.allclose(fingerprint(system), factors.fingerprint, 1e-8, 0):
            raise InputError("these gramians belong to another system")
        bases = balance(*factors.balanced_rows(), self.kept(system))
        settings = {"terms": factors.terms, "alpha": factors.alpha, **bases.settings}
        if factors.bandwidth is not None:
            settings["bandwidth"] = factors.bandwidth
        return replace(bases, settings=settings)

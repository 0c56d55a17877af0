"""Projecting a system onto its bases at one order, and checking that the result is stable."""

from dataclasses import dataclass, replace

from qbt._errors import held_warnings
from qbt.linalg._eigenvalues import is_undamped, unstable_mode
from qbt.reduction import _probes
from qbt.reduction._bases import Bases
from qbt.reduction._search import Candidate
from qbt.reduction._stability import ALPHA, growth_matters, growth_rate, probe_duration
from qbt.systems._diagnostics import grows
from qbt.systems._model import core_of
from qbt.systems._reduced import changed
from qbt.systems._system import Form, Reducible


@dataclass(frozen=True)
class Projector:
    """Makes reduced models of one form from one family of bases."""

    system: Reducible
    bases: Bases
    form: Form

    def candidate(self, order: int, references: list[_probes.Reference] | None = None) -> Candidate:
        """The model of this order, with its errors if there are runs to compare with."""
        with held_warnings() as messages:
            model = self.form.project(self.system, *self.bases.cut(order))
        rate = growth_rate(core_of(model).eigenvalues())
        duration = probe_duration(self.system)

        # The user has already been told if the full model grows. Without damping, any projection
        # may have a growing mode, and the probes show whether that matters.
        excused = growth_matters(self._full_growth(), duration)
        if references is not None and is_undamped(self.system.linear):
            excused = True
        unstable = growth_matters(rate, duration) and not excused
        if unstable:
            messages.append(
                f"the reduced model of order {order} is unstable, with an eigenvalue of real part "
                f"{rate:+.3g}, though the full model is not: that mode {grows(rate * duration)} in "
                f"{duration:.3g} s. Try another order, or a tolerance"
            )
        elif rate:
            model = changed(model, {}, growth=(rate, duration))
        errors = None if references is None else _probes.errors(model, references)
        return Candidate(model, messages, unstable, errors)

    def surviving(self, order: int) -> tuple[Candidate, Bases]:
        """The model from the bases, or from the first of their variants that passes the trials."""
        first = self.candidate(order)
        if order == self.bases.full or self._passes(first):
            return first, self.bases
        for make_variant in self.bases.variants:
            bases = make_variant()
            if order <= bases.rank:
                found = replace(self, bases=bases).candidate(order)
                if self._passes(found):
                    return found, bases
        if not first.unstable:
            first.unstable = True
            first.warnings.append(
                f"the reduced model of order {order} blows up on a training run; "
                "try another order, or a tolerance"
            )
        return first, self.bases

    def _passes(self, candidate: Candidate) -> bool:
        return not candidate.unstable and _probes.survives(candidate.model, self.bases.trials)

    def _full_growth(self) -> float:
        mode = unstable_mode(self.system.linear, self.bases.settings.get("alpha", ALPHA))
        return 0.0 if mode is None else mode[0].real

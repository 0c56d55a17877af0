"""The reduced model as users see it, whatever its form."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from types import MappingProxyType
from typing import Any, Protocol, Self

import numpy as np

from qbt._checks import Array, frozen
from qbt._errors import InputError
from qbt.io._archive import write_archive, write_mat
from qbt.io._display import TextTable
from qbt.io._files import PathLike
from qbt.simulation._diagnostics import Diagnostic
from qbt.simulation._integrators import Trajectories
from qbt.simulation._runs import Run
from qbt.systems._diagnostics import grows
from qbt.systems._equations import Equations
from qbt.systems._model import Model, core_of
from qbt.systems._simulate import Start
from qbt.systems._steppers import Stepper, Tolerance
from qbt.systems._stored import Header

_SHOWN_LABELS = 3  # as many as fit into a terminal's line


class BatchSimulator(Protocol):
    """Runs a model: once when it is called, or piece by piece for an ensemble."""

    @property
    def __call__(self) -> Callable[..., Run]:
        """Takes the arguments of `simulate`."""

    @property
    def stepper(self) -> Callable[[int], Stepper]:
        """Makes a stepper for a batch of this size."""

    @property
    def diagnose_duration(self) -> Callable[[Array], list[Diagnostic]]:
        """Finds what is wrong with a run over these times, whatever its input."""

    def start(self, arguments: Mapping[str, Any]) -> Start:
        """The start for those arguments of `simulate` that say where a run begins."""

    def integrate(
        self, run: Callable[[Tolerance], Trajectories], rtol: float, atol: float | None
    ) -> Trajectories:
        """Call `run` with the user's atol, or else with the model's default."""

    def drift(self, X: Array) -> Array | None:
        """The model's sign of distrust at each time, for states X (..., states, times), if any."""

    def diagnose(
        self, X: Array, t: Array, U: Array | None, drift: Array | None
    ) -> list[Diagnostic]:
        """What is wrong with a run with these states and drift. U is given if outputs read it."""


class ReducedCore(Protocol):
    """What stands behind a `ReducedModel`. It is made from its header and its arrays alone."""

    header: Header
    arrays: dict[str, Array]
    equations: Equations

    @property
    def kind(self) -> str:
        """The name of the form in a saved file."""

    @property
    def simulate(self) -> BatchSimulator:
        """Runs the model."""

    def with_data(self, header: Header, arrays: Mapping[str, Array]) -> Self:
        """A model of the same form from other data."""

    def whole_basis(self, name: str) -> Array:
        """The basis "V" or "W", for the whole state."""

    def nonlinear_arrays(self) -> dict[str, Array]:
        """The arrays of the nonlinear term. A quadratic form has "H" alone."""

    def eigenvalues(self) -> Array:
        """The eigenvalues of A that decide stability."""


class ReducedModel(Model[ReducedCore]):
    """A small model that stands in for a large one. It is made by `reduce` or `load`.

    Its equations are x′ = A x + H(x⊗x) + Σ Nₖ x uₖ + B u + G(u⊗u) + constant and
    y = C x + D u + K(z⊗z), where z = (x, u). The state of the full model, measured from its
    reference point, is about ``V @ x``.

    Examples
    --------
    >>> import qbt
    >>> rom = qbt.reduce(qbt.lift(qbt.swing_model("case39")), order=4)
    >>> rom.order, rom.A.shape
    (4, (16, 16))
    >>> rom.simulate([0, 1, 2], u=[0.1]).outputs.shape
    (1, 3)
    """

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    @property
    def order(self) -> int:
        """The size of the basis: oscillators for a classical grid, and else states."""
        return self._core.header.order

    @property
    def error(self) -> float | None:
        """The relative L2 error of all outputs pooled, in the worst probe run, if measured."""
        return self._core.header.error

    @property
    def errors(self) -> Array | None:
        """Each output's relative L2 error in its worst probe run, of shape (p,), if measured."""
        errors = self._core.header.errors
        return None if errors is None else frozen(np.array(errors))

    @property
    def error_bound(self) -> float | None:
        """A bound on ‖y − ŷ‖ / ‖u‖ in the L2 norm, for every input and every run from rest.

        It is twice the sum of the truncated Hankel singular values. Only the balanced truncation of
        a stable linear system has one, so it is None for any other model.
        """
        return self.settings.get("error_bound")

    @property
    def settings(self) -> Mapping[str, Any]:
        """How the model was made: its source, its method and that method's settings."""
        return MappingProxyType(self._core.header.settings)

    @property
    def singular_values(self) -> Array:
        """The values by which the basis was ranked. Only `error_bound` bounds the error."""
        return self._core.arrays["singular_values"]

    @property
    def H(self) -> Array:
        """The symmetric quadratic term, of shape (n, n²). The sampled form has none."""
        arrays = self._core.nonlinear_arrays()
        if "H" not in arrays:
            raise InputError(
                'the sampled form is not quadratic, so it has no H: use form="quadratic"'
            )
        return arrays["H"]

    @property
    def G(self) -> Array | None:
        """The term G(u⊗u) of the state equation, of shape (n, m²), or None if there is none."""
        G = self._core.equations.quadratic_input
        return None if G is None else G.reshape(len(G), -1)

    @property
    def K(self) -> Array | None:
        """The outputs' symmetric term K(z⊗z), of shape (p, (n + m)²), or None if there is none."""
        term = self._core.equations.quadratic_output
        if term is None:
            return None
        return frozen(term.project(np.eye(sum(self.B.shape))).reshape(len(self.C), -1))

    @property
    def V(self) -> Array:
        """The trial basis, with a row for each full state and orthonormal columns."""
        return self._core.whole_basis("V")

    @property
    def W(self) -> Array:
        """The test basis, of the same shape as V, with WᵀV = I."""
        return self._core.whole_basis("W")

    def save(self, path: PathLike) -> None:
        """Write the model to one file, which `load` reads in this and every later release.

        Parameters
        ----------
        path : str or path
            The file, which is written whole or not at all. If its name ends in .mat, MATLAB reads
            it too.

        Raises
        ------
        QbtError
            If the file cannot be written.
        """
        header = {"kind": self._core.kind, **asdict(self._core.header)}
        write_archive(path, header, self._core.arrays, self._for_matlab)

    def export_mat(self, path: PathLike) -> None:
        """Write the matrices and the labels for MATLAB or Octave.

        Parameters
        ----------
        path : str or path
            The .mat file, which is written whole or not at all.

        Raises
        ------
        QbtError
            If the file cannot be written.
        """
        write_mat(path, self._for_matlab())

    def _table(self) -> TextTable:
        settings = self.settings
        source = [str(settings[key]) for key in ("case", "model") if key in settings]
        rows = [("size", f"order {self.order}, {len(self.B)} states")]
        if "method" in settings:
            rows.append(("method", f"{settings['method']}, {settings.get('form')} form"))
        rows.append(("inputs", _abridged(self.input_labels)))
        rows.append(("outputs", _abridged(self.output_labels)))
        if (errors := self.errors) is None:
            rows.append(("error", "not measured; pass measure=True to reduce"))
        else:
            rows.append(("error", describe_error(self)))
            if len(errors) > 1:
                rows.append(("worst output", self.output_labels[errors.argmax()]))
        if growth := describe_growth(self):
            rows.append(("unstable", growth))
        if self.error_bound is not None:
            rows.append(("error bound", describe_bound(self.error_bound)))
        title = f"Reduced model of {', '.join(source)}" if source else "Reduced model"
        return TextTable(title=title, rows=rows)

    def _for_matlab(self) -> dict[str, Any]:
        equations = self._core.equations
        content = {name: getattr(self, name) for name in "ABCDVW"}
        content |= {name: getattr(self, name) for name in "GK" if name in self._core.arrays}
        content["constant"] = equations.constant
        content["x0"] = equations.origin
        content["y0"] = equations.offset
        content["E"] = np.eye(len(self.B))
        content["N"] = np.stack(self.N, axis=2) if self.N else np.zeros((0, 0))
        content["input_labels"] = np.array(self.input_labels, dtype=object)
        content["output_labels"] = np.array(self.output_labels, dtype=object)
        return content | self._core.nonlinear_arrays()


def describe_error(model: ReducedModel) -> str:
    """The largest of a measured model's `errors`, with what it means."""
    assert model.errors is not None
    text = f"{model.errors.max():.2e}  relative L2, of the worst output in its worst run"
    horizon = model.settings.get("horizon")
    return f"{text} of {horizon:.3g} s" if horizon else text


def describe_growth(model: ReducedModel) -> str | None:
    """The growing mode for which `reduce` gave no warning of its own, if there is one."""
    rate, duration = core_of(model).header.growth
    if not rate:
        return None
    return f"a mode {grows(rate * duration)} in {duration:.3g} s; see the model's modes"


def describe_bound(bound: float) -> str:
    """A model's `error_bound`, with what it means."""
    return f"{bound:.2e}  times the L2 norm of the input, for any input"


def _abridged(labels: tuple[str, ...]) -> str:
    shown = "; ".join(labels[:_SHOWN_LABELS])
    hidden = len(labels) - _SHOWN_LABELS
    return f"{shown}; and {hidden:,} more" if hidden > 0 else shown


def changed(model: ReducedModel, arrays: Mapping[str, Array], **header: Any) -> ReducedModel:
    """A copy of the model with some of its arrays and some fields of its header replaced."""
    core = core_of(model)
    return ReducedModel(core.with_data(replace(core.header, **header), core.arrays | dict(arrays)))

"""Coordinates in which a dense state matrix is diagonal, as far as that is well conditioned."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from qbt._checks import Array

#: A mode whose projector is larger than this is left coupled: it would cost as many digits, and
#: the errors of such modes, which largely cancel, would be overrated.
_WORST_MODE = 300.0
#: Eigenvalues that agree to this share count as one. Rounding splits a double one by about 1e-8.
_SAME = 1e-6
#: The share of ‖A‖ by which the modal form may miss A: some thousand rounding errors.
_RESIDUAL = 1e-12
#: The same share for eigenvectors that are as good as can be.
_ACCURATE = 3e-14
#: States are scaled by at most this power of two, since that scales their rounding errors too.
_MOST_SCALING = 16.0


@dataclass(frozen=True, eq=False)
class ModalForm:
    """A = Re(V (diag(rates) + coupling) W), with x = Re(V z) and z = W x.

    One of each conjugate pair of modes is kept, and those come first. The last coordinates are
    real and span the modes that cannot be told apart, such as those of a Jordan block.
    """

    rates: Array
    pairs: int
    V: Array
    W: Array
    coupling: Array
    """What is not diagonal among the last coordinates."""
    condition: float
    """The factor by which these coordinates can magnify a rounding error."""


def modal_form(A: Array, worst: float = _WORST_MODE) -> ModalForm:
    """Split off all modes whose condition number is below `worst`. That may be none of them."""
    with np.errstate(invalid="ignore"):  # SciPy casts the factors to integers that it does not use.
        _, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    scale = np.clip(scale / np.sort(scale)[len(A) // 2], 1 / _MOST_SCALING, _MOST_SCALING)
    balanced = A * scale / scale[:, None]
    rates, left, right = _eigenvectors(balanced)
    form = _split(balanced, scale, rates, right, np.zeros((len(A), 0)))
    if form is not None and form.condition <= worst:
        return form

    sound = abs(np.einsum("ij,ij->j", left.conj(), right)) * worst > 1
    nearness = _SAME * abs(rates) + _RESIDUAL * abs(rates).max()
    sound &= (abs(rates[:, None] - rates) <= nearness).sum(axis=0) == 1
    # The other modes span the complement of the sound ones' left eigenvectors.
    duals = np.hstack(
        [left[:, sound & (rates.imag >= 0)].real, left[:, sound & (rates.imag > 0)].imag]
    )
    others = np.linalg.qr(duals, mode="complete").Q[:, duals.shape[1] :]
    form = _split(balanced, scale, rates[sound], right[:, sound], others)
    if form is None or form.condition > worst**2:
        form = _split(balanced, scale, rates[:0], right[:, :0], np.eye(len(A)))
    assert form is not None  # An orthogonal basis cannot fail.
    return form


def _eigenvectors(A: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues, and left and right eigenvectors that are accurate in A's own coordinates.

    LAPACK balances a matrix first. That spoils the vectors if a column is zero but for rounding,
    as that of a rigid rotation is. Such a column is gone after a reflection in a random direction.
    """
    rates, left, right = scipy.linalg.eig(A, left=True)
    pairs = (A, right, rates), (A.T, left, rates.conj())
    residual = max(np.linalg.norm(M @ X.real + 1j * (M @ X.imag) - X * r) for M, X, r in pairs)
    if residual <= _ACCURATE * np.linalg.norm(A):
        return rates, left, right
    normal = np.random.default_rng(0).standard_normal(len(A))
    normal /= np.linalg.norm(normal)

    def reflected(X: Array) -> Array:
        return X - 2 * np.outer(normal, normal @ X)

    rates, left, right = scipy.linalg.eig(reflected(reflected(A).T).T, left=True)
    return rates, reflected(left), reflected(right)


def rounding_error(rates: Array, duration: float) -> float:
    """The relative error of a run in which each rate is off by a rounding error of the largest."""
    slowest = max(-rates.real.max(), 0.0)
    memory = duration / max(1.0, slowest * duration)
    return float(np.finfo(float).eps * abs(rates).max() * memory)


def _split(A: Array, scale: Array, rates: Array, modes: Array, others: Array) -> ModalForm | None:
    """The form for some eigenvectors and an orthonormal basis of the rest, if it reproduces A."""
    upper, real = rates.imag > 0, rates.imag == 0
    pairs = int(upper.sum())
    block = np.zeros((0, 0))
    if others.size:
        block, turn = scipy.linalg.schur(others.T @ A @ others)
        others = others @ turn
    V = np.hstack([modes[:, upper], modes[:, real].real, others])
    rates = np.concatenate([rates[upper], rates[real], block.diagonal()])
    coupling = block - np.diag(block.diagonal())
    basis = np.hstack([V.real, -V[:, :pairs].imag])
    try:
        inverse = np.linalg.inv(basis)
    except np.linalg.LinAlgError:
        return None
    W = inverse[: len(rates)].astype(complex)
    W[:pairs] += 1j * inverse[len(rates) :]

    with np.errstate(all="ignore"):
        moved = V * rates
        moved[:, len(rates) - len(coupling) :] += others @ coupling
        residual = np.linalg.norm(A @ V.real + 1j * (A @ V.imag) - moved)
        condition = float(np.linalg.norm(W, axis=1).max())
    if not (residual <= _RESIDUAL * np.linalg.norm(A) and np.isfinite(condition)):
        return None
    return ModalForm(rates, pairs, scale[:, None] * V, W / scale, coupling, condition)

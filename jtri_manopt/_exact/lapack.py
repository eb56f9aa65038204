"""LAPACK's eigenvectors, and its Schur form or QZ, for one matrix and ``B``."""

import numpy as np

from jtri_manopt._base import scipy_lapack
from jtri_manopt._base.linalg import EPS, Array, adjoint, leading_phases, patternless
from jtri_manopt._exact.form import homogeneous, partners
from jtri_manopt._exact.slices import Slices


def eigenpairs(pair: Slices, may_balance: bool = True) -> tuple[Array, Array, Array]:
    """Return the values, (1, d), unit right vectors as columns, and left as rows."""
    matrix, b = pair.entries
    # LAPACK balances a matrix that comes alone, which can spoil its vectors.
    b = None if pair.is_standard and may_balance else b
    if pair.is_hermitian:
        values, right = np.linalg.eigh(matrix)
        return values[None], right, adjoint(right)
    try:
        values, left, right = scipy_lapack.eig(matrix, b, left=True, check_finite=False)
    except np.linalg.LinAlgError:  # Real QZ can stall where complex QZ does not.
        values, left, right = scipy_lapack.eig(matrix + 0j, b, left=True)
    values[~np.isfinite(values)] = np.inf
    values = values if np.iscomplexobj(right) else values.real
    return values[None], right, adjoint(left)


def real_span(vectors: Array) -> Array:
    """Return as many real vectors, in place of those of a real invariant subspace."""
    if np.isrealobj(vectors) or not np.isfinite(vectors).all():
        return vectors.real
    if (vectors == vectors[:, :1]).all():
        return (vectors / leading_phases(vectors)).real
    parts = np.hstack([vectors.real, vectors.imag])
    return np.linalg.svd(parts, full_matrices=False)[0][:, : vectors.shape[1]]


class SchurForm:
    """``Qᴴ A Z`` and ``Qᴴ B Z``, with the eigenvalues that `eigenpairs` has found.

    The form of real slices is real if it is triangular, or if ``may_have_pairs``.
    """

    def __init__(self, pair: Slices, values: Array, may_have_pairs: bool) -> None:
        self._pair, self._values = pair, values
        stays_real = may_have_pairs or np.isrealobj(values)
        stays_real = stays_real and np.isrealobj(pair.entries) and self._reduce(float)
        if not stays_real or (self._s.diagonal(-1).any() and not may_have_pairs):
            self._reduce(complex)

    def _reduce(self, dtype: type) -> bool:
        """Compute the form in this field, and return whether that has converged."""
        (a, b), work = self._pair.entries.astype(dtype), 64 * self._pair.size + 16
        if self._pair.is_standard:
            reduce = scipy_lapack.routine("gees", a)
            s, _, *parts, z, _, failed = reduce(lambda *_: None, a, lwork=work)
            t, q, betas = b, z, 1
        else:
            reduce = scipy_lapack.routine("gges", a)
            s, t, _, *parts, betas, q, z, _, failed = reduce(
                lambda *_: None, a, b, lwork=work
            )
        self._s, self._t, self._q, self._z = s, t, q, z
        alphas = np.array([1, 1j][: len(parts)]) @ parts
        self._places = partners(self._values, (alphas / betas)[None])
        return not failed

    def subspaces(self, members: Array) -> tuple[Array, ...]:
        """Return orthonormal right and left bases, (d, m), for some of the values.

        There are none if LAPACK cannot part them from the others.
        """
        is_member = np.zeros(len(self._s), bool)
        is_member[self._places[members]] = True
        first, last = self._reordered(is_member), self._reordered(~is_member)
        if first is None or last is None:
            # Real blocks of size 2 can be too ill-conditioned to be swapped.
            may_retry = np.isrealobj(self._s) and self._reduce(complex)
            return self.subspaces(members) if may_retry else ()
        return first[1][:, : len(members)], last[0][:, -len(members) :]

    def least_vectors(self, value: complex, start: Array) -> Array:
        """Return orthonormal columns that ``A − value B`` shrinks most, from a start.

        This is a step of inverse iteration for the singular vectors, in O(d²). They
        are NaN if it overflows, as it can only at an eigenvalue.
        """
        alpha, beta = homogeneous(np.array([[value]]))
        # The start may lack the vector that is sought, and then these digits have it.
        start = np.nan_to_num(start) + 1e-8 * patternless(start.size).reshape(
            start.shape
        )
        shifted, vectors = beta * self._s - alpha * self._t, adjoint(self._z) @ start
        pivots, scale = np.einsum("ii->i", shifted), np.abs(shifted).max() or 1
        pivots[np.abs(pivots) < EPS * scale] = EPS * scale
        solve = scipy_lapack.routine("trtrs", vectors, shifted)
        for transpose in (2, 0):
            vectors = solve(shifted, vectors, trans=transpose)[0]
            vectors = np.linalg.qr(vectors / np.abs(vectors).max(axis=0))[0]
        return self._z @ vectors

    def _reordered(self, is_first: Array) -> tuple[Array, Array] | None:
        """Return ``Q`` and ``Z`` of the form that has these diagonals first."""
        s, t, q, z = self._s, self._t, self._q, self._z
        if self._pair.is_standard:
            reorder = scipy_lapack.routine("trsen", s)
            _, z, *_, count, _, _, failed = reorder(is_first, s, z, job="N")
        else:
            reorder = scipy_lapack.routine("tgsen", s)
            *_, q, z, count, _, _, _, failed = reorder(is_first, s, t, q, z, ijob=0)
        if failed or count != is_first.sum():
            return None
        return (z if self._pair.is_standard else q), z

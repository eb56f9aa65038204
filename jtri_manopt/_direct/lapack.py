"""LAPACK's eigenvectors, and its Schur form or QZ, for one matrix and ``B``."""

from typing import NamedTuple

import numpy as np

from jtri_manopt._base import scipy_lapack
from jtri_manopt._base.linalg import EPS, Array, adjoint, leading_phases, patternless
from jtri_manopt._direct.form import homogeneous, partners
from jtri_manopt._direct.slices import Slices

# The codes of ``trtrs`` for which matrix to solve with.
_AS_IT_IS = 0
_ADJOINT = 2


class Eigenpairs(NamedTuple):
    """The values, (1, d), the unit right vectors as columns, and the left as rows."""

    values: Array
    right: Array
    left: Array


class Bases(NamedTuple):
    """Orthonormal columns for the right side of a pencil, and for its left side."""

    right: Array
    left: Array


def eigenpairs(pair: Slices, *, may_balance: bool = True) -> Eigenpairs:
    """Return LAPACK's answer for one matrix and ``B``."""
    matrix, b = pair.entries
    if pair.is_hermitian:
        values, right = np.linalg.eigh(matrix)
        return Eigenpairs(values[None], right, adjoint(right))
    # LAPACK balances a matrix that comes alone, which can spoil its vectors.
    if pair.is_standard and may_balance:
        b = None
    try:
        values, left, right = scipy_lapack.eig(matrix, b, left=True, check_finite=False)
    except np.linalg.LinAlgError:  # Real QZ can stall where complex QZ does not.
        values, left, right = scipy_lapack.eig(matrix + 0j, b, left=True)
    values[~np.isfinite(values)] = np.inf
    if np.isrealobj(right):
        values = values.real
    return Eigenpairs(values[None], right, adjoint(left))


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

    These are called ``S`` and ``T``. The form of real slices is real if it is
    triangular, or if it ``may_have_pairs``, which are blocks of size 2.
    """

    def __init__(self, pair: Slices, values: Array, *, may_have_pairs: bool) -> None:
        self._pair = pair
        self._values = values
        if np.isrealobj(pair.entries) and (may_have_pairs or np.isrealobj(values)):
            has_converged = self._reduce(float)
            has_pairs = self._s.diagonal(-1).any()
            if has_converged and (may_have_pairs or not has_pairs):
                return
        self._reduce(complex)

    def subspaces(self, members: Array) -> Bases | None:
        """Return bases, (d, m), for some of the values; None if LAPACK cannot."""
        is_member = np.zeros(len(self._s), bool)
        is_member[self._places[members]] = True
        members_first = self._reordered(is_member)
        members_last = self._reordered(~is_member)
        if members_first is not None and members_last is not None:
            count = len(members)
            return Bases(members_first.right[:, :count], members_last.left[:, -count:])
        # Real blocks of size 2 can be too ill-conditioned to be swapped.
        if np.isrealobj(self._s) and self._reduce(complex):
            return self.subspaces(members)
        return None

    def least_vectors(self, value: complex, start: Array) -> Array:
        """Return orthonormal columns that ``A − value B`` shrinks most, from a start.

        This is a step of inverse iteration for the singular vectors, in O(d²). They
        are NaN if it overflows, as it can only at an eigenvalue.
        """
        alpha, beta = homogeneous(np.array([[value]]))
        shifted = beta * self._s - alpha * self._t
        least_pivot = EPS * (np.abs(shifted).max() or 1)
        pivots = np.einsum("ii->i", shifted)
        pivots[np.abs(pivots) < least_pivot] = least_pivot

        # The start may lack the vector that is sought, and then these digits have it.
        jitter = 1e-8 * patternless(start.size).reshape(start.shape)
        vectors = adjoint(self._z) @ (np.nan_to_num(start) + jitter)
        solve = scipy_lapack.routine("trtrs", vectors, shifted)
        for transpose in (_ADJOINT, _AS_IT_IS):
            vectors = solve(shifted, vectors, trans=transpose)[0]
            vectors = np.linalg.qr(vectors / np.abs(vectors).max(axis=0))[0]
        return self._z @ vectors

    def _reduce(self, dtype: type) -> bool:
        """Compute the form in this field, and return whether that has converged."""
        a, b = self._pair.entries.astype(dtype)
        work = 64 * self._pair.size + 16
        if self._pair.is_standard:
            reduce = scipy_lapack.routine("gees", a)
            self._s, _, *parts, self._z, _, failed = reduce(_unsorted, a, lwork=work)
            self._t = b
            self._q = self._z
            betas = 1
        else:
            reduce = scipy_lapack.routine("gges", a)
            outputs = reduce(_unsorted, a, b, lwork=work)
            self._s, self._t, _, *parts, betas, self._q, self._z, _, failed = outputs
        # The real routines give the real and the imaginary parts apart.
        alphas = np.array([1, 1j][: len(parts)]) @ parts
        self._places = partners(self._values, (alphas / betas)[None])
        return not failed

    def _reordered(self, is_first: Array) -> Bases | None:
        """Return ``Z`` and ``Q`` of the form that has these diagonals first."""
        if self._pair.is_standard:
            reorder = scipy_lapack.routine("trsen", self._s)
            _, z, *_, count, _, _, failed = reorder(is_first, self._s, self._z, job="N")
            q = z
        else:
            reorder = scipy_lapack.routine("tgsen", self._s)
            outputs = reorder(is_first, self._s, self._t, self._q, self._z, ijob=0)
            *_, q, z, count, _, _, _, failed = outputs
        if failed or count != is_first.sum():
            return None
        return Bases(right=z, left=q)


def _unsorted(*_: complex) -> None:
    """Stand for the selection that LAPACK's wrappers ask for, and do not use."""

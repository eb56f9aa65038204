"""Cut a commuting exact family into the invariant subspaces of its eigenvalues.

A subspace that holds more than one eigenvalue is cut along the gaps in the spectrum
of one pencil. Each piece is then treated alike, on its own scale and with a pencil of
its own. So eigenvalues of any size, and multiple ones, need no iteration.
"""

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from jtri_manopt._base.linalg import (
    EPS,
    Array,
    adjoint,
    identity,
    is_hermitian,
    phase,
    squared_modulus,
)
from jtri_manopt._triangular import eigenvalue_conditions

# The standard errors by which two things must differ. Normal errors do so by chance
# once in a million times.
DEVIATES = 5.0
# Rounding spreads a multiple eigenvalue over a ring. It counts as one only if its
# links are this many times shorter than the way to any other eigenvalue.
_ISOLATION = 3.0


def invariant_subspaces(
    matrices: Array, variances: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return bases in which the matrices are block diagonal, with triangular blocks.

    Parameters
    ----------
    matrices, variances : ndarray, shape (N, d, d)
        Commuting matrices with entries up to about 1, and each entry's variance.
    rng : numpy.random.Generator

    Returns
    -------
    right, left : ndarray, shape (d, d)
        ``X`` and ``X⁻¹``. They are real if the matrices and all eigenvalues are.
    labels : ndarray of int, shape (d,)
        For each column, the first column of its eigenvalue.
    """
    size = matrices.shape[1]
    right, left = np.eye(size, dtype=matrices.dtype), np.eye(size, dtype=matrices.dtype)
    labels = np.arange(size)
    pending = [(np.arange(size), matrices, variances)]
    while pending:
        members, block, block_variances = pending.pop()
        means = np.einsum("nii->n", block) / len(members)
        centred = block - means[:, None, None] * identity(len(members))
        # In these units no entry has a standard error above 1.
        units = np.sqrt(block_variances.max(axis=(1, 2), keepdims=True)) + 1e-140
        centred /= units
        groups: list[Array]
        if _is_nilpotent(centred, block_variances / units**2):
            labels[members] = members.min()
            basis, groups = _common_flag(centred), []
        else:
            basis, groups = _cut(_spreading_pencil(centred, rng))

        dtype = np.result_type(right, basis)
        right, left = right.astype(dtype, copy=False), left.astype(dtype, copy=False)
        right[:, members] = right[:, members] @ basis
        left[members] = np.linalg.solve(basis, left[members])
        for group in groups:
            x, y = right[:, members[group]], left[members[group]]
            y = left[members[group]] = np.linalg.solve(y @ x, y)
            spread = squared_modulus(y) @ variances @ squared_modulus(x)
            piece = y @ (matrices @ x)
            # The products round too, in proportion to their result.
            spread += (4 * EPS * np.abs(piece).max(axis=(1, 2), keepdims=True)) ** 2
            pending.append((members[group], piece, spread))
    return right, left, labels


def _is_nilpotent(centred: Array, variances: Array) -> bool:
    """Test whether matrices with these errors can have only the eigenvalue zero.

    That holds if ``tr Cᵏ = 0`` for all k. Unlike the eigenvalues, these traces are
    smooth: an error ``Δ`` changes them by ``k tr(Cᵏ⁻¹ Δ)``.
    """
    for matrix, variance in zip(centred, variances, strict=True):
        if (squared_modulus(matrix) <= DEVIATES**2 * variance).all():
            continue
        norm = np.linalg.norm(matrix)
        matrix, variance = matrix / norm, variance / norm**2
        power, energies = matrix, []
        roundings: list[Array] = []
        for k in range(2, len(matrix) + 1):
            energies.append(squared_modulus(power))
            spread = k**2 * np.vdot(energies[-1].T, variance)
            # Each earlier product left a rounding error, which the later ones carry.
            for energy, rounding in zip(energies[-2::-1], roundings, strict=True):
                spread += np.vdot(energy.T, rounding)
            if abs((power.T * matrix).sum()) > DEVIATES * spread**0.5 + 1e-150:
                return False
            power = power @ matrix
            roundings.append(EPS**2 * len(matrix) * energies[-1] @ energies[0])
    return True


def _common_flag(centred: Array) -> Array:
    """Triangularize nilpotent matrices: split off one common kernel at a time."""
    size = centred.shape[1]
    flag, first = np.eye(size, dtype=centred.dtype), 0
    while first < size - 1:
        rest = flag[:, first:]
        stacked = (adjoint(rest) @ centred @ rest).reshape(-1, size - first)
        _, values, rows = np.linalg.svd(stacked, full_matrices=False)
        flag[:, first:] = rest @ adjoint(rows[::-1])
        # The least singular value is a zero, so it shows how far errors have grown.
        first += int(
            np.count_nonzero(values <= DEVIATES * (values[-1] + len(stacked) ** 0.5))
        )
    return flag


def _spreading_pencil(centred: Array, rng: np.random.Generator) -> Array:
    """Return a mixture, with errors of size 1, that keeps the eigenvalues far apart.

    ``tr(C_n P)`` is the covariance of their eigenvalues, to which Jordan blocks add
    nothing. So weights in proportion to it lean towards the widest direction. A tenth
    of a random direction keeps the narrow ones in view.
    """
    random = rng.standard_normal(len(centred))
    widest = np.einsum("nij,ji->n", centred, np.tensordot(random, centred, 1)).conj()
    beta = widest / (np.abs(widest).max() or 1.0) + 0.1 * random / np.abs(random).max()
    return np.tensordot(beta / np.linalg.norm(beta), centred, 1)


def _cut(pencil: Array) -> tuple[Array, list[Array]]:
    """Return a basis of invariant subspaces, and the columns of each larger one."""
    if is_hermitian(pencil[None]):
        values, basis = np.linalg.eigh(pencil)
        return basis, _groups(values, np.ones(len(values)), np.abs(values).max())

    form, schur_basis = scipy.linalg.schur(pencil, check_finite=False)
    pairs = np.flatnonzero(form.diagonal(-1))
    triangle, unitary = form, schur_basis
    if len(pairs):
        triangle, unitary = scipy.linalg.rsf2csf(form, schur_basis, check_finite=False)
    values, vectors = np.linalg.eig(np.triu(triangle))
    with np.errstate(all="ignore"):
        conditions = eigenvalue_conditions(vectors)
    conditions[~(vectors.diagonal().all() & (conditions < np.inf))] = np.inf
    groups = _groups(values, conditions, float(np.linalg.norm(pencil)))

    basis = unitary @ (vectors / phase(vectors.diagonal()))
    if np.isrealobj(form) and all(
        any(k in group and k + 1 in group for group in groups) for k in pairs
    ):
        basis, triangle, unitary = basis.real, form, schur_basis
    reorder = scipy.linalg.get_lapack_funcs("trsen", (triangle,))
    for group in groups:
        is_first = np.isin(np.arange(len(values)), group)
        reordered = reorder(is_first, triangle, unitary, job="N")[1]
        basis[:, group] = reordered[:, : len(group)]
    return basis, groups


def _groups(values: Array, conditions: Array, norm: float) -> list[Array]:
    """Return the groups of a pencil's eigenvalues that it is too early to part.

    A link is cut if its ends are surely distinct and the pencil resolves them to half
    the digits. The longest links are cut in any case: no cluster can contain them.
    """
    gaps = np.abs(values[:, None] - values)
    radii = EPS**0.5 * norm + 10 * DEVIATES * conditions
    is_close = gaps <= radii[:, None] + radii
    if np.count_nonzero(is_close) == len(values):
        return []
    # The tree would take a gap of zero for no link at all.
    longest_link = minimum_spanning_tree(gaps / (gaps.max() or 1.0) + 1).max() - 1
    is_linked = is_close & (gaps < longest_link * gaps.max() / _ISOLATION)
    labels = connected_components(is_linked, directed=False)[1]
    return [
        np.flatnonzero(labels == k) for k in np.flatnonzero(np.bincount(labels) > 1)
    ]

"""Slow, plain versions of the mathematics, written apart from the package."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def lower_projector(size):
    """The paper's P_low, for column-wise vec."""
    return np.eye(size * size)[np.tri(size, k=-1).ravel(order="F") == 1]


def dense_operator(triangular):
    """P_low (1 ⊗ T − Tᵀ ⊗ 1) P_lowᵀ for one upper triangular matrix."""
    identity, project = np.eye(len(triangular)), lower_projector(len(triangular))
    kronecker = np.kron(identity, triangular) - np.kron(triangular.T, identity)
    return project @ kronecker @ project.T


def lower_basis(size, is_complex=False):
    """An orthonormal basis, over the reals, of the strictly lower matrices."""
    units = [row.reshape(size, size, order="F") for row in lower_projector(size)]
    return [u * f for f in ([1 + 0j, 1j] if is_complex else [1]) for u in units]


def as_real(array):
    flat = np.ravel(array)
    return np.concatenate([flat.real, flat.imag])


def dense_jacobian(rotated):
    """The real matrix of x ↦ low(T_n X − X T_n), column by column."""
    columns = []
    for unit in lower_basis(rotated.shape[1], np.iscomplexobj(rotated)):
        skew = unit - unit.conj().T
        columns.append(as_real(np.tril(rotated @ skew - skew @ rotated, -1)))
    return np.transpose(columns)


def matched(found, expected):
    """Reorder the columns of `found` to line up with `expected`."""
    found, expected = np.asarray(found), np.asarray(expected)
    distances = np.abs(expected[:, :, None] - found[:, None, :]).max(axis=0)
    return found[:, linear_sum_assignment(distances)[1]]


def eigenvalue_error(found, expected, relative_to=None):
    """The largest error of the best matching of the columns.

    It is absolute, or relative to each "matrix"'s largest eigenvalue, or to each
    value's "own" size but at least 1e-3. A huge value is close to an infinite one.
    """
    found, expected = np.asarray(found), np.atleast_2d(expected)
    is_infinite = np.isinf(expected)
    moduli = np.where(is_infinite, 0, np.abs(expected))
    largest = moduli.max(axis=1, keepdims=True)
    sizes = {
        None: np.ones_like(largest),
        "matrix": np.where(largest > 0, largest, 1),
        "own": np.maximum(moduli, 1e-3),
    }[relative_to]
    with np.errstate(all="ignore"):
        errors = np.abs(found[:, None] - expected[..., None]) / sizes[..., None]
        from_infinity = max(largest.max(), 1) / np.abs(found[:, None])
    errors = np.where(is_infinite[..., None], from_infinity, errors)
    errors = np.fmin(errors, 1e300).max(axis=0)
    return errors[linear_sum_assignment(errors)].max()


def orthogonality_defect(point):
    return np.abs(point.conj().T @ point - np.eye(len(point))).max()


def random_orthogonal(size, seed, is_complex=False):
    draw = np.random.default_rng(seed).normal(size=(2, size, size))
    return np.linalg.qr(draw[0] + 1j * draw[1] if is_complex else draw[0])[0]

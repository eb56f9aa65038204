"""Judge whether slices have one multiple eigenvalue, and find its flag."""

import numpy as np

from jtri_manopt._base.linalg import (
    EPS,
    TINY,
    Array,
    adjoint,
    patternless,
    squared_modulus,
)
from jtri_manopt._direct.form import Form, all_coupled
from jtri_manopt._direct.slices import DEVIATES, Slices, sure_inverse, trace_variance

# Errors spread an eigenvalue of multiplicity m over a ring, m times as wide as its
# members' first-order errors. So a value's disc is this many standard errors wide.
REACH = 10 * DEVIATES
# A mean is worth more than its members only if its divisor has three digits.
_SURE = 1e3
# An SVD for each stair of a flag is O(d⁴), which shows from this size on.
_LONG_CHAIN = 64


def infinite_form(pair: Slices, count: int) -> Form | None:
    """Return the form for ``count`` matrices, if a mixture can have only inf."""
    if pair.is_standard:
        return None
    # Infinity is the eigenvalue 0 of the pencil with its two slices swapped.
    form = single_form(pair[::-1], margin=_SURE)
    if form is None or abs(form.eigenvalues[0, 0]) > form.errors[0, 0]:
        return None
    infinite = np.full((count, pair.size), np.inf)
    return form._replace(eigenvalues=infinite, errors=infinite, unmerged=infinite)


def single_form(slices: Slices, *, margin: float = 1.0) -> Form | None:
    """Return the form, if within their errors the slices can have one finite value.

    Each ``C = B⁻¹(A_n − λ_n B)`` must then be zero or nilpotent. ``B`` must be regular
    by this ``margin`` of standard errors.
    """
    size = slices.size
    matrices = slices.entries[:-1]
    b = slices.entries[-1]
    b_variances = slices.variances[-1]
    inverse = b if slices.is_standard else sure_inverse(b, margin**2 * b_variances)
    if inverse is None:
        return None
    values = np.einsum("ij,nji->n", inverse, matrices)[:, None, None] / size
    shifted = matrices - values * b
    variances = slices.variances[:-1] + squared_modulus(values) * b_variances
    # What is lost in the rounding of every diagonal entry cannot part the values.
    variances += np.einsum("nii->ni", variances).min(axis=1)[:, None, None] + TINY
    errors = np.sqrt(trace_variance(inverse, variances) / size)

    nilpotents = []
    for n, (matrix, variance) in enumerate(zip(shifted, variances, strict=True)):
        # Without a Jordan block every entry tells the value, as its error allows.
        information = (squared_modulus(b) / variance).sum()
        change = (b.conj() * matrix / variance).sum() / information
        limits = DEVIATES**2 * (variance + squared_modulus(b) / information)
        if (squared_modulus(matrix - change * b) <= limits).all():
            values[n] += change
            errors[n] = (size / information) ** 0.5
            continue

        # With one, only the trace tells it.
        if _SURE**2 * trace_variance(inverse, b_variances) > 1:
            return None
        c = inverse @ matrix
        variance = variance + squared_modulus(errors[n] * b) / size
        rounding = 10 * EPS * np.linalg.norm(c)
        if not _lies_on_a_ring(c, inverse, variance, rounding):
            return None
        is_regular = sure_inverse(matrix, DEVIATES**2 * variance) is not None
        if is_regular:
            return None
        largest_error = (squared_modulus(inverse) @ variance).max() ** 0.5
        nilpotents.append(c / largest_error)
        errors[n] += rounding / size

    if nilpotents:
        flag = _common_flag(np.array(nilpotents))
        coupled = all_coupled(size)
    else:
        flag = np.eye(size, dtype=b.dtype)
        coupled = np.zeros((size, size), bool)
    return Form(
        eigenvalues=np.repeat(values[:, 0], size, axis=1),
        errors=np.repeat(errors[:, None], size, axis=1),
        labels=np.zeros(size, int),
        unmerged=np.einsum("ij,nji->ni", inverse, matrices),
        right=flag,
        left=adjoint(flag) @ inverse,
        coupled=coupled,
    )


def _lies_on_a_ring(c: Array, inverse: Array, variance: Array, rounding: float) -> bool:
    """Test whether ``tr C²`` is zero, as errors leave it in a nilpotent ``C``."""
    # √2 standard errors are 14 roundings. More merges values that LAPACK parts.
    allowed = (2 * trace_variance(2 * c @ inverse, variance)) ** 0.5
    return bool(abs((c * c.T).sum()) <= allowed + rounding * np.linalg.norm(c))


def _common_flag(nilpotents: Array) -> Array:
    """Triangularize matrices with errors of 1, one common kernel at a time."""
    size = nilpotents.shape[1]
    if size > _LONG_CHAIN:
        chain = _single_chain(nilpotents)
        if chain is not None:
            return chain
    flag = np.eye(size, dtype=nilpotents.dtype)
    done = 0
    while done < size - 1:
        rest = flag[:, done:]
        stacked = (adjoint(rest) @ nilpotents @ rest).reshape(-1, size - done)
        _, values, rows = np.linalg.svd(stacked, full_matrices=False)
        flag[:, done:] = rest @ adjoint(rows[::-1])
        # The least singular value is a zero, so it shows how far errors have grown.
        limit = DEVIATES * (values[-1] + len(stacked) ** 0.5)
        done += int(np.count_nonzero(values <= limit))
    return flag


def _single_chain(nilpotents: Array) -> Array | None:
    """Return the flag in O(d³), if a mixture is a single Jordan block."""
    size = nilpotents.shape[1]
    weights = patternless(len(nilpotents))
    left, values, rows = np.linalg.svd(np.tensordot(weights, nilpotents, 1))
    if values[-2] <= DEVIATES * (values[-1] + size**0.5):
        return None
    inverse = adjoint(rows[:-1]) / values[:-1] @ adjoint(left[:, :-1])
    flag = adjoint(rows[::-1])
    for k in range(1, size):
        flag[:, k] = inverse @ flag[:, k - 1]
        for _ in range(2):  # One pass of Gram-Schmidt can lose orthogonality.
            flag[:, k] -= flag[:, :k] @ (flag[:, k].conj() @ flag[:, :k]).conj()
            flag[:, k] /= np.linalg.norm(flag[:, k])
    return flag

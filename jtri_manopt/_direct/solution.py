"""From the solved blocks to an answer that is checked on the given matrices."""

from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import EPS, TINY, Array, adjoint
from jtri_manopt._base.reasons import Obstacle, Reason
from jtri_manopt._base.status import Status
from jtri_manopt._direct.blocks import Blocks
from jtri_manopt._direct.check import HOPELESS, Check
from jtri_manopt._direct.form import Form, rescaled
from jtri_manopt._direct.slices import Slices
from jtri_manopt._direct.vectors import (
    b_orthogonal,
    eigenvectors,
    orthonormal_if_normal,
)
from jtri_manopt._triangular import EXACT

# The residual test allows this many standard errors: 44 roundings in double precision.
_ALLOWED = 4
# Errors this many times as large as ten roundings are noise. Exact products of a few
# matrices were seen to stay below it, and white noise of 1e-13 to be above it.
_NOISY_EXCESS = 10
# Above this size, mending and polishing take 30 times as long as solving. Noisy input
# is then spared them, and its residuals get this margin for errors that the commutators
# miss. By trial on Katsura's system, which needs 11, and which they gain under a digit.
LARGEST_TO_MEND = 50
_UNSEEN_NOISE = 16
# A block's own estimate of its noise can be far off, and excuses no more than this.
_LARGEST_RESIDUAL = 0.02


class DirectSolution(NamedTuple):
    """The checked answer of the direct method.

    Attributes
    ----------
    eigenvalues, errors, residuals : ndarray, shape (N, d)
        The values, their standard errors, and the relative residuals.
    labels : ndarray of int, shape (d,)
        Columns with one label are one eigenvalue.
    unmerged : ndarray, shape (N, d)
        The eigenvalues, with the members of each multiple one in place of its mean.
    vectors : ndarray, shape (d, d)
        An eigenvector for each column, if the matrices commute.
    reason : Reason or None
        Why those are no eigenbasis.
    basis : ndarray, shape (d, d)
        Columns whose leading spans are invariant.
    is_definite : bool
        Whether the matrices are Hermitian, and ``B`` is positive definite.
    status : Status
    relative : float
        The noise on each entry, as a share of it, if the commutators show such noise.
    is_noisy : bool
        Whether noise was found that is clearly more than rounding.
    """

    eigenvalues: Array
    errors: Array
    residuals: Array
    labels: Array
    unmerged: Array
    vectors: Array
    reason: Reason | None
    basis: Array
    is_definite: bool
    status: Status
    relative: float
    is_noisy: bool

    @property
    def has_repeats(self) -> bool:
        """Whether some eigenvalue is multiple."""
        return len(set(self.labels)) < len(self.labels)

    def without_merges(self, *, may_go_complex: bool) -> "DirectSolution":
        """Return the solution with each column as an eigenvalue of its own."""
        values = self.unmerged
        # With an eigenbasis, imaginary parts are only the errors of a real repeat.
        is_defective = self.reason is not None and not self.is_definite
        goes_complex = may_go_complex and is_defective and values.imag.any()
        if np.isrealobj(self.eigenvalues) and not goes_complex:
            values = values.real
        # The members are as far from the truth as from their mean.
        with np.errstate(invalid="ignore"):
            offsets = np.nan_to_num(np.abs(values - self.eigenvalues))
        return self._replace(
            eigenvalues=values,
            errors=np.hypot(self.errors, offsets),
            labels=np.arange(len(self.labels)),
        )


def checked_solution(
    given: Slices,
    blocks: Blocks,
    *,
    given_units: Array,
    relative: float,
    is_definite: bool,
    may_commute: bool,
) -> DirectSolution | None:
    """Find the vectors, test them, and mend what fails.

    Returns None if the residuals show that a pencil is noisy after all. The values
    are returned times ``given_units``, (N, 1).
    """
    found = _with_one_infinity(blocks.form)
    slices, units = given.normalized()
    form = found.in_units(1 / units)

    # Noise raises every error above rounding's by about the factor ``excess``.
    limits = residual_limits(slices)
    excess = max(blocks.noise_excess, _ALLOWED * relative / limits.min())
    is_noisy = excess > _NOISY_EXCESS
    tolerances = limits * excess
    is_large_family = slices.is_standard and slices.size > LARGEST_TO_MEND
    if is_noisy and is_large_family and relative <= EXACT:
        tolerances = tolerances * _UNSEEN_NOISE
    tolerances = np.minimum(tolerances, max(_ALLOWED * relative, _LARGEST_RESIDUAL))

    if may_commute and blocks.commute:
        vectors, reason = eigenvectors(slices, form, blocks.scales, excess)
    else:
        vectors = form.right
        reason = Reason(Obstacle.NOT_COMMUTING)
    vectors = vectors / np.abs(vectors).max(axis=0)
    has_eigenbasis = reason is None
    if has_eigenbasis and is_definite:
        # Rounding can turn two close values into a pair, whose plane is real.
        form = form._replace(eigenvalues=form.eigenvalues.real)
        if np.isrealobj(slices.entries):
            vectors = vectors.real + vectors.imag
        vectors = b_orthogonal(slices, form.eigenvalues, vectors, tolerances)
    elif has_eigenbasis and slices.is_standard:
        vectors, tolerances = orthonormal_if_normal(slices, form, vectors, tolerances)

    check = Check(
        slices, form.eigenvalues, form.errors, form.labels, vectors, tolerances
    )
    has_passed = check.mend(has_eigenbasis=has_eigenbasis)
    if has_eigenbasis:
        # An ill-conditioned B can hide most of the noise from the commutators.
        has_failed = (check.residuals > np.maximum(tolerances, EXACT)).any()
        if has_failed and excess > 1 and not slices.is_standard:
            return None
        # Vectors that no remedy has mended must keep half the digits.
        has_passed &= bool((check.residuals <= np.maximum(tolerances, HOPELESS)).all())

    # A value that the check has left alone keeps the digits that scaling could lose.
    is_kept = check.values == form.eigenvalues
    values = np.where(is_kept, found.eigenvalues, rescaled(check.values, units))
    values = rescaled(values.real if is_definite else values, given_units)
    has_overflowed = (np.isfinite(values) != np.isfinite(check.values)).any()
    changes = np.nan_to_num(abs(check.values - form.eigenvalues)) * units
    errors = np.hypot(found.errors, changes) * given_units
    is_multiple = np.bincount(check.labels)[check.labels] > 1
    is_sound = has_passed and not has_overflowed
    return DirectSolution(
        eigenvalues=values,
        errors=np.fmax(errors, relative * np.abs(values)),
        residuals=check.residuals,
        labels=check.labels,
        unmerged=np.where(is_multiple, rescaled(found.unmerged, given_units), values),
        vectors=check.vectors,
        reason=reason,
        basis=found.right,
        is_definite=is_definite,
        status=Status.CONVERGED if is_sound else Status.POOR_FIT,
        relative=relative,
        is_noisy=is_noisy,
    )


@np.errstate(all="ignore")
def mended_left_vectors(
    given: Slices, values: Array, labels: Array, vectors: Array, least_limit: float
) -> Array:
    """Return left eigenvectors, (d, d), after the same check as the right ones."""
    slices, units = Slices(adjoint(given.entries), adjoint(given.errors)).normalized()
    values = rescaled(values.conj(), 1 / units)
    vectors = vectors / abs(vectors).max(axis=0)
    limits = residual_limits(slices).clip(min=least_limit)
    check = Check(slices, values, np.zeros(values.shape), labels, vectors, limits)
    check.mend(has_eigenbasis=True)
    return check.vectors


def _with_one_infinity(form: Form) -> Form:
    """Give all infinite eigenvalues the label of the first."""
    is_infinite = np.isinf(form.eigenvalues[0])
    first = is_infinite.argmax()
    return form._replace(labels=np.where(is_infinite, first, form.labels))


def residual_limits(slices: Slices) -> Array:
    """Return the largest relative residual, (N, 1), that the errors explain."""
    shares = np.linalg.norm(slices.errors, axis=(1, 2)) / (slices.norms + TINY)
    share_of_b = max(shares[-1], 10 * EPS)
    return _ALLOWED * np.maximum(shares[:-1, None], share_of_b)

"""Left eigenvectors, as the dual basis of the right ones' images."""

import numpy as np

from jtri_manopt._base.linalg import Array, adjoint, binary_scale, identity
from jtri_manopt._base.status import warn
from jtri_manopt._direct import homogeneous, mended_left_vectors, slices_of
from jtri_manopt._triangular import Family
from jtri_manopt.eig._result import EigResult, Method, labels_of

# B x stands for the image unless cancellation has cost it three more digits.
_LEAST_SHARE = 1e-3


@np.errstate(all="ignore")
def left_vectors(
    matrices: Array, precision: float, result: EigResult, *, is_pencil: bool
) -> Array | None:
    """Return `EigResult.left_eigenvectors`; ``matrices`` have any ``B`` last."""
    if result.eigenvectors is None:
        return None
    images = result.eigenvectors
    if is_pencil:
        images = _common_images(matrices, result.eigenvalues, images)
    size = images.shape[1]
    labels = labels_of(result)

    # Invert with the columns and the rows at size 1.
    lengths = np.abs(images).max(axis=0)
    rows = binary_scale(images / lengths, axis=1)[:, None]
    left = adjoint(np.linalg.pinv(images / lengths / rows, rcond=0)) / rows
    if Method(result.method) is Method.EXACT and size == len(images):
        # An inverse has the residuals of its worst conditioned column in every row.
        given = Family(matrices, precision=precision)
        slices = slices_of(given, None, is_pencil=is_pencil)
        limit = 2 * result.backward_errors.max()
        left = mended_left_vectors(slices, result.eigenvalues, labels, left, limit)

    # Make each cluster's vectors dual to its right ones.
    for label in np.unique(labels):
        members = labels == label
        overlaps = adjoint(images[:, members]) @ left[:, members]
        left[:, members] = left[:, members] @ np.linalg.pinv(overlaps, rcond=0)
    defects = adjoint(left * lengths) @ (images / lengths) - identity(size)
    if not np.abs(defects).max() <= 1e-3:
        warn(
            "the left eigenvectors are dual to the right ones to under three digits, "
            "as those are dependent to working precision"
        )
    return left


def _common_images(slices: Array, eigenvalues: Array, vectors: Array) -> Array:
    """Return the ``w``, (d, r), with ``A_n x = λ_n w`` and ``B x = w``.

    At a huge eigenvalue ``B x`` is mostly rounding, so the largest ``A_n x`` is used.
    At inf that is ``w`` itself.
    """
    images = slices @ vectors
    columns = np.arange(vectors.shape[1])
    shares = np.abs(images).max(axis=1) / binary_scale(slices, axis=(1, 2))[:, None]
    shares[-1] /= _LEAST_SHARE
    divisors = np.vstack(homogeneous(eigenvalues))
    best = np.where(divisors != 0, shares, -1).argmax(axis=0)
    return images[best, :, columns].T / divisors[best, columns]

"""Left eigenvectors, as the dual basis of the right ones' images."""

import numpy as np

from jtri_manopt._base.linalg import Array, adjoint, binary_scale, identity
from jtri_manopt._base.status import warn
from jtri_manopt._exact import exact_slices, homogeneous, mended_left_vectors
from jtri_manopt._triangular import Family
from jtri_manopt.eig._result import EigResult, Method, labels_of

# B x stands for the image unless cancellation has cost it three more digits.
_LEAST_SHARE = 1e-3


@np.errstate(all="ignore")
def left_vectors(
    matrices: Array, precision: float, has_b: bool, result: EigResult
) -> Array | None:
    """Return `EigResult.left_eigenvectors`; ``matrices`` have any ``B`` last."""
    if (images := result.eigenvectors) is None:
        return None
    if has_b:
        images = _common_images(matrices, result.eigenvalues, images)
    lengths = np.abs(images).max(axis=0)
    rows = binary_scale(images / lengths, axis=1)[:, None]
    left = adjoint(np.linalg.pinv(images / lengths / rows, rcond=0)) / rows
    size, labels = images.shape[1], labels_of(result)
    if Method(result.method) is Method.EXACT and size == len(images):
        # An inverse has the residuals of its worst conditioned column in every row.
        slices = exact_slices(Family(matrices, precision=precision), None, has_b)
        assert slices is not None
        limit = 2 * result.backward_errors.max()
        left = mended_left_vectors(slices, result.eigenvalues, labels, left, limit)
    for members in labels == np.unique(labels)[:, None]:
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
    images, columns = slices @ vectors, np.arange(vectors.shape[1])
    shares = np.abs(images).max(axis=1) / binary_scale(slices, axis=(1, 2))[:, None]
    shares[-1] /= _LEAST_SHARE
    divisors = np.vstack(homogeneous(eigenvalues))
    best = np.where(divisors != 0, shares, -1).argmax(axis=0)
    return images[best, :, columns].T / divisors[best, columns]

"""Left eigenvectors, as the dual basis of the right ones' images."""

import numpy as np

from jtri_manopt._base.linalg import Array, adjoint, binary_scale, safe_norm
from jtri_manopt._base.status import warn

# B x stands for the image unless cancellation has cost it three more digits.
_LEAST_SHARE = 1e-3


def common_images(slices: Array, eigenvalues: Array, vectors: Array) -> Array:
    """Return the ``w``, (d, r), with ``A_n x = λ_n w`` and ``B x = w``.

    At a huge eigenvalue ``B x`` is mostly rounding, so the largest ``A_n x`` is used.
    At inf that is ``w`` itself.
    """
    images, columns = slices @ vectors, np.arange(vectors.shape[1])
    shares = np.abs(images).max(axis=1) / binary_scale(slices, axis=(1, 2))[:, None]
    shares[-1] /= _LEAST_SHARE
    is_finite = np.isfinite(eigenvalues[0])
    divisors = np.vstack([np.where(is_finite, eigenvalues, 1), is_finite])
    best = np.where(divisors != 0, shares, -1).argmax(axis=0)
    return images[best, :, columns].T / divisors[best, columns]


def dual_basis(images: Array) -> Array:
    """Return the ``Y``, (d, r), with ``Yᴴ images = I``; warn if that has few digits."""
    lengths = safe_norm(images, axis=0)
    rows = binary_scale(images / lengths, axis=1)[:, None]
    even = images / lengths / rows
    try:
        is_square = even.shape[0] == even.shape[1]
        inverse = np.linalg.inv(even) if is_square else np.linalg.pinv(even, rcond=0)
    except np.linalg.LinAlgError:
        inverse = np.full(even.T.shape, np.nan)
    with np.errstate(all="ignore"):
        defect = np.abs(inverse @ even - np.eye(len(inverse))).max()
        left = adjoint(inverse) / rows / lengths
    if not defect <= 1e-3:
        warn(
            "the left eigenvectors have under three correct digits, as the right ones "
            "are dependent to working precision"
        )
    return left

"""Input checks for tensors."""

from itertools import permutations
from typing import Any

import numpy as np

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import Array, binary_scale, squared_norm
from jtri_manopt._base.memory import check_fits

# The paper's noise need not be symmetric, so this share of asymmetry is allowed.
_LARGEST_ASYMMETRY = 0.05


def as_tensor(values: Any, mask: Any = None) -> tuple[Array, Array | None]:
    """Convert to a finite array of order three or more, and mark its missing entries.

    Those are set to zero. If none is missing the array may be the caller's own.
    """
    values = checks.with_masks(values, "tensor")
    missing = np.ma.getmask(values)
    tensor = checks.as_array(
        np.ma.getdata(values) if missing.any() else values, "tensor"
    )
    if tensor.ndim < 3:
        raise ValueError(
            f"tensor must have order three or more, got shape {tensor.shape}; for a "
            "matrix, use numpy.linalg.svd"
        )
    if tensor.size == 0:
        raise ValueError(f"tensor is empty: its shape is {tensor.shape}")
    check_fits(2 * tensor.size, "finding the gaps of this tensor")
    missing = missing | np.isnan(tensor) if missing.any() else np.isnan(tensor)
    if mask is not None:
        observed = checks.as_shaped(mask, "mask", tensor.shape)
        if not np.isin(observed, (0, 1)).all():
            raise ValueError("mask must be 1 where an entry is observed, and else 0")
        missing |= observed == 0
    if not missing.any():
        del missing  # The check below needs as much memory again.
        return checks.as_numbers(tensor, "tensor", copy=False), None
    for mode in range(tensor.ndim):
        is_empty = missing.all(axis=tuple({*range(tensor.ndim)} - {mode}))
        if is_empty.any():
            raise ValueError(
                f"slice {is_empty.argmax()} of mode {mode} has only missing values, so "
                "nothing determines its row of that factor; leave the slice out"
            )
    tensor = np.where(missing, 0, tensor)
    return checks.as_numbers(tensor, "tensor", copy=False), missing


def check_symmetric(tensor: Array, missing: Array | None = None) -> None:
    """Raise unless the tensor is symmetric, up to a little noise."""
    if len(set(tensor.shape)) > 1 or tensor.ndim != 3:
        raise ValueError(
            f"a symmetric tensor has shape (N, N, N), got {tensor.shape}; "
            "use cp with symmetric=False"
        )
    if missing is not None:
        # Compare only the entries that are observed in all six orders.
        orders = permutations(range(3))
        tensor = tensor * ~np.any([missing.transpose(o) for o in orders], axis=0)
    scale, total, defect = binary_scale(tensor), 0.0, 0.0
    for index, layer in enumerate(tensor):  # By slices, to spare memory.
        layer, crossing = layer / scale, tensor[:, index] / scale
        total += squared_norm(layer)
        defect += (squared_norm(layer - layer.T) + squared_norm(layer - crossing)) / 4
    if defect > _LARGEST_ASYMMETRY**2 * total:
        raise ValueError(
            f"tensor is not symmetric: its asymmetry is {(defect / total) ** 0.5:.0%} "
            "of its norm. Use cp with symmetric=False, or if that is noise, average "
            "the tensor over the six orders of its axes"
        )

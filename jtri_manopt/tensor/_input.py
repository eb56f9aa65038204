"""Input checks for tensors."""

from typing import Any

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import Array, binary_scale, squared_norm

# The paper's noise need not be symmetric, so this share passes as noise.
_LARGEST_ASYMMETRY = 0.05


def as_tensor(values: Any) -> Array:
    """Convert to a finite (I, J, K) array. It may be the caller's: do not write."""
    tensor = checks.as_numbers(values, "tensor", copy=False)
    if tensor.ndim != 3:
        advice = (
            "for a matrix, use numpy.linalg.svd"
            if tensor.ndim < 3
            else "merge modes, as in tensor.reshape(I, J, -1), or use TensorLy"
        )
        raise ValueError(
            f"tensor must have order three, got shape {tensor.shape}; {advice}"
        )
    if tensor.size == 0:
        raise ValueError(f"tensor is empty: its shape is {tensor.shape}")
    return tensor


def as_rank(rank: Any, shape: tuple[int, ...]) -> int:
    """Convert to a rank that the slices of such a tensor can show."""
    rank, limit = checks.as_count(rank, "rank"), sorted(shape)[1]
    if rank > limit:
        raise ValueError(
            f"rank {rank} is above what joint triangularization can reach: two "
            f"dimensions of the shape {shape} must be at least the rank. Use a rank "
            f"of at most {limit}, or an iterative method such as TensorLy's parafac"
        )
    return rank


def check_symmetric(tensor: Array) -> None:
    """Raise unless the tensor is symmetric, up to a little noise."""
    if len(set(tensor.shape)) > 1:
        raise ValueError(
            f"a symmetric tensor has shape (N, N, N), got {tensor.shape}; "
            "use cp with symmetric=False"
        )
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

"""How far a quadratic model lies above its minimum, whatever the preconditioner."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jtri_manopt._base.linalg import EPS, Array

_MAX_PRODUCTS = 500
# Curvatures that differ by the square of this are beyond double precision.
_ACCURACY = 1e-8


def excess_is_below(
    margin: float,
    operator: Callable[[Any], Any],
    slope: Any,
    inner: Callable[[Any, Any], float],
    dimension: int,
    floor: float = 0.0,
) -> bool:
    """Test ``slopeᵀ H⁻¹ slope ≤ margin`` by conjugate gradients.

    Each iteration adds to the left side, so a failure shows early. A remaining slope
    below ``floor`` is rounding. Negative curvature counts by its size.
    """
    residual = direction = slope
    energy, excess = inner(slope, slope), 0.0
    goal = max(_ACCURACY**2 * energy, floor**2)
    for _ in range(min(4 * dimension + 20, _MAX_PRODUCTS)):
        if energy <= goal:
            break
        image = operator(direction)
        curvature = inner(direction, image)
        excess += energy / abs(curvature) * energy if curvature else np.inf
        if not excess <= margin:
            return False
        residual = residual - (energy / curvature) * image
        previous, energy = energy, inner(residual, residual)
        direction = residual + (energy / previous) * direction
    return True


class FormedOperator:
    """A small semidefinite matrix, inverted in the units that give it a unit diagonal.

    Parameters
    ----------
    matrix : ndarray, shape (n, n)
    """

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    @classmethod
    def of(
        cls, operator: Callable[[Array], Array], like: Array
    ) -> "FormedOperator | None":
        """Form an operator on arrays like this one, if it is symmetric on them all."""
        units: Array = np.eye(_as_real(like).size).view(_double(like))
        images = [operator(unit.reshape(like.shape)) for unit in units]
        matrix = np.array([_as_real(image.astype(units.dtype)) for image in images])
        sizes = np.sqrt(np.abs(matrix.diagonal()))
        is_symmetric = np.abs(matrix - matrix.T) <= 1e-5 * np.outer(sizes, sizes)
        return cls(matrix) if is_symmetric.all() else None

    def solve(self, vector: Array, damping: float, noise: float) -> Array:
        """Return the shortest solution with ``damping`` added to the diagonal.

        A flat direction is left out only if the vector's part in it is below ``noise``.
        """
        matrix = self._matrix + damping * np.eye(len(self._matrix))
        sizes = np.sqrt(np.abs(matrix.diagonal()))
        sizes[sizes == 0] = 1
        values, basis = np.linalg.eigh(matrix / sizes / sizes[:, None])
        basis, least = basis / sizes[:, None], len(values) * EPS
        parts = _as_real(vector) @ basis
        is_null = (values <= least) & (np.abs(parts) <= noise)
        solution = basis @ np.where(is_null, 0, parts / np.maximum(values, least))
        null = np.linalg.qr(basis[:, is_null])[0]
        solution -= null @ (null.T @ solution)
        return solution.view(_double(vector)).reshape(vector.shape)


def _double(array: Array) -> type:
    return complex if array.dtype.kind == "c" else float


def _as_real(array: Array) -> Array:
    return array.astype(_double(array)).ravel().view(float)

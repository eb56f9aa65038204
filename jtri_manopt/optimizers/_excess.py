"""How far a quadratic model lies above its minimum, whatever the preconditioner."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jtri_manopt._base.linalg import EPS, Array

_MAX_PRODUCTS = 500
# The gradient of a stiff term can hide the others' down to about this share.
_ACCURACY = 1e-12
# A curvature this far below the largest is zero, to a few roundings.
_FLAT = 100 * EPS


def newton_iterates(
    operator: Callable[[Any], Any],
    slope: Any,
    inner: Callable[[Any, Any], float],
    dimension: int,
    precondition: Callable[[Any], Any] = lambda vector: vector,
) -> Iterator[tuple[float, Any]]:
    """Yield ``slopeᵀ H⁻¹ slope`` and ``H⁻¹ slope`` as conjugate gradients build them.

    The first only grows, so a failed test shows early. Negative curvature counts by
    its size. The vectors may be a manifold's own.
    """
    residual, step, direction = slope, 0.0 * slope, precondition(slope)
    energy, excess = inner(slope, direction), 0.0
    goal, steepest = _ACCURACY**2 * energy, 0.0
    for _ in range(min(4 * dimension + 20, _MAX_PRODUCTS)):
        if energy <= goal:
            return
        image = operator(direction)
        curvature = inner(direction, image)
        bend = abs(curvature) / inner(direction, direction)
        steepest = max(steepest, bend)
        if energy <= goal / _ACCURACY and bend <= _FLAT * steepest:
            return  # What is left is rounding, outside the operator's range.
        length = energy / (curvature or EPS**4 * energy)
        excess, step = excess + abs(length) * energy, step + length * direction
        yield excess, step
        residual = residual - length * image
        smoothed = precondition(residual)
        previous, energy = energy, inner(residual, smoothed)
        direction = smoothed + (energy / previous) * direction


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

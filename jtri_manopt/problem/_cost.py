"""The cost and its Euclidean derivatives, as plain functions of any square U."""

from typing import Any

import autograd.numpy as anp
import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import Array, adjoint, lower_mask


def cost(point: Any, matrices: ArrayLike, weights: ArrayLike | None = None) -> Any:
    """Return ``Σ_n w_n ‖low(Uᴴ M_n U)‖²``. Autograd can trace it in ``point``.

    Parameters
    ----------
    point : ndarray, shape (d, d)
        ``U``. It need not be orthogonal.
    matrices : array_like, shape (N, d, d)
    weights : array_like, shape (N,), optional

    Returns
    -------
    float
    """
    stack, factors = _checked(point, matrices, weights)
    lower = (anp.conj(point).T @ stack @ point) * lower_mask(stack.shape[1])
    return anp.sum(factors * anp.real(lower * anp.conj(lower)))


def euclidean_gradient(
    point: Array, matrices: ArrayLike, weights: ArrayLike | None = None
) -> Array:
    """Return the gradient of `cost` for the inner product ``Re tr(AᴴB)``.

    Parameters
    ----------
    point : ndarray, shape (d, d)
    matrices : array_like, shape (N, d, d)
    weights : array_like, shape (N,), optional

    Returns
    -------
    ndarray, shape (d, d)
    """
    return Expansion(point, *_checked(point, matrices, weights)).gradient()


def euclidean_hessian(
    point: Array,
    tangent_vector: Array,
    matrices: ArrayLike,
    weights: ArrayLike | None = None,
) -> Array:
    """Return the derivative of `euclidean_gradient` along a direction.

    Parameters
    ----------
    point, tangent_vector : ndarray, shape (d, d)
        The direction is in the ambient space: ``U X``, not the skew ``X``.
    matrices : array_like, shape (N, d, d)
    weights : array_like, shape (N,), optional

    Returns
    -------
    ndarray, shape (d, d)
    """
    expansion = Expansion(point, *_checked(point, matrices, weights))
    return expansion.hessian(
        checks.as_shaped(tangent_vector, "tangent_vector", np.shape(point))
    )


def _checked(
    point: Any, matrices: ArrayLike, weights: ArrayLike | None
) -> tuple[Array, Array]:
    stack, _ = checks.as_matrices(matrices)
    if anp.shape(point) != stack.shape[1:]:
        raise ValueError(
            f"point must have shape {stack.shape[1:]}, got {anp.shape(point)}"
        )
    return stack, checks.as_weights(weights, len(stack))[:, None, None]


class Expansion:
    """The products that the cost and its derivatives share at one point.

    ``matrices`` is (N, d, d) and ``weights`` is (N, 1, 1).
    """

    def __init__(self, point: Array, matrices: Array, weights: Array) -> None:
        self.point = np.array(point)
        self._matrices = matrices
        self._mask = weights * lower_mask(len(point))
        self._image = matrices @ self.point
        rotated = adjoint(self.point) @ self._image
        self._residual = self._mask * rotated
        self.cost = float(np.vdot(self._residual, rotated).real)
        self._coimage: Array | None = None
        self._gradient: Array | None = None

    def gradient(self) -> Array:
        """Return ``2 Σ (M U Rᴴ + Mᴴ U R)``, with ``R`` the weighted residual."""
        if self._gradient is None:
            self._gradient = _pair(self._image, self._adjoint_image(), self._residual)
        return self._gradient.copy()

    def hessian(self, direction: Array) -> Array:
        """Apply the product rule to `gradient`."""
        image = self._matrices @ direction
        coimage = adjoint(self._matrices) @ direction
        change = self._mask * (
            adjoint(direction) @ self._image + adjoint(self.point) @ image
        )
        return _pair(image, coimage, self._residual) + _pair(
            self._image, self._adjoint_image(), change
        )

    def _adjoint_image(self) -> Array:
        if self._coimage is None:
            self._coimage = adjoint(self._matrices) @ self.point
        return self._coimage


def _pair(image: Array, coimage: Array, residual: Array) -> Array:
    return 2 * (image @ adjoint(residual) + coimage @ residual).sum(axis=0)

"""The cost and its Euclidean derivatives, as plain functions of any U."""

from __future__ import annotations

import sys
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox
from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import Array, adjoint, lower_mask


def cost(point: Any, matrices: Any, weights: Any = None) -> Any:
    """Return ``Σ_n w_n ‖low(Uᴴ M_n U)‖²``.

    Autograd, JAX and PyTorch can trace the point, the matrices and the weights. Only
    the shapes of traced arguments are checked.

    For p < d columns it is ``Σ_n w_n ‖M_n U − U triu(Uᴴ M_n U)‖²``, which is zero if
    they start a common flag. For an orthogonal ``U`` the two agree.

    Parameters
    ----------
    point : array, shape (d, p)
        ``U``, with p ≤ d. It need not be orthonormal.
    matrices : array_like, shape (N, d, d)
    weights : array_like, shape (N,), optional

    Returns
    -------
    float
        Or a scalar of the library that traces it.

    See Also
    --------
    JointTriangularization : The problem, with faster derivatives than a trace gives.

    Examples
    --------
    >>> import numpy as np
    >>> import jtri_manopt as jt
    >>> float(jt.cost(np.eye(2), [[[1, 2], [3, 4]]]))
    9.0
    """
    point = point if hasattr(point, "shape") else np.asarray(point)
    matrices, weights = _checked(point, _stacked(matrices), _stacked(weights))
    size, columns = point.shape
    operands = point, matrices, weights, lower_mask(columns)
    if tensors := [each for each in operands if hasattr(each, "new_tensor")]:
        operands = _as_tensors(operands, tensors[0])
    point, matrices, weights, mask = operands

    def conjugate(array: Any) -> Any:
        return anp.conj(array) if isbox(array) else array.conj()

    image = matrices @ point
    rotated = conjugate(point).T @ image
    residual = rotated * mask
    if columns < size:
        residual = image - point @ (rotated - residual)
    total = (weights * residual * conjugate(residual)).sum()
    return anp.real(total) if isbox(total) else total.real


def euclidean_gradient(
    point: Array, matrices: ArrayLike, weights: ArrayLike | None = None
) -> Array:
    """Return the gradient of `cost` for the inner product ``Re tr(AᴴB)``.

    Parameters
    ----------
    point : ndarray, shape (d, p)
    matrices : array_like, shape (N, d, d)
    weights : array_like, shape (N,), optional

    Returns
    -------
    ndarray, shape (d, p)

    See Also
    --------
    cost, euclidean_hessian

    Examples
    --------
    >>> import numpy as np
    >>> import jtri_manopt as jt
    >>> jt.euclidean_gradient(np.eye(2), [[[1, 2], [3, 4]]])
    array([[18.,  6.],
           [24., 18.]])
    """
    return expand(point, *_checked(point, matrices, weights)).gradient()


def euclidean_hessian(
    point: Array,
    tangent_vector: Array,
    matrices: ArrayLike,
    weights: ArrayLike | None = None,
) -> Array:
    """Return the derivative of `euclidean_gradient` along a direction.

    Parameters
    ----------
    point, tangent_vector : ndarray, shape (d, p)
        The direction is in the ambient space: ``U X``, not the skew ``X``.
    matrices : array_like, shape (N, d, d)
    weights : array_like, shape (N,), optional

    Returns
    -------
    ndarray, shape (d, p)

    See Also
    --------
    cost, euclidean_gradient

    Examples
    --------
    >>> import numpy as np
    >>> import jtri_manopt as jt
    >>> jt.euclidean_hessian(np.eye(2), np.eye(2), [[[1, 2], [3, 4]]])
    array([[54., 18.],
           [72., 54.]])
    """
    expansion = expand(point, *_checked(point, matrices, weights))
    return expansion.hessian(
        checks.as_shaped(tangent_vector, "tangent_vector", np.shape(point))
    )


def _is_traced(value: Any) -> bool:
    """Test for a value that autograd, JAX or PyTorch is differentiating."""
    jax = sys.modules.get("jax")
    is_tracer = jax is not None and isinstance(value, jax.core.Tracer)
    return isbox(value) or is_tracer or getattr(value, "requires_grad", False)


def _stacked(values: Any) -> Any:
    """Stack a list that has traced items in their own library; leave all else alone."""
    is_list = isinstance(getval(values), list | tuple)
    if not is_list or not (traced := [*filter(_is_traced, values)]):
        return values
    if isbox(traced[0]):
        return anp.array([*values])
    if hasattr(traced[0], "new_tensor"):
        return sys.modules["torch"].stack(_as_tensors(values, traced[0]))
    return sys.modules["jax"].numpy.array(values)


def _as_tensors(operands: Any, like: Any) -> Any:
    """Give all one type of tensor, as PyTorch mixes neither libraries nor fields."""
    if any("complex" in str(getattr(each, "dtype", "")) for each in operands):
        like = like + 0j
    return [
        each.to(like.dtype) if hasattr(each, "new_tensor") else like.new_tensor(each)
        for each in operands
    ]


def _checked(point: Any, matrices: Any, weights: Any) -> tuple[Any, Any]:
    if _is_traced(matrices):
        # Zeros stand in for the values, which cannot be read.
        stack = matrices.reshape(checks.as_matrices(np.zeros(matrices.shape))[0].shape)
    else:
        stack, _ = checks.as_matrices(matrices)
    size = stack.shape[1]
    shape = tuple(point.shape) if hasattr(point, "shape") else np.shape(point)
    if len(shape) != 2 or not 0 < shape[1] <= shape[0] == size:
        raise ValueError(
            f"point must have shape {(size, size)}, or fewer columns, got {shape}"
        )
    if not _is_traced(weights):
        return stack, checks.as_weights(weights, len(stack))[:, None, None]
    checks.as_weights(np.ones(weights.shape), len(stack))
    return stack, weights[:, None, None]


def expand(
    point: Array, matrices: Array, weights: Array
) -> Expansion | PartialExpansion:
    """Return the expansion that suits the point's shape."""
    size, columns = np.shape(point)
    if columns == size:
        return Expansion(point, matrices, weights)
    return PartialExpansion(point, matrices, weights)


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


class PartialExpansion:
    """The same for ``R = M U − U T`` with ``T = triu(Uᴴ M U)``, at p < d columns."""

    def __init__(self, point: Array, matrices: Array, weights: Array) -> None:
        self.point = u = np.array(point)
        self._matrices, self._weights = matrices, weights
        self._image = matrices @ u
        self._triangle = np.triu(adjoint(u) @ self._image)
        self._residual = self._image - u @ self._triangle
        # The overlap vanishes if the columns are orthonormal.
        self._overlap = np.triu(adjoint(u) @ self._residual)
        self.cost = float(np.vdot(weights * self._residual, self._residual).real)

    def gradient(self) -> Array:
        """Return ``2 Σ w (Mᴴ(R − U S) − R Tᴴ − M U Sᴴ)``, with ``S = triu(Uᴴ R)``."""
        r, s = self._residual, self._overlap
        terms = adjoint(self._matrices) @ (r - self.point @ s)
        terms -= r @ adjoint(self._triangle) + self._image @ adjoint(s)
        return 2 * (self._weights * terms).sum(axis=0)

    def hessian(self, direction: Array) -> Array:
        """Apply the product rule to `gradient`."""
        u, t, r, s = self.point, self._triangle, self._residual, self._overlap
        image = self._matrices @ direction
        dt = np.triu(adjoint(direction) @ self._image + adjoint(u) @ image)
        dr = image - direction @ t - u @ dt
        ds = np.triu(adjoint(direction) @ r + adjoint(u) @ dr)
        terms = adjoint(self._matrices) @ (dr - direction @ s - u @ ds)
        terms -= dr @ adjoint(t) + r @ adjoint(dt)
        terms -= image @ adjoint(s) + self._image @ adjoint(ds)
        return 2 * (self._weights * terms).sum(axis=0)


def _pair(image: Array, coimage: Array, residual: Array) -> Array:
    return 2 * (image @ adjoint(residual) + coimage @ residual).sum(axis=0)

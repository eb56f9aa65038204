"""A checked, normalized family of matrices: all that our own optimizers need."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds import SpecialOrthogonalGroup
from pymanopt.manifolds.manifold import Manifold

from jtri_manopt import _checks
from jtri_manopt._linalg import (
    EPS,
    Array,
    Seed,
    adjoint,
    is_hermitian,
    read_only,
    safe_norm,
    squared_norm,
)
from jtri_manopt.problem import _manifolds, _pencil, _stack, _start
from jtri_manopt.problem._dense_model import DenseSchurModel, is_small
from jtri_manopt.problem._hermitian_model import HermitianModel
from jtri_manopt.problem._schur_model import SchurModel


class Family:
    """`JointTriangularization` without its pymanopt interface.

    That interface takes a good part of a small solve to build, so the one-call
    functions go without it until an optimizer or a callback needs it.
    """

    def __init__(
        self,
        matrices: ArrayLike,
        weights: ArrayLike | None = None,
        manifold: Manifold | None = None,
    ) -> None:
        self.matrices = read_only(_checks.as_matrices(matrices))
        count, size, _ = self.matrices.shape
        self.weights = read_only(_checks.as_weights(weights, count))
        self._manifold = manifold = _manifolds.checked_manifold(
            manifold, size, self.matrices.dtype.kind == "c"
        )
        self._is_complex = isinstance(manifold, _manifolds.UnitaryGroup)
        stack, self._scale = _stack.normalized_stack(self.matrices, self.weights)
        self._stack = stack.astype(complex, copy=False) if self._is_complex else stack
        self._norm = squared_norm(stack) ** 0.5

    def initial_point(self, beta: ArrayLike | None = None, *, rng: Seed = 0) -> Array:
        """Return a start: the Schur basis of a well-separated pencil ``Σ β_n M_n``.

        If the matrices do not commute, the order of the eigenvalues matters. The
        default then also tries deflation, and keeps the start with the lower cost.

        Parameters
        ----------
        beta : array_like, shape (N,), optional
            The pencil to use. By default the best of several random ones.
        rng : int or numpy.random.Generator
            The seed of that choice.

        Returns
        -------
        ndarray, shape (d, d)
        """
        if beta is None:
            start = _start.default_start(self._stack, np.random.default_rng(rng))
            return self._on_manifold(start)
        beta = _checks.as_direction(beta, "beta", len(self.matrices))
        if beta.dtype.kind == "c" and not self._is_complex:
            raise TypeError("beta must be real for a problem on a real manifold")
        # The pencil is of the matrices as given, whatever their weights.
        stack, _ = _stack.normalized_stack(self.matrices, np.ones(1))
        stack = stack.astype(self._stack.dtype, copy=False)
        return self._on_manifold(_pencil.schur_basis(stack, beta))

    def linearize(self, point: ArrayLike) -> SchurModel:
        """Return the `Linearization` at an orthogonal point, (d, d)."""
        return self._linearize(self._checked_point(point))

    def triangular(self, point: ArrayLike) -> Array:
        """Return ``Uᴴ M_n U``, (N, d, d), for an orthogonal point, (d, d)."""
        point = _checks.as_orthonormal(point, len(self._stack))
        return adjoint(point) @ self.matrices @ point

    def _diagonals(self, point: ArrayLike) -> Array:
        """Return the diagonals of `triangular`, (N, d)."""
        return np.einsum("nii->ni", self.triangular(point))

    def _linearize(self, point: Array) -> SchurModel:
        return self._model_type(self._stack, point, self._scale, 2 * EPS * self._norm)

    @cached_property
    def _model_type(self) -> type[SchurModel]:
        if is_small(self._stack):
            return DenseSchurModel
        hermitian = is_hermitian(self._stack.transpose(1, 0, 2))
        return HermitianModel if hermitian else SchurModel

    def _unscaled(self, model: SchurModel) -> Array:
        """Return `triangular` at the model's point, from the products that it holds."""
        roots, rotated = np.sqrt(self.weights), model.rotated
        # A matrix without weight, or far below the others, is not in the stack.
        if np.abs(rotated[0]).max(axis=1).min() < 1e-100:
            return self.triangular(model.point)
        result = np.empty(self.matrices.shape, rotated.dtype)
        factors = (self._scale / roots)[:, None, None]
        np.multiply(rotated.transpose(1, 0, 2), factors, out=result)
        np.einsum("nii->ni", result)[:] += self._shifts[:, None]
        return result

    @cached_property
    def _shifts(self) -> Array:
        """The mean eigenvalue of each matrix, (N,), which the stack leaves out."""
        return np.einsum("nii->n", self.matrices) / len(self._stack)

    @cached_property
    def _stored_norm(self) -> float:
        """The norm with the traces left in, which sets the data's rounding errors."""
        shifts = np.sqrt(self.weights) * self._shifts / self._scale
        return math.hypot(self._norm, safe_norm(shifts) * len(self._stack) ** 0.5)

    def _on_unitary_group(self) -> "Family":
        """Return the same family over the complex field."""
        if self._is_complex:
            return self
        unitary = _manifolds.UnitaryGroup(len(self._stack))
        return Family(self.matrices, self.weights, unitary)

    def _checked_point(self, point: ArrayLike) -> Array:
        point = _checks.as_orthonormal(point, len(self._stack), "initial_point")
        if self._is_complex:
            return point.astype(complex, copy=False)
        if point.dtype.kind == "c":
            raise TypeError(
                f"initial_point is complex, but the problem is on the {self._manifold}"
            )
        if self._on_manifold(point) is not point:
            raise ValueError(
                f"initial_point has determinant -1, so it is not in the "
                f"{self._manifold}; change the sign of one column"
            )
        return point

    def _on_manifold(self, point: Array) -> Array:
        """Flip the last column, which changes no cost, if the manifold needs it."""
        is_special = isinstance(self._manifold, SpecialOrthogonalGroup)
        if is_special and np.linalg.det(point) < 0:
            return np.column_stack([point[:, :-1], -point[:, -1]])
        return point

"""A family of matrices with the weights of its cost, ready for the kernels."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import (
    EPS,
    Array,
    adjoint,
    graded_orthonormal_factor,
    is_hermitian,
    read_only,
    safe_norm,
    squared_norm,
)
from jtri_manopt._triangular import stacks
from jtri_manopt._triangular.dense_model import DenseSchurModel, is_small
from jtri_manopt._triangular.noise import EXACT, CommutatorNoise
from jtri_manopt._triangular.partial_model import PartialModel
from jtri_manopt._triangular.schur_model import HermitianModel, SchurModel


class Scaling(NamedTuple):
    """The change of ``M_n`` to ``D⁻¹ M_n D / factors[n]``, with D the ``balance``."""

    factors: Array
    balance: Array

    @property
    def stretch(self) -> float:
        """The RMS factor by which ``D`` has made an entry, and its noise, smaller."""
        balance = self.balance
        return float(safe_norm(balance) * safe_norm(1 / balance)) / len(balance)

    def given_flag(self, point: Array) -> Array:
        """Return an orthonormal basis, (d, d), of a flag in the given coordinates."""
        return graded_orthonormal_factor(self.balance[:, None] * point)


# From this size on, the Hermitian model was the faster on lagged covariances.
_LEAST_HERMITIAN = 4
# Its ones broadcast to any count and size.
_UNSCALED = Scaling(np.ones(1), np.ones(1))


class Family:
    """Checked matrices, and the same data in the form that the solver works on.

    Parameters
    ----------
    matrices : ndarray, shape (N, d, d)
    weights : ndarray, shape (N,), optional
    is_complex : bool
        Look for a unitary point even if the matrices are real.
    precision : float
        The machine epsilon of the type that the matrices came in.
    scaling : Scaling, optional
        How these matrices were made from the user's; by default they are the user's.

    Attributes
    ----------
    stack : ndarray, shape (d, N, d)
        The traceless matrices times ``√w_n / scale``, in the field of the point.
    scale : float
        A power of two, which gives the stack entries of order 1.
    norm : float
        The Frobenius norm of the stack.
    size, count : int
        ``d`` and ``N``.
    """

    def __init__(
        self,
        matrices: Array,
        weights: Array | None = None,
        is_complex: bool = False,
        precision: float = EPS,
        scaling: Scaling = _UNSCALED,
    ) -> None:
        self.count, self.size, _ = matrices.shape
        self.matrices, self.precision = matrices, precision
        self.weights = np.ones(self.count) if weights is None else weights
        self.scaling = scaling
        self.is_complex = is_complex or matrices.dtype.kind == "c"
        stack, self.scale = stacks.normalized_stack(matrices, self.weights)
        self.stack = stack.astype(complex, copy=False) if self.is_complex else stack
        self.norm = squared_norm(stack) ** 0.5

    @classmethod
    def checked(cls, matrices: ArrayLike, weights: ArrayLike | None) -> "Family":
        """Return the family of a user's input, which is copied."""
        array, precision = checks.as_matrices(matrices)
        weights = checks.as_weights(weights, len(array))
        return cls(read_only(array), read_only(weights), precision=precision)

    def replace(self, **changes: Any) -> "Family":
        """Return the family with some of the constructor's arguments changed."""
        names = ("matrices", "weights", "is_complex", "precision", "scaling")
        return Family(**{name: getattr(self, name) for name in names} | changes)

    def over_complex(self) -> "Family":
        """Return the same family, to be triangularized by a unitary point."""
        if self.is_complex:
            return self
        family = self.replace(is_complex=True)
        if "commutator_noise" in vars(self):  # It is slower to measure there.
            family.commutator_noise = self.commutator_noise
        return family

    def as_found_for(self, other: "Family") -> "Family":
        """Return the family with the field of a rescaled copy."""
        return self.over_complex() if other.is_complex else self

    def in_field(self, output: str) -> "Family":
        """Return the family over the field that a user's ``output`` asks for."""
        checks.check_output(output)
        if output == "real" and self.is_complex:
            if self.matrices.imag.any():
                raise ValueError(
                    "output='real' needs real matrices, and these are complex"
                )
            return self.replace(matrices=self.matrices.real, is_complex=False)
        return self.over_complex() if output == "complex" else self

    def linearize(self, point: Array) -> SchurModel:
        """Return the `Linearization` at an orthonormal point, (d, d), unchecked."""
        point = point.astype(self.stack.dtype, copy=False)
        model: type[SchurModel] = SchurModel
        if self.size >= _LEAST_HERMITIAN and self.is_hermitian:
            model = HermitianModel
        elif is_small(self.stack):
            model = DenseSchurModel
        return model(self.stack, point, self.scale, 2 * EPS * self.norm)

    def linearize_partly(self, point: Array) -> PartialModel:
        """Return the same at orthonormal columns, (d, p), with p < d."""
        return PartialModel(self.stack, point, self.scale, 2 * EPS * self.norm)

    def checked_point(self, point: ArrayLike, columns: int | None = None) -> Array:
        """Return a user's start, square by default, in the family's field."""
        point = checks.as_orthonormal(point, self.size, "initial_point", columns)
        if point.dtype.kind == "c" and not self.is_complex:
            raise TypeError("initial_point is complex, but the problem is real")
        return point.astype(self.stack.dtype, copy=False)

    def triangular(self, point: Array) -> Array:
        """Return ``Uᴴ M_n U``, (N, d, d)."""
        return adjoint(point) @ self.matrices @ point

    def diagonals(self, point: Array) -> Array:
        """Return the diagonals of `triangular`, (N, d)."""
        return np.einsum("ki,nki->ni", point.conj(), self.matrices @ point)

    def triangular_from(self, model: SchurModel) -> Array:
        """Return `triangular` at the model's point, from the products that it holds."""
        roots, rotated = np.sqrt(self.weights), model.rotated
        # A matrix without weight, or far below the others, is not in the stack.
        # And removing the traces has cost an exact family its small eigenvalues.
        is_exact = model.cost <= (EXACT * self.stored_norm) ** 2
        if is_exact or np.abs(rotated[0]).max(axis=1).min() < 1e-100:
            return self.triangular(model.point)
        result = np.empty(self.matrices.shape, rotated.dtype)
        factors = (self.scale / roots)[:, None, None]
        np.multiply(rotated.transpose(1, 0, 2), factors, out=result)
        np.einsum("nii->ni", result)[:] += self.shifts[:, None]
        return result

    @cached_property
    def commutator_noise(self) -> CommutatorNoise:
        """What the commutators say about the noise, which needs no fit."""
        return CommutatorNoise(
            self.stack, self.weights > 0, self.stored_norm, self.precision
        )

    @property
    def is_unscaled(self) -> bool:
        """Whether these are the user's own matrices and weights."""
        return self.scaling is _UNSCALED

    @property
    def units(self) -> Array:
        """What 1 in the stack is in each of the user's matrices, (N, 1)."""
        return (self.scale / np.sqrt(self.weights) * self.scaling.factors)[:, None]

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the residual at a minimum."""
        return int(np.count_nonzero(self.weights) - 1) * math.comb(self.size, 2)

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether the traceless matrices are Hermitian, up to rounding."""
        return is_hermitian(self.stack.transpose(1, 0, 2))

    @cached_property
    def shifts(self) -> Array:
        """The mean eigenvalue of each matrix, (N,), which the stack leaves out."""
        return np.einsum("nii->n", self.matrices) / self.size

    @cached_property
    def stored_norm(self) -> float:
        """`norm` with the traces left in, which sets the data's rounding errors."""
        shifts = np.sqrt(self.weights) * self.shifts / self.scale
        return math.hypot(self.norm, safe_norm(shifts) * self.size**0.5)

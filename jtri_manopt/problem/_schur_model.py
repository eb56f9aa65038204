"""The linearization of the triangularization cost at one point."""

from functools import cached_property

import numpy as np

from jtri_manopt._linalg import Array, reorthonormalize, squared_norm
from jtri_manopt.problem import _stack
from jtri_manopt.problem._linearization import Linearization
from jtri_manopt.problem._preconditioner import Preconditioner

# How far, in the eigenbasis, the point may drift before the preconditioner is stale.
_LARGEST_DRIFT = 0.5


class SchurModel(Linearization):
    """The residuals ``low(Uᴴ M_n U)`` as a function of the step ``x``.

    ``x`` is strictly lower triangular and leads to ``U cayley(x − xᴴ)``. In the
    complex case the phases of the columns, which change no cost, are not moved.

    Parameters
    ----------
    stack : ndarray, shape (d, N, d)
        The normalized family.
    point : ndarray, shape (d, d)
    residual_unit, rounding : float
        See `Linearization`.
    """

    step_unit = 2**0.5

    def __init__(
        self, stack: Array, point: Array, residual_unit: float, rounding: float
    ) -> None:
        self.point, self.residual_unit, self.rounding = point, residual_unit, rounding
        self._stack = stack
        self.rotated = _stack.rotate(stack, point)
        self.cost = squared_norm(_stack.lower(self.rotated))
        self._drift = 0.0

    def gradient(self) -> Array:
        return _stack.jacobian_adjoint(self.rotated, _stack.lower(self.rotated))

    def normal(self, step: Array) -> Array:
        stack = self._inner_stack
        image = _stack.jacobian(stack, step.astype(stack.dtype, copy=False))
        return _stack.jacobian_adjoint(stack, image)

    def hessian(self, step: Array) -> Array:
        return _stack.half_hessian(self.rotated, step)

    def precondition(self, vector: Array, damping: float) -> Array:
        return self.preconditioner(vector, damping)

    def move(self, step: Array) -> "SchurModel":
        moved = self.at(self._retract(step))
        drift = self._drift + squared_norm(step) ** 0.5 * self.preconditioner.growth
        if self.preconditioner.separated and drift < _LARGEST_DRIFT:
            moved.preconditioner, moved._drift = self.preconditioner, drift
        return moved

    def at(self, point: Array) -> "SchurModel":
        """Return the linearization of the same family at another point."""
        return type(self)(self._stack, point, self.residual_unit, self.rounding)

    @cached_property
    def preconditioner(self) -> Preconditioner:
        """The approximate inverse of `normal`."""
        return Preconditioner(self.rotated, self._noise_floor)

    @property
    def typical_curvature(self) -> float:
        """A positive number of the size of the diagonal of ``JᵀJ``."""
        return self.preconditioner.typical_curvature

    @property
    def _neglected_curvature(self) -> float:
        return (self.cost * squared_norm(self._stack)) ** 0.5 / len(self.point)

    @property
    def _noise_floor(self) -> float:
        """One row's worth of residual: what noise alone adds to the curvature."""
        return (self.cost + 100 * self.rounding**2) / len(self.point) or 1.0

    def _retract(self, step: Array) -> Array:
        half, identity = _stack.skew(step) / 2, np.eye(len(step))
        point = self.point @ np.linalg.solve(identity - half, identity + half)
        # A long step makes the solve less accurate.
        return reorthonormalize(point) if squared_norm(step) > 0.01 else point

    @cached_property
    def _inner_stack(self) -> Array:
        """The smallest and cheapest stack that has nearly the same ``JᵀJ``."""
        stack = self.rotated
        size, count, _ = stack.shape
        if self.preconditioner.separated and count > 1.5 * size:
            # Mixing the slices orthogonally keeps JᵀJ, and in a commuting family
            # the mixtures orthogonal to the eigenvalues hold noise alone.
            mixing = np.linalg.qr(_stack.diagonals(stack))[0]
            stack = mixing.conj().T @ stack
        if self.preconditioner.well_conditioned:
            return stack.astype(np.complex64 if stack.dtype.kind == "c" else np.float32)
        return stack

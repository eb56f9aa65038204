"""The linearization of the cost of the first p columns alone."""

from functools import cached_property

import numpy as np

from jtri_manopt._base.linalg import (
    Array,
    adjoint,
    cayley_step,
    cholesky_solve,
    identity,
    lower_mask,
    ridged_cholesky,
    squared_norm,
)
from jtri_manopt._triangular import stacks
from jtri_manopt._triangular.schur_model import noise_floor
from jtri_manopt.optimizers import Linearization


class PartialModel(Linearization):
    """The first p columns of ``low(Qᴴ M_n Q)``, for any ``Q`` that completes ``U``.

    A step is the first p columns, (d, p), of the ``x`` of a `SchurModel`.

    Parameters
    ----------
    stack : ndarray, shape (d, N, d)
    point : ndarray, shape (d, p)
    residual_unit, rounding : float
    """

    step_unit = 2**0.5

    def __init__(
        self, stack: Array, point: Array, residual_unit: float, rounding: float
    ) -> None:
        self.point, self.residual_unit, self.rounding = point, residual_unit, rounding
        self._stack, self._columns = stack, point.shape[1]
        self._basis = np.linalg.qr(point, mode="complete")[0]
        self._basis[:, : self._columns] = point
        self._rotated = stacks.rotate(stack, self._basis)
        self._leading = np.ascontiguousarray(self._rotated[..., : self._columns])
        self._mask = lower_mask(len(point))[:, : self._columns]
        self._residual = self._leading * self._mask[:, None]
        self.cost = squared_norm(self._residual)
        self._factors: tuple[float, list[Array]] = (np.nan, [])

    def gradient(self) -> Array:
        return self._pull(self._residual)

    def normal(self, step: Array) -> Array:
        generator, size = stacks.skew(self._padded(step)), len(step)
        image = self._rotated.reshape(-1, size) @ generator[:, : self._columns]
        image = image.reshape(self._leading.shape)
        image -= stacks.left_multiply(generator, self._leading)
        return self._pull(image * self._mask[:, None])

    def hessian(self, step: Array) -> Array:
        step, mask = self._padded(step), self._padded(self._mask)
        return stacks.half_hessian(self._rotated, step, mask)[:, : self._columns]

    def precondition(self, vector: Array, damping: float) -> Array:
        """Invert, for each column, the part of ``JᵀJ`` that stays in that column."""
        if self._factors[0] != damping:
            floor = noise_floor(self)
            factors = [ridged_cholesky(b, damping + floor) for b in self._blocks]
            self._factors = (damping, factors)
        result = np.zeros_like(vector)
        for j, factor in enumerate(self._factors[1]):
            result[j + 1 :, j] = cholesky_solve(factor, vector[j + 1 :, j])
        return result

    def move(self, step: Array) -> "PartialModel":
        point = cayley_step(self._basis, self._padded(step))[:, : self._columns]
        return PartialModel(self._stack, point, self.residual_unit, self.rounding)

    @cached_property
    def _blocks(self) -> list[Array]:
        """``Σ_n AᴴA`` for each column j, with ``A = T_n[j+1:, j+1:] − λ_nj I``."""
        blocks = []
        for j in range(self._columns):
            rest = self._rotated[j + 1 :, :, j + 1 :]
            shifts = identity(len(rest))[:, None] * self._rotated[j, :, j, None]
            rows = (rest - shifts).reshape(-1, len(rest))
            blocks.append(adjoint(rows) @ rows)
        return blocks

    def _pull(self, residual: Array) -> Array:
        """Return ``Jᵀ r`` for a masked ``r``, (d, N, p)."""
        size, _, columns = residual.shape
        total = -residual.reshape(size, -1) @ adjoint(self._leading.reshape(size, -1))
        rows = self._rotated.reshape(-1, size)
        total[:, :columns] += adjoint(rows) @ residual.reshape(-1, columns)
        return stacks.skew(total)[:, :columns] * self._mask

    def _padded(self, step: Array) -> Array:
        return np.pad(step * self._mask, [(0, 0), (0, len(step) - self._columns)])

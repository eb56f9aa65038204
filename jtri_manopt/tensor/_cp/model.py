"""The least-squares CP fit, as a linearization in the factors."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, squared_norm
from jtri_manopt.optimizers._linearization import Linearization, decrement
from jtri_manopt.tensor._cp.normal import NormalOperator, stacked
from jtri_manopt.tensor._products import balanced, residual_blocks


class CPModel(Linearization):
    """The residuals ``Σ_r a_r ⊗ b_r ⊗ c_r − T``. They are never all in memory.

    Parameters
    ----------
    tensor : ndarray, shape (I, J, K)
    factors : sequence of ndarray, shapes (I, R), (J, R) and (K, R)
        Or one factor for all three modes.

    Attributes
    ----------
    point : list of ndarray
        The factors, with each term's size shared equally among them.
    """

    def __init__(self, tensor: Array, factors: Sequence[Array]) -> None:
        self.point = balanced(factors)
        self._tensor, (self._stacked, self._parts) = tensor, stacked(self.point)
        self._factors = a, b, c = [self._stacked[part] for part in self._parts]
        self.rounding = 2 * EPS * float(np.sum(np.linalg.norm(a, axis=0) ** 3))

        self.cost, self._gradient = 0.0, np.zeros_like(self._stacked)
        along_a, along_b, along_c = (self._gradient[part] for part in self._parts)
        for rows, pairs, residual in residual_blocks(tensor, self._factors):
            self.cost += squared_norm(residual)
            pulled = (residual @ c.conj()).reshape(-1, *b.shape)
            along_a[rows] += np.einsum("ijr,jr->ir", pulled, b.conj())
            along_b += np.einsum("ijr,ir->jr", pulled, a[rows].conj())
            along_c += residual.T @ pairs.conj()

    def gradient(self) -> Array:
        return self._gradient

    def normal(self, step: Array) -> Array:
        return self._normal(step)

    def precondition(self, vector: Array, damping: float) -> Array:
        return self._normal.solve(vector, damping)

    def hessian(self, step: Array) -> Array:
        result, parts = self.normal(step), self._parts
        for (first, second), pulled in self._pulled_residuals.items():
            rows, columns = parts[first], parts[second]
            result[rows] += (pulled @ step[columns].T.conj()[:, :, None])[:, :, 0].T
            result[columns] += (step[rows].T.conj()[:, None] @ pulled)[:, 0].T
        return result

    def is_within(self, margin: float, at_rest: bool = False) -> bool:
        return decrement(self) <= margin

    def move(self, step: Array) -> "CPModel":
        moved = self._stacked + step
        parts = self._parts[: len(self.point)]
        return CPModel(self._tensor, [moved[part] for part in parts])

    @cached_property
    def _normal(self) -> NormalOperator:
        return NormalOperator(self._stacked, self._parts)

    @cached_property
    def _pulled_residuals(self) -> dict[tuple[int, int], Array]:
        """For each pair of modes, the residual times the third factor: (R, ·, ·)."""
        a, b, c = (factor.conj() for factor in self._factors)
        shape, rank = self._tensor.shape, a.shape[1]
        pairs = [(0, 1), (0, 2), (1, 2)]
        shapes = {pair: (rank, *(shape[mode] for mode in pair)) for pair in pairs}
        if sum(map(np.prod, shapes.values())) > self._tensor.size + 2**23:
            return {}  # Not worth the memory: JᵀJ alone converges too, if slowly.
        pulled = {pair: np.zeros(shapes[pair], a.dtype) for pair in pairs}
        for rows, _, residual in residual_blocks(self._tensor, self._factors):
            block = residual.reshape(-1, *shape[1:])
            pulled[0, 1][:, rows] = np.moveaxis(block @ c, 2, 0)
            pulled[0, 2][:, rows] = np.moveaxis(b.T @ block, 1, 0)
            pulled[1, 2] += np.tensordot(a[rows].T, block, 1)
        return pulled

"""The linearization of a small problem, where forming ``J`` is the fast way."""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse

from jtri_manopt._base.linalg import (
    Array,
    cayley_step,
    cholesky_solve,
    lower_mask,
    ridged_cholesky,
)
from jtri_manopt._triangular.schur_model import SchurModel, noise_floor


def is_small(stack: Array) -> bool:
    """Test whether forming and factoring ``JᵀJ`` beats iterating with it."""
    size, count, _ = stack.shape
    unknowns = size * (size - 1) // 2 * (2 if stack.dtype.kind == "c" else 1)
    return 0 < unknowns <= 140 and unknowns**2 * count <= 250_000


class DenseSchurModel(SchurModel):
    """A `SchurModel` whose preconditioner is a Cholesky factorization of ``JᵀJ``."""

    _factored: tuple[float, Array] | None = None

    def gradient(self) -> Array:
        return self._unpack(self._transposed_jacobian @ self._residual)

    def normal(self, step: Array) -> Array:
        return self._unpack(self._normal_matrix @ self._pack(step))

    def precondition(self, vector: Array, damping: float) -> Array:
        if self._factored is None or self._factored[0] != damping:
            factor = ridged_cholesky(self._normal_matrix, damping + noise_floor(self))
            self._factored = (damping, factor)
        return self._unpack(cholesky_solve(self._factored[1], self._pack(vector)))

    def shortcuts(self) -> Iterator[SchurModel]:
        return iter(())

    def move(self, step: Array) -> SchurModel:
        return self.at(cayley_step(self.point, step))

    @property
    def typical_curvature(self) -> float:
        return float(self._normal_matrix.diagonal().mean()) + noise_floor(self)

    def _rough_model(self) -> None:
        return None  # A factored step costs no more than a quasi-Newton step here.

    def _lower_energy(self) -> float:
        size = len(self.point)
        self._below = _lower_indices(size)
        self._entries = self.rotated.transpose(0, 2, 1).reshape(size**2, -1).copy()
        self._residual = self._entries.take(self._below, axis=0).view(float).ravel()
        return float(self._residual @ self._residual)

    @cached_property
    def _transposed_jacobian(self) -> Array:
        size, is_complex = len(self.point), self.point.dtype.kind == "c"
        images = _jacobian_pattern(size, is_complex) @ self._entries
        return images.view(float).reshape(size * (size - 1) // (2 - is_complex), -1)

    @cached_property
    def _normal_matrix(self) -> Array:
        return self._transposed_jacobian @ self._transposed_jacobian.T

    def _pack(self, step: Array) -> Array:
        return step.take(self._below).astype(self.point.dtype, copy=False).view(float)

    def _unpack(self, vector: Array) -> Array:
        step = np.zeros(self.point.shape, self.point.dtype)
        step.put(self._below, vector.view(step.dtype))
        return step


@lru_cache(maxsize=16)
def _lower_indices(size: int) -> Array:
    return np.flatnonzero(lower_mask(size))


@lru_cache(maxsize=16)
def _jacobian_pattern(size: int, is_complex: bool) -> scipy.sparse.csr_array:
    """Return the linear map from the d² entries of one ``T`` to those of its ``Jᵀ``."""
    rows, columns = np.nonzero(lower_mask(size))
    # X = v e_k e_mᵀ − conj(v) e_m e_kᵀ for each unknown (k, m) and each part v of it.
    parts = np.array([1, 1j] if is_complex else [1.0])
    value = np.tile(parts, len(rows))[:, None]
    k, m = (np.repeat(index, len(parts))[:, None] for index in (rows, columns))
    i, j = rows[None], columns[None]
    # Entry (i, j) of T X − X T has four terms: a factor, and the entry of T it takes.
    terms = [
        (value * (j == m), i * size + k),
        (-value.conj() * (j == k), i * size + m),
        (-value * (i == k), m * size + j),
        (value.conj() * (i == m), k * size + j),
    ]
    factors, sources = (np.ravel(part) for part in zip(*terms, strict=True))
    targets, used = np.tile(np.arange(len(factors) // 4), 4), factors != 0
    return scipy.sparse.csr_array(
        (factors[used], (targets[used], sources[used])), (len(factors) // 4, size**2)
    )

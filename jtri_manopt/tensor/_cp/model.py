"""The least-squares CP fit, as a linearization in the factors.

Other folders import what they need of `tensor` from this module alone.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import combinations, pairwise

import numpy as np
import scipy.sparse

from jtri_manopt._base.linalg import (
    EPS,
    Array,
    adjoint,
    cholesky_solve,
    inner,
    patternless,
    ridged_cholesky,
    squared_norm,
)
from jtri_manopt.optimizers import (
    Linearization,
    RoughModel,
    decrement,
    solve_normal_equations,
)
from jtri_manopt.tensor._cp.noise import fitted_noise
from jtri_manopt.tensor._products import (
    all_modes,
    balanced,
    contracted,
    full_tensor,
    khatri_rao,
    row_blocks,
)

__all__ = ["CPModel", "full_tensor"]

# A curvature below this share of another counts as zero. It is about √eps.
_NEGLIGIBLE_CURVATURE = 1e-8
# Up to this many unknowns within the factors' spans, their block is factored.
_DENSE_LIMIT = 500
# This ridge slows the growth of diverging terms, and was measured to cost no fit.
_ROUGH_RIDGE = 0.01


class Gaps:
    """The ``mask`` of the missing entries, and the ``share`` of the others.

    ``indices`` lists the observed entries if ``share < 0.5``, and else the missing.
    """

    def __init__(self, mask: Array) -> None:
        self.mask, self.share = mask, 1 - float(mask.mean())
        self.indices = np.nonzero(~mask if self.share < 0.5 else mask)


class CPModel(Linearization):
    """The residuals ``Σ_r a_r ⊗ b_r ⊗ … − T``. They are never all in memory.

    Parameters
    ----------
    tensor : ndarray, shape (I, J, …)
    factors : sequence of ndarray, shapes (I, R), (J, R), …
        Or one factor for all three modes.
    gaps : Gaps, optional
        These entries have no residual.

    Attributes
    ----------
    point : list of ndarray
        The factors, with each term's size shared equally among them.
    """

    def __init__(
        self, tensor: Array, factors: Sequence[Array], gaps: Gaps | None = None
    ) -> None:
        self.point, self._tensor, self._gaps = balanced(factors), tensor, gaps
        self._stacked, self._parts = _stack_factors(self.point)
        self._factors = [self._stacked[part] for part in self._parts]
        sizes = np.linalg.norm(self._factors[0], axis=0) ** tensor.ndim
        self.rounding = 2 * EPS * float(sizes.sum())

        self.cost, self._gradient = 0.0, np.zeros_like(self._stacked)
        *leading, last = (self._gradient[part] for part in self._parts)
        for rows, conjugates, products, residual in self._blocks():
            self.cost += squared_norm(residual)
            last += residual.reshape(len(products), -1).T @ products.conj()
            pulled = self._pulled(residual)
            for mode, gradient in enumerate([leading[0][rows], *leading[1:]]):
                gradient += contracted(pulled, conjugates, [mode])

    def gradient(self) -> Array:
        return self._gradient

    def normal(self, step: Array) -> Array:
        if self._gaps is None:
            return self._normal(step)
        jacobian, transpose = self._listed_rows
        listed = (transpose @ (jacobian @ step.ravel())).reshape(step.shape)
        if self._gaps.share < 0.5:
            return self._gaps.share * self._normal(step, rescalings_only=True) + listed
        return self._normal(step) - listed

    def precondition(self, vector: Array, damping: float) -> Array:
        share = 1 if self._gaps is None else self._gaps.share
        return self._normal.solve(vector, damping / share) / share

    def leaves_gaps_open(self) -> bool:
        """Test whether some step changes missing entries and no observed one.

        Solving ``JᵀJ y = JᵀJ x`` finds all of ``x`` but such a step.
        """
        step = patternless(self._stacked.size).reshape(self._stacked.shape)
        step = step.astype(self._stacked.dtype)
        unseen = step - solve_normal_equations(self, self.normal(step), 0.0, 1e-8).step
        whole = inner(unseen, self._normal(unseen))
        is_lost = whole > _NEGLIGIBLE_CURVATURE * inner(step, self._normal(step))
        return (
            is_lost
            and inner(unseen, self.normal(unseen)) < _NEGLIGIBLE_CURVATURE * whole
        )

    def hessian(self, step: Array) -> Array:
        result, parts = self.normal(step), self._parts
        for (first, second), pulled in self._pulled_residuals.items():
            rows, columns = parts[first], parts[second]
            result[rows] += (pulled @ step[columns].T.conj()[:, :, None])[:, :, 0].T
            result[columns] += (step[rows].T.conj()[:, None] @ pulled)[:, 0].T
        return result

    def is_within(self, margin: float, at_rest: bool = False) -> bool:
        # A large gradient decides without a factorization, as ‖J‖² is at most this.
        order, terms = self._tensor.ndim, self._factors[0]
        largest = order**2 * (np.linalg.norm(terms, axis=0) ** (2 * order - 2)).sum()
        return (
            squared_norm(self._gradient) <= margin * largest
            and decrement(self) <= margin
        )

    def move(self, step: Array) -> "CPModel":
        moved = self._stacked + step
        parts = self._parts[: len(self.point)]
        return CPModel(self._tensor, [moved[part] for part in parts], self._gaps)

    @property
    def entries(self) -> float:
        """The number of observed entries."""
        return self._tensor.size * (1 if self._gaps is None else self._gaps.share)

    @property
    def fits_noise(self) -> bool:
        """Whether the residual is large, and some term could be a part of it."""
        return fitted_noise(self.point, self.cost, self.entries) > 0

    def _rough_model(self) -> RoughModel | None:
        if not self.fits_noise:
            return None
        return RoughModel(self._normal.block_solver(_ROUGH_RIDGE))

    def _blocks(self) -> Iterator[tuple[slice, list[Array], Array, Array]]:
        """Yield rows of the first mode, and what belongs to them.

        That is the conjugates of all factors but the last, those factors' Khatri-Rao
        product, and the residuals.
        """
        first, *middle, last = self._factors
        for rows in row_blocks(self._tensor.shape, first.shape[1]):
            leading, block = [first[rows], *middle], self._tensor[rows]
            products = khatri_rao(*leading)
            residual = (products @ last.T).reshape(block.shape)
            residual -= block
            if self._gaps is not None:
                np.copyto(residual, 0, where=self._gaps.mask[rows])
            yield rows, [factor.conj() for factor in leading], products, residual

    def _pulled(self, residual: Array) -> Array:
        """Sum a block of residuals against the last factor: (i, J, …, R)."""
        last = self._factors[-1].conj()
        summed = residual.reshape(-1, len(last)) @ last
        return summed.reshape(*residual.shape[:-1], -1)

    @cached_property
    def _normal(self) -> "NormalOperator":
        return NormalOperator(self._stacked, self._parts)

    @cached_property
    def _listed_rows(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csc_array]:
        """The rows of a full ``J`` for the listed entries, and their adjoint."""
        assert self._gaps is not None
        pairs = zip(self._parts, self._gaps.indices, strict=True)
        rows = np.transpose([part.start + indices for part, indices in pairs])
        (count, order), rank = rows.shape, self._stacked.shape[1]
        entries = self._stacked[rows]
        slopes = np.ones_like(entries)
        for shift in range(1, order):
            slopes *= np.roll(entries, shift, axis=1)
        columns = rank * rows[:, :, None] + np.arange(rank)
        starts = np.arange(count + 1) * order * rank
        jacobian = scipy.sparse.csr_array(
            (slopes.ravel(), columns.ravel(), starts), (count, self._stacked.size)
        )
        return jacobian, jacobian.conj(copy=False).T

    @cached_property
    def _pulled_residuals(self) -> dict[tuple[int, int], Array]:
        """For each pair of modes, the residual times the other factors: (R, ·, ·)."""
        shape, rank = self._tensor.shape, self._stacked.shape[1]
        pairs = combinations(range(len(shape)), 2)
        shapes = {(k, m): (rank, shape[k], shape[m]) for k, m in pairs}
        if sum(map(math.prod, shapes.values())) > self._tensor.size + 2**23:
            return {}  # Not worth the memory: JᵀJ alone converges too, if slowly.
        sums = {pair: np.zeros(shapes[pair], self._stacked.dtype) for pair in shapes}
        for rows, conjugates, _, residual in self._blocks():
            pulled = self._pulled(residual)
            for (k, m), total in sums.items():
                if m < len(conjugates):
                    part = np.moveaxis(contracted(pulled, conjugates, [k, m]), 2, 0)
                else:
                    others = khatri_rao(*conjugates[:k], *conjugates[k + 1 :])
                    moved = np.moveaxis(residual, k, -2).reshape(len(others), -1)
                    part = (others.T @ moved).reshape(rank, -1, shape[m])
                total[:, rows if k == 0 else slice(None)] += part
        return sums


class NormalOperator:
    """``JᵀJ``, made definite along the rescalings that leave each term unchanged.

    Parameters
    ----------
    point : ndarray, shape (rows, R)
        The factors, one above the other; the columns of one term have equal norms.
    parts : sequence of slice
        The rows of each mode. In a symmetric model they are all the same.
    """

    def __init__(self, point: Array, parts: Sequence[slice]) -> None:
        self._point, self._parts = point, parts
        self._distinct = parts[:1] if parts[0] == parts[1] else parts
        self._factors = [point[part] for part in parts]
        grams = np.array([adjoint(factor) @ factor for factor in self._factors])
        # Mode k of the image is δ_k Γ_kᵀ + A_k Σ_l (coupling_kl ∘ A_lᴴδ_l)ᵀ.
        order = len(parts)
        same = np.eye(order, dtype=bool)[:, :, None, None]
        # Entry (k, l) multiplies the Gram matrices of all modes but k and l.
        others = np.where(same[:, None] | same, 1, grams).prod(axis=2)
        self._gammas = others[range(order), range(order)]
        sizes = np.diag(grams[0].diagonal().real ** (order - 2))
        self._rescalings = (order * same - 1) * sizes
        self._coupling = ~same * others + self._rescalings
        self._inverse: tuple[float, list[Array], Array | None] = (np.nan, [], None)

    def __call__(self, step: Array, rescalings_only: bool = False) -> Array:
        """Apply the operator, or its added part, to a step shaped like the point."""
        modes = list(zip(self._parts, self._factors, strict=True))
        overlaps = np.array([adjoint(factor) @ step[part] for part, factor in modes])
        coupling = self._rescalings if rescalings_only else self._coupling
        mixes = (coupling * overlaps).sum(axis=1)
        result = np.zeros_like(step)
        for (part, factor), gamma, mix in zip(modes, self._gammas, mixes, strict=True):
            result[part] += factor @ mix.T
            if not rescalings_only:
                result[part] += step[part] @ gamma.T
        return result

    def solve(self, vector: Array, damping: float) -> Array:
        """Apply the damped inverse: exactly at a small rank, else block by block.

        The modes are coupled only within the spans of their factors. Outside them,
        the diagonal blocks, which alternating least squares inverts, are exact.
        """
        if self._inverse[0] != damping:
            self._inverse = (damping, *self._factor(damping))
        _, blocks, dense = self._inverse
        pieces = [vector[part] for part in self._distinct]
        if dense is None:
            return np.vstack([p @ b for p, b in zip(pieces, blocks, strict=True)])
        bases, parts, _ = self._spans
        inside = np.vstack([adjoint(q) @ p for q, p in zip(bases, pieces, strict=True)])
        solved = cholesky_solve(dense, inside.ravel()).reshape(inside.shape)
        for k, (basis, part) in enumerate(zip(bases, parts, strict=False)):
            outside = (pieces[k] - basis @ inside[part]) @ blocks[k]
            outside -= basis @ (adjoint(basis) @ outside)
            pieces[k] = outside + basis @ solved[part]
        return np.vstack(pieces)

    def block_solver(self, ridge: float) -> Callable[[Array], Array]:
        """Return the diagonal blocks' inverse, their diagonals raised by this share."""
        blocks = self._inverse_blocks(self._shift(0.0), ridge)
        pairs = [*zip(self._distinct, blocks, strict=True)]
        return lambda vector: np.vstack([vector[part] @ block for part, block in pairs])

    def _factor(self, damping: float) -> tuple[list[Array], Array | None]:
        rank, shift = self._point.shape[1], self._shift(damping)
        blocks = self._inverse_blocks(shift)
        heights = sum(min(part.stop - part.start, rank) for part in self._distinct)
        is_small = heights * rank <= _DENSE_LIMIT
        return blocks, ridged_cholesky(self._matrix, shift) if is_small else None

    def _shift(self, damping: float) -> float:
        """Raise the damping, lest a term that has vanished make a block singular."""
        return damping + EPS**2 * np.abs(self._gammas).max() or 1.0

    def _inverse_blocks(self, shift: float, ridge: float = 0.0) -> list[Array]:
        unit = np.eye(self._point.shape[1])
        copies = len(self._parts) // len(self._distinct)
        blocks = copies * self._gammas[: len(self._distinct)] * (1 + ridge * unit)
        return [cholesky_solve(ridged_cholesky(b.T, shift), unit) for b in blocks]

    @cached_property
    def _spans(self) -> tuple[list[Array], list[slice], Array]:
        """A basis of each factor's span; the parts and the point in those bases."""
        pairs = [np.linalg.qr(self._point[part]) for part in self._distinct]
        point, parts = _stack_factors([pair[1] for pair in pairs])
        return [pair[0] for pair in pairs], parts, point

    @cached_property
    def _matrix(self) -> Array:
        """The operator within the spans, as a dense matrix."""
        _, parts, point = self._spans
        matrix = np.zeros(point.shape * 2, point.dtype)
        for k, rows in enumerate(parts):
            for coupling, columns in zip(self._coupling[k], parts, strict=True):
                left = point[rows, None, :] * coupling
                right = adjoint(point[columns])
                matrix[rows, :, columns] += left[:, :, None] * right[:, :, None]
            np.einsum("iris->irs", matrix)[rows] += self._gammas[k]
        return matrix.reshape(point.size, point.size)


def _stack_factors(factors: Sequence[Array]) -> tuple[Array, list[slice]]:
    """Return the factors, or one symmetric one, as a point and each mode's part."""
    edges = np.cumsum([0, *map(len, factors)]).tolist()
    parts = [slice(*pair) for pair in pairwise(edges)]
    return np.vstack(factors), all_modes(parts)

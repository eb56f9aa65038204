"""The paper's model of a noisy commuting family, with its exact answers."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import (
    EPS,
    Array,
    Seed,
    adjoint,
    gaussian,
    orthonormal_factor,
    phase,
    read_only,
    safe_norm,
    squared_gaps,
    squared_modulus,
)
from jtri_manopt._base.summary import summary

__all__ = ["GroundTruth"]

# Eigenvalue orders kept while searching for the nearest triangularizer.
_BEAM_WIDTH = 24


class GroundTruth:
    """The family ``M_n = V diag(λ_n) V⁻¹ + σ W_n``, with all its parts known.

    Parameters
    ----------
    eigenvectors : array_like, shape (d, d)
        The invertible ``V``.
    eigenvalues : array_like, shape (N, d)
        Column ``i`` is the joint eigenvalue of column ``i`` of ``V``.
    noise : array_like, shape (N, d, d), optional
        The ``W_n``, each of Frobenius norm at most 1. Zero by default.
    sigma : float
        The noise level.

    Attributes
    ----------
    matrices, clean_matrices : ndarray, shape (N, d, d)
        The family with and without its noise.
    condition_number : float
        ``κ(V)`` in the spectral norm.

    See Also
    --------
    jtri_manopt.certificates.APriori : The paper's bound from this model.

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> truth = jt.GroundTruth.random(4, 3, condition_number=2, sigma=1e-6)
    >>> truth.distance(jt.joint_schur(truth.matrices).point) < 1e-5
    True
    """

    def __init__(
        self,
        eigenvectors: ArrayLike,
        eigenvalues: ArrayLike,
        noise: ArrayLike | None = None,
        sigma: float = 0.0,
    ) -> None:
        values = checks.as_numbers(eigenvalues, "eigenvalues")
        if values.ndim != 2 or values.size == 0:
            raise ValueError(f"eigenvalues must have shape (N, d), got {values.shape}")
        count, size = values.shape
        vectors = checks.as_shaped(eigenvectors, "eigenvectors", (size, size))
        self.condition_number = float(np.linalg.cond(vectors))
        if not self.condition_number < 1 / EPS:
            raise ValueError("eigenvectors is singular; the model needs V invertible")
        shape = (count, size, size)
        noise = np.zeros(shape) if noise is None else noise
        self.noise = read_only(checks.as_shaped(noise, "noise", shape))
        largest = safe_norm(self.noise, axis=(1, 2)).max()
        if largest > 1 + 1e-6:
            raise ValueError(
                f"each noise matrix must have Frobenius norm at most 1, got "
                f"{largest:.3g}; divide noise by that and multiply sigma by it"
            )
        self.sigma = checks.as_level(sigma, "sigma")
        self.eigenvectors, self.eigenvalues = read_only(vectors), read_only(values)
        clean = (vectors * values[:, None, :]) @ np.linalg.inv(vectors)
        self.clean_matrices = read_only(clean)
        self.matrices = read_only(clean + self.sigma * self.noise)

    @classmethod
    def random(
        cls,
        size: int,
        count: int,
        condition_number: float = 5.0,
        sigma: float = 1e-3,
        *,
        symmetric: bool = False,
        dtype: type = float,
        rng: Seed = 0,
    ) -> GroundTruth:
        """Plant a family with standard normal eigenvalues and Gaussian noise.

        Parameters
        ----------
        size, count : int
            ``d`` and ``N``.
        condition_number : float
            ``κ(V)``. The singular values of ``V`` are spaced geometrically.
        sigma : float
            The Frobenius norm of the noise on each matrix.
        symmetric : bool
            Make the matrices and the noise symmetric (Hermitian), so ``κ(V) = 1``.
        dtype : {float, complex}
            The field of the eigenvectors, eigenvalues and noise.
        rng : int or numpy.random.Generator
            The seed. Families with one seed differ only in what else you change.

        Returns
        -------
        GroundTruth
        """
        size, count = checks.as_count(size, "size"), checks.as_count(count, "count")
        if checks.as_level(condition_number, "condition_number") < 1:
            raise ValueError(f"condition_number is at least 1, got {condition_number}")
        generator = np.random.default_rng(rng)
        is_complex = np.dtype(dtype).kind == "c"
        left, right = (
            orthonormal_factor(gaussian(generator, (size, size), is_complex))
            for _ in range(2)
        )
        values = gaussian(generator, (count, size), is_complex and not symmetric)
        noise = gaussian(generator, (count, size, size), is_complex)
        if symmetric:
            condition_number, noise = 1.0, noise + adjoint(noise)
        noise /= np.linalg.norm(noise, axis=(1, 2), keepdims=True)
        vectors = left * np.geomspace(1, condition_number, size) @ right
        return cls(vectors, values, noise, sigma)

    @cached_property
    def gamma(self) -> float:
        """The joint gap ``min over i < j of Σ_n |λ_ni − λ_nj|²``; inf for d = 1."""
        gaps = squared_gaps(self.eigenvalues)
        return float(gaps[np.triu_indices_from(gaps, 1)].min(initial=np.inf))

    @property
    def nondegenerate(self) -> bool:
        """Lemma 1's condition: no two joint eigenvalues are equal."""
        size = len(self.eigenvectors)
        return np.unique(self.eigenvalues + 0.0, axis=1).shape[1] == size

    def triangularizer(
        self, order: ArrayLike | None = None, signs: ArrayLike | None = None
    ) -> Array:
        """Return one of the exact triangularizers of the clean matrices.

        Parameters
        ----------
        order : array_like of int, shape (d,), optional
            The diagonals come out as ``eigenvalues[:, order]``.
        signs : array_like, shape (d,), optional
            A factor of modulus 1 for each column.

        Returns
        -------
        ndarray, shape (d, d)
        """
        size, vectors = len(self.eigenvectors), self.eigenvectors
        if order is not None:
            vectors = vectors[:, checks.as_permutation(order, "order", size)]
        if signs is None:
            return orthonormal_factor(vectors)
        factors = checks.as_shaped(signs, "signs", (size,))
        if not np.allclose(np.abs(factors), 1, rtol=1e-12, atol=0):
            raise ValueError(f"signs must all have modulus 1, got {factors}")
        return orthonormal_factor(vectors) * factors

    def nearest_triangularizer(self, point: ArrayLike) -> Array:
        """Return the exact triangularizer, (d, d), that `distance` measures to."""
        return self._nearest(point)[1]

    def nearest_order(self, point: ArrayLike) -> Array:
        """Return the order, (d,), of the eigenvalues in `nearest_triangularizer`.

        ``eigenvalues[:, order]`` lines up with the diagonals that ``point`` gives.
        """
        return self._nearest(point)[2]

    def distance(self, point: ArrayLike) -> float:
        """Return the true ``α = ‖log(U°ᴴ U)‖_F``, to the nearest exact ``U°``.

        The search keeps the 24 best orders column by column. For ``d > 4`` and
        a point far from all of them it may return a slight overestimate.

        Parameters
        ----------
        point : array_like, shape (d, d)
            An orthogonal or unitary matrix.

        Raises
        ------
        ValueError
            If a joint eigenvalue is repeated: the exact triangularizers are
            then a continuum.
        """
        return self._nearest(point)[0]

    def _nearest(self, point: ArrayLike) -> tuple[float, Array, Array]:
        if not self.nondegenerate:
            raise ValueError(
                "a joint eigenvalue is repeated, so the exact triangularizers "
                "form a continuum and α is not defined"
            )
        point = checks.as_orthonormal(point, len(self.eigenvectors))
        best = (np.inf, point, np.arange(0))
        for chord, order in _closest_orders(adjoint(point) @ self.eigenvectors):
            if chord > best[0]:  # An arc is never shorter than its chord.
                break
            exact = _align_signs(self.triangularizer(order), point)
            angles = np.angle(np.linalg.eigvals(adjoint(exact) @ point))
            if (arc := float(np.linalg.norm(angles))) < best[0]:
                best = (arc, exact, order)
        return best

    def __repr__(self) -> str:
        rows = {
            "matrices": self.matrices,
            "sigma": self.sigma,
            "condition_number": self.condition_number,
            "gamma": self.gamma,
        }
        return summary("GroundTruth", rows)


def _closest_orders(vectors: Array) -> list[tuple[float, Array]]:
    """Rank column orders by how near Gram-Schmidt brings them to the identity."""
    size = len(vectors)
    remainders, losses = vectors[None], np.zeros(1)
    orders = np.empty((1, 0), dtype=int)
    for column in range(size):
        lengths = np.sqrt(squared_modulus(remainders).sum(axis=1))
        np.put_along_axis(lengths, orders, np.nan, axis=1)
        cosines = np.abs(remainders[:, column]) / lengths
        totals = (losses[:, None] + 2 - 2 * cosines).ravel()
        kept = np.argsort(totals)[: min(_BEAM_WIDTH, len(orders) * (size - column))]
        parents, picks = np.divmod(kept, size)
        losses, orders = totals[kept], np.column_stack([orders[parents], picks])
        units = (
            remainders[parents, :, picks, None] / lengths[parents, picks, None, None]
        )
        remainders = remainders[parents] - units @ (
            adjoint(units) @ remainders[parents]
        )
    # 2 - 2 cos is known only to rounding, and the chord must not be overstated.
    chords = np.sqrt(np.maximum(losses - 16 * size * EPS, 0))
    return list(zip(chords, orders, strict=True))


def _align_signs(exact: Array, point: Array) -> Array:
    """Flip columns of ``exact`` towards ``point``, within its connected component."""
    overlaps = np.einsum("ij,ij->j", exact.conj(), point)
    exact = exact * phase(overlaps)
    if exact.dtype.kind != "c" and np.linalg.slogdet(exact.T @ point)[0] < 0:
        exact[:, np.abs(overlaps).argmin()] *= -1
    return exact

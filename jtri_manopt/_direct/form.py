"""The triangular form of slices, and arithmetic on values that may be inf."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from jtri_manopt._base.linalg import TINY, Array
from jtri_manopt._direct.slices import Slices


class Form(NamedTuple):
    """Bases in which all slices are upper triangular: ``left @ slices @ right``.

    Attributes
    ----------
    eigenvalues, errors : ndarray, shape (N, d)
        The values, which may be ``inf``, and the standard errors that rounding gives.
    labels : ndarray of int, shape (d,)
        For each column, the first column of its eigenvalue.
    unmerged : ndarray, shape (N, d)
        For the columns of a multiple eigenvalue, the values that its mean replaces.
        They can be complex in a real form.
    right, left : ndarray, shape (d, d)
    coupled : ndarray of bool, shape (d, d)
        The entries above the diagonal that may be more than rounding.
    """

    eigenvalues: Array
    errors: Array
    labels: Array
    unmerged: Array
    right: Array
    left: Array
    coupled: Array

    def in_units(self, units: Array) -> "Form":
        """Multiply each matrix's eigenvalues by a unit, (N, 1)."""
        return self._replace(
            eigenvalues=rescaled(self.eigenvalues, units),
            errors=self.errors * units,
            unmerged=rescaled(self.unmerged, units),
        )

    def real(self) -> "Form":
        """Drop the imaginary parts of a form that is real but for its type."""
        return self._replace(
            eigenvalues=np.ascontiguousarray(self.eigenvalues.real),
            right=np.ascontiguousarray(self.right.real),
            left=np.ascontiguousarray(self.left.real),
        )

    def with_parts(self, parts: list[tuple[Array, "Form"]]) -> "Form":
        """Return a copy with some columns, (m,), taken from forms of that many."""
        # A field turns complex if it is so in any part.
        fields = zip(self, *(part for _, part in parts), strict=True)
        form = Form(*(own.astype(np.result_type(own, *rest)) for own, *rest in fields))
        for columns, part in parts:
            form.eigenvalues[:, columns] = part.eigenvalues
            form.errors[:, columns] = part.errors
            form.labels[columns] = columns[part.labels]
            form.unmerged[:, columns] = part.unmerged
            form.right[:, columns] = part.right
            form.left[columns] = part.left
            form.coupled[columns[:, None], columns] = part.coupled
        return form

    def triangles(self, images: Array) -> Array:
        """Return ``left @ images``, without the entries that can only be rounding."""
        upper = np.zeros(images.shape, np.result_type(images, self.eigenvalues))
        rows = self.coupled.any(axis=1)
        upper[:, rows] = self.left[rows] @ images * self.coupled[rows]
        # The diagonals are made to agree with the eigenvalues, which are known better.
        alphas, betas = homogeneous(self.eigenvalues)
        found = np.einsum("ik,nki->ni", self.left, images)
        diagonals = np.einsum("nii->ni", upper)
        diagonals[:-1] = np.where(betas, alphas * found[-1], found[:-1])
        diagonals[-1] = betas * found[-1]
        return upper


def all_coupled(size: int) -> Array:
    """Return `Form.coupled` for a form that is triangular, and no more than that."""
    return ~np.tri(size, dtype=bool)


def rescaled(eigenvalues: Array, units: Array) -> Array:
    """Multiply by units, (N, 1), without turning a complex ``inf`` into NaN."""
    return np.where(np.isfinite(eigenvalues).all(axis=0), eigenvalues * units, np.inf)


def homogeneous(eigenvalues: Array) -> tuple[Array, Array]:
    """Return ``α``, (N, m), and ``β``, (m,), so that ``β A x = α B x`` at inf too."""
    is_finite = np.isfinite(eigenvalues[0])
    return np.where(is_finite, eigenvalues, 1), is_finite.astype(float)


def on_sphere(values: Array) -> Array:
    """Return unit pairs ``(α, β)``, (2, ..., d), among which inf is one more point."""
    is_finite = np.isfinite(values)
    alphas = np.where(is_finite, values, 1)
    betas = is_finite.astype(float)
    return np.array([alphas, betas]) / np.hypot(np.abs(alphas), betas)


def chordal_distances(values: Array, others: Array) -> Array:
    """Return the distances on that sphere, (..., d, m), between values and others."""
    first = on_sphere(values)[..., None]
    second = on_sphere(others)[..., None, :]
    return np.abs(first[0] * second[1] - first[1] * second[0])


def joint_distances(values: Array, others: Array) -> Array:
    """Return their sums over the matrices, (d, m), for columns (N, d) and (N, m)."""
    return chordal_distances(values, others).sum(axis=0)


def partners(values: Array, others: Array) -> Array:
    """Return the column of ``others``, (N, d), that matches each of ``values``."""
    # The root keeps equal values together, however far apart the rest are.
    return linear_sum_assignment(np.sqrt(joint_distances(values, others)))[1]


def misses(images: Array, eigenvalues: Array) -> Array:
    """Return ``β A_n x − α_n B x``, (N, d, m), from the slices' images of the ``x``."""
    alphas, betas = homogeneous(eigenvalues)
    result = images[-1] * -alphas[:, None]
    result += images[:-1] if betas.all() else images[:-1] * betas
    return result


def residuals(
    slices: Slices, eigenvalues: Array, vectors: Array, images: Array | None = None
) -> Array:
    """Return ``‖A_n x − λ_n B x‖ / (‖A_n‖ + |λ_n| ‖B‖)``, (N, m), for unit ``x``."""
    alphas, betas = homogeneous(eigenvalues)
    sizes = slices.norms[:-1, None] * betas + slices.norms[-1] * np.abs(alphas)
    if images is None:
        images = slices.images(vectors)
    lengths = np.linalg.norm(misses(images, eigenvalues), axis=1)
    shares = lengths / (sizes * np.linalg.norm(vectors, axis=0) + TINY)
    return np.where(np.isnan(shares), np.inf, shares)


def substituted(upper: Array, eigenvalues: Array, labels: Array, known: Array) -> Array:
    """Return the ``c_j``, (d, d), that solve ``(β_j A_n − α_nj B) c_j = −known_nj``.

    ``upper`` are triangular slices. Each entry is a least-squares fit over the n, and
    columns with one label are not mixed.
    """
    gaps = misses(np.einsum("nii->ni", upper)[..., None], eigenvalues)
    largest = np.abs(gaps).max(axis=0)
    is_fixed = (labels[:, None] == labels) | (largest == 0)
    largest[is_fixed] = np.inf  # This gives them the weight 0.
    gaps /= largest  # Their squares could underflow.
    weights = np.conjugate(gaps, out=gaps)
    squared_lengths = np.einsum("nij,nij->ij", weights.conj(), weights).real
    weights /= np.maximum(squared_lengths, 1) * largest

    steps = -np.einsum("nij,nij->ij", weights, known)
    is_coupled_row = np.triu(upper.any(axis=0), 1).any(axis=1)
    for row in np.flatnonzero(is_coupled_row)[::-1]:
        pulled = upper[:, row, None, row + 1 :] @ steps[row + 1 :]
        steps[row] -= (weights[:, row] * misses(pulled, eigenvalues)[:, 0]).sum(axis=0)
    return steps

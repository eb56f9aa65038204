"""What an answer leaves off the diagonals in its own eigenbasis: a view of the noise.

For right vectors ``X`` and left vectors ``Y``, the *modal* slices are ``Y S_n X``. A
change of the vectors can remove, from each entry off the diagonal, a multiple of the
gap between its two eigenvalues. In a pencil it can remove a multiple of each of them.
What is left, the *rest*, is noise whatever method has found the answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import TINY, Array, adjoint, squared_gaps, squared_modulus

# The rows are taken a few at a time, so that work arrays have about this many entries.
_WORK_ENTRIES = 2**15

# Takes some rows, (m,), to the variances of their modal entries, (S, m, d).
Pattern = Callable[[Array], Array]


class Rest(NamedTuple):
    """The rests under one pattern of variances.

    Attributes
    ----------
    ratios : ndarray, shape (d, d)
        Each entry's variance over the pattern's; zero within a cluster.
    level : float
        Their mean.
    deviance : float
        −2 log of the restricted likelihood, as if the entries were independent.
    diagonal : ndarray, shape (S, d)
        The pattern's variances of the diagonal entries.
    """

    ratios: Array
    level: float
    deviance: float
    diagonal: Array


class ModalSlices:
    """Slices, (S, d, d), seen from eigenvectors, (d, r), with clusters' labels, (r,).

    ``homogeneous``, (S, r), are a family's eigenvalues, or a pencil's with one row for
    each slice. Those are then scaled to unit columns.

    Attributes
    ----------
    homogeneous : ndarray, shape (S, r)
    right, left : ndarray, shapes (d, r) and (r, d)
    white_gains : ndarray, shape (r,)
        The variance of each row's modal entries under white noise of variance 1.
    quotients : ndarray, shape (S, r)
        The diagonals of the modal slices: two-sided Rayleigh quotients.
    freedom : int
        The real numbers in all the rests.
    """

    def __init__(
        self,
        slices: Array,
        homogeneous: Array,
        vectors: Array,
        labels: Array,
        *,
        is_pencil: bool,
    ) -> None:
        self._slices = slices
        self._is_pencil = is_pencil
        self._is_used = labels[:, None] != labels
        self.right = vectors / np.linalg.norm(vectors, axis=0)
        self._images = slices @ self.right
        left_factor = self.right
        if is_pencil:
            homogeneous = homogeneous / np.linalg.norm(homogeneous, axis=0)
            left_factor = np.einsum("ni,nki->ki", homogeneous.conj(), self._images)
        self.homogeneous = homogeneous
        self.left = np.linalg.inv(left_factor)
        self.white_gains = squared_modulus(self.left).sum(axis=1)
        self.quotients = np.einsum("ik,nki->ni", self.left, self._images)
        self._left_factor = left_factor
        # Each entry has one value in each slice, less those that the vectors remove.
        self._spare = len(slices) - (2 if is_pencil else 1)
        self._parts = 2 if np.iscomplexobj(slices) else 1
        self.freedom = self._parts * self._spare * int(self._is_used.sum())

    def white(self, levels: Array) -> Pattern:
        """Return the pattern of white noise with these standard deviations, (S,)."""
        columns = np.ones(len(self.left))  # The right vectors have length 1.
        return lambda rows: (
            levels[:, None, None] ** 2 * np.outer(self.white_gains[rows], columns)
        )

    def relative(self) -> Pattern:
        """Return the pattern of noise whose standard deviation is each entry's size."""
        of_images = squared_modulus(self._slices) @ squared_modulus(self.right)
        return lambda rows: squared_modulus(self.left[rows]) @ of_images

    def rest(self, pattern: Pattern) -> Rest:
        """Regress each entry on what the vectors can remove, weighted by a pattern."""
        count, size = self.homogeneous.shape
        energies = np.empty((size, size))
        log_determinants = np.empty((size, size))
        diagonal = np.empty((count, size))
        pieces = min(count * size**2 // _WORK_ENTRIES + 1, size)
        for rows in np.array_split(np.arange(size), pieces):
            variances = pattern(rows) + TINY
            diagonal[:, rows] = variances[:, np.arange(len(rows)), rows]
            energies[rows], log_determinants[rows] = self._regress(rows, variances)

        ratios = np.where(self._is_used, energies / self._spare, 0)
        level = float(ratios[self._is_used].mean())
        deviance = self.freedom * np.log(level + TINY)
        deviance += self._parts * log_determinants[self._is_used].sum()
        return Rest(ratios, level, float(deviance), diagonal)

    def least_squares_gains(self) -> Array:
        """Return the variance of least squares over the quotient's, (r,).

        That is under white noise, and if the vectors were known.
        """
        gram = _projector_gram(self._left_factor, np.linalg.inv(self.right))
        return np.clip(np.linalg.pinv(gram).diagonal().real / self.white_gains, 0, 1)

    def white_correlation(self) -> float:
        """Return how much white noise correlates the entries off the diagonal.

        It is −log det of their correlation matrix, for each entry: 0 if the vectors are
        orthogonal. That matrix is a Kronecker product without its diagonal's part.
        """
        size = len(self.left)
        left = self.left / np.linalg.norm(self.left, axis=1, keepdims=True)
        of_whole = (
            2 * size * (np.linalg.slogdet(left)[1] + np.linalg.slogdet(self.right)[1])
        )
        gram = _projector_gram(np.linalg.inv(left), np.linalg.inv(self.right))
        return -(of_whole + np.linalg.slogdet(gram)[1]) / (size * (size - 1))

    def _regress(self, rows: Array, variances: Array) -> tuple[Array, Array]:
        """Return the rests' weighted energies, and the deviances' other terms."""
        weights = variances**-0.5
        rests = self.left[rows] @ self._images * weights
        own = self.homogeneous[:, rows, None]
        regressors = [(self.homogeneous[:, None] - own) * weights]
        if self._is_pencil:
            regressors.append(own * weights)
        log_determinants = np.log(variances).sum(axis=0)
        while regressors:
            regressor = regressors.pop()
            energy = squared_modulus(regressor).sum(axis=0) + TINY
            log_determinants += np.log(energy)
            unit = regressor / np.sqrt(energy)
            rests = _without(unit, rests)
            regressors = [_without(unit, each) for each in regressors]
        return squared_modulus(rests).sum(axis=0), log_determinants


def diagonal_variances(off_diagonal: Array) -> Array:
    """Return the variances on the diagonal, (d,), from those off it, (d, d).

    Noise ``P E Q`` with a white ``E`` has variances ``a_i b_j`` in any basis. The
    entries off the diagonal give the factors.
    """
    size = len(off_diagonal)
    variances = off_diagonal + 1e-150
    np.fill_diagonal(variances, 0)
    columns = np.ones(size)
    for _ in range(3):
        rows = variances @ (1 / columns) / (size - 1)
        columns = (1 / rows) @ variances / (size - 1)
    return rows * columns


def have_strayed(values: Array, start: Array) -> Array:
    """Mark the columns, (d,), that have moved farther than to the next of the start's.

    Rayleigh quotients can do so where their vectors are nearly parallel. They then say
    nothing of the eigenvalue that they began at.
    """
    gaps = squared_gaps(start)
    gaps[gaps == 0] = np.inf  # The members of a cluster are not each other's next.
    return ~(squared_modulus(values - start).sum(axis=0) <= gaps.min(axis=0))


def _projector_gram(columns: Array, rows: Array) -> Array:
    """Return the inner products, (d, d), of the matrices ``column_i row_i``."""
    return (adjoint(columns) @ columns) * (rows @ adjoint(rows)).T


def _without(unit: Array, values: Array) -> Array:
    """Project out a unit vector, along the first axis."""
    return values - unit * (unit.conj() * values).sum(axis=0)

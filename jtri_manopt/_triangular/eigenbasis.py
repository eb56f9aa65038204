"""A family in an approximate common eigenbasis, and the direct path for exact data."""

from functools import cached_property

import numpy as np

from jtri_manopt._base.linalg import (
    Array,
    gaussian,
    squared_gaps,
    squared_modulus,
)
from jtri_manopt._triangular import stacks
from jtri_manopt._triangular.family import Family

# The corrections converge quadratically, so more would not help.
_CORRECTIONS = 4
# Noise splits a Jordan block of any size into eigenvalues whose gaps are up to π z
# times their first-order errors, for a normal deviate z. This allows z = 3.2.
RESOLVED = 10.0


class Eigenbasis:
    """``X⁻¹ M_n X = Λ_n + rest_n``: two-sided Rayleigh quotients, and what is left.

    Parameters
    ----------
    stack : ndarray, shape (d, N, d)
    vectors : ndarray, shape (d, d)

    Attributes
    ----------
    vectors : ndarray, shape (d, d)
        ``X``, with unit columns.
    eigenvalues : ndarray, shape (N, d)
    rest : ndarray, shape (d, N, d)
    conditions : ndarray, shape (d,)
        The eigenvalues' condition numbers in one matrix.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the vectors are dependent.
    """

    def __init__(self, stack: Array, vectors: Array) -> None:
        self.stack = stack
        self.vectors = vectors / np.linalg.norm(vectors, axis=0)
        inverse = np.linalg.inv(self.vectors)
        self.conditions = np.linalg.norm(inverse, axis=1)
        self.rest = stacks.transform(inverse, stack, self.vectors)
        self.eigenvalues = stacks.diagonals(self.rest).copy()
        stacks.diagonals(self.rest)[:] = 0

    @cached_property
    def gaps(self) -> Array:
        """The squared joint gaps, (d, d), with an infinite diagonal."""
        gaps = squared_gaps(self.eigenvalues)
        np.fill_diagonal(gaps, np.inf)
        return gaps

    def correction(self, free: Array | bool = True) -> Array:
        """Return the ``E``, (d, d), for which ``X (I + E)`` cancels most of `rest`.

        Only the entries marked ``free`` are used.
        """
        pull = stacks.gap_weighted(self.rest, self.eigenvalues)
        step = np.zeros_like(pull)
        return np.divide(-pull, self.gaps, out=step, where=free & (self.gaps > 0))

    def leftover(self, correction: Array) -> Array:
        """Return the energy, (d, d), that a correction leaves to first order."""
        gaps = self.eigenvalues.T[:, :, None] - self.eigenvalues
        return squared_modulus(self.rest + gaps * correction[:, None]).sum(axis=1)

    def corrected(self, correction: Array) -> Array:
        """Return ``X (I + E)``."""
        return self.vectors + self.vectors @ correction


def exact_eigenbasis(
    family: Family, rng: np.random.Generator
) -> tuple[Eigenbasis, Array] | None:
    """Diagonalize an exact family by one pencil, or return None.

    None means noise, or eigenvalues that may be repeated. The basis is complex if
    the eigenvalues are, and is right after its `correction`, which is returned too.
    """
    if not family.noise.is_exact:
        return None
    stack, level = family.stack, family.noise.variance**0.5
    if family.matrices.dtype.kind != "c":
        stack = stack.real
    pencil = gaussian(rng, family.count) @ stack
    vectors = (np.linalg.eigh if family.is_hermitian else np.linalg.eig)(pencil)[1]
    with np.errstate(all="ignore"):  # A Jordan block overflows, and fails the tests.
        for _ in range(_CORRECTIONS):
            try:
                basis = Eigenbasis(stack, vectors)
            except np.linalg.LinAlgError:
                return None
            errors = family.count**0.5 * level * basis.conditions
            if not (basis.gaps > (RESOLVED * (errors[:, None] + errors)) ** 2).all():
                return None
            # The quotients' error is the product of the step and what it removes.
            step = basis.correction()
            removed = np.sqrt(squared_modulus(basis.rest).sum(axis=1))
            if ((np.abs(step.T) * removed).sum(axis=1) <= errors / 1e3).all():
                return basis, step
            vectors = basis.corrected(step)
    return None

"""Decide, up to the noise, which joint eigenvalues are equal and if a basis exists."""

import numpy as np
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from jtri_manopt._base.linalg import Array, squared_gaps, squared_modulus, squared_norm
from jtri_manopt._triangular.eigenvectors import (
    eigenvalue_conditions,
    triangular_eigenvectors,
)
from jtri_manopt._triangular.stacks import diagonals
from jtri_manopt.solve._runner import Attempt

# A family is more noise than structure if its residual is above the first share of
# its traceless part, and above the second of the whole. Noisy multiples of the
# identity pass the first test only.
_STRUCTURELESS = (0.15, 0.02)


class NoEigenbasis(Exception):
    """The family has no common eigenbasis; the message says why."""


def check_commutes(attempt: Attempt, rng: np.random.Generator) -> None:
    """Raise unless the noise explains the commutators of random pencils."""
    of_traceless, of_whole = _STRUCTURELESS
    if (
        attempt.relative_residual > of_traceless
        and attempt.model.cost**0.5 > of_whole * attempt.family.stored_norm
    ):
        raise NoEigenbasis(
            "the matrices have no joint structure (relative residual "
            f"{attempt.relative_residual:.2g})"
        )
    stack = attempt.model.rotated
    size, count, _ = stack.shape
    if count == 1 or size == 1:
        return
    # For unit pencils, noise alone gives ‖[A, B]‖² ≈ 2 d s² (‖A‖² + ‖B‖²).
    ratios = []
    for _ in range(3):
        betas = np.linalg.qr(rng.standard_normal((count, 2)))[0].T
        first, second = (beta @ stack for beta in betas)
        scale = 2 * size * (squared_norm(first) + squared_norm(second)) or 1.0
        ratios.append(squared_norm(first @ second - second @ first) / scale)
    if not attempt.explains(max(ratios), 1):
        raise NoEigenbasis("the matrices do not commute")


def cluster_labels(stack: Array, variance: float) -> Array:
    """Label the diagonals, (d,), so that those which noise cannot part share a label.

    Two neighbours are joined if their gap is within the first-order errors. As
    these errors are infinite for a defective eigenvalue, the point between the two
    must also be an eigenvalue to within the noise. A chain of such links that
    spreads wider than one eigenvalue could is cut at its longest links.
    """
    count = stack.shape[1]
    eigenvalues = diagonals(stack)
    gaps = squared_gaps(eigenvalues) + count * variance
    with np.errstate(over="ignore", invalid="ignore"):
        conditions = eigenvalue_conditions(triangular_eigenvectors(stack, gaps))
    conditions[np.isnan(conditions)] = np.inf
    reach = (count**0.5 + 4) * variance**0.5
    # In units of the noise, as the graph routines take tiny lengths for no edge.
    links = minimum_spanning_tree(np.triu(gaps / variance, 1)).toarray()
    for i, j in zip(*links.nonzero(), strict=True):
        gap = gaps[i, j] ** 0.5
        if gap > 2 * reach and (
            gap > reach * (conditions[i] + conditions[j])
            or _shifted_svd(stack, eigenvalues[:, [i, j]].mean(axis=1))[0][-1]
            > _residual_allowance(stack, variance)
        ):
            links[i, j] = 0
    while True:
        labels = connected_components(links, directed=False)[1]
        sizes, totals = np.bincount(labels), np.bincount(labels, conditions)
        deviations = squared_modulus(eigenvalues - cluster_means(eigenvalues, labels))
        scatter = np.sqrt(
            np.bincount(labels, deviations.mean(axis=0)) / sizes / variance
        )
        # Triangularizing a block of pure noise spreads its diagonal by about √(m/N).
        allowed = np.sqrt(1 + sizes / count) * (1 + 6 / np.sqrt(count * sizes))
        too_wide = links * (scatter > allowed * totals / sizes)[labels]
        if not too_wide.any():
            return labels.astype(int)
        links.flat[too_wide.argmax()] = 0


def cluster_means(values: Array, labels: Array) -> Array:
    """Replace each column of ``values``, (N, d), by the mean of its cluster."""
    same = labels[:, None] == labels
    return values @ (same / same.sum(axis=0))


def eigenbasis(stack: Array, labels: Array, variance: float) -> Array:
    """Return common eigenvectors of a nearly triangular stack, (d, d), or raise."""
    eigenvalues = diagonals(stack)
    # Within a cluster the back substitution would divide noise by noise.
    gaps = np.where(labels[:, None] == labels, np.inf, squared_gaps(eigenvalues))
    with np.errstate(over="ignore", invalid="ignore"):
        basis = triangular_eigenvectors(stack, gaps)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = np.flatnonzero(labels == label)
        values, vectors = _shifted_svd(stack, eigenvalues[:, members].mean(axis=1))
        scatter = np.linalg.norm(eigenvalues[:, members].std(axis=1))
        if values[-len(members)] > 2 * (_residual_allowance(stack, variance) + scatter):
            raise NoEigenbasis(
                f"a joint eigenvalue of multiplicity {len(members)} is defective"
            )
        basis[:, members] = vectors[-len(members) :].conj().T
    if not np.isfinite(basis).all() or np.linalg.cond(_unit(basis)) > 1e13:
        raise NoEigenbasis("the eigenvectors are dependent to working precision")
    return _unit(basis)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=0)


def _shifted_svd(stack: Array, eigenvalue: Array) -> tuple[Array, Array]:
    """Return the singular values and right vectors of all ``T_n − λ_n I``, stacked."""
    shifted = stack.copy()
    diagonals(shifted)[:] -= eigenvalue[:, None]
    return np.linalg.svd(shifted.reshape(-1, len(stack)), full_matrices=False)[1:]


def _residual_allowance(stack: Array, variance: float) -> float:
    """Return three times the norm that noise gives ``(M_n − λ_n) v`` over all n."""
    return 3 * (variance * len(stack) * stack.shape[1]) ** 0.5

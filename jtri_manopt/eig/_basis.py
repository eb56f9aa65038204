"""Decide whether a triangularized family has common eigenvectors, and find them."""

import numpy as np

from jtri_manopt._base.linalg import Array, lower_mask, squared_gaps, squared_norm
from jtri_manopt._triangular import verdicts
from jtri_manopt._triangular.common_vectors import shifted_svd
from jtri_manopt._triangular.eigenvectors import triangular_eigenvectors
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.schur_model import SchurModel
from jtri_manopt._triangular.stacks import diagonals
from jtri_manopt.eig._clusters import residual_allowance

# Past this condition number an inverse has at most three correct digits.
_DEPENDENT = 1e13


def why_not_commuting(family: Family, model: SchurModel, variance: float) -> str:
    """Say why the family is no noisy commuting one; empty if it may be."""
    if verdicts.is_structureless(family, model):
        residual = verdicts.relative_residual(family, model)
        return (
            f"the matrices have no joint structure (relative residual {residual:.2g})"
        )
    noise = family.noise
    if (
        noise.is_exact
        or noise.commutator <= noise.margin * variance
        or verdicts.could_be_noise(family, model, noise.commutator, 1)
    ):
        return ""
    return "the matrices do not commute"


def is_normal(family: Family, model: SchurModel, variance: float) -> bool:
    """Test whether the entries above the diagonal are noise too."""
    allowed = verdicts.normal_allowance(family.count, family.size, family.freedom)
    upper = model.rotated * lower_mask(family.size).T[:, None]
    return family.is_hermitian or squared_norm(upper) <= allowed * variance


def eigenvectors(
    family: Family, model: SchurModel, labels: Array, variance: float
) -> tuple[Array, str]:
    """Return an eigenvector for each diagonal, (d, d), and why they are no basis."""
    stack, reason = model.rotated, ""
    eigenvalues = diagonals(stack)
    # Within a cluster the back substitution would divide noise by noise.
    gaps = squared_gaps(eigenvalues) + 1e-6 * variance
    with np.errstate(over="ignore", invalid="ignore"):
        basis = triangular_eigenvectors(
            stack, np.where(labels[:, None] == labels, np.inf, gaps)
        )
        basis = np.nan_to_num(basis / np.linalg.norm(basis, axis=0))
    allowance = residual_allowance(family, variance)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = np.flatnonzero(labels == label)
        values, vectors = shifted_svd(stack, eigenvalues[:, members].mean(axis=1))
        scatter = np.linalg.norm(eigenvalues[:, members].std(axis=1))
        basis[:, members] = vectors[:, -len(members) :]
        # The mean is off by about the scatter, and the worst of m vectors may have
        # twice the residual of a fixed one.
        if values[-len(members)] > 4 * allowance + 2 * scatter:
            reason = f"a joint eigenvalue of multiplicity {len(members)} is defective"
            basis[:, members] = vectors[:, -1:]
    if not reason and not np.linalg.cond(basis) < _DEPENDENT:
        reason = "the eigenvectors are dependent to working precision"
    return model.point @ basis, reason

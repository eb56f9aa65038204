"""Structure: find which eigenvalues are one, and whether there is an eigenbasis."""

from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import Array, lower_mask, squared_gaps, squared_norm
from jtri_manopt._base.reasons import Obstacle, Reason, commutes
from jtri_manopt._triangular import (
    Family,
    shifted_svd,
    stacks,
    triangular_eigenvectors,
    verdicts,
)
from jtri_manopt.eig._fit.clusters import cluster_labels, residual_allowance
from jtri_manopt.eig._fit.noise_model import NoiseModel
from jtri_manopt.eig._request import Options, Template
from jtri_manopt.eig._result import Method
from jtri_manopt.schur import reordered, sorting_rotation
from jtri_manopt.solve import Run, Runner

# Past this condition number an inverse has at most three correct digits.
_LARGEST_CONDITION = 1e13
# On moments of topic and Markov models, s / r is at most 30 in 99 of 100 runs.
_MOST_HIDDEN = 100.0


class Structure(NamedTuple):
    """What kind of family a triangularization shows.

    Attributes
    ----------
    labels : ndarray of int, shape (d,)
        Diagonals with one label are one joint eigenvalue.
    vectors : ndarray, shape (d, d)
        An eigenvector for each diagonal; if the matrices do not commute, the flag.
    reason : Reason or None
        Why the vectors are no eigenbasis.
    is_normal : bool
    """

    labels: Array
    vectors: Array
    reason: Reason | None = None
    is_normal: bool = False

    @property
    def commutes(self) -> bool:
        """Whether the true matrices commute."""
        return commutes(self.reason)


def find_structure(run: Run, noise: NoiseModel, options: Options) -> Structure:
    """Return the clusters and the eigenvectors, as far as the noise lets them show."""
    family = run.family
    model = run.model
    if verdicts.is_structureless(family, model):
        reason = Reason(Obstacle.UNRELATED, verdicts.relative_residual(family, model))
        return Structure(np.arange(family.size), model.point, reason)
    labels = np.arange(family.size)
    if options.merge:
        labels = cluster_labels(run, noise.variance)
    # Dividing by an ill-conditioned matrix can hide any share of the noise.
    most_hidden = np.inf if options.is_transformed else _MOST_HIDDEN
    if not _commutators_are_noise(run, noise.variance, most_hidden):
        return Structure(labels, model.point, Reason(Obstacle.NOT_COMMUTING))
    if _is_normal(run, noise.upper_variance):
        return Structure(labels, model.point, is_normal=True)
    vectors, obstacle = _eigenvectors(run, labels, noise.upper_variance)
    return Structure(labels, vectors, obstacle)


def follow_structure(
    given: Family, run: Run, noise: NoiseModel, template: Template
) -> tuple[Structure, Run]:
    """Return the template's structure, and the run in its order if that matters."""
    diagonals = stacks.diagonals(run.model.rotated) * run.family.units
    order = template.order_of(diagonals + given.shifts[:, None])
    labels = template.labels[np.argsort(order)]
    if template.method is Method.DIAGONALS:  # Each order has diagonals of its own.
        run = reordered(run, Runner(), order)
        labels = template.labels
    if template.method is Method.UNITARY or run.family.is_hermitian:
        return Structure(labels, run.model.point, is_normal=True), run
    vectors = run.model.point
    if commutes(template.reason):
        vectors, _ = _eigenvectors(run, labels, noise.upper_variance)
    return Structure(labels, vectors, template.reason), run


def invariant_subspace(basis: Array, triangles: Array, members: Array) -> Array:
    """Return columns, (d, m), that span the invariant subspace of some diagonals.

    ``triangles`` is the stack in ``basis``. Rotations move the members to the front.
    """
    ranks = np.isin(np.arange(len(triangles)), members, invert=True).astype(int)
    return basis @ sorting_rotation(triangles, ranks)[:, : len(members)]


def _commutators_are_noise(run: Run, variance: float, most_hidden: float) -> bool:
    """Test whether the commutators may be noise that the residual does not show.

    Sampling noise is not white, and can be many times larger above the diagonal. Let
    s be the noise that the commutators imply, and r the residual's, as shares of the
    matrices. Without commuting s is about 1/2 whatever r is, so the line is drawn
    halfway on a logarithmic scale: at s = 2√r. But s > 0.4, as in unrelated
    matrices, is noise only if the residual shows a third of it.
    """
    family = run.family
    implied = family.commutator_noise.variance_if_commuting
    typical_entry = family.norm**2 / family.stack.size
    halfway = 4 * (variance * typical_entry) ** 0.5
    unrelated = 0.4**2 * typical_entry
    # However small the commutators are, no estimator hides them this far.
    widest = max(most_hidden**2, verdicts.variance_ratio_limit(1, family.freedom))
    limit = min(halfway, unrelated, widest * variance)
    limit = max(limit, verdicts.UNEVEN * variance)
    return family.commutator_noise.is_exact or implied <= limit


def _is_normal(run: Run, variance: float) -> bool:
    """Test whether the entries above the diagonal are noise too."""
    family = run.family
    allowed = verdicts.normal_allowance(family.count, family.size, family.freedom)
    upper = run.model.rotated * lower_mask(family.size).T[:, None]
    return family.is_hermitian or squared_norm(upper) <= allowed * variance


def _eigenvectors(
    run: Run, labels: Array, variance: float
) -> tuple[Array, Reason | None]:
    """Return an eigenvector for each diagonal, (d, d), and why they are no basis."""
    stack = run.model.rotated
    eigenvalues = stacks.diagonals(stack)
    # Within a cluster the back substitution would divide noise by noise.
    gaps = squared_gaps(eigenvalues) + 1e-6 * variance
    gaps[labels[:, None] == labels] = np.inf
    with np.errstate(over="ignore", invalid="ignore"):
        basis = triangular_eigenvectors(stack, gaps)
        basis = np.nan_to_num(basis / np.linalg.norm(basis, axis=0))

    # So a cluster's vectors are the common null vectors of the M_n − λ_n I instead.
    allowance = residual_allowance(run.family, variance)
    reason = None
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = np.flatnonzero(labels == label)
        residuals, vectors = shifted_svd(stack, eigenvalues[:, members].mean(axis=1))
        scatter = np.linalg.norm(eigenvalues[:, members].std(axis=1))
        basis[:, members] = vectors[:, -len(members) :]
        # The mean is off by about the scatter, and the worst of m vectors may have
        # twice the residual of a fixed one. Both are given a margin of two.
        if residuals[-len(members)] > 4 * allowance + 2 * scatter:
            reason = Reason(Obstacle.DEFECTIVE, len(members))
    if reason is None and not np.linalg.cond(basis) < _LARGEST_CONDITION:
        reason = Reason(Obstacle.DEPENDENT)
    return run.model.point @ basis, reason

"""Decide which joint eigenvalues are equal, up to the noise."""

import math

import numpy as np
from scipy.cluster.hierarchy import ClusterNode, linkage, to_tree
from scipy.spatial.distance import squareform
from scipy.special import fdtri

from jtri_manopt._base.linalg import (
    Array,
    inner,
    squared_gaps,
    squared_norm,
)
from jtri_manopt._triangular import stacks, verdicts
from jtri_manopt._triangular.common_vectors import shifted_svd
from jtri_manopt._triangular.eigenbasis import RESOLVED
from jtri_manopt._triangular.eigenvectors import (
    eigenvalue_conditions,
    triangular_eigenvectors,
)
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.noise import FALSE_ALARM, ROUNDING
from jtri_manopt._triangular.schur_model import SchurModel
from jtri_manopt.optimizers import solve_normal_equations

# A member may lie one reach from its cluster and an outsider one from its own true
# place. A third tells them apart.
_ISOLATION = 3.0
# The normal deviates that a true repeat is allowed: it fails about once in 10⁴.
_DEVIATES = 4.0


def cluster_labels(family: Family, model: SchurModel, variance: float) -> Array:
    """Label the diagonals, (d,), so that those which are one eigenvalue share a label.

    The candidates are the nodes of the single-linkage tree, from the largest down.
    One is a cluster if it stands apart from the rest, its scatter is within its
    standard error, and the points between its members are eigenvalues too.
    """
    labels = np.arange(family.size)
    judge = _Judge(family, model, variance)
    if not judge.could_be_equal.any():
        return labels
    distances = squareform(judge.distances, checks=False)
    pending = [(to_tree(linkage(distances, "single")), np.inf)]
    while pending:
        node, clearance = pending.pop()
        if node.is_leaf():
            continue
        if judge.is_cluster(node, clearance):
            labels[node.pre_order()] = min(node.pre_order())
        else:
            pending += [(node.left, node.dist), (node.right, node.dist)]
    return np.unique(labels, return_inverse=True)[1]


def cluster_means(values: Array, labels: Array) -> Array:
    """Replace each column of ``values``, (N, d), by the mean of its cluster."""
    same = labels[:, None] == labels
    return values @ (same / same.sum(axis=0))


def residual_allowance(family: Family, variance: float) -> float:
    """Return the norm that noise can give ``(M_n − λ_n) v`` over all n: an F limit."""
    entries = family.count * family.size
    ratio = verdicts.variance_ratio_limit(entries, family.freedom or 10**6)
    return (min(ratio, verdicts.UNEVEN) * variance * entries) ** 0.5


class _Judge:
    """The evidence about one nearly triangular stack."""

    def __init__(self, family: Family, model: SchurModel, variance: float) -> None:
        self._eigenvalues = stacks.diagonals(model.rotated)
        # Rounding stretches a diagonal in proportion to its own size.
        self._rounding = (ROUNDING / _DEVIATES * np.abs(self._eigenvalues).max()) ** 2
        self._family, self._model = family, model
        self._variance = variance = variance + self._rounding
        self._energies = stacks.lower_energies(model.rotated)
        gaps = squared_gaps(self._eigenvalues)
        self.distances = np.sqrt(gaps)
        with np.errstate(over="ignore", invalid="ignore"):
            basis = triangular_eigenvectors(model.rotated, gaps + variance)
            conditions = eigenvalue_conditions(basis)
        self._conditions = np.where(conditions < 1e100, conditions, 1e100)
        # The gap that noise gives a double eigenvalue of a normal family.
        self._reach = (family.count**0.5 + _DEVIATES) * (2 * variance) ** 0.5
        # One matrix's condition overstates the joint error, so this only screens.
        widest = (family.count**0.5 + RESOLVED) * variance**0.5 * self._conditions
        self.could_be_equal = self.distances <= widest[:, None] + widest
        np.fill_diagonal(self.could_be_equal, False)

    def is_cluster(self, node: ClusterNode, clearance: float) -> bool:
        """Judge a node whose nearest outsider is at the distance ``clearance``."""
        if clearance < _ISOLATION * max(node.dist, self._reach):
            return False
        left, right = node.left.pre_order(), node.right.pre_order()
        across = self.distances[np.ix_(left, right)]
        i, j = np.unravel_index(across.argmin(), across.shape)
        longest, members = [left[i], right[j]], np.array(left + right)
        firmest = members[self._conditions[members].argmin()]
        its_link = members[np.argsort(self.distances[firmest, members])[:2]]
        return (
            self.could_be_equal[longest[0], longest[1]]
            and self._scatter_is_noise(members, clearance)
            and (
                node.dist <= self._reach
                or (self._is_eigenvalue(longest) and self._is_eigenvalue(its_link))
            )
        )

    def _scatter_is_noise(self, members: Array, clearance: float) -> bool:
        """Compare the root of ``Σ |λ_i − mean|²`` with its own standard error."""
        size, count = len(members), self._family.count
        deviations = np.zeros_like(self._eigenvalues)
        values = self._eigenvalues[:, members]
        deviations[:, members] = values - values.mean(axis=1, keepdims=True)
        scatter = squared_norm(deviations) ** 0.5
        # Triangularizing m x m blocks of noise leaves a scatter of about this size.
        typical = (2 * (size - 1) * (count + size)) ** 0.5
        # Noise splits a Jordan block by m z times the first-order error.
        allowed = max(typical + _DEVIATES, 3.3 * size) * self._variance**0.5
        allowed = min(allowed, typical * self._local_level(members, clearance))
        return scatter <= allowed or scatter <= allowed * self._gain(
            deviations / scatter
        )

    def _local_level(self, members: Array, clearance: float) -> float:
        """Return the most noise that the members' own residuals allow: an F limit.

        Noise that is not white can be far below its average between these members.
        The test splits a true cluster as often as distinct eigenvalues, spread over
        the clearance in a plane, would come within reach of each other by chance.
        """
        family = self._family
        if not family.freedom or verdicts.is_exact(family, self._model):
            return math.inf
        freedom = (family.count - 1) * math.comb(len(members), 2)
        variance = self._energies[np.ix_(members, members)].sum() / freedom
        variance += family.noise.rounding + self._rounding
        doubt = max((self._reach / clearance) ** 2, FALSE_ALARM / 10)
        return (variance * fdtri(family.count, freedom, 1 - doubt)) ** 0.5

    def _gain(self, direction: Array) -> float:
        """Return the standard error of ``⟨direction, diagonals⟩`` under unit noise."""
        model = self._model
        if verdicts.is_exact(self._family, model):
            # JᵀJ is then singular to rounding, so take one matrix's conditions.
            coupling = np.sqrt(np.maximum(self._conditions**2 - 1, 0))
            return 1 + np.linalg.norm(direction, axis=0) @ coupling
        weights = np.zeros_like(model.rotated)
        stacks.diagonals(weights)[:] = direction
        pull = stacks.jacobian_adjoint(model.rotated, weights)
        if not pull.any():
            return 1.0
        step = solve_normal_equations(model, pull, self._variance, 0.03).step
        return (1 + inner(pull, step)) ** 0.5

    def _is_eigenvalue(self, link: list[int] | Array) -> bool:
        """Test the middle of a link, as first-order errors can be infinite.

        The values that noise gives a Jordan block lie on a curve, which the middle
        misses. So it is tested in the pencil along the link.
        """
        first, second = self._eigenvalues[:, link].T
        beta = (second - first).conj() / (np.linalg.norm(second - first) or 1.0)
        pencil = (beta @ self._model.rotated)[:, None]
        middle = beta[None] @ (first + second) / 2
        allowance = residual_allowance(self._family, self._variance)
        return shifted_svd(pencil, middle)[0][-1] <= allowance

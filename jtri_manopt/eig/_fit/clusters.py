"""Decide which diagonals of a noisy triangularization are one joint eigenvalue.

The candidates are the nodes of the single-linkage tree, from the largest down. A
node is a cluster if three things hold:

1. it stands apart from the other diagonals;
2. it is tight or a ring, so that averaging it can lose little;
3. its scatter is no more than the noise gives one eigenvalue.
"""

import math
from functools import cached_property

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
from jtri_manopt._triangular import (
    FALSE_ALARM,
    RESOLVED,
    ROUNDING,
    Family,
    averaging,
    stacks,
    triangular_conditions,
    verdicts,
)
from jtri_manopt.optimizers import solve_normal_equations
from jtri_manopt.solve import Run

# A member may lie one link from its cluster, and an outsider one from its own true
# place. A third link tells them apart.
_ISOLATION = 3.0
# The normal deviates that a true repeat is allowed: it fails about once in 10⁴.
_DEVIATES = 4.0


def cluster_labels(run: Run, variance: float) -> Array:
    """Label the diagonals, (d,), so that those of one eigenvalue share a label."""
    labels = np.arange(run.family.size)
    diagonals = _NoisyDiagonals(run, variance)
    if not diagonals.could_be_equal.any():
        return labels
    tree = to_tree(linkage(squareform(diagonals.distances, checks=False), "single"))
    pending = [(tree, np.inf)]
    while pending:
        node, clearance = pending.pop()
        if node.is_leaf():
            continue
        if diagonals.are_one_eigenvalue(node, clearance):
            labels[node.pre_order()] = min(node.pre_order())
        else:
            pending += [(node.left, node.dist), (node.right, node.dist)]
    return np.unique(labels, return_inverse=True)[1]


def residual_allowance(family: Family, variance: float) -> float:
    """Return the norm that noise can give ``(M_n − λ_n) v`` over all n: an F limit."""
    entries = family.count * family.size
    ratio = verdicts.variance_ratio_limit(entries, family.freedom or 10**6)
    return (min(ratio, verdicts.UNEVEN) * variance * entries) ** 0.5


class _NoisyDiagonals:
    """The diagonals of a nearly triangular stack, and how far noise can move them."""

    def __init__(self, run: Run, variance: float) -> None:
        self._family = run.family
        self._model = run.model
        stack = run.model.rotated
        root_count = run.family.count**0.5
        self._eigenvalues = stacks.diagonals(stack)
        # Rounding stretches a diagonal in proportion to its own size.
        self._rounding = (ROUNDING / _DEVIATES * np.abs(self._eigenvalues).max()) ** 2
        variance = variance + self._rounding
        self._variance = variance
        gaps = squared_gaps(self._eigenvalues)
        self.distances = np.sqrt(gaps)
        conditions = np.fmin(triangular_conditions(stack, gaps + variance), 1e100)
        # The largest gap that noise gives a double eigenvalue of a normal family.
        self._noise_gap = (root_count + _DEVIATES) * (2 * variance) ** 0.5
        # One matrix's condition overstates the joint error, so this only screens.
        radii = (root_count + RESOLVED) * variance**0.5 * conditions
        self.could_be_equal = self.distances <= radii[:, None] + radii
        np.fill_diagonal(self.could_be_equal, False)

    def are_one_eigenvalue(self, node: ClusterNode, clearance: float) -> bool:
        """Judge a node whose nearest outsider is at the distance ``clearance``."""
        if clearance < _ISOLATION * max(node.dist, self._noise_gap):
            return False
        left = node.left.pre_order()
        right = node.right.pre_order()
        across = self.distances[np.ix_(left, right)]
        i, j = np.unravel_index(across.argmin(), across.shape)
        longest_link = (left[i], right[j])
        members = np.array(left + right)
        if not self.could_be_equal[longest_link]:
            return False
        return self._is_safe_to_average(members) and self._scatter_is_noise(
            members, clearance
        )

    def _is_safe_to_average(self, members: Array) -> bool:
        magnitude = self._family.stored_norm / self._family.size**0.5
        if averaging.is_tight(self._eigenvalues, members, magnitude):
            return True
        return averaging.is_ring(self._mixture_values, members)

    @cached_property
    def _mixture_values(self) -> Array:
        return averaging.values_of_mixtures(self._model.rotated, self._eigenvalues)

    def _scatter_is_noise(self, members: Array, clearance: float) -> bool:
        """Compare the root of ``Σ |λ_i − mean|²`` with its own standard error."""
        size = len(members)
        count = self._family.count
        deviations = np.zeros_like(self._eigenvalues)
        values = self._eigenvalues[:, members]
        deviations[:, members] = values - values.mean(axis=1, keepdims=True)
        scatter = squared_norm(deviations) ** 0.5
        # Unit noise gives the N (m − 1) deviations a variance of 1 each, and turning
        # the m x m blocks adds up to m (m − 1). The square is allowed twice that.
        typical = (2 * (size - 1) * (count + size)) ** 0.5
        # Noise splits a Jordan block by m z first-order errors, for a deviate z.
        allowed = max(typical + _DEVIATES, RESOLVED / 3 * size) * self._variance**0.5
        allowed = min(allowed, typical * self._largest_local_noise(members, clearance))
        # The standard error under unit noise is at least 1, and takes a solve.
        if scatter <= allowed:
            return True
        return scatter <= allowed * self._unit_error(deviations / scatter)

    def _largest_local_noise(self, members: Array, clearance: float) -> float:
        """Return the most noise that the members' own residuals allow: an F limit.

        Noise that is not white can be far below its average between these members.
        The limit is exceeded by a true cluster as often as distinct eigenvalues,
        spread over the clearance in a plane, would come this close by chance.
        """
        family = self._family
        if not family.freedom or verdicts.is_exact(family, self._model):
            return math.inf
        block = self._model.rotated[np.sort(members)][:, :, np.sort(members)]
        freedom = (family.count - 1) * math.comb(len(members), 2)
        variance = stacks.lower_energies(block).sum() / freedom
        variance += family.commutator_noise.rounding + self._rounding
        chance = max((self._noise_gap / clearance) ** 2, FALSE_ALARM / 10)
        return (variance * fdtri(family.count, freedom, 1 - chance)) ** 0.5

    def _unit_error(self, direction: Array) -> float:
        """Return the standard error of ``⟨direction, diagonals⟩`` under unit noise."""
        model = self._model
        on_diagonals = np.zeros_like(model.rotated)
        stacks.diagonals(on_diagonals)[:] = direction
        pull = stacks.jacobian_adjoint(model.rotated, on_diagonals)
        if not pull.any():
            return 1.0
        step = solve_normal_equations(model, pull, self._variance, accuracy=0.03).step
        return (1 + inner(pull, step)) ** 0.5

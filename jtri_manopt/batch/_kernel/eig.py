"""The least-squares fit of ``V diag(λ_n) V⁻¹`` in each lane, as in `EigenModel`.

A step ``E`` leads to ``V (I + E)``. With ``A = VᴴV`` and ``B = V⁻¹V⁻ᴴ``, a residual
``F`` in the eigenbasis has the energy ``⟨F, A F B⟩``.
"""

import numpy as np

from jtri_manopt._base.linalg import Array
from jtri_manopt.batch._kernel import lanes
from jtri_manopt.batch._kernel.jit import compiled
from jtri_manopt.batch._kernel.lanes import LANES, TINY, square

# The eigenvalues are then within about a hundredth of a standard error.
_TOLERANCE = 1e-6
_STEPS = 12


@compiled
def fit(
    stack: Array,
    rounding: Array,
    right: Array,
    left: Array,
    values: Array,
    gains: Array,
    costs: Array,
    active: Array,
) -> None:
    """Refine ``V`` and its inverse, and clear the lanes that converge.

    ``values`` and their variances over the noise's are (N, d, ·), and ``costs``,
    (N, ·), gets each matrix's residual energy.
    """
    count, size, _, _ = stack.shape
    rows, columns = np.nonzero(np.eye(size) == 0)
    a, b, gram = np.empty_like(right), np.empty_like(right), np.empty_like(right)
    work, pulled, turn = np.empty_like(a), np.empty_like(a), np.empty_like(a)
    residual, excess = np.empty_like(a), np.empty(LANES)
    gaps = np.empty((count, len(rows), LANES), stack.dtype)
    overlaps = np.empty((len(rows), size, LANES), stack.dtype)
    normal = np.empty((len(rows), len(rows), LANES), stack.dtype)
    step, shift = np.empty_like(gaps[0]), np.empty_like(a[0])
    for remaining in range(_STEPS, -1, -1):
        _metric(right, left, work, a, b, gram)
        step.fill(0)
        for n in range(count):
            lanes.multiply(left, stack[n], work)
            lanes.multiply(work, right, residual)
            _best_values(a, b, gram, residual, work, pulled, shift, values[n], costs[n])
            for s in range(len(rows)):
                i, j = rows[s], columns[s]
                for p in range(LANES):
                    gaps[n, s, p] = values[n, j, p] - values[n, i, p]
                    step[s, p] += gaps[n, s, p].conjugate() * pulled[i, j, p]
        _normal_factor(a, b, gram, gaps, rows, columns, overlaps, normal)
        excess.fill(0)
        lanes.forward(normal, step, excess)
        for p in range(LANES):
            for n in range(count):
                excess[p] -= _TOLERANCE * costs[n, p]
            active[p] &= not excess[p] <= rounding[p]
        if not (remaining and active.any()):
            break
        lanes.backward(normal, step)
        lanes.set_identity(turn)
        for s in range(len(rows)):
            for p in range(LANES):
                turn[rows[s], columns[s], p] = step[s, p] if active[p] else 0
        lanes.multiply(right, turn, work)
        lanes.copy_where(active, work, right)
        _divide(turn, left)
    _variances(gram, gaps, overlaps, normal, gains)


@compiled
def _metric(
    right: Array, left: Array, work: Array, a: Array, b: Array, gram: Array
) -> None:
    """Form ``A``, ``B`` and the factor of the projectors' Gram matrix ``A ∘ Bᵀ``."""
    lanes.conjugate_transpose(right, work)
    lanes.multiply(work, right, a)
    lanes.conjugate_transpose(left, work)
    lanes.multiply(left, work, b)
    for i in range(len(a)):
        for j in range(i + 1):
            for p in range(LANES):
                gram[i, j, p] = a[i, j, p] * b[j, i, p]
    lanes.cholesky(gram)


@compiled
def _best_values(
    a: Array,
    b: Array,
    gram: Array,
    residual: Array,
    work: Array,
    pulled: Array,
    shift: Array,
    values: Array,
    cost: Array,
) -> None:
    """Take ``V⁻¹ M V`` to the least ``F = V⁻¹ M V − Λ``; ``pulled`` is ``A F B``."""
    size = len(a)
    for i in range(size):
        for p in range(LANES):
            values[i, p], residual[i, i, p] = residual[i, i, p], 0
    lanes.multiply(a, residual, work)
    shift.fill(0)
    for i in range(size):
        for k in range(size):
            for p in range(LANES):
                shift[i, p] += work[i, k, p] * b[k, i, p]
    lanes.forward(gram, shift, cost)
    lanes.backward(gram, shift)
    for i in range(size):
        for p in range(LANES):
            values[i, p] += shift[i, p]
            residual[i, i, p] = -shift[i, p]
        for k in range(size):
            for p in range(LANES):
                work[k, i, p] -= a[k, i, p] * shift[i, p]
    lanes.multiply(work, b, pulled)
    cost.fill(0)
    for i in range(size):
        for j in range(size):
            for p in range(LANES):
                cost[p] += (residual[i, j, p].conjugate() * pulled[i, j, p]).real


@compiled
def _normal_factor(
    a: Array,
    b: Array,
    gram: Array,
    gaps: Array,
    rows: Array,
    columns: Array,
    overlaps: Array,
    normal: Array,
) -> None:
    """Factor ``JᴴJ``, less the part that the eigenvalues absorb."""
    metric, unused = np.empty_like(a[0, 0]), np.zeros(LANES)
    for s in range(len(rows)):
        i, j = rows[s], columns[s]
        for k in range(len(a)):
            for p in range(LANES):
                overlaps[s, k, p] = a[k, i, p] * b[j, k, p]
        lanes.forward(gram, overlaps[s], unused)
        for t in range(s + 1):
            row, column = rows[t], columns[t]
            for p in range(LANES):
                metric[p], normal[s, t, p] = a[i, row, p] * b[column, j, p], 0
            for k in range(len(a)):
                for p in range(LANES):
                    metric[p] -= overlaps[s, k, p].conjugate() * overlaps[t, k, p]
            for n in range(len(gaps)):
                for p in range(LANES):
                    normal[s, t, p] += gaps[n, s, p].conjugate() * gaps[n, t, p]
            for p in range(LANES):
                normal[s, t, p] *= metric[p]
    lanes.cholesky(normal)


@compiled
def _divide(turn: Array, left: Array) -> None:
    """Overwrite ``left`` by ``turn⁻¹ left``; near the identity no pivots are needed."""
    size, factor = len(turn), np.empty_like(turn[0, 0])
    for k in range(size):
        for p in range(LANES):
            factor[p] = turn[k, k, p].conjugate() * (1 / square(turn[k, k, p]))
        for j in range(size):
            for p in range(LANES):
                turn[k, j, p] *= factor[p]
                left[k, j, p] *= factor[p]
        for i in range(size):
            for p in range(LANES):
                factor[p] = turn[i, k, p] if i != k else 0
            for j in range(size):
                for p in range(LANES):
                    turn[i, j, p] -= factor[p] * turn[k, j, p]
                    left[i, j, p] -= factor[p] * left[k, j, p]


@compiled
def _variances(
    gram: Array, gaps: Array, overlaps: Array, normal: Array, gains: Array
) -> None:
    """Form the diagonal of the inverse normal matrix, for the eigenvalues."""
    count, size, _ = gains.shape
    unit, pull = np.empty_like(gram[0]), np.empty_like(gaps[0])
    for s in range(len(overlaps)):
        lanes.backward(gram, overlaps[s])
    gains.fill(0)
    for n in range(count):
        for i in range(size):
            unit.fill(0)
            unit[i].fill(1)
            lanes.forward(gram, unit, gains[n, i])
            for s in range(len(pull)):
                for p in range(LANES):
                    pull[s, p] = (overlaps[s, i, p] * gaps[n, s, p]).conjugate()
            lanes.forward(normal, pull, gains[n, i])


@compiled
def measure_modes(modal: Array, leftover: Array, freedoms: Array) -> None:
    """Add up what no step removes from ``V⁻¹ M_n V``, and each matrix's freedom."""
    count, size, _, _ = modal.shape
    pull, total = np.empty_like(modal[0, 0, 0]), np.empty(LANES)
    for i in range(size):
        for j in range(size):
            if i == j:
                continue
            pull.fill(0)
            total.fill(TINY)
            for n in range(count):
                for p in range(LANES):
                    gap = modal[n, j, j, p] - modal[n, i, i, p]
                    pull[p] += gap.conjugate() * modal[n, i, j, p]
                    total[p] += square(gap)
            for n in range(count):
                for p in range(LANES):
                    gap = modal[n, j, j, p] - modal[n, i, i, p]
                    leftover[p] += square(
                        modal[n, i, j, p] - gap * pull[p] * (1 / total[p])
                    )
                    freedoms[n, p] += 1 - square(gap) / total[p]

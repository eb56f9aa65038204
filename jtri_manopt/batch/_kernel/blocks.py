"""Load problems into lanes, solve them, and store the answers with their evidence."""

import math

import numpy as np

from jtri_manopt._base.linalg import EPS, Array
from jtri_manopt.batch._kernel import eig, lanes, schur
from jtri_manopt.batch._kernel.jit import compiled
from jtri_manopt.batch._kernel.lanes import LANES, square
from jtri_manopt.batch._kernel.start import schur_basis


@compiled
def triangularize(
    matrices: Array,
    betas: Array,
    steps: int,
    points: Array,
    values: Array,
    facts: Array,
) -> None:
    """Solve problems (K, N, d, d) from the pencil ``betas[0]``.

    ``facts``, (13, K), gets the rows of an `Evidence`.
    """
    total, count, size, _ = matrices.shape
    stack = np.empty((count, size, size, LANES), matrices.dtype)
    rotated, point = np.empty_like(stack), np.empty_like(stack[0])
    first, second = np.empty_like(point), np.empty_like(point)
    shifts, squares = np.empty((count, LANES), matrices.dtype), np.empty((size, LANES))
    found = np.empty((len(facts), LANES))
    for begin in range(0, total, LANES):
        found.fill(0)
        scale, energy = found[0], found[1]
        load(matrices, begin, stack, shifts, scale)
        _measure_sizes(stack, shifts, energy, found[2], found[3], found[4])
        lanes.mix(stack, betas[0], first)
        lanes.mix(stack, betas[1], second)
        _measure_commutator(first, second, rotated[0], point, found[5:8])
        failed = np.zeros(LANES, np.bool_)
        schur_basis(first, point, failed)
        active = ~failed
        cost = schur.minimize(stack, energy, steps, point, rotated, active)
        least = schur.eigenvectors(rotated, first, second, squares)
        for p in range(min(LANES, total - begin)):
            found[8, p], found[9, p] = cost[p], least[p]
            found[10, p] = not (failed[p] or active[p])
            for i in range(size):
                imaginary = 0.0
                for n in range(count):
                    value = rotated[n, i, i, p]
                    values[begin + p, n, i] = (value + shifts[n, p]) * scale[p]
                    imaginary += value.imag**2 / count
                found[11, p] = max(found[11, p], squares[i, p])
                found[12, p] = max(found[12, p], imaginary / squares[i, p])
                for j in range(size):
                    points[begin + p, i, j] = point[i, j, p]
            for k in range(len(facts)):
                facts[k, begin + p] = found[k, p]


@compiled
def load(
    matrices: Array, begin: int, stack: Array, shifts: Array, scale: Array
) -> None:
    """Fill the lanes with ``M_n / scale − shift_n I``; spare ones repeat the last."""
    total, count, size, _ = matrices.shape
    entries, filled = matrices.reshape(total, -1), stack.reshape(-1, LANES)
    for p in range(LANES):
        problem, largest = min(begin + p, total - 1), 0.0
        for k in range(len(filled)):
            value = entries[problem, k]
            largest = max(largest, abs(value.real), abs(value.imag))
        scale[p] = math.ldexp(1.0, max(math.frexp(largest)[1] - 1, -1022))
        factor = 1 / scale[p]
        for k in range(len(filled)):
            filled[k, p] = entries[problem, k] * factor
    shifts.fill(0)
    for n in range(count):
        for i in range(size):
            for p in range(LANES):
                shifts[n, p] += stack[n, i, i, p] * (1 / size)
        for i in range(size):
            for p in range(LANES):
                stack[n, i, i, p] -= shifts[n, p]


@compiled
def _measure_sizes(
    stack: Array,
    shifts: Array,
    energy: Array,
    stored: Array,
    smallest: Array,
    largest: Array,
) -> None:
    count, size, _, _ = stack.shape
    own = np.empty(LANES)
    smallest.fill(np.inf)
    for n in range(count):
        own.fill(0)
        lanes.add_energy(stack[n], -size, size, own)
        for p in range(LANES):
            whole = own[p] + size * square(shifts[n, p])
            energy[p] += own[p]
            stored[p] += whole
            largest[p] = max(largest[p], whole)
            smallest[p] = min(
                smallest[p], whole if own[p] > 0 or shifts[n, p] != 0 else np.inf
            )


@compiled
def _measure_commutator(a: Array, b: Array, ab: Array, ba: Array, out: Array) -> None:
    """Store ``‖A‖² + ‖B‖²``, ``‖C‖²`` and ``|tr C²|`` for ``C = [A, B]``."""
    size = len(a)
    lanes.add_energy(a, -size, size, out[0])
    lanes.add_energy(b, -size, size, out[0])
    lanes.multiply(a, b, ab)
    lanes.multiply(b, a, ba)
    trace = np.zeros(LANES, a.dtype)
    for i in range(size):
        for j in range(size):
            for p in range(LANES):
                entry = ab[i, j, p] - ba[i, j, p]
                out[1, p] += square(entry)
                trace[p] += entry * (ab[j, i, p] - ba[j, i, p])
    for p in range(LANES):
        out[2, p] = np.sqrt(square(trace[p]))


@compiled
def diagonalize(
    matrices: Array,
    vectors: Array,
    values: Array,
    gains: Array,
    shares: Array,
    facts: Array,
) -> None:
    """Take triangularizers, (K, d, d), to the least-squares eigenvectors, in place.

    ``shares``, (2, K, N), gets each matrix's residual energy and degrees of freedom,
    and ``facts``, (4, K), the rows of a `FitEvidence`.
    """
    total, count, size, _ = matrices.shape
    stack = np.empty((count, size, size, LANES), matrices.dtype)
    rotated, point = np.empty_like(stack), np.empty_like(stack[0])
    adjoint, work = np.empty_like(point), np.empty_like(point)
    right, left = np.empty_like(point), np.empty_like(point)
    shifts, squares = np.empty((count, LANES), matrices.dtype), np.empty((size, LANES))
    fitted = np.empty((count, size, LANES), matrices.dtype)
    variances, costs = np.empty((count, size, LANES)), np.empty((count, LANES))
    for begin in range(0, total, LANES):
        scale, energy, found = np.empty(LANES), np.zeros(LANES), np.zeros((4, LANES))
        load(matrices, begin, stack, shifts, scale)
        for i in range(size):
            for j in range(size):
                for p in range(LANES):
                    point[i, j, p] = vectors[min(begin + p, total - 1), i, j]
        lanes.conjugate_transpose(point, adjoint)
        lanes.transform(adjoint, stack, point, work, rotated)
        for n in range(count):
            lanes.add_energy(rotated[n], 1, size, found[1])
            lanes.add_energy(stack[n], -size, size, energy)
        schur.eigenvectors(rotated, work, left, squares)
        lanes.multiply(point, work, right)
        lanes.multiply(left, adjoint, point)
        # With unit columns, white noise has the variance κ_i² in row i.
        _normalize(right, point)
        lanes.transform(point, stack, right, work, rotated)
        freedoms = np.zeros((count, LANES))
        eig.measure_modes(rotated, found[2], freedoms)
        lanes.add_energy(point, -size, size, found[3])
        for p in range(LANES):
            energy[p] *= EPS**2 * found[3, p]
        active = np.ones(LANES, np.bool_)
        eig.fit(stack, energy, right, point, fitted, variances, costs, active)
        for p in range(min(LANES, total - begin)):
            found[0, p] = not active[p]
            for k in range(len(facts)):
                facts[k, begin + p] = found[k, p]
            for n in range(count):
                shares[0, begin + p, n] = costs[n, p]
                shares[1, begin + p, n] = freedoms[n, p]
                for i in range(size):
                    values[begin + p, n, i] = (fitted[n, i, p] + shifts[n, p]) * scale[
                        p
                    ]
                    gains[begin + p, n, i] = variances[n, i, p]
            for i in range(size):
                for j in range(size):
                    vectors[begin + p, i, j] = right[i, j, p]


@compiled
def _normalize(right: Array, left: Array) -> None:
    """Give ``right`` unit columns, and keep ``left`` its inverse."""
    lengths = np.empty(LANES)
    for j in range(len(right)):
        lengths.fill(0)
        for i in range(len(right)):
            for p in range(LANES):
                lengths[p] += square(right[i, j, p])
        for i in range(len(right)):
            for p in range(LANES):
                right[i, j, p] *= 1 / np.sqrt(lengths[p])
                left[j, i, p] *= np.sqrt(lengths[p])

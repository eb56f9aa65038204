"""Jacobi sweeps on the triangularization cost, compiled with Numba.

The matrices lie as (d, d, N), so that every inner loop is contiguous and vectorizes.
Each angle is one Gauss-Newton step, which needs no root of a polynomial.
"""

import numba
import numpy as np

_MAX_SWEEPS = 5000


@numba.njit(fastmath=True, inline="always")
def _turn(first, second, cosine, sine):
    for k in range(len(first)):
        a, b = first[k], second[k]
        first[k], second[k] = cosine * a + sine * b, cosine * b - sine * a


@numba.njit(fastmath=True)
def _sweep(entries, columns, relaxation, threshold):
    """Rotate each pair whose rotation promises to gain more than the threshold."""
    size, _, count = entries.shape
    rows = entries.reshape(size, -1)
    for p in range(size - 1):
        for q in range(p + 1, size):
            slope = curvature = 0.0
            for k in range(p + 1, q):
                for n in range(count):
                    right, above = entries[k, q, n], entries[p, k, n]
                    slope += entries[k, p, n] * right - entries[q, k, n] * above
                    curvature += right * right + above * above
            for n in range(count):
                gap = entries[q, q, n] - entries[p, p, n]
                slope += gap * entries[q, p, n]
                curvature += gap * gap
            if slope * slope <= threshold * curvature:
                continue
            tangent = -relaxation * slope / max(curvature, 2 * abs(slope))
            cosine = 1 / np.sqrt(1 + tangent * tangent)
            sine = tangent * cosine
            _turn(rows[p], rows[q], cosine, sine)
            _turn(columns[p], columns[q], cosine, sine)
            for k in range(size):
                for n in range(count):
                    a, b = entries[k, p, n], entries[k, q, n]
                    entries[k, p, n] = cosine * a + sine * b
                    entries[k, q, n] = cosine * b - sine * a


@numba.njit(fastmath=True)
def _cost(entries):
    size, _, count = entries.shape
    total = 0.0
    for i in range(size):
        row = entries[i].reshape(-1)
        for k in range(i * count):
            total += row[k] * row[k]
    return total


@numba.njit
def _minimize(entries, columns, target, relaxation, selectivity):
    cost, threshold = _cost(entries), 0.0
    for _ in range(_MAX_SWEEPS):
        if cost <= target:
            break
        _sweep(entries, columns, relaxation, threshold)
        previous, cost = cost, _cost(entries)
        if threshold == 0 and cost >= previous:
            break
        threshold = selectivity * max(previous - cost, 0.0) / (len(entries) ** 2 / 2)


def jacobi(matrices, start, target, relaxation=1.0, selectivity=0.0):
    """Return the point at which the cost reaches the target, or stops falling.

    ``relaxation`` lengthens each angle. ``selectivity`` skips the rotations that
    promise less than this share of the last sweep's mean gain.
    """
    entries = np.ascontiguousarray((start.T @ matrices @ start).transpose(1, 2, 0))
    columns = start.T.copy()
    _minimize(entries, columns, target, relaxation, selectivity)
    return columns.T

"""Dense Gauss-Newton on the triangularization cost, in each lane."""

import numpy as np

from jtri_manopt._base.linalg import EPS, Array
from jtri_manopt.batch._kernel import lanes
from jtri_manopt.batch._kernel.jit import compiled, inlined
from jtri_manopt.batch._kernel.lanes import LANES, TINY, square

# The cost is then within about this share of its minimum.
_TOLERANCE = 1e-8
# A longer rotation is shortened: the linear model does not reach further.
_LONGEST_STEP = 0.5


@compiled
def minimize(
    stack: Array, energy: Array, steps: int, point: Array, rotated: Array, active: Array
) -> Array:
    """Move ``point`` to a minimum and return its cost; clear the lanes that get there.

    ``rotated`` is left at ``Uᴴ M_n U``.
    """
    size = len(point)
    unknowns = size * (size - 1) // 2
    normal = np.empty((unknowns, unknowns, LANES), stack.dtype)
    step, row = np.empty((unknowns, LANES), stack.dtype), np.empty_like(point[0])
    turn, work = np.empty_like(point), np.empty_like(point)
    cost, excess = np.empty(LANES), np.empty(LANES)
    for remaining in range(steps, -1, -1):
        lanes.conjugate_transpose(point, turn)
        lanes.transform(turn, stack, point, work, rotated)
        cost.fill(0)
        for n in range(len(rotated)):
            lanes.add_energy(rotated[n], -size, -1, cost)
        _normal_equations(rotated, normal, step, row)
        for i in range(unknowns):  # What noise alone adds to the curvature.
            for p in range(LANES):
                normal[i, i, p] += cost[p] / size + 100 * EPS**2 * energy[p] + TINY
        lanes.cholesky(normal)
        excess.fill(0)
        lanes.forward(normal, step, excess)
        for p in range(LANES):
            limit = _TOLERANCE * cost[p] + 4 * EPS**2 * energy[p]
            active[p] &= not excess[p] <= limit
        if not (remaining and active.any()):
            break
        lanes.backward(normal, step)
        _first_order_turn(step, turn, excess)
        lanes.multiply(point, turn, work)
        lanes.orthonormalize(work, row[0])
        lanes.copy_where(active, work, point)
    return cost


@inlined
def _index(i: int, j: int) -> int:
    return i * (i - 1) // 2 + j


@compiled
def _normal_equations(rotated: Array, normal: Array, slope: Array, row: Array) -> None:
    """Form ``JᴴJ`` and ``Jᴴr`` for ``J x = low [H, x]``, with H the upper triangles.

    The gradient is exact, and this ``J`` is linear over the complex numbers too.
    Residual (i, j) meets x[i, :j], x[i, j] and x[i + 1:, j], in this order.
    """
    count, size, _, _ = rotated.shape
    normal.fill(0)
    slope.fill(0)
    for i in range(size):
        for j in range(i):
            length = size - i + j
            for n in range(count):
                for k in range(j):
                    for p in range(LANES):
                        row[k, p] = -rotated[n, k, j, p]
                for p in range(LANES):
                    row[j, p] = rotated[n, i, i, p] - rotated[n, j, j, p]
                for k in range(j + 1, length):
                    for p in range(LANES):
                        row[k, p] = rotated[n, i, i + k - j, p]
                for a in range(length):
                    s = _index(i, a) if a <= j else _index(i + a - j, j)
                    for p in range(LANES):
                        slope[s, p] += row[a, p].conjugate() * rotated[n, i, j, p]
                    for b in range(a + 1):
                        t = _index(i, b) if b <= j else _index(i + b - j, j)
                        for p in range(LANES):
                            normal[s, t, p] += row[a, p].conjugate() * row[b, p]


@compiled
def _first_order_turn(step: Array, turn: Array, factors: Array) -> None:
    """Set ``turn = I + x − xᴴ`` for ``x = −step``, shortened if it is long."""
    factors.fill(0)
    for s in range(len(step)):
        for p in range(LANES):
            factors[p] += square(step[s, p])
    for p in range(LANES):
        factors[p] = min(1.0, _LONGEST_STEP / np.sqrt(factors[p] + TINY))
    lanes.set_identity(turn)
    for i in range(len(turn)):
        for j in range(i):
            s = _index(i, j)
            for p in range(LANES):
                turn[i, j, p] = -factors[p] * step[s, p]
                turn[j, i, p] = factors[p] * step[s, p].conjugate()


@compiled
def eigenvectors(rotated: Array, right: Array, left: Array, squares: Array) -> Array:
    """Find the triangular eigenvectors, their inverse and squared condition numbers.

    Return the least squared gap, each over the squared sum of its two conditions.
    """
    count, size, _, _ = rotated.shape
    gaps, pulled = np.empty((size, size, LANES)), np.empty_like(right[0, 0])
    lanes.set_identity(right)
    lanes.set_identity(left)
    gaps.fill(TINY)
    for j in range(size):
        for i in range(j - 1, -1, -1):
            for n in range(count):
                pulled.fill(0)
                for k in range(i + 1, j + 1):
                    for p in range(LANES):
                        pulled[p] += rotated[n, i, k, p] * right[k, j, p]
                for p in range(LANES):
                    gap = rotated[n, j, j, p] - rotated[n, i, i, p]
                    right[i, j, p] += gap.conjugate() * pulled[p]
                    gaps[i, j, p] += square(gap)
            for p in range(LANES):
                right[i, j, p] *= 1 / gaps[i, j, p]
            for k in range(i + 1, j + 1):
                for p in range(LANES):
                    left[i, j, p] -= right[i, k, p] * left[k, j, p]
    least, lengths = np.full(LANES, np.inf), np.empty(LANES)
    squares.fill(0)
    for j in range(size):
        lengths.fill(0)
        for k in range(size):
            for p in range(LANES):
                lengths[p] += square(right[k, j, p])
                squares[j, p] += square(left[j, k, p])
        for p in range(LANES):
            squares[j, p] *= lengths[p]
        for i in range(j):
            for p in range(LANES):
                both = np.sqrt(squares[i, p]) + np.sqrt(squares[j, p])
                least[p] = min(least[p], gaps[i, j, p] / (both * both))
    return least

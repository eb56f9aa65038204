"""Dense linear algebra on many problems at once, real or complex.

The last axis of every array is the *lane*: one problem. It is also the innermost
loop, so each scalar operation becomes one vector instruction. Nothing here branches
on the data or mixes lanes. Index arrays instead of unpacking or iterating over them:
only then does Numba know that the parts are contiguous.
"""

from typing import Any

import numpy as np

from jtri_manopt._base.linalg import Array
from jtri_manopt.batch._kernel.jit import compiled, inlined

# Enough to hide the cost of starting a loop, and few enough to stay in cache.
LANES = 64
TINY = 1e-290


@inlined
def square(value: Any) -> float:
    """Return ``|value|²``."""
    return (value * value.conjugate()).real


@compiled
def multiply(a: Array, b: Array, out: Array) -> None:
    """Set ``out = a b``."""
    rows, inner, _ = a.shape
    for i in range(rows):
        for j in range(b.shape[1]):
            for p in range(LANES):
                out[i, j, p] = a[i, 0, p] * b[0, j, p]
            for k in range(1, inner):
                for p in range(LANES):
                    out[i, j, p] += a[i, k, p] * b[k, j, p]


@compiled
def conjugate_transpose(a: Array, out: Array) -> None:
    """Set ``out = aᴴ``."""
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            for p in range(LANES):
                out[j, i, p] = a[i, j, p].conjugate()


@compiled
def transform(left: Array, stack: Array, right: Array, work: Array, out: Array) -> None:
    """Set ``out[n] = left stack[n] right``."""
    for n in range(len(stack)):
        multiply(left, stack[n], work)
        multiply(work, right, out[n])


@compiled
def mix(stack: Array, beta: Array, out: Array) -> None:
    """Set ``out = Σ β_n stack[n]``."""
    count, size, _, _ = stack.shape
    out.fill(0)
    for n in range(count):
        factor = beta[n]
        for i in range(size):
            for j in range(size):
                for p in range(LANES):
                    out[i, j, p] += factor * stack[n, i, j, p]


@compiled
def add_energy(a: Array, low: int, high: int, total: Array) -> None:
    """Add the squared moduli of the entries with ``low ≤ j − i ≤ high``."""
    for i in range(len(a)):
        for j in range(max(i + low, 0), min(i + high + 1, a.shape[1])):
            for p in range(LANES):
                total[p] += square(a[i, j, p])


@compiled
def set_identity(a: Array) -> None:
    """Set ``a = I``."""
    a.fill(0)
    for i in range(len(a)):
        for p in range(LANES):
            a[i, i, p] = 1


@compiled
def copy_where(chosen: Array, a: Array, out: Array) -> None:
    """Copy the chosen lanes, so that a finished problem stays as it is to the bit."""
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            for p in range(LANES):
                out[i, j, p] = a[i, j, p] if chosen[p] else out[i, j, p]


@compiled
def orthonormalize(a: Array, work: Array) -> None:
    """Apply modified Gram-Schmidt to well-conditioned columns; ``work`` is a vector."""
    size = len(a)
    for j in range(size):
        for k in range(j + 1):
            work.fill(0)
            for i in range(size):
                for p in range(LANES):
                    work[p] += a[i, k, p].conjugate() * a[i, j, p]
            if k == j:
                break
            for i in range(size):
                for p in range(LANES):
                    a[i, j, p] -= work[p] * a[i, k, p]
        for p in range(LANES):
            work[p] = 1 / np.sqrt(work[p].real)
        for i in range(size):
            for p in range(LANES):
                a[i, j, p] *= work[p]


@compiled
def cholesky(a: Array) -> None:
    """Overwrite the lower triangle by ``L``, with reciprocals on its diagonal."""
    for i in range(len(a)):
        for j in range(i + 1):
            for k in range(j):
                for p in range(LANES):
                    a[i, j, p] -= a[i, k, p] * a[j, k, p].conjugate()
            if j < i:
                for p in range(LANES):
                    a[i, j, p] *= a[j, j, p]
        for p in range(LANES):
            a[i, i, p] = 1 / np.sqrt(a[i, i, p].real)


@compiled
def forward(factor: Array, vector: Array, energy: Array) -> None:
    """Overwrite a vector by ``L⁻¹`` times it, and add that one's energy."""
    for i in range(len(vector)):
        for k in range(i):
            for p in range(LANES):
                vector[i, p] -= factor[i, k, p] * vector[k, p]
        for p in range(LANES):
            vector[i, p] *= factor[i, i, p]
            energy[p] += square(vector[i, p])


@compiled
def backward(factor: Array, vector: Array) -> None:
    """Overwrite a vector by ``L⁻ᴴ`` times it."""
    for i in range(len(vector) - 1, -1, -1):
        for k in range(i + 1, len(vector)):
            for p in range(LANES):
                vector[i, p] -= factor[k, i, p].conjugate() * vector[k, p]
        for p in range(LANES):
            vector[i, p] *= factor[i, i, p]

"""The Schur basis of one pencil in each lane, by the shifted QR iteration."""

from typing import Any

import numpy as np

from jtri_manopt._base.linalg import Array
from jtri_manopt.batch._kernel.jit import compiled
from jtri_manopt.batch._kernel.lanes import LANES, TINY, set_identity, square

# Gauss-Newton squares this error in one step.
_TOLERANCE = 1e-8
# Wilkinson's shift takes two or three sweeps; a real one never parts a complex pair.
_SWEEPS = 8


@compiled
def schur_basis(pencil: Array, basis: Array, failed: Array) -> None:
    """Find the basis of a pencil of order 1, which is overwritten; mark failures."""
    size = len(pencil)
    set_identity(basis)
    cosines, sines = np.empty_like(pencil[0]), np.empty_like(pencil[0])
    shifts, active = np.empty(LANES, pencil.dtype), np.ones(LANES, np.bool_)
    for j in range(size - 2):  # To Hessenberg form.
        for i in range(size - 2, j, -1):
            _rotate_rows(pencil, i, j, size, active, cosines, sines)
            _rotate_columns(pencil, i, size, cosines, sines)
            _rotate_columns(basis, i, size, cosines, sines)
    for last in range(size - 1, 0, -1):
        for sweep in range(_SWEEPS + 1):
            for p in range(LANES):
                active[p] = square(pencil[last, last - 1, p]) > _TOLERANCE**2
            if sweep == _SWEEPS or not active.any():
                break
            _wilkinson_shifts(pencil, last, active, shifts)
            for i in range(last + 1):
                for p in range(LANES):
                    pencil[i, i, p] -= shifts[p]
            for i in range(last):
                _rotate_rows(pencil, i, i, last + 1, active, cosines, sines)
            for i in range(last):
                _rotate_columns(pencil, i, i + 2, cosines, sines)
                _rotate_columns(basis, i, size, cosines, sines)
            for i in range(last + 1):
                for p in range(LANES):
                    pencil[i, i, p] += shifts[p]
        for p in range(LANES):
            failed[p] |= active[p]


@compiled
def _root(value: Any) -> Any:
    """Return a square root, or for a negative real number the real part of one."""
    if isinstance(value, complex):
        modulus = np.sqrt(square(value))
        real = np.sqrt(max(modulus + value.real, 0.0) / 2)
        imaginary = np.sqrt(max(modulus - value.real, 0.0) / 2)
        return complex(real, imaginary if value.imag >= 0 else -imaginary)
    return np.sqrt(max(value.real, 0.0))


@compiled
def _wilkinson_shifts(a: Array, last: int, active: Array, shifts: Array) -> None:
    for p in range(LANES):
        half = (a[last - 1, last - 1, p] - a[last, last, p]) * 0.5
        root = _root(half * half + a[last - 1, last, p] * a[last, last - 1, p])
        root = root if (half.conjugate() * root).real >= 0 else -root
        shifts[p] = a[last, last, p] + half - root if active[p] else 0


@compiled
def _rotate_rows(
    a: Array, i: int, first: int, end: int, active: Array, cosines: Array, sines: Array
) -> None:
    """Zero ``a[i + 1, first]`` against ``a[i, first]``, and keep the rotation."""
    for p in range(LANES):
        upper, lower = a[i, first, p], a[i + 1, first, p]
        energy = square(upper) + square(lower)
        turns, factor = active[p] & (energy > TINY), 1 / np.sqrt(energy + TINY)
        cosines[i, p] = upper * factor if turns else 1
        sines[i, p] = lower * factor if turns else 0
    for j in range(first, end):
        for p in range(LANES):
            c, s, upper, lower = cosines[i, p], sines[i, p], a[i, j, p], a[i + 1, j, p]
            a[i, j, p] = c.conjugate() * upper + s.conjugate() * lower
            a[i + 1, j, p] = c * lower - s * upper


@compiled
def _rotate_columns(a: Array, j: int, end: int, cosines: Array, sines: Array) -> None:
    for i in range(end):
        for p in range(LANES):
            c, s, left, right = cosines[j, p], sines[j, p], a[i, j, p], a[i, j + 1, p]
            a[i, j, p] = c * left + s * right
            a[i, j + 1, p] = c.conjugate() * right - s.conjugate() * left

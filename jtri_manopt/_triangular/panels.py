"""Products with the upper triangles of a stack that skip their zero blocks.

Write ``T = H + r`` with ``H`` upper and ``r`` strictly lower triangular. The
gradient ``low Σ [Hᴴ, r]`` is exact, because the omitted ``[rᴴ, r]`` is Hermitian.
And near a solution ``J x ≈ low [H, x]``. Rows ``a:e`` of either product meet only
``H[a:e, a:]`` and ``H[:e, :e]``, so a few panels of rows halve the arithmetic.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import Array, lower_mask, squared_norm

# More panels skip more zeros, but make each product too small to be fast.
_ROWS_PER_PANEL = 16
_MOST_PANELS = 4
# Entries of the stack that are packed at one time: the copies then stay in cache.
_CHUNK = 2**16


class Panel(NamedTuple):
    """What rows ``first:end`` need: ``H[first:end, first:]`` and ``H[:end, :end]``."""

    first: int
    end: int
    rows: Array
    corner: Array


def upper_panels(stack: Array, dtype: np.dtype) -> Iterator[Panel]:
    """Yield the panels of a (d, N, d) stack, packed for GEMM in this precision."""
    size = len(stack)
    for first, end in _edges(size):
        upper = _upper_mask(size, np.finfo(dtype).dtype)[:end, None]
        rows = corner = np.multiply(stack[:end, :, :end], upper[..., :end], dtype=dtype)
        if end - first < size:
            part = np.s_[first:end, :, first:]
            rows = np.multiply(stack[part], upper[part], dtype=dtype)
        yield Panel(first, end, rows.reshape(-1, size - first), corner.reshape(end, -1))


def lower_energy(stack: Array) -> float:
    """Return the squared norm of the strictly lower parts."""
    parts = product(_chunks(stack), _edges(len(stack)))
    return sum(squared_norm(_lower(chunk, *edge)) for chunk, edge in parts)


def gradient(stack: Array) -> Array:
    """Return ``Jᵀ r``, (d, d)."""
    total = np.zeros((len(stack),) * 2, stack.dtype)
    for chunk in _chunks(stack):
        for panel in upper_panels(chunk, stack.dtype):
            _add_adjoint(total, panel, _lower(chunk, panel.first, panel.end))
    return total.conj() * lower_mask(len(stack))


def normal(panels: Iterable[Panel], step: Array) -> Array:
    """Return ``JᵀJ x`` for the triangular parts, in the precision of the step."""
    mask = lower_mask(len(step), step.real.dtype)
    total = np.zeros(step.shape, step.dtype)
    for panel in panels:
        first, end, rows, corner = panel
        image = (rows @ step[first:, :end]).reshape(end - first, -1, end)
        image -= (step[first:end, :end] @ corner).reshape(image.shape)
        image *= mask[first:end, None, :end]
        _add_adjoint(total, panel, image)
    return total.conj() * mask


def _add_adjoint(total: Array, panel: Panel, residual: Array) -> None:
    """Add these rows' share of ``Σ [Hᴴ, r]``, conjugated to spare a copy of ``H``."""
    first, end, rows, corner = panel
    residual = residual.conj()
    total[first:, :end] += rows.T @ residual.reshape(-1, end)
    total[first:end, :end] -= residual.reshape(end - first, -1) @ corner.T


def _lower(stack: Array, first: int, end: int) -> Array:
    return stack[first:end, :, :end] * lower_mask(len(stack))[first:end, None, :end]


def _chunks(stack: Array) -> list[Array]:
    """Split the stack into groups of matrices."""
    size, count, _ = stack.shape
    width = max(_CHUNK // size**2, 4)
    return [stack[:, first : first + width] for first in range(0, count, width)]


@lru_cache(maxsize=8)
def _upper_mask(size: int, dtype: np.dtype) -> Array:
    return 1 - lower_mask(size, dtype)


@lru_cache(maxsize=32)
def _edges(size: int) -> list[tuple[int, int]]:
    count = min(max(round(size / _ROWS_PER_PANEL), 1), _MOST_PANELS)
    return list(pairwise(size * k // count for k in range(count + 1)))

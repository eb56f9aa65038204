"""Solve what the kernel can vouch for, among some problems, (K, N, d, d)."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import Array, adjoint, leading_phases, read_only
from jtri_manopt._triangular import EVEN, ROUNDING, least_unrelated_level
from jtri_manopt.batch._evidence import Evidence, FitEvidence, Judge
from jtri_manopt.batch._kernel import blocks

# Each pass takes a new pencil: its limit on steps, and whether real problems try the
# complex field. The slowest lane sets a block's time, so the first limit is low.
_PASSES = [(3, False), (8, False), (8, True), (40, False), (40, True), (40, False)]


class Part(NamedTuple):
    """The indices of some problems, and their results' arrays by name."""

    indices: Array
    fields: dict[str, Array]


def schur_parts(matrices: Array, precision: float, output: str) -> Iterator[Part]:
    """Yield the triangularizations that stand."""
    for indices, points, values, facts in _passes(matrices, precision, output):
        residuals = np.sqrt(facts.cost / (facts.energy + 1e-290))
        fields = {"point": points, "eigenvalues": values}
        yield Part(indices, fields | {"relative_residual": residuals})


def eig_parts(matrices: Array, precision: float, output: str) -> Iterator[Part]:
    """Yield the eigendecompositions that stand."""
    _, count, size, _ = matrices.shape
    freedom = (count - 1) * math.comb(size, 2)
    units = np.ones((len(matrices), count, 1))
    if count == 2:
        units[..., 0] = _units_of_pairs(matrices)
        matrices = matrices / units[..., None]
    for indices, points, diagonals, facts in _passes(matrices, precision, output):
        judge, given = Judge(facts, count, size, precision), matrices[indices]
        vectors, values = points.copy(), np.empty_like(diagonals)
        gains, shares = np.empty(values.shape), np.empty((2, len(indices), count))
        found = np.empty((len(FitEvidence._fields), len(indices)))
        stacks = given.astype(points.dtype, copy=False)
        blocks.diagonalize(stacks, vectors, values, gains, shares, found)
        fit = FitEvidence(*found)

        # For a normal family the triangularizer is the least-squares fit already.
        is_normal, is_hermitian = judge.is_normal(fit), _are_hermitian(given)
        is_normal |= is_hermitian
        vectors[is_normal], values[is_normal] = points[is_normal], diagonals[is_normal]
        values[is_hermitian] = values[is_hermitian].real
        is_complex = given.dtype.kind == "c"
        # Real symmetric noise has twice the variance on the diagonal as off it.
        gains[is_normal] = 1 + (is_hermitian[is_normal, None, None] & (not is_complex))
        cost = np.where(is_normal, facts.cost, shares[0].sum(axis=1))
        noise = judge.noise(cost, np.where(is_normal, freedom, 2 * freedom))

        copies = (1 + is_complex) / (1 + is_hermitian)
        stands = judge.is_simple() & judge.accepts_fit(fit, shares, copies)
        vectors = vectors[stands]
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        own_units = units[indices[stands]]
        errors = noise[stands, None, None] * np.sqrt(gains[stands])
        fields = {
            "eigenvalues": values[stands] * own_units,
            "eigenvectors": vectors / (lengths * leading_phases(vectors)[:, None]),
            "standard_errors": errors * own_units,
        }
        yield Part(indices[stands], fields)


def _units_of_pairs(pairs: Array) -> Array:
    """Return the powers of two, (K, 2), by which `equalize` would divide each matrix.

    The commutator of two matrices cannot tell whose noise it shows. So if they differ
    much in size, and both hold a signal, they are given one size.
    """
    size = pairs.shape[-1]
    units = np.ones(pairs.shape[:2])
    stored = np.linalg.norm(pairs, axis=(2, 3))
    uneven = np.flatnonzero(stored.max(axis=1) >= EVEN * stored.min(axis=1))
    traceless = pairs[uneven]
    diagonals = np.einsum("knii->kni", traceless)
    diagonals -= diagonals.mean(axis=2, keepdims=True)
    norms = np.linalg.norm(traceless, axis=(2, 3))
    first, second = (traceless / norms[..., None, None]).swapaxes(0, 1)
    levels = (
        np.linalg.norm(first @ second - second @ first, axis=(1, 2)) * (size / 2) ** 0.5
    )

    shares = norms / norms.max(axis=1, keepdims=True)
    is_scaled = (levels < least_unrelated_level(size)) & (
        EVEN * shares.min(axis=1) <= 1
    )
    units[uneven[is_scaled]] = np.exp2(np.log2(shares[is_scaled]).round())
    return units


def _passes(
    matrices: Array, precision: float, output: str
) -> Iterator[tuple[Array, Array, Array, Evidence]]:
    """Yield the indices, points, diagonals and evidence that each pass settles."""
    _, count, size, _ = matrices.shape
    pending, is_real = np.arange(len(matrices)), matrices.dtype.kind != "c"
    for number, (steps, tries_complex) in enumerate(_PASSES):
        is_a_change = is_real and tries_complex and output == "auto"
        stacks = matrices[pending] if number else matrices
        if is_a_change or output == "complex":
            stacks = stacks.astype(complex, copy=False)
        points = np.empty((len(pending), size, size), stacks.dtype)
        values = np.empty((len(pending), count, size), stacks.dtype)
        found = np.empty((len(Evidence._fields), len(pending)))
        blocks.triangularize(
            stacks, _pencils(count, number), steps, points, values, found
        )
        judge = Judge(Evidence(*found), count, size, precision)
        stands = judge.accepts() & ~judge.needs_splitting(stacks, values)
        if is_a_change:
            stands &= judge.is_surely_complex()
        if stands.any():
            facts = Evidence(*found[:, stands])
            yield pending[stands], points[stands], values[stands], facts
        if not len(pending := pending[~stands]):
            return


@lru_cache(maxsize=64)
def _pencils(count: int, number: int) -> Array:
    """Return two orthonormal mixtures, (2, N); for one matrix the second is zero."""
    draws = np.random.default_rng(number).standard_normal((count, 2))
    betas = np.zeros((2, count))
    betas[:count] = np.linalg.qr(draws)[0].T
    return read_only(betas)


def _are_hermitian(matrices: Array) -> Array:
    # The first row rules out nearly all the others.
    sizes = np.abs(matrices[:, :, 0]).max(axis=(1, 2))
    defects = np.abs(matrices[:, :, 0] - matrices[..., 0].conj()).max(axis=(1, 2))
    result = defects <= 1e3 * ROUNDING * sizes
    rest = matrices[result]
    defects = np.abs(rest - adjoint(rest)).max(axis=(2, 3))
    result[result] = (defects <= ROUNDING * np.abs(rest).max(axis=(2, 3))).all(axis=1)
    return result

"""Exact families, composed by operations whose effect on the eigenvalues is known.

A *recipe* is a nested tuple ``(operation, *arguments)``. `recipes` is a Hypothesis
strategy for them, and `build` carries one out. Nothing here comes from the package.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from hypothesis import strategies as st

from benchmarks.kinds import basis

LARGEST_SIZE = 30


class Composed(NamedTuple):
    """Matrices, (N, d, d), with their joint eigenvalues, (N, d), and perhaps a ``B``.

    ``sizes``, (N, d), are what the eigenvalues' errors are relative to: their own
    sizes, but at least a thousandth of the terms that they are a sum of.
    """

    matrices: np.ndarray
    eigenvalues: np.ndarray
    sizes: np.ndarray
    commutes: bool = True
    b: np.ndarray | None = None


def _polynomials(rng, count, matrix, values):
    """Take a matrix itself, and further quadratics in it."""
    terms = rng.integers(-3, 4, (count, 3)).astype(float)
    terms[0] = 0, 1, 0
    terms[:, 2] /= 2 ** np.ceil(np.log2(np.abs(values).max() + 1))
    matrices = np.tensordot(terms, [np.eye(len(matrix)), matrix, matrix @ matrix], 1)
    powers = np.asarray(values) ** np.c_[:3]
    sizes = np.maximum(np.abs(terms @ powers), 1e-3 * (1 + np.abs(terms) @ abs(powers)))
    return Composed(matrices, terms @ powers, sizes)


def diagonal(rng, count, size):
    """Draw small integers, which often repeat."""
    values = rng.integers(-4, 5, (count, size)).astype(float)
    return Composed(values[:, None] * np.eye(size), values, np.maximum(abs(values), 1))


def jordan(rng, count, size):
    """Take one Jordan block."""
    value = float(rng.integers(-3, 4))
    block = value * np.eye(size) + np.eye(size, k=1)
    return _polynomials(rng, count, block, np.full(size, value))


def companion(rng, count, size):
    """Take the companion matrix of integer roots, which may repeat."""
    roots = rng.integers(-4, 5, size) * rng.choice([1.0, 1.0, 64.0])
    return _polynomials(rng, count, scipy.linalg.companion(np.poly(roots)), roots)


def decay_chain(rng, count, size):
    """Let each species decay into the next, at nearly equal rates."""
    rates = 100.0 + rng.permutation(size)
    return _polynomials(rng, count, np.diag(rates[:-1], -1) - np.diag(rates), -rates)


def hopping_chain(rng, count, size):
    """Hop along a line, more easily one way."""
    back = 4.0 ** -rng.integers(0, 5)
    values = 2 * back**0.5 * np.cos(np.pi * np.arange(1, size + 1) / (size + 1))
    matrix = np.eye(size, k=1) + back * np.eye(size, k=-1)
    return _polynomials(rng, count, matrix, values)


def cycle(rng, count, size):
    """Shift around a ring, which has complex eigenvalues."""
    roots = np.exp(2j * np.pi * np.arange(size) / size)
    return _polynomials(rng, count, np.roll(np.eye(size), 1, axis=0), roots)


def direct_sum(rng, first, second, exponent, coupling):
    """Set two families side by side, on different scales and perhaps coupled one way.

    A random coupling keeps the eigenvalues, but the matrices no longer commute.
    """
    scale, size = 10.0**exponent, first.matrices.shape[1]
    pairs = zip(first.matrices, scale * second.matrices, strict=True)
    matrices = np.array([scipy.linalg.block_diag(*pair) for pair in pairs])
    corner = matrices[:, :size, size:]
    corner += coupling * rng.integers(1, 4, corner.shape)
    return Composed(
        matrices,
        np.hstack([first.eigenvalues, scale * second.eigenvalues]),
        np.hstack([first.sizes, scale * second.sizes]),
        first.commutes and second.commutes and (not coupling or len(matrices) == 1),
    )


def kronecker_sum(rng, first, second):
    """Add each eigenvalue of one family to each of the other."""
    ones = [np.eye(each.matrices.shape[1])[None] for each in (first, second)]
    if ones[0].size * ones[1].size > LARGEST_SIZE**2:
        return first
    count = len(first.matrices)
    return Composed(
        np.kron(first.matrices, ones[1]) + np.kron(ones[0], second.matrices),
        (first.eigenvalues[..., None] + second.eigenvalues[:, None]).reshape(count, -1),
        (first.sizes[..., None] + second.sizes[:, None]).reshape(count, -1),
        first.commutes and second.commutes,
    )


def similarity(rng, family, condition):
    """Change to a dense basis, whose rounding blurs all but the largest sizes."""
    size = family.matrices.shape[1]
    if size == 1:
        return family
    vectors = basis(rng, size, condition)
    matrices = vectors @ family.matrices @ np.linalg.inv(vectors)
    floor = 1e-3 * np.abs(matrices).max(axis=(1, 2))[:, None]
    return family._replace(matrices=matrices, sizes=np.maximum(family.sizes, floor))


def permutation(rng, family):
    """Put the coordinates in another order."""
    order = rng.permutation(family.matrices.shape[1])
    return family._replace(matrices=family.matrices[:, order][..., order])


def coordinate_units(rng, family):
    """Measure each coordinate in a unit of its own."""
    units = 10.0 ** rng.uniform(-4, 4, family.matrices.shape[1])
    return family._replace(matrices=family.matrices * units / units[:, None])


def matrix_units(rng, family):
    """Measure each matrix in a unit of its own."""
    units = 10.0 ** rng.uniform(-12, 12, (len(family.matrices), 1))
    return family._replace(
        matrices=family.matrices * units[..., None],
        eigenvalues=family.eigenvalues * units,
        sizes=family.sizes * units,
    )


def shift(rng, family):
    """Add multiples of the identity, up to a thousand times the least size."""
    shifts = family.sizes.min(axis=1) * 10.0 ** rng.uniform(0, 3, len(family.sizes))
    identities = shifts[:, None, None] * np.eye(family.matrices.shape[1])
    return family._replace(
        matrices=family.matrices + identities,
        eigenvalues=family.eigenvalues + shifts[:, None],
        sizes=family.sizes + shifts[:, None],
    )


def pencil(rng, family, chain, factor):
    """Append a chain of infinite eigenvalues, and multiply by a common factor."""
    count, size, _ = family.matrices.shape
    scales = np.abs(family.matrices).max(axis=(1, 2)) + family.sizes.max(axis=1)
    slices = np.zeros((count + 1, size + chain, size + chain))
    slices[:-1, :size, :size], slices[-1, :size, :size] = family.matrices, np.eye(size)
    slices[:-1, size:, size:] = scales[:, None, None] * np.eye(chain)
    slices[-1, size:, size:] = np.eye(chain, k=1)
    sizes, total = family.sizes, size + chain
    if factor == "rows" or total == 1:
        slices = (10.0 ** rng.uniform(-3, 3, (total, 1)) * slices)[
            :, rng.permutation(total)
        ]
    elif factor != "none":
        slices = basis(rng, total, 5) @ slices
        if factor == "both":
            slices = slices @ basis(rng, total, 3)
        sizes = np.maximum(sizes, 1e-3 * scales[:, None])
    infinite = np.full((count, chain), np.inf)
    return family._replace(
        matrices=slices[:-1],
        b=slices[-1],
        eigenvalues=np.hstack([family.eigenvalues, infinite]),
        sizes=np.hstack([sizes, np.ones((count, chain))]),
    )


_ATOMS = {
    diagonal: 4,
    jordan: 6,
    companion: 6,
    decay_chain: 13,
    hopping_chain: 20,
    cycle: 6,
}
_CHANGES = [permutation, coordinate_units, matrix_units, shift]
_OPERATIONS = {
    operation.__name__: operation
    for operation in [*_ATOMS, *_CHANGES, direct_sum, kronecker_sum, similarity, pencil]
}


def _step(name, *arguments):
    return st.tuples(st.just(name), *arguments)


def recipes(dense=True):
    """Return a strategy for ``(recipe, N, seed)``.

    Dense changes of basis can round a family's eigenvalues away, for any method.
    """

    def extended(parts):
        exponents = st.sampled_from([0, 0, 3, -6, 10, 14])
        steps = [
            _step("direct_sum", parts, parts, exponents, st.booleans()),
            _step("kronecker_sum", parts, parts),
            _step("similarity", parts, st.sampled_from([1, 10])),
            st.tuples(st.sampled_from([change.__name__ for change in _CHANGES]), parts),
        ]
        if not dense:
            del steps[2]
        return st.one_of(steps)

    atoms = [_step(a.__name__, st.integers(2, most)) for a, most in _ATOMS.items()]
    families = extended(st.recursive(st.one_of(atoms), extended, max_leaves=2))
    factors = ["none", "rows", "left", "both"] if dense else ["none", "rows"]
    pencils = _step("pencil", families, st.integers(0, 3), st.sampled_from(factors))
    return st.tuples(families | pencils, st.integers(1, 3), st.integers(0, 9999))


def build(recipe, count, seed):
    """Return the `Composed` family of a recipe."""
    rng = np.random.default_rng(seed)

    def carry_out(name, *arguments):
        operation = _OPERATIONS[name]
        if operation in _ATOMS:
            return operation(rng, count, *arguments)
        return operation(
            rng, *(carry_out(*a) if isinstance(a, tuple) else a for a in arguments)
        )

    return carry_out(*recipe)

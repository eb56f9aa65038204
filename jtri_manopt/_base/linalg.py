"""Small dense linear algebra that every layer uses."""

import math
from functools import cached_property, lru_cache, reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from jtri_manopt._base import scipy_lapack

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

EPS = float(np.finfo(float).eps)
# Added to a divisor that may be zero. It leaves room for quotients of order 1e18.
TINY = 1e-290


def adjoint(matrices: Array) -> Array:
    """Return the conjugate transpose over the last two axes; a view if real."""
    return matrices.conj().swapaxes(-1, -2)


def inner(first: Array, second: Array) -> float:
    """Return the real Euclidean inner product of two arrays of one shape."""
    return float(np.vdot(first, second).real)


def squared_norm(array: Array) -> float:
    """Return the sum of the squared moduli of all entries."""
    return inner(array, array)


def squared_modulus(array: Array) -> Array:
    """Return ``|array|²`` entry by entry, without a square root."""
    return array.real**2 + array.imag**2 if array.dtype.kind == "c" else array * array


def binary_scale(array: Array, axis: Any = None) -> Any:
    """Return a power of two near the largest entry: dividing by it is exact."""
    parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    ends = [end for part in parts for end in (part.max(axis), -part.min(axis))]
    if axis is None:  # Scalar arithmetic is several times faster.
        return math.ldexp(1.0, max(math.frexp(max(ends))[1] - 1, -1022))
    largest = reduce(np.maximum, ends)
    return np.ldexp(1.0, np.maximum(np.frexp(largest)[1] - 1, -1022))


def each_of_order_one(matrices: Array) -> Array:
    """Divide each matrix, (N, d, d), by its own `binary_scale`."""
    return matrices / binary_scale(matrices, axis=(1, 2))[:, None, None]


def safe_norm(array: Array, axis: int | tuple[int, int] | None = None) -> Any:
    """Return the Euclidean norm, free of overflow and underflow in the squares."""
    scale = binary_scale(array, axis)
    divisor = scale if axis is None else np.expand_dims(scale, axis)
    return scale * np.linalg.norm(array / divisor, axis=axis)


def is_same_data(first: Array, second: Array) -> bool:
    """Test whether two arrays have one shape, and are equal up to rounding."""
    limit = 1e-14 * safe_norm(first)
    return first.shape == second.shape and safe_norm(first - second) <= limit


def is_hermitian(matrices: Array) -> bool:
    """Test matrices (N, d, d) with entries of order 1 for symmetry up to rounding."""
    # A generic vector sees any asymmetry, at a small share of a full comparison.
    probe = patternless(matrices.shape[-1])
    image = matrices @ probe
    defect = squared_norm(image - (probe @ matrices).conj())
    return defect <= (50 * EPS) ** 2 * squared_norm(image)


@lru_cache(maxsize=8)
def patternless(count: int) -> Array:
    """Return fixed numbers between -1 and 1 that follow no pattern, (count,)."""
    return read_only(np.sin(np.arange(1.0, count + 1) ** 2))


@lru_cache(maxsize=8)
def lower_mask(size: int, dtype: DTypeLike = float) -> Array:
    """Return the read-only (size, size) array with ones below the diagonal."""
    return read_only(np.tri(size, k=-1, dtype=dtype))


@lru_cache(maxsize=8)
def identity(size: int) -> Array:
    """Return the read-only identity matrix."""
    return read_only(np.eye(size))


def single_precision(array: Array) -> Array:
    """Return a copy in float32 or complex64."""
    return array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)


def read_only(array: Array) -> Array:
    """Lock an array that the package owns against writes, and return it."""
    array.flags.writeable = False
    return array


def phase(values: Array) -> Array:
    """Return ``values / |values|``, with 1 in place of 0."""
    values = np.where(values == 0, 1, values)
    return values / np.abs(values)


def leading_phases(vectors: Array) -> Array:
    """Return the phase of each column's largest entry."""
    rows = np.abs(vectors).argmax(axis=-2, keepdims=True)
    return phase(np.take_along_axis(vectors, rows, axis=-2)[..., 0, :])


def orthonormal_factor(matrix: Array) -> Array:
    """Return the Q of the QR factorization whose R has a positive diagonal."""
    basis, triangle = np.linalg.qr(matrix)
    return basis * phase(triangle.diagonal())


def graded_orthonormal_factor(matrix: Array) -> Array:
    """Return `orthonormal_factor`, accurate also in rows far smaller than the rest."""
    # Householder QR keeps the digits of small rows if the large ones come first.
    order = np.argsort(-np.abs(matrix).max(axis=1), kind="stable")
    return orthonormal_factor(matrix[order])[np.argsort(order)]


def reorthonormalize(point: Array) -> Array:
    """Take a Newton-Schulz step, which squares the defect ``‖UᴴU − I‖``."""
    return 1.5 * point - 0.5 * point @ (adjoint(point) @ point)


def cayley_step(point: Array, step: Array) -> Array:
    """Return ``U cayley(x − xᴴ)`` for a square ``U`` and a step ``x``."""
    # The Cayley transform is (I − X/2)⁻¹ (I + X/2) = I + (I − X/2)⁻¹ X.
    generator = step - adjoint(step)
    turn = np.linalg.solve(identity(len(step)) - generator / 2, generator)
    point = point + point @ turn
    # A long step makes the solve less accurate.
    return reorthonormalize(point) if squared_norm(step) > 0.01 else point


def ridged_cholesky(matrix: Array, shift: float) -> Array:
    """Return the upper Cholesky factor of ``matrix + shift·I``, for ``shift > 0``.

    Rounding can leave a singular matrix indefinite, even on its diagonal, so that is
    raised until it factors.
    """
    factorize = scipy_lapack.routine("potrf", matrix)
    for ridge in 10 * EPS * 100.0 ** np.arange(10):
        shifted = matrix.conj().T if matrix.dtype.kind == "c" else matrix.copy().T
        diagonal = np.einsum("ii->i", shifted)
        diagonal += ridge * np.abs(diagonal.real) + shift
        factor, failed = factorize(shifted, overwrite_a=True)
        if not failed:
            return factor
    raise FloatingPointError("a normal matrix has overflowed")


class DampedFactors:
    """The `ridged_cholesky` factors of one semidefinite matrix, for any damping."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    @cached_property
    def undamped(self) -> Array:
        """The upper factor without damping, which is asked for often."""
        return self._factor(0.0)

    def solve(self, vector: Array, damping: float) -> Array:
        """Solve with ``matrix + damping·I``."""
        return cholesky_solve(
            self._factor(damping) if damping else self.undamped, vector
        )

    def _factor(self, damping: float) -> Array:
        # The shift is also all that unknowns which have no effect get.
        return ridged_cholesky(self._matrix, damping + 1e-200)


def cholesky_solve(factor: Array, right_side: Array) -> Array:
    """Solve with an upper Cholesky factor, without the checks of SciPy's wrapper."""
    return scipy_lapack.routine("potrs", factor, right_side)(factor, right_side)[0]


def squared_gaps(eigenvalues: Array) -> Array:
    """Return ``γ_ij = Σ_n |λ_ni − λ_nj|²``, (d, d), from eigenvalues (N, d)."""
    if eigenvalues.dtype.kind == "c":
        eigenvalues = np.concatenate([eigenvalues.real, eigenvalues.imag])
    points = np.ascontiguousarray(eigenvalues.T)
    return cdist(points, points, "sqeuclidean")


def matching(found: Array, wanted: Array) -> Array:
    """Return the order of the columns ``found``, (N, d), nearest to ``wanted``."""
    size = found.shape[1]
    distances = squared_gaps(np.hstack([wanted, found]))[:size, size:]
    return linear_sum_assignment(distances)[1]


def cluster_means(values: Array, labels: Array) -> Array:
    """Replace each column of ``values``, (N, d), by the mean over its label."""
    same = labels[:, None] == labels
    return values @ (same / same.sum(axis=0))


def gaussian(rng: np.random.Generator, shape: Any, is_complex: bool = False) -> Array:
    """Draw real or circular complex Gaussian entries of unit variance."""
    draw = rng.standard_normal(shape)
    return (draw + 1j * rng.standard_normal(shape)) / 2**0.5 if is_complex else draw

"""Points and tangent vectors of any pymanopt manifold, as flat real vectors."""

from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import Any

import autograd.numpy as anp
import numpy as np
import scipy.linalg
from autograd.tracer import isbox
from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold

from jtri_manopt._base.linalg import EPS, Array, adjoint

_GROUPS = manifolds.SpecialOrthogonalGroup, manifolds.UnitaryGroup
# Each entry of these is a parameter of its own, which may have its own unit.
_FREE = manifolds.Euclidean, manifolds.ComplexEuclidean, manifolds.Positive
# Any step stays on these, or their parameters are restrained one by one.
_FLAT = *_FREE, manifolds.Symmetric, manifolds.SkewSymmetric
_MATRIX_CONES = manifolds.SymmetricPositiveDefinite, manifolds.HermitianPositiveDefinite
_CONES = manifolds.Positive, *_MATRIX_CONES
# A point is accepted if distance ≤ _ON_THE_MANIFOLD · its largest entry, so that it may
# have been stored in single precision.
_ON_THE_MANIFOLD = 1e-5


def leaves(nested: Any) -> Iterator[Any]:
    """Yield the arrays in nested lists and tuples."""
    if isinstance(nested, list | tuple):
        for item in nested:
            yield from leaves(item)
    else:
        yield nested


def flat(nested: Any) -> Any:
    """Join all arrays, with real parts before imaginary ones. Autograd traces it."""
    arrays = list(leaves(nested))
    library = anp if any(map(isbox, arrays)) else np  # Its wrappers are slow.
    parts = []
    for array in map(library.ravel, arrays):
        if array.dtype == object:
            raise TypeError("it holds objects, as numpy.array makes of traced numbers")
        is_complex = array.dtype.kind == "c"
        parts += [library.real(array), library.imag(array)] if is_complex else [array]
    return parts[0] if len(parts) == 1 else library.concatenate(parts)


def shaped(vector: Any, like: Any) -> Any:
    """Invert `flat`, with the shapes, fields and containers of ``like``."""
    if isinstance(like, list | tuple):
        items = [*map(shaped, _split(vector, like), like)]
        return type(like)(*items) if hasattr(like, "_fields") else type(like)(items)
    if like.dtype.kind == "c":
        vector = vector[: like.size] + 1j * vector[like.size :]
    return vector.reshape(like.shape)


def _split(vector: Any, items: Any) -> list[Any]:
    edges = accumulate((len(flat(item)) for item in items), initial=0)
    return [vector[first:end] for first, end in pairwise(edges)]


def factors(manifold: Manifold, *values: Any) -> list[tuple[Any, ...]]:
    """Pair each factor of a product, or the manifold itself, with its values."""
    if isinstance(manifold, manifolds.Product):
        return list(zip(manifold.manifolds, *values, strict=True))
    return [(manifold, *values)]


def as_point(manifold: Manifold, point: Any) -> Any:
    """Return a copy of a user's point in floating point, or name what is wrong."""
    if isinstance(manifold, manifolds.Product):
        if len(point) != len(manifold.manifolds):
            raise ValueError(
                f"a point needs one array for each factor, got {len(point)}: {manifold}"
            )
        return [as_point(*pair) for pair in factors(manifold, point)]
    if manifold.num_values > 1:
        return tuple(np.array(part, float) for part in point)
    is_complex = np.iscomplexobj(point) or isinstance(
        manifold, manifolds.ComplexEuclidean | manifolds.UnitaryGroup
    )
    array = np.array(point, complex if is_complex else float)
    if array.shape != (shape := np.shape(manifold.zero_vector(array))):
        raise ValueError(f"a point must have shape {shape}, got {array.shape}")
    distance = np.abs(manifold.retraction(array, 0 * array) - array).max()
    if distance > _ON_THE_MANIFOLD * np.abs(array).max():
        raise ValueError(f"the point is {distance:.2g} away from the {manifold}")
    return array


class Tangents:
    """The tangent space at one point.

    Attributes
    ----------
    factors : list of (Manifold, point)
    size : int
        The length of a flat tangent vector, which may exceed the dimension.
    """

    def __init__(self, manifold: Manifold, point: Any) -> None:
        self._manifold, self._point = manifold, point
        self.factors = factors(manifold, point)
        self._zeros = [
            np.zeros_like(x) if m.num_values == 1 else m.zero_vector(x)
            for m, x in self.factors
        ]
        self.size = len(flat(self._zeros))

    def vector(self, step: Array) -> Any:
        """Return the tangent part of a flat vector, as the manifold holds it."""
        parts = self._parts(step)
        if isinstance(self._manifold, manifolds.Product):
            return type(self._manifold.zero_vector(self._point))(parts)
        return parts[0]

    def velocity(self, step: Array) -> Array:
        """Return how the flat point changes along a step."""
        pairs = zip(self.factors, self._parts(step), strict=True)
        return flat([_velocity(m, x, part) for (m, x), part in pairs])

    def pullback(self, gradient: Array) -> Array:
        """Apply the adjoint of `velocity`."""
        parts = shaped(gradient, [x for _, x in self.factors])
        pairs = zip(self.factors, parts, strict=True)
        return flat([_pullback(m, x, part) for (m, x), part in pairs])

    def basis(self) -> tuple[Array, Array]:
        """Return orthonormal flat tangents, (size, dimension), and their `groups`."""
        blocks, labels = [], []
        for (m, x), zero, group in zip(
            self.factors, self._zeros, _split(self.groups(), self._zeros), strict=True
        ):
            block = np.eye(len(group))
            if not isinstance(m, _FREE):
                images = [flat(_tangent(m, x, shaped(unit, zero))) for unit in block]
                values, block = np.linalg.eigh(images)
                block = block[:, values > 0.5]
            blocks.append(block)
            labels.append(group[: block.shape[1]])
        return scipy.linalg.block_diag(*blocks), np.concatenate(labels)

    def groups(self) -> Array:
        """Label the flat entries, (size,), so that those with one unit agree."""
        blocks = _split(np.arange(self.size), self._zeros)
        for (m, _), block in zip(self.factors, blocks, strict=True):
            if not isinstance(m, _FREE):
                block[:] = block[0]
        return np.concatenate(blocks)

    def sizes(self, most: float = np.inf) -> Array:
        """Return the size of each free parameter, (size,); infinite for the others.

        A factor of more than ``most`` dimensions counts among the others.
        """
        sizes = [
            np.abs(flat(x))
            if isinstance(m, _FREE) and m.dim <= most
            else np.full(len(flat(zero)), np.inf)
            for (m, x), zero in zip(self.factors, self._zeros, strict=True)
        ]
        return np.concatenate(sizes)

    def overshoot(self, step: Array) -> float:
        """Return the step's length over the distance in which the manifold bends.

        That is the size of the point. Where a metric puts a boundary at infinity, a
        step of length t comes eᵗ times nearer to it, and a long one finds no way back.
        """
        shares: list[Any] = [0.0]
        for (m, x), part in zip(self.factors, shaped(step, self._zeros), strict=True):
            if isinstance(m, manifolds.PoincareBall):
                before, after = (np.linalg.norm(y, axis=-1) for y in (x, x + part))
                shares.append(
                    np.max((after - before) / np.maximum(1 - before, EPS)) / 0.9
                )
            elif isinstance(
                m, (*_MATRIX_CONES, manifolds.SpecialHermitianPositiveDefinite)
            ):
                shares.append(abs(m.norm(x, part)) / min(m.dim**0.5, 3))
            elif not isinstance(m, _FLAT):
                size = np.linalg.norm(flat(x)) or np.inf
                shares.append(np.linalg.norm(flat(part)) / size)
        return float(max(shares))

    def inward(self) -> Array:
        """Return a flat step away from any boundary, of about the point's size."""
        parts = []
        for (m, x), zero in zip(self.factors, self._zeros, strict=True):
            if isinstance(m, manifolds.PoincareBall):
                zero = -x
            elif isinstance(m, _CONES):
                unit = 1 if isinstance(m, manifolds.Positive) else np.eye(x.shape[-1])
                zero = zero + unit * max(np.abs(x).max(), 1)
            parts.append(zero)
        return flat(parts)

    def moved(self, step: Array) -> Any:
        """Return the point that a step leads to, if it does not `overshoot`."""
        # The ball's geodesics bend towards its boundary, and a straight line does not.
        points = [
            x + part if isinstance(m, manifolds.PoincareBall) else m.retraction(x, part)
            for (m, x), part in zip(self.factors, self._parts(step), strict=True)
        ]
        return points if isinstance(self._manifold, manifolds.Product) else points[0]

    def _parts(self, step: Array) -> list[Any]:
        pairs = zip(self.factors, shaped(step, self._zeros), strict=True)
        return [_tangent(m, x, part) for (m, x), part in pairs]


def _tangent(manifold: Manifold, point: Any, vector: Any) -> Any:
    if isinstance(manifold, (*_GROUPS, manifolds.FixedRankEmbedded)):
        return manifold.to_tangent_space(point, vector)
    return manifold.projection(point, vector)


def _velocity(manifold: Manifold, point: Any, vector: Any) -> Any:
    if not isinstance(manifold, manifolds.FixedRankEmbedded):
        return manifold.embedding(point, vector)
    # The point is a singular value decomposition, and this is its derivative.
    (u, s, vt), (left, middle, right) = point, vector
    gaps = s**2 - s[:, None] ** 2 + np.diag(np.full(len(s), np.inf))
    turns = [(each + each.T) / gaps for each in (middle * s, s[:, None] * middle)]
    return u @ turns[0] + left / s, middle.diagonal(), (vt.T @ turns[1] + right / s).T


def _pullback(manifold: Manifold, point: Any, gradient: Any) -> Any:
    if isinstance(manifold, manifolds.FixedRankEmbedded):
        return manifold.euclidean_to_riemannian_gradient(point, gradient)
    if isinstance(manifold, _GROUPS):
        gradient = adjoint(point) @ gradient
    # The second projection removes what rounding left of a large normal part.
    return _tangent(manifold, point, _tangent(manifold, point, gradient))

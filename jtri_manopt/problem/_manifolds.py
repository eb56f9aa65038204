"""The manifolds that the problem runs on, and their tangent vectors."""

import numpy as np
import pymanopt.manifolds
from pymanopt.manifolds import SpecialOrthogonalGroup, Stiefel
from pymanopt.manifolds.manifold import Manifold

from jtri_manopt._base.linalg import Array, adjoint, inner
from jtri_manopt._base.pymanopt_private import manifold_shape


class UnitaryGroup(pymanopt.manifolds.UnitaryGroup):
    """The unitary group U(n), with the faults of pymanopt 2.2.1's class mended.

    That class projects on skew-symmetric instead of skew-Hermitian matrices,
    returns complex inner products, and has a real zero vector.

    Parameters
    ----------
    n : int
    retraction : {"qr", "polar"}
    """

    def __init__(self, n: int, *, retraction: str = "qr") -> None:
        super().__init__(n, retraction=retraction)

    def inner_product(
        self, point: Array, tangent_vector_a: Array, tangent_vector_b: Array
    ) -> float:
        """Return ``Re tr(AᴴB)``."""
        # A NumPy scalar, because pymanopt's optimizers may divide by a zero one.
        return np.float64(inner(tangent_vector_a, tangent_vector_b))

    def projection(self, point: Array, vector: Array) -> Array:
        """Return the skew-Hermitian part of ``Uᴴ A``."""
        return self.to_tangent_space(point, adjoint(point) @ vector)

    def zero_vector(self, point: Array) -> Array:
        """Return a complex zero matrix."""
        return np.zeros(point.shape, dtype=complex)


def checked_manifold(
    manifold: Manifold | None, size: int, is_complex: bool
) -> Manifold:
    """Return the default manifold for the data, or the user's if it suits them."""
    if manifold is None:
        return UnitaryGroup(size) if is_complex else Stiefel(size, size)
    if not isinstance(manifold, Stiefel | SpecialOrthogonalGroup | UnitaryGroup):
        raise TypeError(
            "manifold must be pymanopt's Stiefel(d, p) or SpecialOrthogonalGroup(d), "
            "or jtri_manopt.UnitaryGroup(d) (pymanopt's own unitary group gives "
            f"wrong gradients), got {manifold}"
        )
    if manifold_shape(manifold)[:2] != (1, size):
        raise ValueError(
            f"manifold must hold one {size} x {size} matrix, or its first columns: "
            f"{manifold}"
        )
    if is_complex and not isinstance(manifold, UnitaryGroup):
        raise TypeError(
            f"complex matrices need jtri_manopt.UnitaryGroup({size}), got {manifold}; "
            "pymanopt's Stiefel manifold is real"
        )
    return manifold


def is_reflected(manifold: Manifold, point: Array) -> bool:
    """Test whether an orthogonal point has a determinant that the manifold lacks."""
    return isinstance(manifold, SpecialOrthogonalGroup) and np.linalg.det(point) < 0


def to_generator(manifold: Manifold, point: Array, tangent_vector: Array) -> Array:
    """Return the skew ``X`` of a tangent vector; Stiefel holds it as ``U X``."""
    return point.T @ tangent_vector if isinstance(manifold, Stiefel) else tangent_vector


def from_generator(manifold: Manifold, point: Array, generator: Array) -> Array:
    """Invert `to_generator`."""
    return point @ generator if isinstance(manifold, Stiefel) else generator

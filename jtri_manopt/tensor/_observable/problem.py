"""The paper's observable matrices of a symmetric tensor, and its components."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks, mixtures
from jtri_manopt._base.linalg import (
    EPS,
    Array,
    Seed,
    adjoint,
    binary_scale,
    read_only,
    safe_norm,
)
from jtri_manopt.certificates._frame import point_of
from jtri_manopt.problem import JointTriangularization
from jtri_manopt.tensor import _input
from jtri_manopt.tensor._compress import compress
from jtri_manopt.tensor._products import cube_root


class Reduction:
    """Restricts slices, (..., N, N), to the leading singular vectors of ``m_θ``.

    Attributes
    ----------
    left : ndarray, shape (N, d)
    pencil : ndarray, shape (d, d)
        The reduced ``m_θ``.
    least : float
        Its smallest singular value.
    """

    def __init__(self, tensor: Array, theta: Array, rank: int) -> None:
        self._mixture, self._length = np.tensordot(theta, tensor, 1), safe_norm(theta)
        self.left = self._right = np.eye(len(tensor))
        if rank < len(tensor):
            left, _, right = np.linalg.svd(self._mixture)
            self.left, self._right = left[:, :rank], adjoint(right[:rank])
        self.pencil = self(self._mixture)
        self.least = float(np.linalg.svd(self.pencil, compute_uv=False)[-1])

    def __call__(self, slices: Array) -> Array:
        return adjoint(self.left) @ slices @ self._right

    def scales(self, eigenvalues: Array) -> Array:
        """Return ``θᵀz_i``, (d,), from ``m_θ = Λ diag(θᵀZ)³ Λᵀ``."""
        # The cube of the length of θ could overflow.
        dual = np.linalg.pinv(eigenvalues * self._length)
        cubes = np.einsum("in,ni->i", dual, self._mixture / self._length @ dual.T)
        return self._length * cube_root(cubes)


class ObservableProblem(JointTriangularization):
    """Triangularize the observable matrices of ``T ≈ Σ_i z_i ⊗ z_i ⊗ z_i``.

    They are ``M_n = m_n m_θ⁻¹``, where ``m_n`` is slice ``n`` and
    ``m_θ = Σ θ_n m_n``. For ``d < N`` the slices are first reduced to the leading
    singular vectors of ``m_θ``. The joint eigenvalues are ``z_i / θᵀz_i``.

    Parameters
    ----------
    tensor : array_like, shape (N, N, N)
        Symmetric, up to noise of 5% of its norm. Copied.
    rank : int, optional
        The number ``d ≤ N`` of components; ``N`` by default.
    theta : array_like, shape (N,), optional
        The paper's is all ones. The default is a unit vector that keeps ``m_θ`` well
        conditioned.
    rng : int or numpy.random.Generator
        The seed of that default.

    Attributes
    ----------
    tensor : ndarray, shape (N, N, N)
    theta : ndarray, shape (N,)
    matrices : ndarray, shape (N, d, d)
    """

    def __init__(
        self,
        tensor: ArrayLike,
        rank: int | None = None,
        theta: ArrayLike | None = None,
        *,
        rng: Seed = 0,
    ) -> None:
        self.tensor = read_only(
            _input.as_tensor(checks.as_numbers(tensor, "tensor"))[0]
        )
        _input.check_symmetric(self.tensor)
        count = len(self.tensor)
        rank = checks.as_count(count if rank is None else rank, "rank")
        if rank > count:
            raise ValueError(f"the slices show a rank of at most {count}, got {rank}")
        if theta is None:
            core, bases = compress(self.tensor / binary_scale(self.tensor), rank, True)
            mixture = mixtures.well_conditioned_theta(core, np.random.default_rng(rng))
            theta = bases[0].conj() @ mixture
        self.theta = read_only(checks.as_shaped(theta, "theta", (count,)))
        self._reduction = reduction = Reduction(self.tensor, self.theta, rank)
        if not reduction.least > 10 * EPS * safe_norm(self.tensor) * safe_norm(
            self.theta
        ):
            raise ValueError(
                f"the mixture of slices m_θ has a rank below {rank}: the tensor has "
                "fewer independent components, or theta is orthogonal to one. Lower "
                "the rank, or leave theta to its default"
            )
        super().__init__(mixtures.divided(reduction(self.tensor), reduction.pencil))

    def components(self, result_or_point: Any) -> Array:
        """Return ``Z``, (N, d), with its scale and sign, from a triangularizer.

        A complex column is determined only up to a cube root of 1.
        """
        eigenvalues = np.einsum("nii->ni", self.triangular(point_of(result_or_point)))
        return eigenvalues * self._reduction.scales(eigenvalues)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.tensor, self.matrices.shape[1], self.theta)


def observable_matrices(
    tensor: ArrayLike,
    rank: int | None = None,
    theta: ArrayLike | None = None,
    *,
    rng: Seed = 0,
) -> Array:
    """Return the matrices, (N, d, d), of an `ObservableProblem` with these arguments.

    Parameters
    ----------
    tensor : array_like, shape (N, N, N)
    rank : int, optional
    theta : array_like, shape (N,), optional
    rng : int or numpy.random.Generator
    """
    return ObservableProblem(tensor, rank, theta, rng=rng).matrices.copy()


def reduction_of(problem: ObservableProblem) -> Reduction:
    """Return the reduction that a problem holds."""
    return problem._reduction  # noqa: SLF001 (private to users, not to the package)


def checked_problem(problem: Any) -> ObservableProblem:
    """Return the argument if it is an `ObservableProblem`."""
    if not isinstance(problem, ObservableProblem):
        raise TypeError(
            "this needs the tensor, so pass a jtri_manopt.tensor.ObservableProblem, "
            f"got {type(problem).__name__}"
        )
    return problem

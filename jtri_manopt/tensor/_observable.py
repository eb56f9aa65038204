"""The paper's observable matrices of a symmetric tensor, and its model of the noise."""

from __future__ import annotations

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
    is_same_data,
    read_only,
    safe_norm,
)
from jtri_manopt._base.mixtures import divided, is_singular
from jtri_manopt._base.summary import summary
from jtri_manopt.certificates._callbacks import point_of
from jtri_manopt.ground_truth import GroundTruth
from jtri_manopt.problem import JointTriangularization
from jtri_manopt.tensor import _input
from jtri_manopt.tensor._products import compress, cube_root, full_tensor


class Reduction:
    """Restricts slices, (..., N, N), to the leading singular vectors of ``m_θ``.

    Attributes
    ----------
    left : ndarray, shape (N, d)
    pencil : ndarray, shape (d, d)
        The reduced ``m_θ``.
    smallest_singular_value : float
        That of the pencil.
    """

    def __init__(self, tensor: Array, theta: Array, rank: int) -> None:
        self._mixture, self._length = np.tensordot(theta, tensor, 1), safe_norm(theta)
        self.left = self._right = np.eye(len(tensor))
        if rank < len(tensor):
            left, _, right = np.linalg.svd(self._mixture)
            self.left, self._right = left[:, :rank], adjoint(right[:rank])
        self.pencil = self(self._mixture)
        singular_values = np.linalg.svd(self.pencil, compute_uv=False)
        self.smallest_singular_value = float(singular_values[-1])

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

    See Also
    --------
    jtri_manopt.cp : The least-squares fit of any tensor.
    APosterioriComponents : Bounds on the components.

    Examples
    --------
    >>> import numpy as np
    >>> import jtri_manopt as jt
    >>> truth = jt.tensor.TensorTruth(np.eye(3) + 0.1, np.ones((3, 3, 3)), 1e-7)
    >>> problem = jt.tensor.ObservableProblem(truth.tensor)
    >>> np.sort(problem.components(jt.solve(problem))[0]).round(4)
    array([0.1, 0.1, 1.1])
    """

    def __init__(
        self,
        tensor: ArrayLike,
        rank: int | None = None,
        theta: ArrayLike | None = None,
        *,
        rng: Seed = 0,
    ) -> None:
        tensor, _ = _input.as_tensor(checks.as_numbers(tensor, "tensor"))
        self.tensor = read_only(tensor)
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
        rounding = 10 * EPS * safe_norm(self.tensor) * safe_norm(self.theta)
        if not reduction.smallest_singular_value > rounding:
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

    See Also
    --------
    ObservableProblem : The same as a problem, which gives the components too.

    Examples
    --------
    >>> import numpy as np
    >>> import jtri_manopt as jt
    >>> truth = jt.tensor.TensorTruth(np.eye(3) + 0.1, np.ones((3, 3, 3)), 1e-7)
    >>> matrices = jt.tensor.observable_matrices(truth.tensor, theta=[1, 1, 1])
    >>> np.allclose(matrices.sum(axis=0), np.eye(3))
    True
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


class TensorTruth:
    """The tensor ``Σ_i z_i ⊗ z_i ⊗ z_i + σ E``, with all its parts known.

    Parameters
    ----------
    components : array_like, shape (N, d)
        ``Z``, with independent columns.
    noise : array_like, shape (N, N, N), optional
        ``E``; its Frobenius norm is the paper's ``ε``. Zero by default.
    sigma : float
        The noise level.

    Attributes
    ----------
    tensor, clean_tensor : ndarray, shape (N, N, N)
        With and without the noise.
    condition_number : float
        ``κ(Z)`` in the spectral norm.
    """

    def __init__(
        self, components: ArrayLike, noise: ArrayLike | None = None, sigma: float = 0.0
    ) -> None:
        columns = checks.as_numbers(components, "components")
        if columns.ndim != 2 or not 0 < columns.shape[1] <= len(columns):
            raise ValueError(
                f"components must have shape (N, d) with d ≤ N, got {columns.shape}"
            )
        self.condition_number = float(np.linalg.cond(columns))
        if not self.condition_number < 0.1 / EPS:
            raise ValueError("components has dependent columns; the model needs rank d")
        shape = (len(columns),) * 3
        noise = np.zeros(shape) if noise is None else noise
        self.noise = read_only(checks.as_shaped(noise, "noise", shape))
        self.sigma = checks.as_level(sigma, "sigma")
        self.components = read_only(columns)
        self.clean_tensor = read_only(full_tensor([columns]))
        self.tensor = read_only(self.clean_tensor + self.sigma * self.noise)

    def expansion(self, problem: ObservableProblem) -> tuple[Array, Array]:
        """Return Lemma 3's terms in ``problem.matrices = M_n + σ W_n + O(σ²)``.

        Parameters
        ----------
        problem : ObservableProblem
            Made from `tensor`. It supplies ``θ`` and the reduction for ``d < N``.

        Returns
        -------
        clean, first_order : ndarray, shape (N, d, d)
            ``M_n = m_n m_θ⁻¹`` and ``W_n = (e_n − M_n e_θ) m_θ⁻¹``.
        """
        slices, pencil = self._slices(problem)
        clean, errors = divided(slices, pencil), reduction_of(problem)(self.noise)
        mixed = np.tensordot(problem.theta, errors, 1)
        return clean, divided(errors - clean @ mixed, pencil)

    def expansion_bounds(self, problem: ObservableProblem) -> tuple[float, float]:
        """Return Lemma 3's bounds on every ``‖M_n‖_F`` and ``‖W_n‖_F`` of `expansion`.

        Parameters
        ----------
        problem : ObservableProblem
        """
        self._slices(problem)  # This raises if the lemma does not apply.
        size, squared = self.components.shape[1], self.condition_number**2
        least = np.abs(problem.theta @ self.components).min()
        clean = size * squared * np.abs(self.components).max() / least
        # The paper has θ = 1 and d = N, where this factor is 1.
        length = safe_norm(problem.theta) / size**0.5
        inverse = size**0.5 * squared / np.linalg.norm(self.components, 2) ** 2 / least
        first_order = safe_norm(self.noise) * inverse * (1 + length * clean)
        return float(clean), float(first_order)

    def ground_truth(self, problem: ObservableProblem) -> GroundTruth:
        """Return the `GroundTruth` of the problem's matrices, with their exact noise.

        Parameters
        ----------
        problem : ObservableProblem
        """
        self._slices(problem)  # This raises if the lemma does not apply.
        vectors = adjoint(reduction_of(problem).left) @ self.components
        values = self.components / (problem.theta @ self.components)
        noise = problem.matrices - GroundTruth(vectors, values).clean_matrices
        sigma = safe_norm(noise, axis=(1, 2)).max()
        return GroundTruth(vectors, values, noise / (sigma or 1), sigma)

    def _slices(self, problem: ObservableProblem) -> tuple[Array, Array]:
        """Return the clean, reduced ``m_n`` and ``m_θ``, which must be invertible."""
        check_same_tensor(self, problem)
        slices = reduction_of(problem)(self.clean_tensor)
        pencil = np.tensordot(problem.theta, slices, 1)
        if is_singular(pencil):
            raise ValueError("theta is orthogonal to a component, so Lemma 3 fails")
        return slices, pencil

    def __repr__(self) -> str:
        rows = {
            "components": self.components,
            "sigma": self.sigma,
            "condition_number": self.condition_number,
        }
        return summary("TensorTruth", rows)


def check_same_tensor(truth: TensorTruth, problem: ObservableProblem) -> None:
    """Raise unless the problem was made from the truth's tensor, at its rank."""
    if not is_same_data(truth.tensor, checked_problem(problem).tensor):
        raise ValueError("the problem's tensor is not truth.tensor")
    if (rank := problem.matrices.shape[1]) != truth.components.shape[1]:
        raise ValueError(
            f"the problem has rank {rank}, but the truth has "
            f"{truth.components.shape[1]} components"
        )

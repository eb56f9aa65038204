"""The paper's model of a noisy symmetric tensor, with Lemma 3."""

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import (
    EPS,
    Array,
    adjoint,
    is_same_data,
    read_only,
    safe_norm,
)
from jtri_manopt._base.mixtures import divided, is_singular
from jtri_manopt._base.summary import summary
from jtri_manopt.ground_truth import GroundTruth
from jtri_manopt.tensor._observable.problem import (
    ObservableProblem,
    checked_problem,
    reduction_of,
)
from jtri_manopt.tensor._products import full_tensor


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
        self._slices(problem)
        size, squared = self.components.shape[1], self.condition_number**2
        least = np.abs(problem.theta @ self.components).min()
        clean = size * squared * np.abs(self.components).max() / least
        # The paper has θ = 1 and d = N, where this factor is 1.
        length = safe_norm(problem.theta) / size**0.5
        inverse = size**0.5 * squared / np.linalg.norm(self.components, 2) ** 2 / least
        return float(clean), float(
            safe_norm(self.noise) * inverse * (1 + length * clean)
        )

    def ground_truth(self, problem: ObservableProblem) -> GroundTruth:
        """Return the `GroundTruth` of the problem's matrices, with their exact noise.

        Parameters
        ----------
        problem : ObservableProblem
        """
        self._slices(problem)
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

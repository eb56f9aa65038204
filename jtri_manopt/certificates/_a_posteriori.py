"""First-order bounds from the observed matrices: `Sharp`, and the paper's Theorem 3.

The theorem uses the operator ``T_β x = low(T x − x T)`` of a pencil ``T``. Here ``β``
is a unit vector that mixes the frame's weighted matrices.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from jtri_manopt._base import checks, threads
from jtri_manopt._base.linalg import (
    Array,
    adjoint,
    gaussian,
    lower_mask,
    safe_norm,
    squared_gaps,
    squared_modulus,
    squared_norm,
)
from jtri_manopt._triangular import (
    crowding,
    eigenvalue_conditions,
    invert_upper,
    triangular_eigenvectors,
)
from jtri_manopt._triangular.stacks import diagonals
from jtri_manopt.certificates._bound import Bound, BoundCallback, paper_radius
from jtri_manopt.certificates._frame import (
    BASIN_RADIUS,
    Frame,
    LowerOperator,
    NotApplicable,
    smallest_singular_value,
)

# The search for β draws this many pencils, and improves the best few.
_DRAWS, _FINALISTS = 256, 3


class Sharp(BoundCallback[Bound]):
    """The first-order bound ``α ≤ √2 (‖J⁺r‖ + √(Σ w_n σ_n²) / σ_min(J))``.

    Noise along the weakest direction of the Jacobian ``J`` attains it. The
    callback returns a `Bound`.

    Parameters
    ----------
    sigma : float or array_like, shape (N,), optional
        A bound on the Frobenius norm of each matrix's noise. Estimated if omitted.
    estimated : bool
        Say that ``sigma`` is an estimate, and no bound. It is then raised to its 99%
        upper confidence limit, and the record is marked.

    See Also
    --------
    Enclosure : A guarantee.
    APosteriori : The paper's looser estimate.

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> truth = jt.GroundTruth.random(4, 3, condition_number=2, sigma=1e-6)
    >>> problem = jt.JointTriangularization(truth.matrices)
    >>> result = jt.solve(problem)
    >>> bound = jt.certificates.Sharp(1e-6)(problem, result)
    >>> bound.kind, truth.distance(result.point) < bound.alpha
    ('first-order', True)
    """

    name = "sharp"
    _record = Bound

    def _bound(
        self, frame: Frame, levels: Array, result_or_point: Any
    ) -> dict[str, Any]:
        levels, noise = _first_order_noise(frame, levels)
        step = squared_norm(frame.correction) ** 0.5
        alpha = 2**0.5 * (step + noise / frame.smallest_singular_value)
        if alpha > BASIN_RADIUS:
            raise NotApplicable(
                f"the noise is too large for first order: it could turn the point "
                f"by {alpha:.2g}"
            )
        # [T, X]_ii meets only row and column i of T, and ‖X e_i‖ ≤ α / √2.
        coupling = frame.family.triangular(frame.point) * (1 - np.eye(frame.size))
        reach = safe_norm(coupling, axis=1) + safe_norm(coupling, axis=2)
        return {"alpha": alpha, "radius": reach * alpha / 2**0.5 + levels[:, None]}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class APosterioriBound(Bound):
    """A `Bound` from Theorem 3.

    Attributes
    ----------
    beta : ndarray, shape (N,), or None
        The unit mixture that was used.
    """

    beta: Array | None = None


class APosteriori(BoundCallback[APosterioriBound]):
    """Theorem 3: ``α ≤ √2 ‖T_β⁻¹‖₂ (√L(U) + σ √N)``, to first order.

    The eigenvalue radius is ``2 α ‖M_n‖ + σ``, from the observed matrices. The
    callback returns an `APosterioriBound`.

    Parameters
    ----------
    sigma : float or array_like, shape (N,), optional
        A bound on the Frobenius norm of each matrix's noise. Estimated if omitted.
    beta : array_like, shape (N,), optional
        The mixture ``Σ β_n M_n``. By default one that makes the bound small.
    estimated : bool
        Say that ``sigma`` is an estimate, and no bound. It is then raised to its 99%
        upper confidence limit, and the record is marked.

    See Also
    --------
    Sharp : A tighter estimate.
    Enclosure : A guarantee.

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> truth = jt.GroundTruth.random(4, 3, condition_number=2, sigma=1e-6)
    >>> problem = jt.JointTriangularization(truth.matrices)
    >>> result = jt.solve(problem)
    >>> bound = jt.certificates.APosteriori(1e-6)(problem, result)
    >>> bound.kind, truth.distance(result.point) < bound.alpha
    ('first-order', True)
    """

    name = "a_posteriori"
    _record = APosterioriBound

    def __init__(
        self,
        sigma: ArrayLike | None = None,
        beta: ArrayLike | None = None,
        *,
        estimated: bool = False,
    ) -> None:
        super().__init__(sigma, estimated=estimated)
        self._beta = None if beta is None else checks.as_direction(beta, "beta")

    def _bound(
        self, frame: Frame, levels: Array, result_or_point: Any
    ) -> dict[str, Any]:
        levels, noise = _first_order_noise(frame, levels)
        if self._beta is None:
            beta, norm = search_beta(frame)
        else:
            beta = weighted_beta(frame, self._beta)
            norm = inverse_norm(frame, beta)
        alpha = np.sqrt(2) * norm * (frame.model.cost**0.5 + noise)
        return {
            "alpha": alpha,
            "radius": paper_radius(alpha, frame.matrix_norms, levels, frame.size),
            "beta": unweighted_beta(frame, beta),
        }


def weighted_beta(frame: Frame, beta: Array) -> Array:
    """Convert a mixture of the matrices as given to one of the weighted matrices."""
    roots = np.sqrt(frame.family.weights)
    if beta.shape != roots.shape:
        raise ValueError(f"beta must have shape {roots.shape}, got {beta.shape}")
    if beta[roots == 0].any():
        raise NotApplicable("beta uses a matrix that has weight zero")
    beta = beta / np.where(roots > 0, roots, 1)
    return beta / np.linalg.norm(beta)


def unweighted_beta(frame: Frame, beta: Array) -> Array:
    """Invert `weighted_beta`."""
    beta = beta * np.sqrt(frame.family.weights)
    return beta / np.linalg.norm(beta)


def inverse_norm(frame: Frame, beta: Array) -> float:
    """Return ``‖T_β⁻¹‖₂``."""
    pencil, mask = beta @ frame.model.rotated, lower_mask(frame.size)
    gaps = squared_gaps(pencil.diagonal()[None]) + np.eye(frame.size)
    if not gaps.min() > frame.model.rounding**2:
        raise NotApplicable(
            "this pencil has a repeated eigenvalue; choose another beta"
        )
    with np.errstate(over="ignore", invalid="ignore"):
        basis = triangular_eigenvectors(pencil[:, None, :], gaps)
        if not eigenvalue_conditions(basis).max() < 1e8:
            raise NotApplicable("this pencil is nearly defective; choose another beta")
    inverse = invert_upper(basis)
    differences = pencil.diagonal()[:, None] - pencil.diagonal() + np.eye(frame.size)
    reciprocals = mask / differences

    def normal(step: Array) -> Array:
        image = mask * (pencil @ step - step @ pencil)
        return mask * (adjoint(pencil) @ image - image @ adjoint(pencil))

    def precondition(vector: Array) -> Array:
        # Exact for the upper triangle of the pencil, where T_β = Ṽ Γ Ṽ⁻¹.
        vector = reciprocals.conj() * (adjoint(basis) @ vector @ adjoint(inverse))
        vector = mask * (adjoint(inverse) @ vector @ adjoint(basis))
        return mask * (basis @ (reciprocals * (inverse @ vector @ basis)) @ inverse)

    operator = LowerOperator(normal, precondition, pencil)
    return 1 / smallest_singular_value(operator, squared_norm(pencil) ** 0.5)


def search_beta(frame: Frame) -> tuple[Array, float]:
    """Return a ``β`` with a small ``‖T_β⁻¹‖₂``, and that norm.

    The norm is governed by the mixture's smallest gaps. The best of many random
    mixtures are moved to widen those, and only then measured.
    """
    eigenvalues = diagonals(frame.model.rotated)
    span, eigenvalues = np.linalg.qr(eigenvalues)
    is_complex = eigenvalues.dtype.kind == "c"
    draws = gaussian(np.random.default_rng(0), (_DRAWS, len(eigenvalues)), is_complex)
    draws /= np.linalg.norm(draws, axis=1, keepdims=True)
    first, second = np.triu_indices(frame.size, 1)
    differences = eigenvalues[:, first] - eigenvalues[:, second]
    found = []
    for draw in draws[np.argsort(crowding(draws @ eigenvalues))[:_FINALISTS]]:
        beta = span.conj() @ _widen_gaps(draw, differences)
        try:
            found.append((beta, inverse_norm(frame, beta)))
        except NotApplicable:
            continue
    if not found:
        raise NotApplicable(
            "no pencil separates the joint eigenvalues: two are repeated, or nearly"
        )
    return min(found, key=lambda pair: pair[1])


def _widen_gaps(beta: Array, differences: Array) -> Array:
    """Minimize ``log Σ (‖β‖ / |gap|)⁴`` from a start; ``differences`` is (N, pairs)."""
    if differences.size == 0 or not np.abs(beta @ differences).min() > 1e-30:
        return beta

    def objective(parts: Array) -> tuple[float, Array]:
        vector = parts.view(beta.dtype)
        gaps, length = vector @ differences, squared_norm(vector)
        squares = squared_modulus(gaps) + 1e-80
        total = np.sum(squares**-2)
        gradient = vector / length - differences.conj() @ (gaps * squares**-3) / total
        return np.log(total) + 2 * np.log(length), 4 * gradient.view(float)

    result = threads.on_one_thread(scipy.optimize.minimize)(
        objective,
        beta.view(float),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": 40},
    )
    return result.x.view(beta.dtype) / np.linalg.norm(result.x)


def _first_order_noise(frame: Frame, levels: Array) -> tuple[Array, float]:
    """Return the levels with rounding and their total, or raise if that is too much."""
    levels = frame.with_rounding(levels)
    noise = frame.weighted_norm(levels)
    frame.check_first_order(noise)
    return levels, noise

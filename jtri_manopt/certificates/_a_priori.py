"""First-order results from the ground truth: the paper's Theorems 1, 2 and 4."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import (
    Array,
    is_same_data,
    lower_mask,
    safe_norm,
    squared_gaps,
    squared_norm,
)
from jtri_manopt._triangular import stacks
from jtri_manopt.certificates._a_posteriori import (
    inverse_norm,
    search_beta,
    unweighted_beta,
    weighted_beta,
)
from jtri_manopt.certificates._bound import (
    FIRST_ORDER,
    Bound,
    BoundCallback,
    paper_radius,
)
from jtri_manopt.certificates._frame import (
    UNRESOLVED,
    Frame,
    NotApplicable,
    check_gaps,
    normal_operator,
    point_of,
)
from jtri_manopt.certificates._record import Certificate
from jtri_manopt.ground_truth import GroundTruth
from jtri_manopt.problem import JointTriangularization


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class APrioriBound(Bound):
    """A `Bound` whose ``alpha`` is Theorem 1's.

    Attributes
    ----------
    alpha_explicit : float
        Lemma 2's looser form, from ``κ(V)`` and ``γ``.
    perturbation : ndarray, shape (d, d), or None
        Theorem 2's prediction of ``αX``; see `predicted_perturbation`.
    """

    alpha_explicit: float = math.inf
    perturbation: Array | None = None


class APriori(BoundCallback[APrioriBound]):
    """Theorem 1: ``α ≤ 2√2 σ ‖M°‖ ‖W‖ / σ_min(J°)²`` at a minimum, to first order.

    The norms are over the whole family, and ``J°`` is the Jacobian at the nearest
    exact triangularizer. The callback returns an `APrioriBound`.

    Parameters
    ----------
    truth : GroundTruth
        The model that the problem's matrices came from.

    See Also
    --------
    APosteriori : A bound that needs no truth.
    predicted_perturbation : The error itself, to first order.

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> truth = jt.GroundTruth.random(4, 3, condition_number=2, sigma=1e-6)
    >>> problem = jt.JointTriangularization(truth.matrices)
    >>> result = jt.solve(problem)
    >>> bound = jt.certificates.APriori(truth)(problem, result)
    >>> bound.kind, truth.distance(result.point) < bound.alpha
    ('first-order', True)
    """

    name = "a_priori"
    _record = APrioriBound

    def __init__(self, truth: GroundTruth) -> None:
        self._truth = checked_truth(truth)
        super().__init__(truth.sigma * safe_norm(truth.noise, axis=(1, 2)))

    def __call__(
        self, problem: JointTriangularization, result_or_point: Any
    ) -> APrioriBound:
        """Return the certificate for a result, or for an orthogonal (d, d) point."""
        _check_same_family(self._truth, problem)
        return super().__call__(problem, result_or_point)

    def _bound(
        self, frame: Frame, levels: Array, result_or_point: Any
    ) -> dict[str, Any]:
        truth, size = self._truth, frame.size
        gamma = _weighted_gap(truth, frame)
        exact = _exact_frame(truth, frame.point, frame.family.weights)
        levels = frame.with_rounding(levels)
        norms = safe_norm(truth.clean_matrices, axis=(1, 2))
        noise, family_norm = frame.weighted_norm(levels), frame.weighted_norm(norms)
        check_gaps(exact.model.rotated, exact.weighted_norm(levels))
        frame.check_first_order(noise)
        singular_value = exact.smallest_singular_value * (exact.unit / frame.unit)
        # The theorem's bound is at least twice the sharp one, so it also covers a
        # point whose step to the minimum has ‖J⁺r‖ ≤ noise / σ_min(J).
        if squared_norm(frame.correction) ** 0.5 > noise / singular_value:
            raise NotApplicable(
                "Theorem 1 is about a minimum, and this point is not stationary; "
                "solve the problem first, or use Sharp"
            )
        alpha = 2 * 2**0.5 * noise * family_norm / singular_value**2
        explicit = 2 * (size * (size - 1)) ** 0.5 * truth.condition_number**4 / gamma
        return {
            "alpha": alpha,
            "alpha_explicit": explicit * noise * family_norm,
            "radius": paper_radius(alpha, norms, levels, size),
            "perturbation": _perturbation(truth, exact),
        }


def predicted_perturbation(
    truth: GroundTruth, near: Any = None, weights: ArrayLike | None = None
) -> Array:
    """Return Theorem 2's ``αX``: the minimum is ``U° exp(αX) + O(σ²)``.

    Parameters
    ----------
    truth : GroundTruth
    near : Result or array_like, shape (d, d), optional
        ``U°`` is ``truth.nearest_triangularizer(near)``, or by default
        ``truth.triangularizer()``.
    weights : array_like, shape (N,), optional

    Returns
    -------
    ndarray, shape (d, d)
        Skew-symmetric, or skew-Hermitian with a zero diagonal.

    Raises
    ------
    ValueError
        If a joint eigenvalue is repeated.

    See Also
    --------
    APriori : A bound on its norm.

    Examples
    --------
    >>> import numpy as np
    >>> import jtri_manopt as jt
    >>> from scipy.linalg import expm
    >>> truth = jt.GroundTruth.random(4, 3, condition_number=2, sigma=1e-6)
    >>> turn = expm(jt.certificates.predicted_perturbation(truth))
    >>> found = jt.joint_schur(truth.matrices, initial_point=truth.triangularizer())
    >>> np.allclose(truth.triangularizer() @ turn, found.point, rtol=0, atol=1e-10)
    True
    """
    point = checked_truth(truth).triangularizer() if near is None else point_of(near)
    try:
        return _perturbation(truth, _exact_frame(truth, point, weights))
    except NotApplicable as error:
        raise ValueError(str(error)) from None


def checked_truth(truth: GroundTruth) -> GroundTruth:
    """Return the argument if it is a `GroundTruth`."""
    if not isinstance(truth, GroundTruth):
        raise TypeError(f"truth must be a GroundTruth, got {type(truth).__name__}")
    return truth


def _check_same_family(truth: GroundTruth, problem: JointTriangularization) -> None:
    """Raise unless the problem holds the truth's noisy matrices."""
    if not is_same_data(getattr(problem, "matrices", truth.matrices), truth.matrices):
        raise ValueError("the problem's matrices are not truth.matrices")


def _weighted_gap(truth: GroundTruth, frame: Frame) -> float:
    """Return ``γ`` of the weighted family, in the frame's units; it is positive."""
    roots = np.sqrt(frame.family.weights)[:, None]
    gaps = squared_gaps(roots * (truth.eigenvalues / frame.unit))
    np.fill_diagonal(gaps, np.inf)
    if not gaps.min() > 0:
        raise NotApplicable("a joint eigenvalue is repeated, so Lemma 1 fails")
    return float(gaps.min())


def _exact_frame(truth: GroundTruth, point: Array, weights: ArrayLike | None) -> Frame:
    matrices = truth.clean_matrices.astype(truth.matrices.dtype, copy=False)
    clean = JointTriangularization(matrices, weights)
    return Frame(clean, truth.nearest_triangularizer(point))


def _perturbation(truth: GroundTruth, exact: Frame) -> Array:
    """Solve ``JᵀJ x = −σ Jᵀ low(U°ᴴ W U°)``."""
    factors = truth.sigma / exact.unit * np.sqrt(exact.family.weights)[:, None]
    noise = stacks.rotate(truth.noise.transpose(1, 0, 2) * factors, exact.point)
    gradient = stacks.jacobian_adjoint(exact.model.rotated, stacks.lower(noise))
    step = normal_operator(exact.model).solve(-gradient)
    if step is None:
        raise NotApplicable(UNRESOLVED)
    return stacks.skew(step)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ConvergenceCertificate(Certificate):
    """Theorem 4's verdict on a start. It is valid if the start qualifies.

    Attributes
    ----------
    qualifies : bool
        Whether ``alpha_init ≤ alpha_max``. The condition is sufficient and far
        from necessary.
    alpha : float
        ``alpha_init`` if the start qualifies, and infinite otherwise.
    sigma_max : float
        The largest noise at which the Schur basis of this mixture qualifies.
    alpha_init : float
        The estimate of the start's distance from an exact triangularizer.
    alpha_max : float
        The radius within which the cost is convex; 0 if the noise leaves none.
    beta : ndarray, shape (N,), or None
        The unit mixture that was used.
    """

    qualifies: bool = False
    alpha: float = math.inf
    sigma_max: float = 0.0
    alpha_init: float = math.inf
    alpha_max: float = 0.0
    beta: Array | None = None


class Convergence:
    """Theorem 4: test whether descent from a start must reach the good minimum.

    Given a result, the callback judges its ``initial_point``; given a point, that
    point. The paper's start triangularizes a mixture exactly. For any other start,
    what is left below the mixture's diagonal is added to the noise in
    ``alpha_init``. It returns a `ConvergenceCertificate`.

    Parameters
    ----------
    truth : GroundTruth
    beta : array_like, shape (N,), optional
        The start's mixture. By default it is recovered from the start.

    See Also
    --------
    LocalMinimum : A check of where a run has ended.

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> truth = jt.GroundTruth.random(4, 3, condition_number=2, sigma=1e-6)
    >>> problem = jt.JointTriangularization(truth.matrices)
    >>> jt.certificates.Convergence(truth)(problem, problem.initial_point()).qualifies
    True
    """

    name = "convergence"

    def __init__(self, truth: GroundTruth, beta: ArrayLike | None = None) -> None:
        self._truth = checked_truth(truth)
        self._beta = None if beta is None else checks.as_direction(beta, "beta")

    def __call__(
        self, problem: JointTriangularization, result_or_point: Any
    ) -> ConvergenceCertificate:
        """Return the certificate for a result, or for an orthogonal (d, d) start."""
        _check_same_family(self._truth, problem)
        start = getattr(result_or_point, "initial_point", result_or_point)
        try:
            if start is None:
                raise NotApplicable("this result has no start; pass the start itself")
            fields = self._judge(Frame(problem, start))
        except NotApplicable as error:
            fields = {"valid": False, "reason": str(error)}
        return ConvergenceCertificate(
            name=self.name, kind="first-order", assumptions=(FIRST_ORDER,), **fields
        )

    def _judge(self, frame: Frame) -> dict[str, Any]:
        truth = self._truth
        if frame.point.dtype.kind == "c":
            raise NotApplicable(
                "Theorem 4 does not apply to complex matrices: it needs a positive "
                "definite Hessian, and the columns' phases are flat directions"
            )
        convexity = _weighted_gap(truth, frame) / truth.condition_number**4  # 2ε
        family_norm = frame.weighted_norm(safe_norm(truth.clean_matrices, axis=(1, 2)))
        root_count = frame.family.weights.sum() ** 0.5
        sigma = truth.sigma / frame.unit
        # The theorem's constants. They are 0 for a zero family, and we divide by them.
        a_alpha = 32 * family_norm**2 or 1.0
        a_sigma = 16 * root_count * family_norm or 1.0

        beta, norm = self._pencil(frame)
        leftover = squared_norm(np.tril(beta @ frame.model.rotated, -1)) ** 0.5
        alpha_init = 2**0.5 * norm * (sigma * root_count + leftover)
        alpha_max = max((convexity - sigma * a_sigma) / a_alpha, 0.0)
        sigma_max = convexity / (2**0.5 * root_count * norm * a_alpha + a_sigma)
        fields = {
            "sigma_max": sigma_max * frame.unit,
            "alpha_init": alpha_init,
            "alpha_max": alpha_max,
            "beta": unweighted_beta(frame, beta),
        }
        if alpha_init <= alpha_max:
            return {**fields, "qualifies": True, "alpha": alpha_init}
        reason = (
            f"sigma is {truth.sigma:.3g}; the theorem admits {fields['sigma_max']:.3g}"
            if sigma > sigma_max
            else "the start is outside the region that the theorem shows to be convex"
        )
        return {**fields, "valid": False, "reason": reason}

    def _pencil(self, frame: Frame) -> tuple[Array, float]:
        """Return the start's pencil, or else a good one, with ``‖T_β⁻¹‖₂``."""
        if self._beta is not None:
            beta = weighted_beta(frame, self._beta)
            return beta, inverse_norm(frame, beta)
        # The pencil that the start triangularizes is a null vector of the residuals.
        used = frame.family.weights > 0
        rows, columns = np.nonzero(lower_mask(frame.size))
        residuals = frame.model.rotated[rows, :, columns][:, used]
        if len(residuals) >= used.sum():
            _, values, directions = np.linalg.svd(residuals, full_matrices=False)
            if np.count_nonzero(values <= 10 * frame.model.rounding) == 1:
                beta = np.zeros(len(used))
                beta[used] = directions[-1]
                with suppress(NotApplicable):
                    return beta, inverse_norm(frame, beta)
        return search_beta(frame)

"""Theorem 4: when a start is sure, to first order, to lead to the good minimum."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import Array, lower_mask, safe_norm, squared_norm
from jtri_manopt.certificates._bound import FIRST_ORDER
from jtri_manopt.certificates._first_order import pencil_operator
from jtri_manopt.certificates._first_order.a_priori import (
    check_same_family,
    checked_truth,
    weighted_gap,
)
from jtri_manopt.certificates._frame import Frame, NotApplicable
from jtri_manopt.certificates._record import Certificate
from jtri_manopt.ground_truth import GroundTruth
from jtri_manopt.problem import JointTriangularization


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
        The largest noise at which the Schur basis of this pencil qualifies.
    alpha_init : float
        The estimate of the start's distance from an exact triangularizer.
    alpha_max : float
        The radius within which the cost is convex; 0 if the noise leaves none.
    beta : ndarray, shape (N,), or None
        The unit pencil that was used.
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
    point. The paper's start triangularizes a pencil exactly. For any other start,
    what is left below the pencil's diagonal is added to the noise in
    ``alpha_init``. It returns a `ConvergenceCertificate`.

    Parameters
    ----------
    truth : GroundTruth
    beta : array_like, shape (N,), optional
        The start's pencil. By default it is recovered from the start.
    """

    name = "convergence"

    def __init__(self, truth: GroundTruth, beta: ArrayLike | None = None) -> None:
        self._truth = checked_truth(truth)
        self._beta = None if beta is None else checks.as_direction(beta, "beta")

    def __call__(
        self, problem: JointTriangularization, result_or_point: Any
    ) -> ConvergenceCertificate:
        """Return the certificate for a result, or for an orthogonal (d, d) start."""
        check_same_family(self._truth, problem)
        start = getattr(result_or_point, "initial_point", result_or_point)
        try:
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
        convexity = weighted_gap(truth, frame) / truth.condition_number**4  # 2ε
        family = frame.weighted_norm(safe_norm(truth.clean_matrices, axis=(1, 2)))
        root_count = frame.family.weights.sum() ** 0.5
        sigma = truth.sigma / frame.unit
        a_alpha, a_sigma = 32 * family**2 or 1.0, 16 * root_count * family or 1.0

        beta, norm = self._pencil(frame)
        leftover = squared_norm(np.tril(beta @ frame.model.rotated, -1)) ** 0.5
        alpha_init = 2**0.5 * norm * (sigma * root_count + leftover)
        alpha_max = max((convexity - sigma * a_sigma) / a_alpha, 0.0)
        sigma_max = convexity / (2**0.5 * root_count * norm * a_alpha + a_sigma)
        fields = {
            "sigma_max": sigma_max * frame.unit,
            "alpha_init": alpha_init,
            "alpha_max": alpha_max,
            "beta": pencil_operator.unweighted_beta(frame, beta),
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
            beta = pencil_operator.weighted_beta(frame, self._beta)
            return beta, pencil_operator.inverse_norm(frame, beta)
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
                    return beta, pencil_operator.inverse_norm(frame, beta)
        return pencil_operator.search_beta(frame)

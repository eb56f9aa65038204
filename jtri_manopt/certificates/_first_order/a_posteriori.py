"""Theorem 3: the paper's bound from observable quantities."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import Array
from jtri_manopt.certificates._bound import Bound, BoundCallback, paper_radius
from jtri_manopt.certificates._first_order import pencil_operator
from jtri_manopt.certificates._frame import Frame


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class APosterioriBound(Bound):
    """A `Bound` from Theorem 3.

    Attributes
    ----------
    beta : ndarray, shape (N,), or None
        The unit pencil that was used.
    """

    beta: Array | None = None


class APosteriori(BoundCallback):
    """Theorem 3: ``α ≤ √2 ‖T_β⁻¹‖₂ (√L(U) + σ √N)``, to first order.

    The eigenvalue radius is ``2 α ‖M_n‖ + σ``, from the observed matrices. The
    callback returns an `APosterioriBound`.

    Parameters
    ----------
    sigma : float or array_like, shape (N,), optional
        A bound on the Frobenius norm of each matrix's noise. Estimated if omitted.
    beta : array_like, shape (N,), optional
        The pencil ``Σ β_n M_n``. By default one that makes the bound small.
    """

    name = "a_posteriori"
    _record = APosterioriBound

    def __init__(
        self, sigma: ArrayLike | None = None, beta: ArrayLike | None = None
    ) -> None:
        super().__init__(sigma)
        self._beta = None if beta is None else checks.as_direction(beta, "beta")

    def _bound(self, frame: Frame, levels: Array, given: Any) -> dict[str, Any]:
        levels = frame.with_rounding(levels)
        noise = frame.weighted_norm(levels)
        frame.check_first_order(noise)
        if self._beta is None:
            beta, norm = pencil_operator.search_beta(frame)
        else:
            beta = pencil_operator.weighted_beta(frame, self._beta)
            norm = pencil_operator.inverse_norm(frame, beta)
        alpha = np.sqrt(2) * norm * (frame.model.cost**0.5 + noise)
        return {
            "alpha": alpha,
            "radius": paper_radius(alpha, frame.matrix_norms, levels, frame.size),
            "beta": pencil_operator.unweighted_beta(frame, beta),
        }

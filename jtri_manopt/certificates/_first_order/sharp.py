"""The stacked first-order bound."""

from typing import Any

import numpy as np

from jtri_manopt._base.linalg import Array, safe_norm, squared_norm
from jtri_manopt.certificates._bound import BoundCallback
from jtri_manopt.certificates._frame import BASIN_RADIUS, Frame, NotApplicable


class Sharp(BoundCallback):
    """The first-order bound ``α ≤ √2 (‖J⁺r‖ + √(Σ w_n σ_n²) / σ_min(J))``.

    Noise along the weakest direction of the Jacobian ``J`` attains it. The
    callback returns a `Bound`.

    Parameters
    ----------
    sigma : float or array_like, shape (N,), optional
        A bound on the Frobenius norm of each matrix's noise. Estimated if omitted.
    """

    name = "sharp"

    def _bound(self, frame: Frame, levels: Array, given: Any) -> dict[str, Any]:
        levels = frame.with_rounding(levels)
        noise = frame.weighted_norm(levels)
        frame.check_first_order(noise)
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

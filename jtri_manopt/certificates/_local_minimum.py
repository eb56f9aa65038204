"""Tell a minimum from a saddle."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jtri_manopt._base.linalg import EPS, squared_norm
from jtri_manopt.certificates._frame import Frame, LowerOperator, NotApplicable
from jtri_manopt.certificates._record import Certificate
from jtri_manopt.optimizers import decrement, slope, true_gradient_norm
from jtri_manopt.problem import JointTriangularization

# A point is stationary if a Newton step gains at most _STATIONARY · cost, or turns it
# by at most _STATIONARY.
_STATIONARY = 1e-6


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LocalMinimumCertificate(Certificate):
    """Second-order conditions at a point. It is valid at a strict local minimum.

    Attributes
    ----------
    gradient_norm : float
        The norm of the Riemannian gradient.
    smallest_eigenvalue : float
        That of the Riemannian Hessian; in the complex case, without the columns'
        phases, on which the cost does not depend.
    """

    gradient_norm: float
    smallest_eigenvalue: float


class LocalMinimum:
    """Check that the gradient vanishes and the Hessian is positive definite.

    The callback returns a `LocalMinimumCertificate`. It needs no noise level.

    See Also
    --------
    Enclosure : How far a point can be from the truth.

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> truth = jt.GroundTruth.random(4, 3, condition_number=2, sigma=1e-6)
    >>> problem = jt.JointTriangularization(truth.matrices)
    >>> result = jt.solve(problem)
    >>> jt.certificates.LocalMinimum()(problem, result).valid
    True
    """

    name = "local_minimum"

    def __call__(
        self, problem: JointTriangularization, result_or_point: Any
    ) -> LocalMinimumCertificate:
        """Return the certificate for a result, or for an orthogonal (d, d) point."""
        try:
            frame = Frame(problem, result_or_point)
        except NotApplicable as error:
            return LocalMinimumCertificate(
                name=self.name,
                kind="numerical",
                valid=False,
                reason=str(error),
                gradient_norm=np.nan,
                smallest_eigenvalue=np.nan,
            )
        model, negligible = frame.model, 100 * EPS * frame.family.norm**2
        hessian = LowerOperator(
            model.hessian, lambda vector: model.precondition(vector, 0.0), frame.point
        )
        curvature = hessian.smallest_eigenvalue(negligible)
        gradient = squared_norm(slope(model)) ** 0.5
        reason = ""
        if not (
            decrement(model) <= _STATIONARY * model.cost + 100 * model.rounding**2
            or gradient <= _STATIONARY * curvature
        ):
            reason = "the point is not stationary; solve the problem first"
        elif np.isnan(curvature):
            reason = "the search for the Hessian's smallest eigenvalue failed"
        elif curvature < -negligible:
            reason = "the point is a saddle or a maximum: the Hessian is indefinite"
        elif curvature <= negligible:
            reason = "the Hessian is singular, as when a joint eigenvalue is repeated"
        return LocalMinimumCertificate(
            name=self.name,
            kind="numerical",
            valid=not reason,
            reason=reason,
            assumptions=("the computed eigenvalue is the Hessian's smallest",),
            gradient_norm=true_gradient_norm(model),
            smallest_eigenvalue=curvature * frame.unit * frame.unit,
        )

"""The record of an error bound, and the callback that makes one."""

import abc
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base.linalg import Array
from jtri_manopt.certificates._frame import Frame, NotApplicable, point_of
from jtri_manopt.certificates._noise import NoiseLevel
from jtri_manopt.certificates._record import Certificate, Kind
from jtri_manopt.problem import JointTriangularization

COMMUTING = "the true matrices commute"
FIRST_ORDER = "terms of second order in the noise and in alpha are negligible"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Bound(Certificate):
    """A bound on the error in the point and in the joint eigenvalues.

    Attributes
    ----------
    alpha : float
        Bounds ``‖X‖_F`` in ``U = U° exp(X)``, for an exact triangularizer ``U°``.
    center, radius : ndarray, shape (N, d)
        The true ``λ_ni`` lies within ``radius[n, i]`` of ``center[n, i]``.
    sigma : ndarray, shape (N,), or None
        The noise level of each matrix, if one was given or could be estimated.
    """

    alpha: float = math.inf
    center: Array
    radius: Array
    sigma: Array | None = None


class BoundCallback(abc.ABC):
    """A callback that turns failed conditions into a record with infinite bounds."""

    name: ClassVar[str]
    _kind: ClassVar[Kind] = "first-order"
    _record: ClassVar[type[Bound]] = Bound

    def __init__(self, sigma: ArrayLike | None = None) -> None:
        self._noise = NoiseLevel(sigma)

    def __call__(self, problem: JointTriangularization, result_or_point: Any) -> Any:
        """Return the certificate for a result, or for an orthogonal (d, d) point."""
        with np.errstate(over="ignore", invalid="ignore"):  # What overflows is refused.
            return self._certify(problem, result_or_point)

    def _certify(self, problem: JointTriangularization, result_or_point: Any) -> Bound:
        estimated = self._noise.estimated
        downgraded = estimated and self._kind == "rigorous"
        dropped = (FIRST_ORDER,) if self._kind == "first-order" else ()
        fields: dict[str, Any] = {
            "name": self.name,
            "kind": "numerical" if downgraded else self._kind,
            "estimated": estimated,
            "assumptions": (COMMUTING, self._noise.assumption, *dropped),
        }
        try:
            frame = Frame(problem, result_or_point)
            fields["center"] = frame.eigenvalues
            fields["sigma"], levels = self._noise.levels(frame)
            found = self._bound(frame, levels, result_or_point)
            center = found.get("center", fields["center"])
            if not (np.isfinite(center).all() and np.isfinite(found["radius"]).all()):
                raise NotApplicable("an eigenvalue or its radius overflows")
            fields |= found
        except NotApplicable as error:
            if "center" not in fields:
                triangular = problem.triangular(point_of(result_or_point))
                fields["center"] = np.einsum("nii->ni", triangular)
            radius = np.full(fields["center"].shape, np.inf)
            fields |= {"valid": False, "reason": str(error), "radius": radius}
        return self._record(**fields)

    @abc.abstractmethod
    def _bound(self, frame: Frame, levels: Array, given: Any) -> dict[str, Any]:
        """Return the record's own fields, or raise NotApplicable."""


def paper_radius(alpha: float, norms: Array, levels: Array, size: int) -> Array:
    """Return the paper's last lemma, ``2 α ‖M_n‖ + σ_n``, with shape (N, d)."""
    return np.repeat((2 * alpha * norms + levels)[:, None], size, axis=1)

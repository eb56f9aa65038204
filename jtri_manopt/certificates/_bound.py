"""The record of an error bound, its noise level, and the callback that makes one."""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from jtri_manopt._base import checks
from jtri_manopt._base.estimates import estimated, freedom_of
from jtri_manopt._base.linalg import Array, safe_norm
from jtri_manopt.certificates._frame import Frame, NotApplicable, point_of
from jtri_manopt.certificates._record import Certificate, Kind
from jtri_manopt.problem import JointTriangularization

# An estimated noise level is raised to the χ² limit that the true level exceeds with
# this probability.
_EXCEEDANCE = 0.01
COMMUTING = "the true matrices commute"
FIRST_ORDER = "terms of second order in the noise and in alpha are negligible"


def estimate_sigma(problem: JointTriangularization, result_or_point: Any) -> float:
    """Estimate the Frobenius norm of the noise on one matrix.

    With independent noise of variance ``s²`` on each entry, the cost at the
    minimum is about ``s² (N − 1) d (d − 1) / 2``, and ``σ ≈ s d``. Weights are
    taken as inverse variances: matrix ``n`` has the level ``σ / √w_n``.

    Parameters
    ----------
    problem : JointTriangularization
    result_or_point : Result or array_like, shape (d, d)

    Returns
    -------
    float
        A typical value, not a bound. Passed on as ``sigma``, it marks the
        certificate as estimated. Arithmetic, ``float`` and JSON drop that mark, so
        pass ``estimated=True`` too.

    Raises
    ------
    ValueError
        If the residual says nothing: for one matrix, for d = 1, or at a point far
        from any minimum.

    See Also
    --------
    Enclosure : It makes this estimate itself, if it is given no ``sigma``.

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> truth = jt.GroundTruth.random(4, 3, condition_number=2, sigma=1e-6)
    >>> problem = jt.JointTriangularization(truth.matrices)
    >>> result = jt.solve(problem)
    >>> 0.5e-6 < jt.certificates.estimate_sigma(problem, result) < 2e-6
    True
    """
    try:
        frame = Frame(problem, result_or_point)
        return estimated(_sigma_from_residual(frame), frame.family.freedom)
    except NotApplicable as error:
        raise ValueError(str(error)) from None


class NoiseLevel:
    """A checked ``sigma`` argument: a number, one per matrix, or None to estimate."""

    _argument = "sigma"

    def __init__(self, sigma: ArrayLike | None, estimated: bool = False) -> None:
        name = self._argument
        self._freedom = freedom_of(sigma)
        self.estimated = bool(estimated) or sigma is None or self._freedom is not None
        self._given = None if sigma is None else checks.as_nonnegative(sigma, name)
        if self._given is not None and self._given.ndim > 1:
            raise ValueError(
                f"{name} must be a number or have shape (N,), got {self._given.shape}"
            )

    @property
    def assumption(self) -> str:
        """What a certificate takes on trust about the noise."""
        if self.estimated:
            return (
                "the noise is independent across entries, and as large as estimated; "
                "sampling error is not, and needs joint_eig's replicates"
            )
        return "the noise on each matrix has Frobenius norm at most sigma"

    def levels(self, frame: Frame) -> tuple[Array, Array]:
        """Return ``σ_n``, (N,), in the user's units, and the levels for a bound.

        For an estimate the latter are upper χ² limits.
        """
        levels = self._levels(frame)
        if not self.estimated:
            return levels, levels
        marked = self._marked(levels.copy(), frame)
        return marked, levels * upper_limit_factor(marked.freedom)

    def _marked(self, levels: Array, frame: Frame) -> Any:
        freedom = self._freedom or frame.family.freedom or math.inf
        return estimated(levels, freedom) if self.estimated else levels

    def _levels(self, frame: Frame) -> Array:
        weights = frame.family.weights
        if self._given is not None and (self._given.ndim or not self.estimated):
            if self._given.shape not in ((), weights.shape):
                raise ValueError(
                    f"{self._argument} has {len(self._given)} entries for "
                    f"{len(weights)} matrices"
                )
            return np.broadcast_to(self._given, weights.shape)
        level = _sigma_from_residual(frame) if self._given is None else self._given
        levels = level / np.sqrt(np.where(weights > 0, weights, 1))
        if not weights.all() and frame.size > 1:
            # A matrix outside the fit shows its noise in its own lower triangle.
            ignored = frame.family.triangular(frame.point)[weights == 0]
            residuals = safe_norm(np.tril(ignored, -1), axis=(1, 2))
            levels[weights == 0] = (
                residuals * (2 * frame.size / (frame.size - 1)) ** 0.5
            )
        return levels


def upper_limit_factor(freedom: float) -> float:
    """Return the factor from an estimated level to its upper confidence limit."""
    if freedom == np.inf:
        return 1
    return float(freedom / chdtri(freedom, 1 - _EXCEEDANCE)) ** 0.5


def _sigma_from_residual(frame: Frame) -> float:
    size, freedom = frame.size, frame.family.freedom
    if freedom == 0:
        raise NotApplicable(
            "one matrix, or matrices of size 1, leave no residual to estimate the "
            "noise from; give sigma"
        )
    return size * (frame.minimum.cost / freedom) ** 0.5 * frame.unit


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


AnyBound = TypeVar("AnyBound", bound=Bound)


class BoundCallback(abc.ABC, Generic[AnyBound]):
    """A callback that turns failed conditions into a record with infinite bounds."""

    name: ClassVar[str]
    _kind: Kind = "first-order"
    _record: type[AnyBound]

    def __init__(
        self, sigma: ArrayLike | None = None, *, estimated: bool = False
    ) -> None:
        self._noise = NoiseLevel(sigma, estimated)

    def __call__(
        self, problem: JointTriangularization, result_or_point: Any
    ) -> AnyBound:
        """Return the certificate for a result, an `EigResult` or a (d, d) point."""
        with np.errstate(over="ignore", invalid="ignore"):  # An overflow is refused.
            return self._certify(problem, result_or_point)

    def _certify(
        self, problem: JointTriangularization, result_or_point: Any
    ) -> AnyBound:
        downgraded = self._noise.estimated and self._kind != "first-order"
        dropped = (FIRST_ORDER,) if self._kind == "first-order" else ()
        fields: dict[str, Any] = {
            "name": self.name,
            "kind": "numerical" if downgraded else self._kind,
            "estimated": self._noise.estimated,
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
                fields["center"] = _eigenvalues_of(problem, result_or_point)
            radius = np.full(fields["center"].shape, np.inf)
            fields |= {"valid": False, "reason": str(error), "radius": radius}
        return self._record(**fields)

    @abc.abstractmethod
    def _bound(
        self, frame: Frame, levels: Array, result_or_point: Any
    ) -> dict[str, Any]:
        """Return the record's own fields, or raise NotApplicable."""


def _eigenvalues_of(problem: JointTriangularization, found: Any) -> Array:
    if hasattr(found, "eigenvectors"):
        return found.eigenvalues
    return np.einsum("nii->ni", problem.triangular(point_of(found)))


def paper_radius(alpha: float, norms: Array, levels: Array, size: int) -> Array:
    """Return the paper's last lemma, ``2 α ‖M_n‖ + σ_n``, with shape (N, d)."""
    return np.repeat((2 * alpha * norms + levels)[:, None], size, axis=1)

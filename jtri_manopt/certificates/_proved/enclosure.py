"""Rigorous boxes around the joint eigenvalues. The proofs are in docs/proofs.md."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base.checks import as_numbers
from jtri_manopt._base.linalg import (
    Array,
    adjoint,
    orthonormal_factor,
    safe_norm,
    squared_norm,
)
from jtri_manopt.certificates._bound import Bound, BoundCallback
from jtri_manopt.certificates._frame import (
    BASIN_RADIUS,
    OUTSIDE_BASIN,
    UNRESOLVED,
    Frame,
    NotApplicable,
    check_noise_level,
    point_of,
)
from jtri_manopt.certificates._proved import search, theorems
from jtri_manopt.certificates._proved.eigenbasis import Eigenbasis, ScaledFamily
from jtri_manopt.certificates._proved.theorems import Partition
from jtri_manopt.optimizers import is_near_rounding, preconditioned_slope


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class EnclosureBound(Bound):
    """A `Bound` whose boxes pair up one to one with the true joint eigenvalues.

    A box that is a cluster by itself holds exactly one of them. ``center`` is read in
    the common eigenbasis, so it differs slightly from the triangular diagonals.
    ``alpha`` needs more than the boxes do, and may be infinite in a valid certificate.
    It is measured from the polar factor of the point, the nearest exactly orthogonal
    matrix.

    Attributes
    ----------
    margin : float
        The least gap between clusters over the gap that the proof needs: above 1 if
        valid.
    labels : ndarray of int, shape (d,), or None if not valid
        Boxes with one label form a cluster. It has as many true eigenvalues as boxes,
        and each of its boxes holds them all.
    """

    margin: float = 0.0
    labels: Array | None = None


class Enclosure(BoundCallback):
    """Enclose the true joint eigenvalues, dropping no term and no rounding error.

    The callback returns an `EnclosureBound`.

    Parameters
    ----------
    sigma : float or array_like, shape (N,), optional
        A bound on the Frobenius distance of each matrix, as stored, from the true
        one. If it is omitted, or is one of this package's estimates, the kind is
        "numerical".
    clusters : bool
        Group the eigenvalues that cannot be told apart, instead of declining.
    """

    name = "enclosure"
    _kind = "rigorous"
    _record = EnclosureBound

    def __init__(
        self, sigma: ArrayLike | None = None, *, clusters: bool = False
    ) -> None:
        super().__init__(sigma)
        self._clusters = clusters

    def _bound(self, frame: Frame, levels: Array, given: Any) -> dict[str, Any]:
        levels = frame.with_rounding(levels)  # So that sigma=0 suits computed data.
        # An overflow gives inf or NaN, and those fail every test below.
        with np.errstate(all="ignore"):
            family = ScaledFamily(frame.family.matrices, levels)
            find = _finest_clusters if self._clusters else _singletons
            basis, parts = find(family, frame, levels)
            radius, tilt = theorems.radii(basis, parts)
            center, radius, hull = family.boxes(basis.diagonals, radius)
            if np.isfinite(hull).all() and not theorems.holds_no_other(
                basis, parts, hull
            ):
                raise NotApplicable("two eigenvalues are only a few roundings apart")
            alpha = np.inf
            if _count(parts) == frame.size:
                # The frame's point was repaired, and the claim is about the given one.
                point = as_numbers(point_of(given), "the point")
                alpha = theorems.distance(basis, point.astype(frame.point.dtype), tilt)
        boxes = {"center": center, "radius": radius, "labels": parts.labels}
        return boxes | {"alpha": alpha, "margin": parts.margin}


def _singletons(
    family: ScaledFamily, frame: Frame, levels: Array
) -> tuple[Eigenbasis, Partition]:
    advice = "Enclosure(sigma, clusters=True) encloses close eigenvalues together"
    try:
        basis = search.eigenvector_basis(family, frame.model)
    except NotApplicable as error:
        raise NotApplicable(f"{error}; {advice}") from None
    turn = orthonormal_factor(adjoint(frame.point) @ basis.vectors)
    _check_noise_level(frame, levels, frame.point @ turn)
    if squared_norm(np.tril(turn, -1)) > BASIN_RADIUS**2 / 2:
        raise NotApplicable(f"{OUTSIDE_BASIN}; or else {UNRESOLVED}; {advice}")
    parts = theorems.partition(basis, may_merge=False)
    if not parts.margin > 1:
        raise NotApplicable(
            f"{UNRESOLVED} (margin {max(parts.margin, 0):.2g}; the proof needs more "
            f"than 1); {advice}"
        )
    return basis, parts


def _finest_clusters(
    family: ScaledFamily, frame: Frame, levels: Array
) -> tuple[Eigenbasis, Partition]:
    """Return the basis that proves the most clusters, and then has the least noise."""
    found = []
    with suppress(NotApplicable):
        basis = search.eigenvector_basis(family, frame.model)
        found.append((basis, theorems.partition(basis, may_merge=True)))
    if frame.size > 1 and not (found and _count(found[0][1]) == frame.size):
        for basis in search.block_bases(family, frame.model):
            found.append((basis, theorems.partition(basis, may_merge=True)))
    if not (found := [pair for pair in found if pair[1].margin > 1]):
        raise NotApplicable("a term of the proof overflows")
    basis, parts = max(
        found, key=lambda pair: (_count(pair[1]), -np.log(pair[0].perturbations).sum())
    )
    _check_noise_level(frame, levels, orthonormal_factor(basis.vectors))
    return basis, parts


def _count(parts: Partition) -> int:
    return int(parts.labels.max()) + 1


def _check_noise_level(frame: Frame, levels: Array, flag: Array) -> None:
    """Refuse levels that the residual contradicts, at the point or near this flag."""
    family, model = frame.family, frame.model
    weighted = np.sqrt(family.weights) * levels
    if weighted.max() > 2 * weighted.min() and levels.min() > 0:
        # Weigh each matrix by its own level, or a large one would hide the rest.
        family = family.replace(weights=(levels.min() / levels) ** 2)
        model = family.linearize(frame.point)
    noise = float(safe_norm(np.sqrt(family.weights) * levels)) / family.scale
    check_noise_level(model, noise)
    if model.cost**0.5 > noise and not is_near_rounding(model):
        model = family.linearize(flag)
        check_noise_level(model.move(-preconditioned_slope(model, 0.0)), noise)

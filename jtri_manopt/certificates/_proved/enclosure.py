"""Rigorous boxes around the joint eigenvalues. The proofs are in docs/proofs.md."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jtri_manopt._base.checks import as_numbers
from jtri_manopt._base.linalg import (
    EPS,
    Array,
    adjoint,
    orthonormal_factor,
    safe_norm,
    squared_gaps,
    squared_norm,
)
from jtri_manopt._triangular.eigenvectors import triangular_eigenvectors
from jtri_manopt._triangular.stacks import diagonals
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
from jtri_manopt.certificates._proved.eigenbasis import (
    Eigenbasis,
    ScaledFamily,
    refined_eigenbasis,
)
from jtri_manopt.certificates._proved.rounding import Rounding
from jtri_manopt.optimizers._linearization import is_near_rounding, preconditioned_slope

# 1 + √2, rounded up.
_SEPARATION = 2.4143
_SHRINKING_PASSES = 4


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class EnclosureBound(Bound):
    """A `Bound` whose boxes each hold exactly one true joint eigenvalue.

    ``center`` is read in the common eigenbasis, so it differs slightly from the
    triangular diagonals. ``alpha`` needs more than the boxes do, and may be
    infinite in a valid certificate. It is measured from the polar factor of the
    point, the nearest exactly orthogonal matrix.

    Attributes
    ----------
    margin : float
        The smallest joint gap over the gap that the proof needs: above 1 if valid.
    """

    margin: float = 0.0


class Enclosure(BoundCallback):
    """Enclose the true joint eigenvalues, dropping no term and no rounding error.

    The callback returns an `EnclosureBound`.

    Parameters
    ----------
    sigma : float or array_like, shape (N,), optional
        A bound on the Frobenius distance of each matrix, as stored, from the true
        one. If it is omitted it is estimated, and the kind is then "numerical".
    """

    name = "enclosure"
    _kind = "rigorous"
    _record = EnclosureBound

    def _bound(self, frame: Frame, levels: Array, given: Any) -> dict[str, Any]:
        levels = frame.with_rounding(levels)  # So that sigma=0 suits computed data.
        family = ScaledFamily(frame.family.matrices, levels)
        # An overflow gives inf or NaN, and those fail every test below.
        with np.errstate(all="ignore"):
            basis = refined_eigenbasis(family, _eigenvectors(frame))
            exact = orthonormal_factor(adjoint(frame.point) @ basis.vectors)
            _check_noise_level(frame, levels, frame.point @ exact)
            if squared_norm(np.tril(exact, -1)) > BASIN_RADIUS**2 / 2:
                raise NotApplicable(f"{OUTSIDE_BASIN}; or else {UNRESOLVED}")
            radius, tilt, margin = _enclose(family, basis)
            # The frame's point was repaired, and the claim is about the given one.
            point = as_numbers(point_of(given), "the point").astype(frame.point.dtype)
            alpha = _distance(family.rounding, basis, point, tilt)
            center = basis.diagonals + family.shift[:, None]
            radius = family.rounding.up(radius + EPS * np.abs(center))
            scale = family.scale[:, None]
            center, radius = center * scale, radius * scale + np.finfo(float).tiny
        if not np.isfinite(radius).all():
            raise NotApplicable("the noise is so large that a radius overflows")
        return {"alpha": alpha, "center": center, "radius": radius, "margin": margin}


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


def _eigenvectors(frame: Frame) -> Array:
    model = frame.model
    floor = (model.cost + model.rounding**2) / frame.size**2 or 1.0
    gaps = squared_gaps(diagonals(model.rotated)) + floor
    return frame.point @ triangular_eigenvectors(model.rotated, gaps)


def _enclose(family: ScaledFamily, basis: Eigenbasis) -> tuple[Array, float, float]:
    """Return the radii (N, d), the eigenvectors' tilt ``ξ``, and the margin."""
    rounding, up = family.rounding, family.rounding.up
    weights, levels = basis.weights[:, None], family.levels[:, None]
    errors, rest_norms = basis.errors[:, None], basis.rest_norms[:, None]

    # Theorem 1: one joint eigenvalue within f of each column of the diagonals.
    reach = rounding.norm(basis.weights * basis.perturbations)
    points = weights * basis.diagonals
    squares = squared_gaps(points)
    np.fill_diagonal(squares, np.inf)
    blur = up(2 * EPS * rounding.norm(points, axis=0).max())
    gaps = rounding.down(rounding.down(np.sqrt(squares.min(axis=1))) - blur)
    margin = gaps.min() / up(_SEPARATION * reach)
    if not margin > 1:
        raise NotApplicable(
            f"{UNRESOLVED} (margin {max(margin, 0):.2g}; the proof needs more than 1)"
        )
    sine = up(reach / rounding.down(gaps - reach))
    tilts = up(sine / np.sqrt(1 - up(sine * sine)))

    # Theorem 2: radii from the tilts, and smaller tilts from the radii, in turn.
    rest_rows = rounding.norm(basis.rest, axis=2)
    rest_columns = rounding.norm(basis.rest, axis=1)
    for _ in range(_SHRINKING_PASSES):
        noise = levels * (basis.column_norms + basis.norm * tilts)
        slip = errors * (1 + tilts)
        radius = up(rest_rows * tilts + basis.row_norms * noise + slip)
        moved = np.minimum(rounding.norm(weights * radius, axis=0), reach)
        room = rounding.down(gaps - moved)
        push = rest_columns + rest_norms * tilts + basis.inverse_norm * noise + slip
        tilts = np.minimum(tilts, up(rounding.norm(weights * push, axis=0) / room))

    # Lemma 3: the eigenvectors share one budget of noise.
    tilt, ratio = rounding.norm(tilts), up(reach / room.min())
    return radius, min(tilt, up(ratio / (1 - ratio))), margin


def _distance(
    rounding: Rounding, basis: Eigenbasis, point: Array, tilt: float
) -> float:
    """Theorem 4: bound ``α`` through the QR factorization of the true eigenvectors."""
    up, vectors = rounding.up, basis.vectors
    defect = rounding.defect(adjoint(point), point)
    slack = defect * basis.norm
    slack += rounding.product * rounding.norm(point) * rounding.norm(vectors)
    leftover = up(rounding.norm(np.tril(adjoint(point) @ vectors, -1)) + slack)
    loss = up(leftover * basis.inverse_norm)
    if not loss < 1:
        return np.inf
    turn = up((leftover + basis.norm * tilt) * basis.inverse_norm / (1 - loss))
    return up(-np.sqrt(2) * np.log1p(-turn)) if turn < 1 else np.inf

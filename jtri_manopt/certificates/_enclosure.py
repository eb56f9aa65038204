"""Proved boxes around the joint eigenvalues: which theorems to apply, and to what."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base.checks import as_numbers
from jtri_manopt._base.linalg import (
    Array,
    adjoint,
    each_of_order_one,
    graded_orthonormal_factor,
    orthonormal_factor,
    safe_norm,
    squared_norm,
)
from jtri_manopt._triangular import EVEN, full_balance, lapack_balance
from jtri_manopt.certificates import _proof
from jtri_manopt.certificates._bases import block_bases, eigenvector_basis
from jtri_manopt.certificates._bound import COMMUTING, Bound, BoundCallback
from jtri_manopt.certificates._contraction import contracted
from jtri_manopt.certificates._frame import (
    BASIN_RADIUS,
    OUTSIDE_BASIN,
    UNRESOLVED,
    Frame,
    NotApplicable,
    TooLittleNoise,
    check_noise_level,
    point_of,
)
from jtri_manopt.certificates._pairing import NoiseShares, Pairing, are_apart, pair_up
from jtri_manopt.certificates._proof import Eigenbasis, Partition, ScaledFamily
from jtri_manopt.certificates._random_noise import RandomNoise
from jtri_manopt.certificates._record import Kind
from jtri_manopt.optimizers import is_near_rounding, preconditioned_slope
from jtri_manopt.problem import JointTriangularization

_SPECTRAL = "the noise on each matrix has spectral norm at most sigma"
_FOR_ALPHA = "for alpha, sigma bounds the Frobenius norm too"
_SCALING = (
    "the matrices are badly scaled, so that noise of this size swamps their small "
    "entries; change units as scipy.linalg.matrix_balance does, and state the noise "
    "in those"
)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class EnclosureBound(Bound):
    """A `Bound` whose boxes pair up one to one with the true joint eigenvalues.

    A box that is a cluster by itself holds exactly one of them. ``center`` is read in
    the common eigenbasis, so it differs slightly from the triangular diagonals.
    ``alpha`` needs more than the boxes do, and may be infinite in a valid certificate.
    It is measured from the polar factor of the point, the nearest exactly orthogonal
    matrix. It is the lesser of two proved bounds; the one that is tight for small noise
    is computed for ``d ≤ 20``.

    Attributes
    ----------
    margin : float
        The least gap between clusters over the gap that the proof needs: above 1 if
        valid.
    labels : ndarray of int, shape (d,), or None if not valid
        Boxes with one label form a cluster. It has as many true eigenvalues as boxes,
        and each of its boxes holds them all.
    confidence : float or None
        With ``noise``, the probability that all bounds hold together. ``sigma`` is then
        the bound on the Frobenius norm that the noise implies.
    """

    margin: float = 0.0
    labels: Array | None = None
    confidence: float | None = None


class Enclosure(BoundCallback[EnclosureBound]):
    """Enclose the true joint eigenvalues, dropping no term and no rounding error.

    The callback returns an `EnclosureBound`.

    Parameters
    ----------
    sigma : float or array_like, shape (N,), optional
        A bound on the Frobenius distance of each matrix, as stored, from the true one.
        A bound on the spectral norm is enough where the record's ``assumptions`` say
        so. Zero covers a few double-precision roundings of each entry, but not the
        errors of a computation. If it is omitted, or is one of this package's
        estimates, the kind is "numerical". Such boxes often miss on matrices estimated
        from samples, which need the ``replicates`` of `jtri_manopt.joint_eig`.
    noise : float or array_like, shape (N,), optional
        In place of ``sigma``: the standard deviation of each entry's noise, which must
        be independent and Gaussian. Sub-Gaussian noise of this scale will do too. The
        kind is then "probabilistic".
    confidence : float, optional
        With ``noise``: the probability that all bounds hold together, by default 0.99.
    clusters : bool
        Group the eigenvalues that cannot be told apart, instead of declining.
    estimated : bool
        Say that the level is an estimate, and no bound. It is then raised to its 99%
        upper confidence limit, and the record is never rigorous. Pass it for an
        estimate that went through arithmetic, ``float`` or JSON, which drop its mark.

    See Also
    --------
    Sharp : A first-order estimate, for where this bound is infinite.
    EnclosureBound : The record.

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> truth = jt.GroundTruth.random(4, 3, condition_number=2, sigma=1e-6)
    >>> problem = jt.JointTriangularization(truth.matrices)
    >>> result = jt.solve(problem)
    >>> bound = jt.certificates.Enclosure(1e-6)(problem, result)
    >>> bound.valid, bound.kind, truth.distance(result.point) < bound.alpha
    (True, 'rigorous', True)
    """

    name = "enclosure"
    _kind: Kind = "rigorous"
    _record = EnclosureBound

    def __init__(
        self,
        sigma: ArrayLike | None = None,
        *,
        noise: ArrayLike | None = None,
        confidence: float | None = None,
        clusters: bool = False,
        estimated: bool = False,
    ) -> None:
        super().__init__(sigma, estimated=estimated)
        self._clusters = clusters
        if noise is None:
            if confidence is not None:
                raise ValueError("confidence needs noise, the deviation of one entry")
            return
        if sigma is not None:
            raise ValueError("give either sigma or noise, not both")
        confidence = 0.99 if confidence is None else confidence
        self._noise = RandomNoise(noise, confidence, estimated)
        self._kind = "probabilistic"

    def _certify(
        self, problem: JointTriangularization, result_or_point: Any
    ) -> EnclosureBound:
        record, noise = super()._certify(problem, result_or_point), self._noise
        if not isinstance(noise, RandomNoise):
            return record
        return replace(
            record,
            confidence=None if noise.estimated else noise.confidence,
            reason=record.reason.replace("sigma is", "noise is"),
        )

    # An overflow gives inf or NaN, and those fail every test of the proofs.
    @np.errstate(all="ignore")
    def _bound(
        self, frame: Frame, levels: Array, result_or_point: Any
    ) -> dict[str, Any]:
        # The frame's point was repaired, and the claim is about the given one.
        point = as_numbers(point_of(result_or_point), "the point")
        point, noise = point.astype(frame.point.dtype), self._noise
        if isinstance(noise, RandomNoise):
            bounds = _Noise(levels, levels, noise.shares(frame))
            return self._best(frame, bounds, point)[0]
        try:
            fields, is_paired = self._best(frame, _Noise(levels, levels), point)
            extra = (_FOR_ALPHA,) if fields["alpha"] < np.inf else ()
        except TooLittleNoise:
            if noise.estimated or not _may_be_spectral(frame, levels):
                raise
            # It is no bound on the Frobenius norm, but may be one on the spectral norm.
            norms = np.nextafter(frame.size**0.5, np.inf) * levels
            fields = self._best(frame, _Noise(norms, levels), point)[0]
            is_paired, extra = True, ()
        if is_paired and not noise.estimated:
            fields["assumptions"] = (COMMUTING, _SPECTRAL, *extra)
        return fields

    def _best(
        self, frame: Frame, noise: _Noise, point: Array
    ) -> tuple[dict[str, Any], bool]:
        """Enclose the family as given and as balanced, and keep the better boxes."""
        enclose = partial(_enclose, may_merge=self._clusters)
        balanced, stretch = _in_even_units(frame)
        if balanced is None:
            return enclose(frame, noise, point)
        found, magnified = [], stretch * noise.norms
        with suppress(NotApplicable):
            found.append(enclose(balanced, _Noise(magnified, magnified)))
        try:
            found.append(enclose(frame, noise, point))
        except TooLittleNoise:
            if noise.norms.any() or not found:
                raise
        except NotApplicable:
            if not found:
                _blame_scaling(frame, balanced, noise)
                raise
        fields, is_paired = max(found, key=lambda each: _merit(each[0]))
        # A distance is one in the given coordinates.
        is_simple = fields["labels"].max() == frame.size - 1
        alpha = found[-1][0]["alpha"] if is_simple else np.inf
        return fields | {"alpha": alpha}, is_paired


class _Noise(NamedTuple):
    """Bounds on the Frobenius norms, (N,), and the levels that the shares are of."""

    norms: Array
    levels: Array
    shares: NoiseShares = NoiseShares()


def _may_be_spectral(frame: Frame, levels: Array) -> bool:
    """Test whether the residuals' spectral norms are within these, (N,), in all.

    The lower triangle of a large Gaussian matrix has √e / 2 of its norm.
    """
    try:
        lower = np.tril(frame.minimum.rotated.swapaxes(0, 1), -1)
    except NotApplicable:
        return False
    residual = np.linalg.norm(np.linalg.norm(lower, 2, axis=(1, 2)))
    return bool(residual <= frame.weighted_norm(levels))


def _merit(fields: dict[str, Any]) -> tuple[int, float]:
    return fields["labels"].max(), -np.log(fields["radius"]).sum()


def _in_even_units(frame: Frame) -> tuple[Frame | None, float]:
    """Return a graded family in even units, and the most that this magnifies noise."""
    matrices = frame.family.matrices
    balance = full_balance(np.abs(matrices))
    # The proof's rounding terms go with the norms, which one more pass still lowers.
    graded = each_of_order_one(matrices * (balance / balance[:, None]))
    sizes = np.abs(graded).sum(axis=0)
    if np.isfinite(sizes).all():
        balance = balance * lapack_balance(sizes)
    stretch, ratios = balance.max() / balance.min(), balance / balance[:, None]
    # Powers of two round nothing, unless an entry leaves the range of the numbers.
    if stretch < EVEN or not np.array_equal(matrices * ratios / ratios, matrices):
        return None, 1.0
    problem = JointTriangularization(matrices * ratios, frame.family.weights)
    point = graded_orthonormal_factor(frame.point / balance[:, None])
    return Frame(problem, point), stretch


def _blame_scaling(frame: Frame, balanced: Frame, noise: _Noise) -> None:
    """Raise if the same share of noise would do no harm in even units."""
    levels = noise.norms * np.nan_to_num(balanced.matrix_norms / frame.matrix_norms)
    try:
        _enclose(balanced, _Noise(levels, levels))
    except TooLittleNoise:
        pass
    except NotApplicable:
        return
    raise NotApplicable(_SCALING) from None


def _enclose(
    frame: Frame, noise: _Noise, point: Array | None = None, may_merge: bool = False
) -> tuple[dict[str, Any], bool]:
    """Return the record's fields, and whether Theorem H has proved the count."""
    levels = frame.with_rounding(noise.norms)
    family = ScaledFamily(frame.family.matrices, levels)
    floors = frame.with_rounding(np.zeros_like(levels)) / family.scale
    pair = partial(_paired, family, noise.levels / family.scale, noise.shares, floors)
    find = _finest_clusters if may_merge else _singletons
    basis, parts, pairing = find(family, frame, levels, pair)
    radius, alpha, is_paired = pairing.radius, np.inf, pairing.margin > 1
    if parts.margin > 1:
        counted, tilt = _proof.radii(basis, parts)
        radius = np.minimum(radius, counted) if is_paired else counted
        if point is not None and _cluster_count(parts) == frame.size:
            moved = _proof.displacement(basis, parts.reach, tilt)
            alpha = contracted(family, point, _proof.distance(basis, point, moved))
    center, radius, hull = family.boxes(basis.diagonals, radius)
    is_clear = is_paired or _proof.holds_no_other(basis, parts, hull)
    if np.isfinite(hull).all() and not is_clear:
        raise NotApplicable("two eigenvalues are only a few roundings apart")
    boxes = {"center": center, "radius": radius, "labels": parts.labels}
    margin = float(np.fmax(parts.margin, pairing.margin))
    return boxes | {"alpha": alpha, "margin": margin}, is_paired


def _paired(
    family: ScaledFamily,
    levels: Array,
    shares: NoiseShares,
    floors: Array,
    basis: Eigenbasis,
) -> Pairing:
    """Apply Theorem H, and withhold boxes that would meet as they are stored."""
    pairing = pair_up(basis, levels, shares, floors)
    if are_apart(basis, family.boxes(basis.diagonals, pairing.radius)[2]):
        return pairing
    return pairing._replace(margin=min(pairing.margin, 1.0))


def _singletons(
    family: ScaledFamily,
    frame: Frame,
    levels: Array,
    pair: Callable[[Eigenbasis], Pairing],
) -> tuple[Eigenbasis, Partition, Pairing]:
    advice = "clusters=True encloses close eigenvalues together"
    try:
        basis = eigenvector_basis(family, frame.model)
    except NotApplicable as error:
        raise NotApplicable(f"{error}; {advice}") from None
    turn = orthonormal_factor(adjoint(frame.point) @ basis.vectors)
    _check_noise_level(frame, levels, frame.point @ turn)
    if squared_norm(np.tril(turn, -1)) > BASIN_RADIUS**2 / 2:
        raise NotApplicable(f"{OUTSIDE_BASIN}; or else {UNRESOLVED}; {advice}")
    parts, pairing = _proof.partition(basis, may_merge=False), pair(basis)
    if not (margin := np.fmax(parts.margin, pairing.margin)) > 1:
        raise NotApplicable(
            f"{UNRESOLVED} (margin {max(margin, 0):.2g}; the proof needs more "
            f"than 1); {advice}"
        )
    return basis, parts, pairing


def _finest_clusters(
    family: ScaledFamily,
    frame: Frame,
    levels: Array,
    pair: Callable[[Eigenbasis], Pairing],
) -> tuple[Eigenbasis, Partition, Pairing]:
    """Return the basis that proves the most clusters, and then has the least noise."""
    found, unpaired = [], Pairing(np.full(frame.eigenvalues.shape, np.inf), 0.0)
    with suppress(NotApplicable):
        basis = eigenvector_basis(family, frame.model)
        found.append((basis, _proof.partition(basis, may_merge=True)))
        if (pairing := pair(basis)).margin > 1:
            _check_noise_level(frame, levels, orthonormal_factor(basis.vectors))
            return basis, _proof.partition(basis, may_merge=False), pairing
    if frame.size > 1 and not (found and _cluster_count(found[0][1]) == frame.size):
        for basis in block_bases(family, frame.model):
            found.append((basis, _proof.partition(basis, may_merge=True)))
    found = [(basis, parts) for basis, parts in found if parts.margin > 1]
    if not found:
        raise NotApplicable("a term of the proof overflows")
    basis, parts = max(
        found,
        key=lambda each: (
            _cluster_count(each[1]),
            -np.log(each[0].perturbations).sum(),
        ),
    )
    _check_noise_level(frame, levels, orthonormal_factor(basis.vectors))
    return basis, parts, unpaired


def _cluster_count(parts: Partition) -> int:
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

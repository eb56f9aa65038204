"""Rigorous boxes around the joint eigenvalues.

The proof holds for any basis ``V``. This file looks for one that makes the boxes small.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from jtri_manopt._base.checks import as_numbers
from jtri_manopt._base.linalg import (
    Array,
    adjoint,
    orthonormal_factor,
    safe_norm,
    squared_gaps,
    squared_norm,
)
from jtri_manopt._triangular import Eigenbasis as ApproximateEigenbasis
from jtri_manopt._triangular import SchurModel, stacks, triangular_eigenvectors
from jtri_manopt.certificates import _proof
from jtri_manopt.certificates._bound import Bound, BoundCallback
from jtri_manopt.certificates._contraction import contracted
from jtri_manopt.certificates._frame import (
    BASIN_RADIUS,
    OUTSIDE_BASIN,
    UNRESOLVED,
    Frame,
    NotApplicable,
    check_noise_level,
    point_of,
)
from jtri_manopt.certificates._proof import Eigenbasis, Partition, ScaledFamily
from jtri_manopt.optimizers import is_near_rounding, preconditioned_slope

_NEWTON_STEPS = 4
# A block basis needs more steps, as each corrects one link of a Jordan chain.
_BLOCK_STEPS = 8
# The single-linkage tree is cut at this many places, where its heights jump the most.
_GROUPINGS = 4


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
    """

    margin: float = 0.0
    labels: Array | None = None


class Enclosure(BoundCallback[EnclosureBound]):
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
    estimated : bool
        Say that ``sigma`` is an estimate, and no bound. It is then raised to its 99%
        upper confidence limit, and the record is never rigorous. Pass it for an
        estimate that went through arithmetic, ``float`` or JSON, which drop its mark.
    """

    name = "enclosure"
    _kind = "rigorous"
    _record = EnclosureBound

    def __init__(
        self,
        sigma: ArrayLike | None = None,
        *,
        clusters: bool = False,
        estimated: bool = False,
    ) -> None:
        super().__init__(sigma, estimated=estimated)
        self._clusters = clusters

    def _bound(
        self, frame: Frame, levels: Array, result_or_point: Any
    ) -> dict[str, Any]:
        levels = frame.with_rounding(levels)  # Then sigma=0 suits computed data.
        # An overflow gives inf or NaN, and those fail every test below.
        with np.errstate(all="ignore"):
            family = ScaledFamily(frame.family.matrices, levels)
            find = _finest_clusters if self._clusters else _singletons
            basis, parts = find(family, frame, levels)
            radius, tilt = _proof.radii(basis, parts)
            center, radius, hull = family.boxes(basis.diagonals, radius)
            if np.isfinite(hull).all() and not _proof.holds_no_other(
                basis, parts, hull
            ):
                raise NotApplicable("two eigenvalues are only a few roundings apart")
            alpha = np.inf
            if _cluster_count(parts) == frame.size:
                # The frame's point was repaired, and the claim is about the given one.
                point = as_numbers(point_of(result_or_point), "the point")
                point = point.astype(frame.point.dtype)
                moved = _proof.displacement(basis, parts.reach, tilt)
                alpha = contracted(family, point, _proof.distance(basis, point, moved))
        boxes = {"center": center, "radius": radius, "labels": parts.labels}
        return boxes | {"alpha": alpha, "margin": parts.margin}


def _singletons(
    family: ScaledFamily, frame: Frame, levels: Array
) -> tuple[Eigenbasis, Partition]:
    advice = "Enclosure(sigma, clusters=True) encloses close eigenvalues together"
    try:
        basis = _eigenvector_basis(family, frame.model)
    except NotApplicable as error:
        raise NotApplicable(f"{error}; {advice}") from None
    turn = orthonormal_factor(adjoint(frame.point) @ basis.vectors)
    _check_noise_level(frame, levels, frame.point @ turn)
    if squared_norm(np.tril(turn, -1)) > BASIN_RADIUS**2 / 2:
        raise NotApplicable(f"{OUTSIDE_BASIN}; or else {UNRESOLVED}; {advice}")
    parts = _proof.partition(basis, may_merge=False)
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
        basis = _eigenvector_basis(family, frame.model)
        found.append((basis, _proof.partition(basis, may_merge=True)))
    if frame.size > 1 and not (found and _cluster_count(found[0][1]) == frame.size):
        for basis in _block_bases(family, frame.model):
            found.append((basis, _proof.partition(basis, may_merge=True)))
    found = [(basis, parts) for basis, parts in found if parts.margin > 1]
    if not found:
        raise NotApplicable("a term of the proof overflows")
    basis, parts = max(
        found,
        key=lambda pair: (
            _cluster_count(pair[1]),
            -np.log(pair[0].perturbations).sum(),
        ),
    )
    _check_noise_level(frame, levels, orthonormal_factor(basis.vectors))
    return basis, parts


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


def _eigenvector_basis(family: ScaledFamily, model: SchurModel) -> Eigenbasis:
    """Take the triangles' eigenvectors, and Newton steps for as long as they pay."""
    vectors = model.point @ triangular_eigenvectors(
        model.rotated, _floored_squared_gaps(model)
    )
    basis = Eigenbasis(family, _balanced(vectors))
    for _ in range(_NEWTON_STEPS):
        moved = basis.vectors + basis.vectors @ _newton_step(basis)
        try:
            trial = Eigenbasis(family, _balanced(moved))
        except NotApplicable:
            break
        before = squared_norm(basis.weights * basis.perturbations)
        after = squared_norm(basis.weights * trial.perturbations)
        if after < before:
            basis = trial
        if not after < 0.8 * before:
            break
    return basis


def _block_bases(family: ScaledFamily, model: SchurModel) -> Iterator[Eigenbasis]:
    """Yield bases of invariant subspaces, for several guesses at the clusters."""
    distances = np.sqrt(squared_gaps(stacks.diagonals(model.rotated)))
    tree = linkage(squareform(distances, checks=False), "single")
    heights = tree[:, 2] + np.sqrt(_floored_squared_gaps(model).min())
    jumps = np.append(heights[1:] / heights[:-1], 0)
    for last in {*np.argsort(-jumps)[:_GROUPINGS].tolist(), len(tree) - 1}:
        labels = fcluster(tree, tree[last, 2], "distance")
        with suppress(NotApplicable, np.linalg.LinAlgError):
            ungraded = Eigenbasis(family, _block_vectors(model, labels))
            yield ungraded
            scales = _column_scales(ungraded, labels)
            if (scales != 1).any():
                for power in (0.7, 1.0):
                    yield Eigenbasis(family, ungraded.vectors * scales**power)


def _floored_squared_gaps(model: SchurModel) -> Array:
    floor = (model.cost + model.rounding**2) / len(model.point) ** 2 or 1.0
    return squared_gaps(stacks.diagonals(model.rotated)) + floor


def _balanced(vectors: Array, same: Array | None = None) -> Array:
    """Make each column, or each cluster, as long as its rows of the inverse."""
    try:
        rows = np.linalg.norm(np.linalg.inv(vectors), axis=1)
    except np.linalg.LinAlgError:
        raise NotApplicable(UNRESOLVED) from None
    rows = rows if same is None else (same * rows).max(axis=1)
    return vectors * np.sqrt(rows / np.linalg.norm(vectors, axis=0))


def _newton_step(basis: Eigenbasis) -> Array:
    """Return the ``E`` for which ``V (I + E)`` cancels most of the ``G_n``."""
    weighted = basis.weights[:, None] * basis.diagonals
    rest = basis.rest.transpose(1, 0, 2)
    pull = stacks.gap_weighted(rest, basis.weights[:, None] * weighted)
    # In these units the perturbations have size 1, which guards small gaps.
    return -pull / (squared_gaps(weighted) + 1e-2)


def _block_vectors(model: SchurModel, labels: Array) -> Array:
    """Return orthonormal columns for each cluster, in the order of its flag."""
    same = labels[:, None] == labels
    vectors = triangular_eigenvectors(
        model.rotated, np.where(same, np.inf, _floored_squared_gaps(model))
    )
    for _ in range(_BLOCK_STEPS):
        basis = ApproximateEigenbasis(model.rotated, vectors)
        step = basis.correction(labels)
        vectors = basis.vectors + basis.vectors @ step
        if not squared_norm(step) > 1e-8 * model.cost / (model.energy or 1.0):
            break
    for label in np.flatnonzero(np.bincount(labels) > 1):
        vectors[:, labels == label] = np.linalg.qr(vectors[:, labels == label])[0]
    return _balanced(model.point @ vectors, same)


def _column_scales(basis: Eigenbasis, labels: Array) -> Array:
    """Return column scales, (d,), that trade a Jordan block's coupling for noise.

    Scales ``εᵏ`` shrink the coupling by ``ε``, and magnify the noise by ``ε¹⁻ᵐ``.
    """
    scales = np.ones(len(labels))
    weights = 1 / basis.perturbations
    noise = basis.norm * basis.inverse_norm * np.linalg.norm(weights * basis.levels)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = np.flatnonzero(labels == label)
        blocks = weights[:, None, None] * basis.rest[:, members[:, None], members]
        coupling, size = np.linalg.norm(np.triu(blocks)), len(members)
        ratio = (size - 1) * (noise + np.linalg.norm(np.tril(blocks))) / coupling
        if ratio < 1:
            scales[members] = ratio ** ((np.arange(size) - (size - 1) / 2) / size)
    return scales

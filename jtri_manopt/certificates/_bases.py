"""Bases ``V`` that make the boxes small. The proofs hold for any."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from jtri_manopt._base.linalg import Array, squared_gaps, squared_norm
from jtri_manopt._triangular import Eigenbasis as ApproximateEigenbasis
from jtri_manopt._triangular import SchurModel, stacks, triangular_eigenvectors
from jtri_manopt.certificates._frame import UNRESOLVED, NotApplicable
from jtri_manopt.certificates._proof import Eigenbasis, ScaledFamily

_NEWTON_STEPS = 4
# A block basis needs more steps, as each corrects one link of a Jordan chain.
_BLOCK_STEPS = 8
# The single-linkage tree is cut at this many places, where its heights jump the most.
_GROUPINGS = 4


def eigenvector_basis(family: ScaledFamily, model: SchurModel) -> Eigenbasis:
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


def block_bases(family: ScaledFamily, model: SchurModel) -> Iterator[Eigenbasis]:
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

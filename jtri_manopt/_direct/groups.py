"""Find the eigenvalues that one reduction cannot resolve, and the slices on them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import ClusterNode, linkage, to_tree
from scipy.spatial.distance import squareform

from jtri_manopt._base.linalg import EPS, Array, adjoint, identity, squared_modulus
from jtri_manopt._direct.clusters import REACH
from jtri_manopt._direct.form import Form, chordal_distances, misses, on_sphere
from jtri_manopt._direct.lapack import Bases, SchurForm, real_span
from jtri_manopt._direct.slices import Slices, sure_inverse

# A ring stands apart if any other value is this many of its links away. Other shapes
# are no sign of a multiple eigenvalue, and must be this many diameters away.
_RING_APART = 3.0
_APART = 10.0


class Group(NamedTuple):
    """Some eigenvalues' columns, (m,), and the slices ``left @ given @ right``."""

    members: Array
    slices: Slices
    right: Array
    left: Array


def doubtful_groups(
    slices: Slices, pair: Slices, mixture: Form, radii: Array
) -> Iterator[Group]:
    """Yield the groups of a mixture's values.

    ``pair`` is that mixture with ``B``. Each value may be anywhere in a disc of its
    radius, (d,). All distances are on the sphere, where inf is one more point.
    """
    values = mixture.eigenvalues[0]
    distances = chordal_distances(values, values)
    to_infinity = np.abs(on_sphere(values)[1])
    # Closer values than this leave their vectors under half the digits.
    tight = EPS**0.5 * distances.max()

    groups = _linked(values, distances, radii, tight)
    if groups:
        is_settled = _is_settled(pair, mixture)
        groups = [members for members in groups if not is_settled[members].all()]
    # A value that may be inf is a group of its own.
    if not pair.is_standard and pair.size > 1:
        is_huge = to_infinity <= tight
        if sure_inverse(pair.entries[1], REACH**2 * pair.variances[1]) is None:
            is_huge |= to_infinity <= radii
        loners = set(np.flatnonzero(is_huge)).difference(*groups)
        groups += [np.array([k]) for k in loners]

    for members, (right, left) in _with_subspaces(pair, mixture, groups):
        if np.abs(values[members]).max() <= tight:
            right = _without_stiff_parts(pair.entries[0], right, mixture, members)
        bases = _paired(slices, right, left)
        if bases is None:
            continue
        clearance = np.delete(distances[members], members, axis=1).min()
        piece, left = _projected(slices, bases.right, adjoint(bases.left), clearance)
        yield Group(members, piece, bases.right, left)


def _with_subspaces(
    pair: Slices, mixture: Form, groups: list[Array]
) -> Iterator[tuple[Array, Bases]]:
    """Yield each group that LAPACK can part from the rest, with its bases, (d, m)."""
    values = mixture.eigenvalues[0]
    # LAPACK's conjugates are exact, and a real group holds them in pairs.
    are_real = [
        np.isrealobj(pair.entries) and np.sign(values[members].imag).sum() == 0
        for members in groups
    ]
    schur = None
    if groups and not pair.is_hermitian:
        schur = SchurForm(pair, mixture.eigenvalues, may_have_pairs=all(are_real))
    for members, is_real in zip(groups, are_real, strict=True):
        vectors = mixture.right[:, members]
        bases = Bases(vectors, vectors) if schur is None else schur.subspaces(members)
        if bases is None:
            continue
        if is_real:
            bases = Bases(real_span(bases.right), real_span(bases.left))
        yield members, bases


def _paired(slices: Slices, right: Array, left: Array) -> Bases | None:
    """Turn the bases to face each other; None if they are orthogonal."""
    if slices.is_hermitian:
        return Bases(right, right)
    if slices.is_standard:
        # Dividing by a diagonal B keeps the entries' errors independent.
        u, cosines, vh = np.linalg.svd(adjoint(left) @ right)
        if cosines[-1] <= EPS:
            return None
        if cosines[0] > 2 * cosines[-1]:
            return Bases(right @ adjoint(vh), left @ u)
    return Bases(right, left)


def _linked(values: Array, distances: Array, radii: Array, tight: float) -> list[Array]:
    """Return nodes of the single-linkage tree, none of them all d values.

    They are those whose links are ``tight``, and those that stand apart and whose discs
    reach across their longest link.
    """
    size = len(radii)
    is_resolved = (distances <= np.maximum(radii, tight)).sum(axis=0) == 1
    unresolved = np.flatnonzero(~is_resolved)
    if len(unresolved) < 2:
        return []

    def is_group(node: ClusterNode, members: Array, clearance: float) -> bool:
        longest_link = node.dist
        if node.count == size:
            return False
        if longest_link <= tight:
            return True
        if clearance <= _RING_APART * longest_link:
            return False
        if not longest_link <= radii[members].max():
            return False
        farthest = distances[members].max(axis=0)
        diameter = farthest[members].max()
        is_far = (farthest[farthest > diameter] > _APART * diameter).all()
        return is_far or _is_ring(values[members])

    def groups_in(node: ClusterNode, clearance: float) -> list[Array]:
        if node.is_leaf():
            return []
        members = np.sort(unresolved[node.pre_order()])
        fallback = []
        if is_group(node, members, clearance):
            # A well conditioned copy of the eigenvalue stays at the ring's centre.
            farthest = distances[members].max(axis=0)
            inside = np.flatnonzero(is_resolved & (farthest <= farthest[members].max()))
            if node.count + len(inside) < size:
                is_resolved[inside] = False
                return [np.sort(np.append(members, inside))]
            fallback = [members]
        found = groups_in(node.left, node.dist) + groups_in(node.right, node.dist)
        return found or fallback

    among = squareform(distances[np.ix_(unresolved, unresolved)], checks=False)
    return groups_in(to_tree(linkage(among, "single")), clearance=np.inf)


def _is_settled(pair: Slices, mixture: Form) -> Array:
    """Mark the values, (d,), whose own residuals show them right to half the digits.

    LAPACK often finds the tiny eigenvalues of a graded matrix far better than its
    norm would let one expect, and a projection would lose that.
    """
    values = mixture.eigenvalues
    images = pair.images(mixture.right)
    changes = (mixture.left.T * misses(images, values)[0]).sum(axis=0)
    changes /= (mixture.left.T * images[1]).sum(axis=0)
    gaps = np.partition(np.abs(values - values.T), 1, axis=0)[1]
    return np.abs(changes) + mixture.errors[0] < EPS**0.5 * gaps


def _is_ring(values: Array) -> bool:
    """Test whether the squares about the mean cancel to a tenth, as on a circle."""
    alphas, betas = on_sphere(values)
    # Near inf, the ring is one of the reciprocals.
    points = alphas / betas if abs(alphas).sum() < abs(betas).sum() else betas / alphas
    points -= points.mean()
    return abs(points @ points) <= squared_modulus(points).sum() / 10


def _without_stiff_parts(
    matrix: Array, basis: Array, mixture: Form, members: Array
) -> Array:
    """Clear a basis for tiny eigenvalues of the other eigenvectors.

    One rounding error along those can outweigh the tiny values. Each pass removes all
    but a rounding error of it.
    """
    right = np.delete(mixture.right, members, axis=1)
    left = np.delete(mixture.left, members, axis=0)
    pivots = (left @ matrix * right.T).sum(axis=1)[:, None]
    image = matrix @ basis
    while True:
        step = right @ (left @ image / pivots)
        trial = basis - (step if np.iscomplexobj(basis) else step.real)
        trial_image = matrix @ trial
        if not np.abs(trial_image).max() < np.abs(image).max() / 4:
            return basis
        basis = trial
        image = trial_image


def _projected(
    slices: Slices, right: Array, left: Array, clearance: float
) -> tuple[Slices, Array]:
    """Return the slices between two bases, and ``left`` scaled to keep ``B = I``."""
    images = slices.images(right)
    # Without errors, all the images would lie in ``span``.
    if slices.is_standard:
        span = right
        left = np.linalg.solve(left @ right, left)
    else:
        directions = np.linalg.svd(np.hstack([*images]), full_matrices=False)[0]
        span = directions[:, : len(left)]
    piece = left @ images
    variances = squared_modulus(left) @ slices.variances @ squared_modulus(right)
    variances += squared_modulus(10 * EPS * piece)
    # The two subspaces' errors add their product, even where the entries are zeros.
    outside = np.linalg.norm(images - span @ (adjoint(span) @ images), axis=1)
    turns = 10 * outside.max(axis=0)[:, None] / max(clearance, EPS)
    products = np.minimum(turns * outside[:, None], EPS)
    variances += squared_modulus(left).sum(axis=1)[:, None] * products**2
    if slices.is_standard:
        piece[-1] = identity(len(left))
        variances[-1] = 0
    if slices.is_hermitian:
        piece = (piece + adjoint(piece)) / 2
    return Slices(piece, np.sqrt(variances)), left

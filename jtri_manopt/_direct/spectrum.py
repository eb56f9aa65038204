"""The eigenvalues of commuting slices: reduce once, and look again where in doubt."""

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, squared_modulus
from jtri_manopt._direct.clusters import REACH, infinite_form, single_form
from jtri_manopt._direct.form import (
    Form,
    chordal_distances,
    misses,
    on_sphere,
    residuals,
    substituted,
)
from jtri_manopt._direct.groups import doubtful_groups
from jtri_manopt._direct.lapack import eigenpairs
from jtri_manopt._direct.slices import Slices
from jtri_manopt._triangular import ROUNDING

# A mixture leans towards the direction in which the values differ most. They differ by
# no more than this many times as much in all directions together.
_WIDEST_SPREAD = 30


def find_spectrum(given: Slices, rng: np.random.Generator) -> Form:
    """Return the form of commuting slices.

    It is block diagonal, with a triangular block for each distinct eigenvalue. It is
    real if the slices and all eigenvalues are.
    """
    slices, units = given.normalized()
    weights = _mixture_weights(slices, rng)
    pair = slices.mixed(weights)

    # All may be one eigenvalue. A Jordan block must also agree with LAPACK's values.
    single = infinite_form(pair, slices.count)
    if single is None:
        single = single_form(slices)
    is_diagonal = single is not None and not single.coupled.any()
    if single is not None and is_diagonal and not _is_noisy(slices):
        return single.in_units(units)
    mixture, radii = _as_computed(pair)
    form = mixture if slices.count == 1 else _for_each_matrix(slices, pair, mixture)
    if single is not None:
        mean = weights @ single.eigenvalues[:, :1]
        distances = chordal_distances(mean, mixture.eigenvalues[0])
        if is_diagonal or (distances <= radii).all():
            unmerged = _members(single, form, mixture, weights)
            return single._replace(unmerged=unmerged).in_units(units)

    # Values that the mixture leaves in doubt are solved again, on their own scale.
    parts = []
    for group in doubtful_groups(slices, pair, mixture, radii):
        part = find_spectrum(group.slices, rng)
        part = part._replace(
            right=group.right @ part.right, left=part.left @ group.left
        )
        parts.append((group.members, part))
    form = form.with_parts(parts)

    for _ in range(_newton_steps(slices, form)):
        form = _refined(slices, form, [members for members, _ in parts])
    if np.isrealobj(slices.entries) and not form.right.imag.any():
        form = form.real()
    return form.in_units(units)


def _members(single: Form, apart: Form, mixture: Form, weights: Array) -> Array:
    """Return the values, (N, d), that LAPACK gives what may be one eigenvalue.

    They are those of the mixture's vectors. But a mixture of Jordan blocks can have
    vectors that suit no other matrix, and then only its own values count.
    """
    offsets = mixture.eigenvalues - weights @ single.eigenvalues
    spread = np.linalg.norm(apart.eigenvalues - single.eigenvalues, axis=0)
    is_common = spread <= _WIDEST_SPREAD * np.abs(offsets).max()
    along_mixture = single.eigenvalues + weights.conj()[:, None] * offsets
    return np.where(is_common, apart.eigenvalues, along_mixture)


def _is_noisy(slices: Slices) -> bool:
    """Test whether slices of size 1 have lost over half their digits."""
    return bool(slices.errors.max() > EPS**0.5)


def _newton_steps(slices: Slices, form: Form) -> int:
    """Return how many steps of `_refined` are worth their time."""
    if slices.count > 1:
        # A step leaves the square of the error, which under noise needs more steps.
        return 3 if _is_noisy(slices) else 1
    # Where one matrix has even errors, a step gains less than a digit on LAPACK.
    is_graded = form.errors.min() < slices.errors.max() / 30
    return 1 if is_graded or not slices.is_standard else 0


def _mixture_weights(slices: Slices, rng: np.random.Generator) -> Array:
    """Return weights, (N,), for a mixture that keeps the eigenvalues far apart.

    ``tr(C_n P)`` is the covariance of traceless matrices' eigenvalues, to which Jordan
    blocks add nothing. So weights in proportion to it lean towards the widest
    direction. A tenth of a random direction keeps the narrow ones in view.
    """
    if slices.count == 1:
        return np.ones(1)
    levels = slices.errors[:-1].max(axis=(1, 2)).clip(min=EPS)
    # A pencil's weights are positive, as its infinite parts are often all the same.
    weights = rng.uniform(1, 2, slices.count)
    if slices.is_standard:
        matrices = slices.entries[:-1] / levels[:, None, None]
        diagonals = np.einsum("nii->ni", matrices)
        diagonals -= diagonals.mean(axis=1, keepdims=True)
        random = rng.standard_normal(slices.count)
        widest = np.einsum("nij,ji->n", matrices, np.tensordot(random, matrices, 1))
        widest = widest.real if slices.is_hermitian else widest.conj()
        weights = 10 * widest / (abs(widest).max() or 1) + random / abs(random).max()
    return weights / levels / np.linalg.norm(weights / levels)


def _as_computed(pair: Slices) -> tuple[Form, Array]:
    """Return LAPACK's answer for one matrix, and its values' chordal radii, (d,)."""
    values, right, left = eigenpairs(pair)
    form = _simple_form(pair, values, right, left)
    points = np.abs(on_sphere(values[0]))
    # The condition number on the sphere is 1 / ‖(yAx, yBx)‖.
    if pair.is_standard:
        lengths = np.abs((left.T * right).sum(axis=0)) / points[1]
    else:
        lengths = np.linalg.norm((left.T * pair.images(right)).sum(axis=1), axis=0)
    return form, REACH * (pair.errors.max(axis=(1, 2)) @ points[::-1]) / lengths


def _for_each_matrix(slices: Slices, pair: Slices, mixture: Form) -> Form:
    """Give the mixture's vectors the values that leave them the least residuals."""
    points = on_sphere(mixture.eigenvalues[0])[:, None]
    directions = (pair.images(mixture.right).conj() * points).sum(axis=0)
    products = (directions * slices.images(mixture.right)).sum(axis=1)
    values = products[:-1] / products[-1]
    values[:, ~np.isfinite(values).all(axis=0)] = np.inf
    return _simple_form(slices, values, mixture.right, mixture.left)


def _simple_form(slices: Slices, values: Array, right: Array, left: Array) -> Form:
    """Return the form of distinct values, with their first-order errors."""
    spread = squared_modulus(left) @ slices.variances
    spread = np.einsum("nik,ki->ni", spread, squared_modulus(right))
    errors = np.sqrt(spread[:-1] + squared_modulus(values) * spread[-1])
    images = right if slices.is_standard else slices.entries[-1] @ right
    errors /= np.abs((left.T * images).sum(axis=0))
    uncoupled = np.zeros(right.shape, bool)
    return Form(values, errors, np.arange(slices.size), values, right, left, uncoupled)


def _refined(slices: Slices, form: Form, groups: list[Array]) -> Form:
    """Take a Newton step on all slices, for each column whose residual bears it out.

    It makes a simple eigenvalue a two-sided Rayleigh quotient, whose error is relative
    to each entry. And it mends the vectors where only other mixtures have a gap.
    """
    # The members of a group are not mixed, and keep the values found for them.
    labels = np.arange(slices.size)
    is_grouped = np.zeros(slices.size, bool)
    for members in groups:
        labels[members] = members[0]
        is_grouped[members] = True

    values = form.eigenvalues
    right = form.right
    images = slices.images(right)
    modal_misses = form.left @ misses(images, values)
    upper = form.triangles(images)
    step = right @ substituted(upper, values, labels, modal_misses)
    change = np.einsum("nii->ni", modal_misses) / upper[-1].diagonal()
    change = np.where(is_grouped, 0, change)
    is_real = np.isrealobj(slices.entries) & ~right.imag.any(axis=0)
    step = np.where(is_real, step.real, step)
    change = np.where(is_real, change.real, change)

    before = residuals(slices, values, right, images).max(axis=0)
    del images, modal_misses, upper  # This is the peak of a direct solve's memory.
    after = residuals(slices, values + change, right + step).max(axis=0)
    takes_vector = after <= np.maximum(4 * before, ROUNDING)
    takes_vector &= ~form.coupled.any(axis=0)
    if slices.count == 1:
        # A step within its own error cannot improve on LAPACK.
        takes_vector &= is_grouped | (np.abs(change[0]) > form.errors[0] / 2)
        takes_value = takes_vector
    else:
        # No vector need suit several matrices. After a short step the values gain.
        is_short = np.linalg.norm(step, axis=0) < 1e-3
        takes_value = takes_vector | (is_short & np.isfinite(change).all(axis=0))
    values = np.where(takes_value, values + change, values)
    return form._replace(
        eigenvalues=values,
        unmerged=np.where(is_grouped, form.unmerged, values),
        errors=np.where(takes_value, form.errors, np.fmax(form.errors, np.abs(change))),
        right=np.where(takes_vector, right + step, right),
    )

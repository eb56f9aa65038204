"""Split: solve an exact family block by block, each on its own scale.

Zeros are facts, and need no test. A permutation makes the family block triangular,
and its eigenvalues are those of the diagonal blocks. Every entry has an error of its
own, so a huge eigenvalue does not blur a small one.
"""

from collections.abc import Callable
from functools import partial
from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from jtri_manopt._base.linalg import EPS, Array, binary_scale, each_of_order_one
from jtri_manopt._base.memory import EXACT_COPIES, check_family_fits
from jtri_manopt._triangular import ROUNDING, Family, lapack_balance
from jtri_manopt.schur._exact_block import ExactForm, solve_block
from jtri_manopt.schur._subspaces import DEVIATES


def split(
    family: Family,
    scaled: Family,
    rng: np.random.Generator,
    output: str,
    stated_noise: float | None = None,
    polish_up_to: float = np.inf,
) -> ExactForm | None:
    """Return the triangular form of an exact family, or None for any other.

    ``scaled`` is the family after `scale`, whose commutators tell the two apart.
    Ill-conditioned blocks up to the size ``polish_up_to`` end with a fit.
    """
    noise = scaled.commutator_noise
    if not (noise.is_exact or noise.is_exactly_nilpotent):
        return None
    check_family_fits(family.matrices.shape, family.is_complex, EXACT_COPIES)
    if (errors := entry_errors(family, stated_noise)) is None:
        return None
    solve = partial(solve_block, rng=rng, polish_up_to=polish_up_to)
    form = split_matrices(family.matrices, errors, solve)
    if form is None or (output == "real" and np.iscomplexobj(form.flag)):
        return None
    commutes = noise.is_exact or noise.variance_if_commuting <= noise.rounding
    return form._replace(commutes=form.commutes and commutes)


def entry_errors(family: Family, stated_noise: float | None) -> Array | None:
    """Return each entry's standard error, (N, d, d), if rounding is all there is."""
    is_noisy = (
        stated_noise
        and stated_noise / family.scale > family.commutator_noise.rounding**0.5
    )
    if is_noisy or not family.weights.all():
        return None
    errors = (ROUNDING / DEVIATES + family.precision) * np.abs(family.matrices)
    stated = (stated_noise or 0) / np.sqrt(family.weights)
    return (
        errors
        + (stated + dust_levels(family.matrices, family.precision))[:, None, None]
    )


def dust_levels(matrices: Array, precision: float = EPS) -> Array:
    """Return the size, (N,), of the dust that a change of basis has left all over.

    Such dust is a few roundings of the largest diagonal, and takes the place of the
    zeros. Small entries that are data, as in a stiff or a graded matrix, give
    themselves away: by zeros or middle sizes beside them, symmetry, or huge partners.
    """
    levels = np.zeros(len(matrices))
    sizes = np.abs(matrices)
    roundings = precision * np.einsum("nii->ni", sizes).max(axis=1)
    for n in np.flatnonzero(sizes.min(axis=(1, 2)) <= 10 * roundings):
        entries = sizes[n] / (roundings[n] or np.inf)
        dust = entries[(entries > 0) & (entries <= 10)]
        if (
            dust.max(initial=0) > 0.01
            and len(dust) >= 2 * np.count_nonzero(entries == 0)
            and not ((entries > 10) & (entries < precision**-0.25)).any()
            and not (sizes[n] == sizes[n].T).all()
            and len(_irreducible_blocks(sizes[n] > 0)) == 1
            and entries.max() * precision < 1e3
        ):
            levels[n] = dust.max() * roundings[n]
    return levels


def split_matrices(
    matrices: Array, errors: Array, solve: Callable[[Array, Array], ExactForm | None]
) -> ExactForm | None:
    """Solve each block that the zeros give, and then each that the dust hides."""

    def solve_without_dust(block: Array, errors: Array) -> ExactForm | None:
        dust = np.where(_is_dust(block), np.abs(block), 0)
        # Dust also shows how uncertain the rest of its row and column is.
        levels = np.maximum(dust.max(axis=1), dust.max(axis=2))
        errors = np.maximum(errors, np.minimum(levels[:, None], levels[..., None]))
        return by_blocks(block, errors, solve)

    return by_blocks(matrices, errors, solve_without_dust)


def by_blocks(
    matrices: Array, errors: Array, solve: Callable[[Array, Array], ExactForm | None]
) -> ExactForm | None:
    """Solve the diagonal blocks of the finest block triangular form, and join them.

    An entry that is no larger than its error counts as zero.
    """
    blocks = _irreducible_blocks(np.any(np.abs(matrices) > errors, axis=0))
    if len(blocks) == 1:
        return solve(matrices, errors)
    forms = []
    for block in blocks:
        entries = np.s_[:, block[:, None], block]
        if (form := solve(matrices[entries], errors[entries])) is None:
            return None
        forms.append(form)
    return _with_repeats_merged(joined(forms, blocks), [*map(len, blocks)])


def joined(forms: list[ExactForm], blocks: list[Array]) -> ExactForm:
    """Return the form of a block triangular family; ``blocks`` are their indices."""
    size = sum(map(len, blocks))
    dtype = np.result_type(*{form.right.dtype for form in forms})
    right, left, flag = np.zeros((3, size, size), dtype)
    coupled, labels = ~np.tri(size, dtype=bool), np.empty(size, int)
    vector_scales, first = np.zeros((size, size)), 0
    for form, block in zip(forms, blocks, strict=True):
        part = slice(first, first + len(block))
        right[block, part], flag[block, part] = form.right, form.flag
        left[part, block], vector_scales[block, part] = form.left, form.vector_scales
        coupled[part, part], labels[part] = form.coupled, first + form.labels
        first += len(block)
    return ExactForm(
        eigenvalues=np.hstack([form.eigenvalues for form in forms]),
        errors=np.hstack([form.errors for form in forms]),
        labels=labels,
        right=right,
        left=left,
        flag=flag,
        coupled=coupled,
        vector_scales=vector_scales,
        commutes=all(form.commutes for form in forms),
    )


def _irreducible_blocks(pattern: Array) -> list[Array]:
    """Return the strongly connected components, in block upper triangular order."""
    if len(pattern) == 1 or (pattern[0, 1:].all() and pattern[1:, 0].all()):
        return [np.arange(len(pattern))]
    count, components = connected_components(csr_array(pattern), connection="strong")
    members = np.eye(count)[components]
    precedes = members.T @ pattern @ members > 0
    np.fill_diagonal(precedes, False)
    earlier = {k: np.flatnonzero(precedes[:, k]).tolist() for k in components.tolist()}
    order = TopologicalSorter(earlier).static_order()
    return [np.flatnonzero(components == k) for k in order]


def _is_dust(matrices: Array) -> Array:
    """Mark the entries that are lost in the rounding of the two diagonals they couple.

    A grading makes entries that small too, so they must still be after balancing.
    """
    sizes = np.abs(each_of_order_one(matrices))
    roots = np.sqrt(ROUNDING * np.einsum("nii->ni", sizes))
    limits = roots[:, None] * roots[..., None]
    is_dust = (sizes > 0) & (sizes < limits)
    if is_dust.any():
        balance = lapack_balance(sizes.sum(axis=0))
        is_dust &= sizes * (balance / balance[:, None]) < limits
    return is_dust


def _with_repeats_merged(form: ExactForm, block_sizes: list[int]) -> ExactForm:
    """Merge eigenvalues of different blocks that their own errors cannot tell apart.

    The most accurate come first, so that a vague one cannot join two distinct ones.
    """
    labels, firsts = np.unique(form.labels, return_index=True)
    values, errors = form.eigenvalues[:, firsts], form.errors[:, firsts]
    blocks = np.repeat(np.arange(len(block_sizes)), block_sizes)[firsts]
    is_infinite = np.isinf(values[0])
    values, errors = np.where(is_infinite, 0, values), np.where(is_infinite, 0, errors)
    agree = is_infinite[:, None] == is_infinite
    for row, row_errors in zip(values, errors, strict=True):
        limits = DEVIATES * np.hypot(row_errors[:, None], row_errors)
        agree &= np.abs(row[:, None] - row) <= limits
    # One that is in doubt even within its own block is no evidence of a repeat.
    is_neighbour = blocks[:, None] == blocks
    is_resolved = (agree & is_neighbour).sum(axis=0) == 1
    agree &= ~is_neighbour & is_resolved & is_resolved[:, None]

    groups: list[list[int]] = []
    vagueness = (errors / binary_scale(errors, axis=1)[:, None]).sum(axis=0)
    for k in sorted(
        np.flatnonzero(agree.any(axis=0)).tolist(), key=vagueness.__getitem__
    ):
        group = next((group for group in groups if agree[k, group].all()), None)
        if group is None:
            groups.append([k])
        else:
            group.append(k)

    rows = np.arange(len(values))
    for group in groups:
        members = np.isin(form.labels, labels[group])
        best = firsts[group][errors[:, group].argmin(axis=1)]
        form.eigenvalues[:, members] = form.eigenvalues[rows, best, None]
        form.errors[:, members] = form.errors[rows, best, None]
        form.labels[members] = labels[group[0]]
    return form

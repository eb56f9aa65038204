"""Read off the commutators whether the direct method may suit an input.

Several matrices are *exact* if they commute to within `EXACT`, about 4e-11, whatever
their type. So the rounding of single precision counts as noise.
"""

from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, binary_scale, each_of_order_one
from jtri_manopt._direct.commutators import (
    EntryNoise,
    entry_noise,
    has_nilpotent_commutators,
)
from jtri_manopt._direct.slices import Slices, are_hermitian, slices_of
from jtri_manopt._triangular import EVEN, Family

# Relative noise is looked for only if this share of the entries is far below the rest.
_SHARE_OF_SMALL_ENTRIES = 0.25


class Diagnosis(NamedTuple):
    """What the commutators show of a family or a pencil, before anything is solved.

    Attributes
    ----------
    given : Family
        The matrices, with ``B`` last if it is a pencil.
    scaled : Family or None
        A family after `scale`. A pencil has none.
    slices : Slices
        The given matrices, with each entry's rounding error.
    noise : EntryNoise
        Zero, unless noise that is relative to each entry fits clearly best.
    units : ndarray, shape (N, 1)
        What takes the even part of ``noise`` to the eigenvalues' units.
    is_definite : bool
        Whether the matrices are Hermitian, and any ``B`` is positive definite.
    is_triangularizable : bool
        Whether one basis seems to make all the matrices exactly triangular. Their
        commutators are then no sign of noise: two triangular matrices need not
        commute. A pencil is tested only under relative noise, and else gets False.
    may_commute : bool
        False if the commutators of the whole already rule that out.
    is_pencil : bool
    """

    given: Family
    scaled: Family | None
    slices: Slices
    noise: EntryNoise
    units: Array
    is_definite: bool
    is_triangularizable: bool
    may_commute: bool
    is_pencil: bool


def diagnose_family(
    family: Family, scaled: Family, stated_noise: float | None, *, most_relative: float
) -> Diagnosis | None:
    """Return the diagnosis, or None if the family needs a fit.

    It needs one if it is not exact, and its noise is white or stated. That is judged
    on ``scaled``, the family after `scale`. So noise that follows a grading, which
    balancing removes, counts as white. ``most_relative`` is the most noise, as a share
    of each entry, that may be taken for relative.
    """
    noise = EntryNoise()
    if family.count == 1:  # One matrix has no commutators, and so counts as exact.
        is_triangularizable = True
        may_commute = True
    elif not family.weights.all():  # Only a fit can leave a matrix out.
        return None
    else:
        shown = scaled.commutator_noise
        is_triangularizable = shown.is_exact or shown.is_exactly_nilpotent
        may_commute = shown.is_exact or shown.variance_if_commuting <= shown.rounding
        if most_relative > 0:
            noise = _relative_noise(scaled, is_pencil=False)
    noise = _if_credible(noise, most_relative, is_triangularizable=is_triangularizable)
    if not (is_triangularizable or noise.is_relative):
        return None
    if _exceeds_rounding(stated_noise, family):
        return None

    slices = slices_of(family, stated_noise, is_pencil=False)
    sizes = binary_scale(scaled.matrices, axis=(1, 2)) * scaled.scaling.factors
    return Diagnosis(
        family,
        scaled,
        slices,
        noise,
        units=sizes[:, None],
        is_definite=are_hermitian(family, slices.errors[:-1]),
        is_triangularizable=is_triangularizable,
        may_commute=may_commute,
        is_pencil=False,
    )


@np.errstate(all="ignore")
def diagnose_pencil(
    given: Family,
    stated_noise: float | None,
    *,
    is_definite: bool,
    most_relative: float,
) -> Diagnosis | None:
    """Return the diagnosis, or None if more noise than rounding is stated.

    White noise that is not stated shows only later, when each block is solved.
    """
    if _exceeds_rounding(stated_noise, given):
        return None
    slices = slices_of(given, stated_noise, is_pencil=True)
    noise = EntryNoise()
    if slices.count > 1 and most_relative > 0:
        noise = _relative_noise(given, is_pencil=True)
    is_triangularizable = noise.is_relative and has_nilpotent_commutators(slices)
    noise = _if_credible(noise, most_relative, is_triangularizable=is_triangularizable)
    sizes = binary_scale(given.matrices, axis=(1, 2))[:, None]
    return Diagnosis(
        given,
        None,
        slices,
        noise,
        units=sizes[:-1] / sizes[-1],
        is_definite=is_definite,
        is_triangularizable=is_triangularizable,
        may_commute=True,
        is_pencil=True,
    )


def _if_credible(
    noise: EntryNoise, most_relative: float, *, is_triangularizable: bool
) -> EntryNoise:
    """Drop noise above the ceiling, unless the alternative is no noise at all."""
    return (
        noise if noise.level <= most_relative or is_triangularizable else EntryNoise()
    )


def _exceeds_rounding(stated_noise: float | None, given: Family) -> bool:
    if not stated_noise:
        return False
    return stated_noise / given.scale > given.commutator_noise.rounding**0.5


@np.errstate(all="ignore")
def _relative_noise(family: Family, *, is_pencil: bool) -> EntryNoise:
    """Return the entries' noise; zero, unless it fits clearly better than even."""
    sizes = np.abs(each_of_order_one(family.matrices)).max(axis=0)
    is_small = EVEN * sizes < np.mean(sizes**2) ** 0.5
    # Where the entries are of one size, relative noise is as good as even.
    if is_small.mean() < _SHARE_OF_SMALL_ENTRIES:
        return EntryNoise()
    # The rounding of single precision is one of the noises that are looked for.
    in_double = slices_of(family.replace(precision=EPS), None, is_pencil=is_pencil)
    noise = entry_noise(in_double.normalized()[0])
    if noise is None or not noise.is_relative:
        return EntryNoise()
    return noise

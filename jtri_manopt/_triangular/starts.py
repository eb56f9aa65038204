"""Choose among the starting points."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import Array, orthonormal_factor
from jtri_manopt._triangular import panels, pencils, stacks
from jtri_manopt._triangular.deflation import deflation_basis
from jtri_manopt._triangular.eigenbasis import Eigenbasis, exact_eigenbasis
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.scaling import scaled


class Start(NamedTuple):
    """An orthonormal point, and whether its real pencil had complex eigenvalues."""

    point: Array
    has_pairs: bool


class ExactStart(NamedTuple):
    """A family over its eigenvalues' field, and the flag of its corrected basis."""

    family: Family
    point: Array
    basis: Eigenbasis
    correction: Array


def exact_start(
    family: Family, rng: np.random.Generator, may_go_complex: bool
) -> ExactStart | None:
    """Return an exact family's start, if its eigenvalues are simple and allowed."""
    if (found := exact_eigenbasis(family, rng)) is None:
        return None
    basis, correction = found
    if basis.vectors.dtype.kind == "c":
        if not (family.is_complex or may_go_complex):
            return None
        family = family.over_complex()
    flag = orthonormal_factor(basis.corrected(correction))
    point = flag.astype(family.stack.dtype, copy=False)
    return ExactStart(family, point, basis, correction)


def default_start(family: Family, rng: np.random.Generator) -> Start:
    """Return a pencil's Schur basis, unless deflation gives a lower cost."""
    stack = family.stack
    start = Start(*pencils.pencil_start(stack, rng))
    if may_depend_on_order(family):
        deflated = deflation_basis(stack, rng)
        if deflated is not None and _cost(stack, deflated) < _cost(stack, start.point):
            return start._replace(point=deflated)
    return start


def may_depend_on_order(family: Family) -> bool:
    """Test whether only some orders of the eigenvalues may be right.

    Hermitian matrices have a triangular form only if they commute.
    """
    return not family.is_hermitian and family.noise.may_not_commute


def chosen_start(family: Family, beta: ArrayLike) -> Array:
    """Return the Schur basis, (d, d), of a user's pencil ``Σ β_n M_n``."""
    beta = checks.as_direction(beta, "beta", family.count)
    if beta.dtype.kind == "c" and not family.is_complex:
        raise TypeError("beta must be real for a problem on a real manifold")
    # The pencil is of the matrices as given, whatever their weights.
    return pencils.schur_basis(family.replace(weights=None).stack, beta)[0]


def scaled_start(family: Family, rng: np.random.Generator) -> Array:
    """Return the default start, (d, d), of the scaled family, mapped back."""
    even = scaled(family)
    start = default_start(even.family, rng).point
    return start if even.family is family else even.mapped_back(start)


def _cost(stack: Array, point: Array) -> float:
    return panels.lower_energy(stacks.rotate(stack, point))

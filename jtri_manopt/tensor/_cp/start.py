"""CP factors of a small core, read off a joint triangularization of its slices."""

import math
from itertools import combinations_with_replacement, product

import numpy as np

from jtri_manopt._base import mixtures
from jtri_manopt._base.linalg import EPS, Array, gaussian, squared_gaps, squared_norm
from jtri_manopt._base.status import Status
from jtri_manopt._triangular import Family, pencil_start, triangular_eigenvectors
from jtri_manopt._triangular.stacks import diagonals
from jtri_manopt._triangular.verdicts import is_exact
from jtri_manopt.solve import Runner
from jtri_manopt.tensor._products import (
    compress,
    cube_root,
    full_tensor,
    khatri_rao,
    mode_spectra,
)

# Noise of this relative size is added to make a singular pencil regular.
_NUDGE = 0.03
# Above this order, the 3^order ways to group the modes are too many to try.
_MOST_MODES = 6


def groupings(shape: tuple[int, ...], rank: int) -> list[list[list[int]]]:
    """Return the ways to merge the modes into three, of which two can show the rank.

    The most even come first. Above order six, only neighbours by length are merged.
    """
    order, by_length = len(shape), np.argsort(shape).tolist()
    labellings = (
        product(range(3), repeat=order)
        if order <= _MOST_MODES
        else combinations_with_replacement(range(3), order)
    )
    found = []
    for labels in labellings:
        label_of = dict(zip(by_length, labels, strict=True))
        groups = sorted([m for m in range(order) if label_of[m] == k] for k in range(3))
        if all(groups) and groups not in found:
            found.append(groups)

    def lengths(groups: list[list[int]]) -> list[int]:
        return sorted(math.prod(shape[mode] for mode in group) for group in groups)

    return sorted(
        (g for g in found if lengths(g)[1] >= rank), key=lengths, reverse=True
    )


def algebraic_factors(
    core: Array,
    rank: int,
    groups: list[list[int]],
    runner: Runner,
    rng: np.random.Generator,
) -> tuple[list[Array], Status]:
    """Return a factor for each mode, from the tensor with these modes merged."""
    shapes = [[core.shape[mode] for mode in group] for group in groups]
    modes = [mode for group in groups for mode in group]
    merged = core.transpose(modes).reshape([*map(math.prod, shapes)])
    merged, bases = compress(merged, rank, False)
    # The slices must be invertible, so they run along the weakest mode.
    spectra = mode_spectra(merged, rank)
    weakest = min(range(3), key=lambda k: (merged.shape[k], *spectra[k, ::-1]))
    three, status = _triangular_factors(merged, weakest, runner, rng)
    factors = []
    for basis, factor, shape in zip(bases, three, shapes, strict=True):
        factors += _rank_one_parts(basis @ factor, shape)
    return [factors[k] for k in np.argsort(modes)], status


def _rank_one_parts(columns: Array, shape: list[int]) -> list[Array]:
    """Approximate each column, as a tensor of this shape, by an outer product."""
    parts, rest = [], columns.T
    for length in shape[:-1]:
        left, values, right = np.linalg.svd(rest.reshape(len(rest), length, -1), False)
        parts.append(left[:, :, 0].T)
        rest = values[:, :1] * right[:, 0]
    return [*parts, rest.T]


def _triangular_factors(
    core: Array, mode: int, runner: Runner, rng: np.random.Generator
) -> tuple[list[Array], Status]:
    """Return the three factors, and how the triangularization ended.

    The slices along ``mode`` are ``m_n = A diag(c_n) Bᵀ``, and must be square. If
    no mixture of them is invertible, the factors are those of a nudged core: only
    a start, which the status "stalled" marks.
    """
    slices = np.ascontiguousarray(np.moveaxis(core, mode, 0))
    pencil = np.tensordot(mixtures.well_conditioned_theta(slices, rng), slices, 1)
    if mixtures.is_singular(pencil):
        level = _NUDGE * (squared_norm(core) / core.size) ** 0.5
        nudged = core + level * gaussian(rng, core.shape, core.dtype.kind == "c")
        return _triangular_factors(nudged, mode, runner, rng)[0], Status.STALLED
    family = Family(mixtures.divided(slices, pencil))
    run = runner.run(family, pencil_start(family.stack, rng)[0])
    rotated = run.model.rotated
    # Parting two eigenvalues that noise has joined would only amplify the noise.
    floor = run.model.cost / len(pencil) ** 2 + EPS * family.stored_norm**2
    gaps = squared_gaps(diagonals(rotated)) + floor
    first = run.model.point @ triangular_eigenvectors(rotated, gaps)
    # Row i of A⁻¹ m_n is c_ni b_iᵀ: a matrix of rank one, over n.
    layers = np.linalg.lstsq(first, np.hstack(list(slices)), rcond=None)[0]
    second = np.linalg.svd(layers.reshape(len(pencil), len(slices), -1), False)[2][:, 0]
    factors = [first / np.linalg.norm(first, axis=0), second.T]
    third = _least_squares(khatri_rao(*factors), slices.reshape(len(slices), -1).T)
    factors.insert(mode, third.T)
    # Slices that are exactly triangular but have no eigenbasis are a border case.
    misfit = squared_norm(full_tensor(factors) - core) / squared_norm(core)
    is_defective = is_exact(family, run.model) and misfit > 100 * EPS
    return factors, Status.DIVERGING if is_defective else run.result.status


def symmetric_factor(core: Array, factors: list[Array]) -> Array:
    """Return the factor that, rescaled and used in all three modes, fits best."""
    candidates = []
    for factor in factors:
        units = factor / np.maximum(np.linalg.norm(factor, axis=0), EPS**2)
        terms = khatri_rao(units, units, units)
        candidates.append(units * cube_root(_least_squares(terms, core.ravel())))
    return min(candidates, key=lambda z: squared_norm(full_tensor([z]) - core))


def _least_squares(columns: Array, targets: Array) -> Array:
    return np.linalg.lstsq(columns, targets, rcond=None)[0]
